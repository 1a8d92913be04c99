"""Small dense operations that sit on the hot path of many solvers."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


@jax.jit
def max_abs(vector: Array) -> Array:
    """The max-norm; zero for an empty vector, and NaN if an entry is. It has no derivative.

    Floats without a sign are ordered like their bits, with NaN last.
    """
    size = jnp.abs(lax.stop_gradient(vector))
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{8 * size.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits, initial=0), size.dtype)


def norm(vector: Array) -> Array:
    """The 2-norm, as one inner product."""
    return jnp.sqrt(vector @ vector)


def all_finite(*arrays: Array | None) -> Array:
    """Whether every entry of every array is finite."""
    finite = jnp.asarray(True)
    for array in arrays:
        if array is not None:
            finite &= jnp.all(jnp.isfinite(array))
    return finite


@jax.jit
def divide(numerator: Array | float, denominator: Array, fallback: Array | float = 0.0) -> Array:
    """A quotient that is `fallback` where the denominator is too small to divide by."""
    usable = jnp.abs(denominator) > jnp.finfo(denominator.dtype).tiny
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1.0), fallback)


@jax.jit
def power_of_two(size: Array) -> Array:
    """The power of two in (size/2, size]; one if the size is zero or not finite."""
    integer = jnp.dtype(f"int{8 * size.dtype.itemsize}")
    size = jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)
    return (size.view(integer) & -(1 << jnp.finfo(size.dtype).nmant)).view(size.dtype)


def drawn_together(sizes: Array, factor: float) -> Array:
    """Sizes, each moved towards their geometric mean by at most `factor`. Zeros stay."""
    seen = sizes > 0
    mean = jnp.exp(jnp.mean(jnp.log(jnp.where(seen, sizes, 1.0)), where=seen))
    return jnp.where(seen, jnp.clip(mean, sizes / factor, sizes * factor), 0.0)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, by a slice where `jnp.diagonal` would gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def add_outer(matrix: Array, *pairs: tuple[Array, Array]) -> Array:
    """matrix + Σ uv'."""
    return sum((jnp.outer(u, v) for u, v in pairs), matrix)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower triangular L with LL' = matrix, and whether the matrix was positive definite.

    Only the lower triangle is read. The factor of any other matrix holds NaN.
    """
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, jnp.all(diagonal(factor) > 0)


def cholesky_solve(factor: Array, right_side: Array) -> Array:
    """Solve with a factor from `cholesky`, for a vector or a matrix of right sides."""
    return solve_lower(factor, solve_lower(factor, right_side), transposed=True)


def solve_lower(factor: Array, right_side: Array, transposed: bool = False) -> Array:
    """L⁻¹b, or L'⁻¹b, for a lower triangular L and a vector or a matrix b."""
    return solve_triangular(factor, right_side, trans=int(transposed), lower=True)
