"""The inverse of J'J for a large sparse J of any rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.matrix import Matrix, entries, scaled, total
from jaxopt_nl.linalg.saddle import SparseSaddle, saddle
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern


def gram_inverse(matrix: Matrix, whole: bool) -> tuple[Any, Array, Array, Array]:
    """The inverse of J'J if `whole`, its diagonal, which unknowns are undetermined, and the rank.

    With unit columns, Z(δ) = (J'J + δI)⁻¹ is found for δ and 2δ just above rounding, and carried on
    to δ = 0. A null vector adds its square over δ, so the difference of the two reveals it.
    """
    (m, n), dtype = matrix.shape, matrix.dtype
    squares = total(matrix, entries(matrix) ** 2, 0)
    empty, delta = squares == 0, 16 * float(jnp.finfo(dtype).eps)
    scale = jnp.where(empty, 0.0, lax.rsqrt(jnp.where(empty, 1.0, squares)))
    filler = Sparse(empty.astype(dtype), Pattern.identity(n))
    system = saddle(filler, scaled(matrix, columns=scale), jnp.ones(m, dtype))
    assert isinstance(system, SparseSaddle)
    form = system.analysis.on_accelerator

    def invert(shift: Array) -> tuple[Array, Array | None]:
        blocks = form.factor(system.shifted(shift))[0]

        def column(j: Array) -> Array:
            return form.solve(blocks, (jnp.arange(n + m) == j).astype(dtype))[:n]

        inverse = lax.map(column, jnp.arange(n), batch_size=32) if whole else None
        return form.inverse_diagonal(blocks)[:n], inverse

    (near, far), inverses = lax.map(invert, jnp.array([delta, 2 * delta], dtype))
    undetermined = empty | ~(jnp.abs(near - far) < 0.1 * far)
    missing = jnp.round(2 * delta * jnp.sum(near - far)) + jnp.sum(empty, dtype=dtype)
    inverse = None
    if inverses is not None:
        inverse = scale[:, None] * (2 * inverses[0] - inverses[1]) * scale[None]
    return inverse, scale * (2 * near - far) * scale, undetermined, n - missing.astype(jnp.int32)
