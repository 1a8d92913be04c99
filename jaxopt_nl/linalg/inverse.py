"""Forming small definite systems, and inverting their factors so that a solve is two products."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, solve_lower

_INVERTED = range(7, 33)
"""Orders at which a solve is two products, which on XLA's path spares two calls of a library."""


def add_gram(matrix: Array, rows: Array, weights: Array) -> Array:
    """matrix + R'diag(weights)R, for the `rows` R."""
    return matrix + rows.T @ (weights[:, None] * rows)


def definite_inverse(matrix: Array) -> Callable[[Array], Array]:
    """b -> K⁻¹b for a positive definite K."""
    if len(matrix) not in _INVERTED:
        return functools.partial(cholesky_solve, cholesky(matrix)[0])
    half = inverse_factor(matrix)
    return lambda b: (half @ b) @ half


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where LL' = matrix. It is not finite unless the matrix is positive definite."""
    # An identity made from the matrix is batched and sharded like it.
    identity = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, jnp.zeros_like(matrix))
    return solve_lower(cholesky(matrix)[0], identity)
