"""One interface to dense and sparse matrices, so that a method need not know which it holds.

Both kinds take `matrix @ vector`, `vector @ matrix`, `abs`, `-`, `len` and `.shape`. Anything else
is arithmetic on `entries`, with vectors brought to that shape by `by_row` and `by_column`, and
results folded back into vectors by `total`, `largest` and `smallest`. A sparse matrix has no entry
for its structural zeros, so a formula must give those no weight. `saddle.py` factors both kinds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.linalg import dense
from jaxopt_nl.linalg.sparse.matrix import Sparse, deposit, fold, pick, spread
from jaxopt_nl.linalg.sparse.pattern import Pattern

Matrix = Array | Sparse


def entries(matrix: Matrix) -> Array:
    """The stored values."""
    return matrix.values if isinstance(matrix, Sparse) else matrix


def like(matrix: Matrix, values: Array) -> Matrix:
    """The matrix with other entries."""
    return Sparse(values, matrix.pattern) if isinstance(matrix, Sparse) else values


def magnitudes(matrix: Matrix) -> Matrix:
    """The absolute value of each entry."""
    return like(matrix, jnp.abs(entries(matrix)))


def by_row(matrix: Matrix, vector: Array) -> Array:
    """A vector over the rows, to combine with the entries."""
    return spread(matrix.pattern, 0, vector) if isinstance(matrix, Sparse) else vector[:, None]


def by_column(matrix: Matrix, vector: Array) -> Array:
    """A vector over the columns, to combine with the entries."""
    return spread(matrix.pattern, 1, vector) if isinstance(matrix, Sparse) else vector[None, :]


def total(matrix: Matrix, values: Array, axis: int) -> Array:
    """The sum along an axis of values that are shaped like the entries."""
    if isinstance(matrix, Sparse):
        return fold(matrix.pattern, 1 - axis, "add", values, 0.0)
    return jnp.sum(values, axis)


def largest(matrix: Matrix, values: Array, axis: int, initial: float = 0.0) -> Array:
    """The maximum of such values along an axis, or `initial` if that is larger."""
    if isinstance(matrix, Sparse):
        return fold(matrix.pattern, 1 - axis, "max", values, initial)
    return jnp.max(values, axis, initial=initial)


def smallest(matrix: Matrix, values: Array, axis: int) -> Array:
    """The minimum of such values along an axis; infinity if there are none."""
    if isinstance(matrix, Sparse):
        return fold(matrix.pattern, 1 - axis, "min", values, np.inf)
    return jnp.min(values, axis, initial=np.inf)


def longest_moves(matrix: Matrix, changes: Array) -> Array:
    """For each column, the longest move that changes some row by no more than its `changes`."""
    return largest(matrix, dense.divide(by_row(matrix, changes), jnp.abs(entries(matrix))), 0)


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) matrix diag(columns)."""
    values = entries(matrix) if rows is None else by_row(matrix, rows) * entries(matrix)
    return like(matrix, values if columns is None else values * by_column(matrix, columns))


def masked(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """The matrix with zeros outside the chosen rows and columns, whatever it held there."""
    kept = True if rows is None else by_row(matrix, rows)
    kept = kept if columns is None else kept & by_column(matrix, columns)
    return like(matrix, jnp.where(kept, entries(matrix), 0.0))


def diagonal(matrix: Matrix) -> Array:
    """The diagonal of a square matrix. A sparse one must have a place for all of it."""
    if isinstance(matrix, Sparse):
        return pick(matrix.values, _diagonal_places(matrix.pattern))
    return dense.diagonal(matrix)


def add_diagonal(matrix: Matrix, vector: Array) -> Matrix:
    """matrix + diag(vector). A sparse matrix must have a place for its whole diagonal."""
    if isinstance(matrix, Sparse):
        return like(matrix, deposit(matrix.values, _diagonal_places(matrix.pattern), vector))
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + vector[None, :], matrix)


def symmetric_part(matrix: Matrix) -> Matrix:
    """Half the sum of a matrix and its transpose. A sparse one must have a symmetric pattern."""
    if isinstance(matrix, Sparse):
        mirror = np.argsort(matrix.pattern.columns, kind="stable").astype(np.int32)
        return like(matrix, 0.5 * (matrix.values + pick(matrix.values, mirror)))
    return 0.5 * (matrix + matrix.T)


def stack(*parts: Matrix) -> Matrix:
    """The matrices one below the other. The result is sparse if any of them is."""
    if not any(isinstance(part, Sparse) for part in parts):
        return jnp.concatenate(list(map(entries, parts)))
    blocks = list(map(as_sparse, parts))
    pattern = Pattern.stack(*(block.pattern for block in blocks))
    return Sparse(jnp.concatenate([block.values for block in blocks]), pattern)


def as_sparse(matrix: Matrix) -> Sparse:
    """The matrix itself, or one with a place for each entry of an array."""
    if isinstance(matrix, Sparse):
        return matrix
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return Sparse(matrix.ravel(), Pattern(rows, columns, (len(matrix), matrix.shape[1])))


def as_dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    return matrix.toarray() if isinstance(matrix, Sparse) else matrix


def _diagonal_places(pattern: Pattern) -> np.ndarray:
    places = np.flatnonzero(pattern.rows == pattern.columns).astype(np.int32)
    assert places.size == pattern.shape[0]
    return places
