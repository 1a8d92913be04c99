"""Incomplete Cholesky factorization without fill, IC(0)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.dense import all_finite, cholesky_solve
from jaxopt_nl.linalg.krylov import as_square


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IncompleteCholesky:
    """A preconditioner: calling it on v gives (LL')⁻¹v.

    Attributes:
        lower: L, stored dense. It is NaN if A is not finite or its diagonal not positive.
        shift: The β for which LL' = A + β·diag(A) wherever A is not zero.

    Examples:
        >>> print(nl.linalg.incomplete_cholesky(4 * jnp.eye(2))(jnp.ones(2)))
        [0.25 0.25]
    """

    lower: Array
    shift: Array

    def __call__(self, vector: Array) -> Array:
        return cholesky_solve(self.lower.astype(vector.dtype), vector)


def incomplete_cholesky(matrix: ArrayLike) -> IncompleteCholesky:
    """Run Cholesky's algorithm on A, but keep L zero wherever A is.

    That can meet a pivot ≤ 0 even if A is positive definite. It then starts again on
    A + β·diag(A), doubling β from 0.001. Storage is dense, so this suits matrices of modest size.

    Args:
        matrix: A, dense and symmetric with a positive diagonal. Its zeros are the pattern.

    Examples:
        >>> A = 2 * jnp.eye(9) - jnp.eye(9, k=1) - jnp.eye(9, k=-1)
        >>> inverse = nl.linalg.incomplete_cholesky(A)
        >>> print(nl.linalg.cg(A, jnp.ones(9), preconditioner=inverse).steps)
        1
    """
    a = as_square(matrix)
    index, diagonal = jnp.arange(len(a)), jnp.diagonal(a)

    def factor(shift: Array) -> Array:
        def eliminate(j: Array, lower: Array) -> Array:
            column = a[j].at[j].multiply(1 + shift) - jnp.dot(lower, lower[j], precision="highest")
            kept = (index == j) | ((index > j) & (a[j] != 0))
            return lower.at[:, j].set(jnp.where(kept, column / jnp.sqrt(column[j]), 0.0))

        return fori_loop(0, len(a), eliminate, jnp.zeros_like(a))

    def going(carry: tuple[IncompleteCholesky, Array]) -> Array:
        result, shift = carry
        return ~all_finite(result.lower) & hopeful & jnp.isfinite(shift)

    def attempt(carry: tuple[IncompleteCholesky, Array]) -> tuple[IncompleteCholesky, Array]:
        _, shift = carry
        return IncompleteCholesky(factor(shift), shift), jnp.maximum(2 * shift, 1e-3)

    hopeful, zero = all_finite(a) & jnp.all(diagonal > 0), jnp.zeros((), a.dtype)
    return while_loop(going, attempt, (IncompleteCholesky(jnp.full_like(a, jnp.nan), zero), zero))[
        0
    ]
