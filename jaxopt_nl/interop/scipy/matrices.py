"""The vectors and the dense or sparse matrices of SciPy's linear problems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxopt_nl.api import checks
from jaxopt_nl.interop.scipy.functions import dense


def read_vector(name: str, value: Any, infinite: bool = False) -> Any:
    """A flat array of finite numbers, which may also be +∞ if `infinite`."""
    value = _numbers(name, value, infinite)
    if sum(length > 1 for length in value.shape) > 1:
        raise ValueError(f"{name} must be a vector, not of shape {value.shape}.")
    return value.reshape(-1)


def read_rows(names: tuple[str, str], matrix: Any, side: Any, n: int) -> tuple[Any, Any]:
    """A matrix and its right side, or None twice if there are no rows."""
    matrix = _numbers(names[0], [] if matrix is None else matrix)
    side = read_vector(names[1], [] if side is None else side, infinite=names[1] == "b_ub")
    if not side.size and 0 in matrix.shape:
        return None, None
    if matrix.shape != (side.size, n):
        raise ValueError(
            f"{names[0]} must have a row for each of the {side.size} entries of {names[1]}, and "
            f"{n} columns, but has shape {matrix.shape}."
        )
    return matrix, side


def as_arrays(matrix: Any) -> Any:
    """An array as it is, and a sparse matrix as its values, rows and columns."""
    if not sp.issparse(matrix):
        return matrix
    matrix = matrix.tocoo()
    return matrix.data, matrix.row, matrix.col


def times(matrix: Any, x: Array) -> Array:
    """The product of a matrix with x."""
    return misfit(x, as_arrays(matrix), np.zeros(matrix.shape[0]))


def misfit(x: Array, matrix: Any, b: Any) -> Array:
    """Ax - b, for a matrix in the form that `as_arrays` gives."""
    b = dense(b, x.dtype)
    if isinstance(matrix, tuple):
        values, rows, columns = matrix
        return (-b).at[rows].add(dense(values, x.dtype) * x[columns])
    return jnp.dot(dense(matrix, x.dtype), x, precision="highest") - b


def _numbers(name: str, value: Any, infinite: bool = False) -> Any:
    """Real numbers, which must be finite if they are known."""
    if not all(map(checks.is_concrete, jax.tree.leaves(value))):
        return dense(value)
    value = value if sp.issparse(value) else np.asarray(value)
    entries = value.tocoo().data if sp.issparse(value) else value
    if entries.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {entries.dtype}.")
    if not np.all(np.isfinite(entries) | (infinite & (entries == np.inf))):
        raise ValueError(f"{name} must not contain NaN or infinity.")
    return value * 1.0
