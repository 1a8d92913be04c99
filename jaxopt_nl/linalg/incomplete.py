"""Incomplete Cholesky factorization without fill, IC(0)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.dense import all_finite, cholesky_solve
from jaxopt_nl.linalg.krylov import as_floating, as_rows, as_sparse, as_square


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IncompleteCholesky:
    """A preconditioner: calling it on v gives (LL')⁻¹v.

    Attributes:
        lower: L: dense if A is, and else a BCOO with as many entries in every row, the diagonal
            last. It is NaN if A is not finite or its diagonal not positive.
        shift: The β for which LL' = A + β·diag(A) wherever A is not zero.

    Examples:
        >>> print(nl.linalg.incomplete_cholesky(4 * jnp.eye(2))(jnp.ones(2)))
        [0.25 0.25]
    """

    lower: Any
    shift: Array

    def __call__(self, vector: Array) -> Array:
        lower = self.lower.astype(vector.dtype)
        if hasattr(lower, "indices"):
            return _substitute(lower.indices[..., 0], lower.data, vector)
        return cholesky_solve(lower, vector)


def incomplete_cholesky(matrix: Any) -> IncompleteCholesky:
    """Run Cholesky's algorithm on A, but keep L zero wherever A is.

    That can meet a pivot ≤ 0 even if A is positive definite. It then starts again on
    A + β·diag(A), doubling β from 0.001.

    Args:
        matrix: A, symmetric with a positive diagonal. Its zeros are the pattern. The factor of a
            sparse matrix takes n times its longest row in memory, if its indices are not traced.

    Examples:
        >>> A = 2 * jnp.eye(9) - jnp.eye(9, k=1) - jnp.eye(9, k=-1)
        >>> inverse = nl.linalg.incomplete_cholesky(A)
        >>> print(nl.linalg.cg(A, jnp.ones(9), preconditioner=inverse).steps)
        1
    """
    if not hasattr(matrix, "todense"):
        a = as_square(matrix)
        return IncompleteCholesky(*_shifted(lambda shift: _dense(a, shift), a, jnp.diagonal(a)))
    a, n = as_sparse(matrix), matrix.shape[0]
    if a.shape != (n, n):
        raise ValueError(f"matrix must be square, not of shape {a.shape}.")
    columns, entries = as_rows(a)
    own = jnp.arange(n, dtype=columns.dtype)[:, None]
    diagonal = jnp.sum(jnp.where(columns == own, as_floating(entries), 0.0), 1, keepdims=True)
    below = (columns < own) & (entries != 0)
    columns = jnp.hstack([jnp.where(below, columns, n), own])
    entries = jnp.hstack([jnp.where(below, as_floating(entries), 0.0), diagonal])
    lower, shift = _shifted(lambda shift: _sparse(columns, entries, shift), entries, diagonal)
    return IncompleteCholesky(type(a)((lower, columns[..., None]), shape=a.shape), shift)


def _shifted(factor: Callable[[Array], Array], a: Array, diagonal: Array) -> tuple[Array, Array]:
    """The first factor that is finite, and its β."""

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return ~all_finite(carry[0]) & factorable & jnp.isfinite(carry[2])

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return factor(carry[2]), carry[2], jnp.maximum(2 * carry[2], 1e-3)

    factorable, zero = all_finite(a) & jnp.all(diagonal > 0), jnp.zeros((), a.dtype)
    return while_loop(going, attempt, (jnp.full_like(a, jnp.nan), zero, zero))[:2]


def _dense(a: Array, shift: Array) -> Array:
    index = jnp.arange(len(a))

    def eliminate(j: Array, lower: Array) -> Array:
        column = a[j].at[j].multiply(1 + shift) - jnp.dot(lower, lower[j], precision="highest")
        kept = (index == j) | ((index > j) & (a[j] != 0))
        return lower.at[:, j].set(jnp.where(kept, column / jnp.sqrt(column[j]), 0.0))

    return fori_loop(0, len(a), eliminate, jnp.zeros_like(a))


def _sparse(columns: Array, entries: Array, shift: Array) -> Array:
    """Lᵢⱼ = (Aᵢⱼ - Σ LᵢₖLⱼₖ)/Lⱼⱼ row by row, with the row in hand spread out over n places."""
    n, width = entries.shape

    def one_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, spread = carry

        def one_entry(k: Array, spread: Array) -> Array:
            j = columns[i, k]
            known = jnp.sum(lower[j, :-1] * spread[columns[j, :-1]])
            return spread.at[j].set(jnp.where(j < n, (entries[i, k] - known) / lower[j, -1], 0.0))

        spread = fori_loop(0, width - 1, one_entry, spread)
        row = spread[columns[i]]
        pivot = (1 + shift) * entries[i, -1] - jnp.sum(row * row)
        row = row.at[-1].set(jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan)))
        return lower.at[i].set(row), spread.at[columns[i]].set(0.0)

    return fori_loop(0, n, one_row, (jnp.zeros_like(entries), jnp.zeros(n + 1, entries.dtype)))[0]


def _substitute(columns: Array, lower: Array, vector: Array) -> Array:
    """(LL')⁻¹v from the rows of L. Their padding points at a spare zero."""
    n = vector.size

    def forward(i: Array, x: Array) -> Array:
        return x.at[i].set((x[i] - jnp.sum(lower[i, :-1] * x[columns[i, :-1]])) / lower[i, -1])

    def backward(k: Array, x: Array) -> Array:
        i = n - 1 - k
        found = x[i] / lower[i, -1]
        return x.at[columns[i]].add(-found * lower[i]).at[i].set(found)

    return fori_loop(0, n, backward, fori_loop(0, n, forward, jnp.pad(vector, (0, 1))))[:n]
