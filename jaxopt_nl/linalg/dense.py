"""Small dense kernels that sit on the hot path of many solvers."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve


def max_abs(vector: Array) -> Array:
    """The max-norm; zero for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def all_finite(*arrays: Array | None) -> Array:
    """Whether every entry of every array is finite."""
    finite = jnp.asarray(True)
    for array in arrays:
        if array is not None:
            finite &= jnp.all(jnp.isfinite(array))
    return finite


def divide(numerator: Array | float, denominator: Array, fallback: Array | float = 0.0) -> Array:
    """A quotient that is `fallback` where the denominator is too small to divide by."""
    usable = jnp.abs(denominator) > jnp.finfo(denominator.dtype).tiny
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1.0), fallback)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """A factor for `cholesky_solve`, and whether the matrix was positive definite."""
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, jnp.all(jnp.diagonal(factor) > 0)


def cholesky_solve(factor: Array, right_side: Array) -> Array:
    """Solve with a factor from `cholesky`, for a vector or a matrix of right sides."""
    return cho_solve((factor, True), right_side)
