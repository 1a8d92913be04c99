"""The covariance of a fit, s²(J'J)⁻¹ at any rank, from the expansion that certified it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxopt_nl.engine.errors import no_duals
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import guard, one_at_a_time, rarely
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide
from jaxopt_nl.linalg.implicit_solve import svd_with_noise
from jaxopt_nl.optimality.expansion import expand


def uncertainty(
    problem: Problem, x: Array, success: Array, samples: Any, absolute: bool
) -> tuple[Array, Array]:
    """The covariance matrix, and the standard errors, which survive where their squares do not.

    Unless `absolute`, s² is estimated from the residual of so many `samples`.
    """
    fixed = problem.lower == problem.upper
    # No derivative, and so no NaN, flows back from a fit that failed.
    problem = guard(success, problem, lax.stop_gradient(problem))
    expansion = expand(problem, x, no_duals(problem), dense=True)
    assert expansion.units is not None
    jacobian = jnp.where(success & ~fixed[None], expansion.jacobian.matrix, 0)
    (covariance, unknown, rank), unit = gram_inverse(jacobian), expansion.units.x
    if absolute:
        unit = unit / expansion.units.residual
    else:
        spare = samples - rank
        value = jnp.where(success, expansion.at.value, 0.0)
        covariance *= 2 * value / jnp.maximum(spare, 1).astype(problem.dtype)
        unknown |= spare <= 0
    unit, variance = jnp.where(success, unit, 1.0), jnp.diagonal(covariance)
    error = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)

    def finish(values: Array, unknown: Array, fixed: Array) -> Array:
        return jnp.where(
            success, jnp.where(fixed, 0.0, jnp.where(unknown, jnp.inf, values)), jnp.nan
        )

    pairs = unknown[:, None] | unknown[None], fixed[:, None] | fixed[None]
    covariance = unit[:, None] * covariance * unit[None]
    return finish(covariance, *pairs), finish(unit * error, unknown, fixed)


@jax.custom_jvp
def gram_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """A generalized inverse of J'J, which unknowns J leaves undetermined, and the rank of J.

    An unknown is undetermined if a null vector of J moves it. The entries that belong to the others
    are the same in every generalized inverse. The rank does not depend on the columns' scales.
    """
    n, eps = matrix.shape[1], float(jnp.finfo(matrix.dtype).eps)
    scale = divide(1.0, jnp.linalg.norm(matrix, axis=0))
    unit = matrix * scale[None]
    empty = scale == 0
    inverse, definite = one_at_a_time(_by_cholesky)(
        unit.T @ unit + jnp.diag(empty.astype(matrix.dtype))
    )
    accurate = definite & (jnp.trace(inverse) < eps**-0.5)
    quick = (inverse, empty, n - jnp.sum(empty, dtype=jnp.int32))
    inverse, undetermined, rank = rarely(~accurate, lambda _: _by_svd(unit), quick)
    return scale[:, None] * inverse * scale[None], undetermined, rank


@gram_inverse.defjvp
def _gram_inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, *counts = gram_inverse(*primals)
    half = (primals[0] @ inverse).T @ (tangents[0] @ inverse)
    still = map(zero_from_primal, counts)
    return (inverse, *counts), (-half - half.T, *still)


def _by_cholesky(gram: Array) -> tuple[Array, Array]:
    factor, definite = cholesky(gram)
    return cholesky_solve(factor, jnp.eye(len(gram), dtype=gram.dtype)), definite


def _by_svd(unit: Array) -> tuple[Array, Array, Array]:
    m, n = unit.shape
    _, values, right, noise = svd_with_noise(jnp.pad(unit, ((0, max(n - m, 0)), (0, 0))))
    kept = values > noise
    inverse = right.T @ (jnp.where(kept, divide(1.0, values**2), 0.0)[:, None] * right)
    # Rounding gives a null vector small entries everywhere. One counts if it would dominate the
    # variance even with a singular value as large as the noise.
    hidden = jnp.where(kept, 0.0, divide(1.0, noise**2, 1.0)) @ right**2
    return inverse, hidden > jnp.diagonal(inverse), jnp.sum(kept, dtype=jnp.int32)
