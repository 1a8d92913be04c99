"""The inverse of a Cholesky factor, with which a solve is two products."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.dense import cholesky, solve_lower
from jaxopt_nl.linalg.loops import count_to, put, take

LOOPED = range(7, 33)
"""Orders at which, on a CPU, loops of matrix-vector products beat a library."""


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where LL' = matrix. It is not finite unless the matrix is positive definite."""
    if len(matrix) not in LOOPED:
        return _by_substitution(matrix)
    return lax.platform_dependent(matrix, cpu=_by_elimination, default=_by_substitution)


def _by_substitution(matrix: Array) -> Array:
    # An identity made from the matrix is batched and sharded like it.
    identity = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, jnp.zeros_like(matrix))
    return solve_lower(cholesky(matrix)[0], identity)


def _by_elimination(matrix: Array) -> Array:
    n = len(matrix)
    bordered = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, scales = carry
        row = take(bordered, j) - (take(rows, j, 1) * scales) @ rows
        return put(rows, j, row), put(scales, j, 1 / take(row, j))

    # Elimination turns [K, I] into [DL', L⁻¹], where K = LDL'.
    rows, scales = count_to(n, eliminate, (jnp.zeros_like(bordered), jnp.zeros_like(matrix[0])))
    return jnp.sqrt(scales)[:, None] * rows[:, n:]
