"""The singular values and vectors of a matrix that may be badly scaled or short of rank."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.loops import count_to, put, take

JACOBI_ORDER, _JACOBI_ENTRIES = 16, 2**14  # Beyond either, a library is much faster.
_SWEEPS = 30


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U', σ and V' of the thin SVD, in any order. Vectors of a zero σ may be zero.

    A small matrix needs no library call, so that a solve around it can be compiled as a whole.
    """
    m, n = matrix.shape
    if min(m, n) > JACOBI_ORDER or m * n > _JACOBI_ENTRIES:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left.T, values, right
    return jacobi(matrix.T) if n <= m else jacobi(matrix)[::-1]


def rotation(a: Array, b: Array, c: Array) -> Array:
    """The tangent of the least angle that makes [[a, c], [c, b]] diagonal."""
    cotangent = (b - a) / (2 * c)
    return 1 / (cotangent + jnp.copysign(jnp.sqrt(1 + cotangent**2), cotangent))


def jacobi(rows: Array) -> tuple[Array, Array, Array]:
    """Rotate pairs of rows until all are orthogonal (Hestenes): unit rows, lengths, rotation."""
    count, length = rows.shape
    pairs = np.array(np.triu_indices(count, 1), np.int32).T
    margin = float(jnp.finfo(rows.dtype).eps) * length**0.5

    def rotate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (i, j), (both, changed) = take(jnp.asarray(pairs), k), carry
        u, v = take(both, i), take(both, j)
        a, b, c = u[:length] @ u[:length], v[:length] @ v[:length], u[:length] @ v[:length]
        needed = jnp.abs(c) > margin * jnp.sqrt(a) * jnp.sqrt(b)
        tangent = jnp.where(needed, rotation(a, b, c), 0.0)
        cos = 1 / jnp.sqrt(1 + tangent**2)
        both = put(put(both, i, cos * (u - tangent * v)), j, cos * (v + tangent * u))
        return both, changed | (tangent != 0)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, changed = count_to(len(pairs), rotate, (carry[0], jnp.asarray(False)))
        return both, jnp.where(changed, carry[1] + 1, _SWEEPS)

    both = jnp.concatenate([rows, jnp.eye(count, dtype=rows.dtype)], axis=1)
    if count > 1:
        both, _ = while_loop(lambda carry: carry[1] < _SWEEPS, sweep, (both, jnp.int32(0)))
    rows = both[:, :length]
    values = jnp.sqrt(rows**2 @ jnp.ones(length, rows.dtype))
    return divide(1.0, values)[:, None] * rows, values, both[:, length:]
