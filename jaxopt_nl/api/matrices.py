"""The matrices of a QP: from SciPy's and JAX's sparse formats, and into the kind that is solved."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.problem import DENSE_LIMIT, Problem, Quadratic
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.sparsity import Sparsity
from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.sparse.matrix import Sparse, deposit
from jaxopt_nl.linalg.sparse.pattern import Pattern

_PATTERNS = dict(P="hessian", G="ineq", A="eq")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Triplets:
    """A sparse matrix whose indices are traced. Those out of range are padding."""

    values: Array
    indices: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})


def read_sparse(name: str, value: Any) -> Sparse | Triplets:
    """A SciPy sparse matrix, a BCOO or a BCSR. Entries in one place are added."""
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    if len(value.shape) != 2:
        raise ValueError(f"{name} must be a matrix, not of shape {value.shape}; batch with vmap.")
    if sp.issparse(value):
        rows = value.tocsr()
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        at = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        return Sparse(rows.data, Pattern(at, rows.indices.astype(np.int32), rows.shape))
    if getattr(value, "n_batch", 1) or value.n_dense:
        raise TypeError(f"{name} must be a BCOO or BCSR with two sparse axes, or from SciPy.")
    with jax.ensure_compile_time_eval():
        indices = value.to_bcoo().indices if hasattr(value, "indptr") else value.indices
    if isinstance(indices, jax.core.Tracer):
        return Triplets(value.data, indices, value.shape)
    i, j = np.where(np.asarray(indices) < 0, np.asarray(indices) + value.shape, indices).T
    inside = (i < value.shape[0]) & (j < value.shape[1])
    pattern = Pattern.of_places(i[inside], j[inside], value.shape)
    at = np.where(inside, pattern.find(i, j), pattern.size).astype(np.int32)
    values = value.data.astype(jnp.result_type(value.dtype, float))
    return Sparse(deposit(jnp.zeros(pattern.size, values.dtype), at, values), pattern)


def flat_quadratic(
    arrays: Any, dtype: Any, solver: Solver | None
) -> tuple[Quadratic, dict[str, Layout]]:
    """The data of a QP, with matrices in place of a P, (G, h) or (A, b) that is None.

    If one matrix is sparse then all are, and they are in normal form.
    """
    P, q, G, h, A, b = jax.tree.map(
        lambda part: _cast(part, dtype), arrays, is_leaf=lambda part: isinstance(part, Triplets)
    )
    layouts = {name: Layout.of(side) for name, side in (("eq", b), ("ineq", h)) if side is not None}
    h, b = (jnp.zeros(0, dtype) if side is None else side for side in (h, b))
    wish, n = None if solver is None else solver._sparse_option(), q.size
    sparse = bool(wish) or any(isinstance(matrix, Sparse) for matrix in (P, G, A))

    def complete(name: str, matrix: Any, m: int) -> Any:
        given = getattr(wish, _PATTERNS[name]) if isinstance(wish, Sparsity) else None
        if given is not None and given.shape != (m, n):
            raise ValueError(
                f"Sparsity: {_PATTERNS[name]} must have the shape of {name}, {(m, n)}."
            )
        if matrix is None:
            return Sparse(q[:0], Pattern.empty(m, n)) if sparse else jnp.zeros((m, n), dtype)
        if given is not None:
            return _onto(given.symmetric() if name == "P" else given, matrix)
        matrix = _filled(name, matrix) if isinstance(matrix, Triplets) else matrix
        return mx.as_sparse(matrix) if sparse else matrix

    P, G, A = complete("P", P, n), complete("G", G, h.size), complete("A", A, b.size)
    if not sparse:
        return Quadratic(P, q, G, h, A, b), layouts
    P, absent = mx.symmetric_part(_onto(P.pattern.symmetric(), P)), h == jnp.inf
    return Quadratic(P, q, mx.masked(G, ~absent), jnp.where(absent, 1.0, h), A, b), layouts


def densified(problem: Problem, purpose: str | None = None) -> Problem:
    """The problem with dense matrices. Past the limit it stays as it is, unless for a `purpose`."""
    qp = problem.given_quadratic
    if qp is None or not isinstance(qp.P, Sparse):
        return problem
    if max(problem.n, problem.m_eq + problem.m_ineq) * problem.n > DENSE_LIMIT:
        if purpose is None:
            return problem
        raise ValueError(
            f"{purpose} needs dense matrices, past the limit of {DENSE_LIMIT} entries."
        )
    qp = qp._replace(P=mx.as_dense(qp.P), G=mx.as_dense(qp.G), A=mx.as_dense(qp.A))
    return dataclasses.replace(problem, given_quadratic=qp, structure=None)


def _cast(part: Any, dtype: Any) -> Any:
    if isinstance(part, Triplets):
        return dataclasses.replace(part, values=jnp.asarray(part.values, dtype))
    return jnp.asarray(part, dtype)


def _filled(name: str, matrix: Triplets) -> Array:
    if matrix.shape[0] * matrix.shape[1] > DENSE_LIMIT:
        raise ValueError(
            f"The indices of {name} are traced, and it is too large to make dense: keep them in a "
            "JAX array made outside jit, or pass InteriorPointQP(sparse=nl.Sparsity(...))."
        )
    blank = jnp.zeros(matrix.shape, matrix.values.dtype)
    return blank.at[tuple(matrix.indices.T)].add(matrix.values, mode="drop")


def _onto(pattern: Pattern, matrix: Any) -> Sparse:
    """A matrix on another pattern. Its values are NaN if that misses an entry other than zero."""
    if isinstance(matrix, Triplets):
        (i, j), values, (m, n) = matrix.indices.T, matrix.values, pattern.shape
        i, j = (jnp.where(k < 0, k + size, k).astype(jnp.int32) for k, size in ((i, m), (j, n)))
        at, found = _bisect(pattern, i, j)
        values = jnp.where((i < m) & (j < n), values, 0.0)
    else:
        own, values = mx.as_sparse(matrix).pattern, mx.entries(matrix).ravel()
        at = pattern.find(own.rows, own.columns).astype(np.int32)
        found = (np.append(pattern.rows, -1)[at] == own.rows) & (
            np.append(pattern.columns, -1)[at] == own.columns
        )
    placed = deposit(jnp.zeros(pattern.size, values.dtype), at, jnp.where(found, values, 0.0))
    return Sparse(jnp.where(jnp.any(~found & (values != 0)), jnp.nan, placed), pattern)


def _bisect(pattern: Pattern, i: Array, j: Array) -> tuple[Any, Any]:
    """The position of each traced place in a pattern, and whether it is there."""
    starts = jnp.asarray(np.r_[0, np.cumsum(pattern.counts(0))], jnp.int32)
    columns = jnp.asarray(np.append(pattern.columns, -1), jnp.int32)
    low, high = starts[i], starts[i + 1]
    for _ in range(int(pattern.counts(0).max(initial=0)).bit_length()):
        middle = (low + high) // 2
        right = (low < high) & (columns[middle] < j)
        low, high = jnp.where(right, middle + 1, low), jnp.where(right, high, middle)
    return low, (low < starts[i + 1]) & (columns[low] == j)
