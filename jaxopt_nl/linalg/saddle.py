"""The quasi-definite system of constrained steps and of damped least squares, dense or sparse.

    [ K + diag(shift)   -J' ] [dx]   [a]
    [ J                 W⁻¹ ] [dy] = [b]        W diagonal and >= 0

A row of weight 0 is absent, and gets dy = 0. The system has the inertia of a minimum exactly when
K + diag(shift) + J'WJ is positive definite. Neither kind pivots, so callers regularize and refine.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.linalg.dense import cholesky, cholesky_solve
from jaxopt_nl.linalg.matrix import Matrix, add_diagonal, as_sparse, entries, scaled
from jaxopt_nl.linalg.sparse import ldl
from jaxopt_nl.linalg.sparse.matrix import Sparse, pick
from jaxopt_nl.linalg.sparse.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class DenseSaddle:
    """The system by Cholesky factors of K + J'WJ."""

    condensed: Array
    jacobian: Array
    weights: Array

    def blank(self) -> Any:
        """Zeros in the shape of a factor."""
        return jnp.zeros_like(self.condensed)

    def factor(self, shift: Array) -> tuple[Any, Array]:
        """A factor, which is a tree of arrays, and whether the inertia is that of a minimum."""
        return cholesky(entries(add_diagonal(self.condensed, shift)))

    def solve(self, factor: Any, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """dx, dy and J dx."""
        dx = cholesky_solve(factor, a + (self.weights * b) @ self.jacobian)
        change = self.jacobian @ dx
        return dx, self.weights * (b - change), change


@dataclasses.dataclass(frozen=True)
class SparseSaddle:
    """The system by sparse LDL' factors of [[K, J'√W], [√W J, -I]]."""

    analysis: ldl.Analysis
    values: Array  # Below the diagonal of K, and in √W J.
    diagonal: Array
    jacobian: Sparse
    roots: Array

    def blank(self) -> Any:
        """Zeros in the shape of a factor."""
        forms = self.analysis.on_cpu, self.analysis.on_accelerator
        return tuple(form.blank(self.diagonal) for form in forms)

    def shifted(self, shift: Array) -> Array:
        """The values of the matrix, in the order of the analysis."""
        return jnp.concatenate([self.diagonal + shift, -jnp.ones_like(self.roots), self.values])

    def factor(self, shift: Array) -> tuple[Any, Array]:
        """A factor, which is a tree of arrays, and whether the inertia is that of a minimum."""
        factor, pivots = ldl.factor(self.analysis, self.shifted(shift))
        regular = jnp.all(jnp.isfinite(pivots) & (pivots != 0))
        return factor, regular & (jnp.count_nonzero(pivots > 0) == shift.size)

    def solve(self, factor: Any, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """dx, dy and J dx."""
        both = ldl.solve(self.analysis, factor, jnp.concatenate([a, self.roots * b]))
        return both[: a.size], -self.roots * both[a.size :], self.jacobian @ both[: a.size]


Saddle = DenseSaddle | SparseSaddle


def saddle(curvature: Matrix, jacobian: Matrix, weights: Array, condense: bool = True) -> Saddle:
    """The system with this K, J and diagonal of W. It is sparse if either matrix is.

    Args:
        curvature: K, which is symmetric. If sparse, it has a place for its whole diagonal.
        jacobian: J.
        weights: The diagonal of W.
        condense: Whether a sparse system eliminates its short rows first, as a dense one does.
            That is stable however singular K is. Otherwise any order is allowed, which fills less
            but needs K + diag(shift) to be safely definite.
    """
    if not isinstance(curvature, Sparse) and not isinstance(jacobian, Sparse):
        condensed = curvature + (jacobian.T * weights[None, :]) @ jacobian
        return DenseSaddle(condensed, jacobian, weights)
    K, J, roots = as_sparse(curvature), as_sparse(jacobian), jnp.sqrt(weights)
    analysis = analyse(K.pattern, J.pattern, condense)
    if analysis is None:
        raise ValueError(f"A sparse factor would exceed the limit of {ldl.FACTOR_LIMIT} entries.")
    below, on = (
        pick(K.values, np.flatnonzero(compare(K.pattern.rows, K.pattern.columns)).astype(np.int32))
        for compare in (np.greater, np.equal)
    )
    values = jnp.concatenate([below, entries(scaled(J, roots))])
    return SparseSaddle(analysis, values, on, J, roots)


def is_definite(matrix: Matrix, shift: Array) -> Array:
    """Whether a symmetric matrix plus diag(shift) is positive definite."""
    if not isinstance(matrix, Sparse):
        return cholesky(entries(add_diagonal(matrix, shift)))[1]
    if matrix.pattern.size == shift.size:
        return jnp.all(matrix.values + shift > 0)
    no_rows = Sparse(shift[:0], Pattern.empty(0, shift.size))
    return saddle(matrix, no_rows, shift[:0]).factor(shift)[1]


@functools.lru_cache(maxsize=8)
def analyse(curvature: Pattern, jacobian: Pattern, condense: bool) -> ldl.Analysis | None:
    """The analysis of a sparse system, or None if its factor would be too large.

    A row that is eliminated early couples all of its columns. So the few for which that would cost
    more than a full row of L come last.
    """
    (m, n), below = jacobian.shape, curvature.rows > curvature.columns
    rows = np.r_[np.arange(n + m), curvature.rows[below], n + jacobian.rows]
    columns = np.r_[np.arange(n + m), curvature.columns[below], jacobian.columns]
    long = jacobian.counts(0).astype(float) ** 2 > 16 * n
    long &= 4 * long.sum() <= n
    first = n + np.flatnonzero(~long & condense)
    return ldl.Analysis.of(n + m, rows, columns, first, n + np.flatnonzero(long & condense))
