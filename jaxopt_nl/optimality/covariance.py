"""The covariance of a fit, s²(J'J)⁻¹ at any rank, from its frame."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.errors import no_duals
from jaxopt_nl.engine.problem import DENSE_LIMIT, Problem
from jaxopt_nl.linalg.control import guard
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.gram_inverse import gram_inverse
from jaxopt_nl.linalg.matrix import as_dense, masked
from jaxopt_nl.optimality.expansion import expand
from jaxopt_nl.optimality.frame import System, dense_frame
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel
from jaxopt_nl.optimality.sensitivity import DENSE_UNKNOWNS
from jaxopt_nl.tracing.lapack import call_guarded


def uncertainty(
    problem: Problem, x: Array, success: Array, samples: Any, absolute: bool
) -> tuple[Array | None, Array]:
    """The covariance matrix, and the standard errors, which survive where their squares do not.

    Unless `absolute`, s² is estimated from the residual of so many `samples`. A sparse fit has no
    covariance matrix if its Jacobian, made dense, would be past `DENSE_LIMIT`.
    """
    fixed = problem.lower == problem.upper
    # No derivative, and so no NaN, flows back from a fit that failed.
    problem = guard(success, problem, lax.stop_gradient(problem))
    expansion = expand(problem, x, no_duals(problem), stored=True)
    assert expansion.units is not None
    jacobian, unit = masked(expansion.jacobian.matrix, columns=success & ~fixed), expansion.units.x
    whole = max(jacobian.shape) * problem.n <= DENSE_LIMIT
    if problem.structure is None or (whole and problem.n <= DENSE_UNKNOWNS):
        covariance, unknown, rank = call_guarded(_by_frame, lax.stop_gradient(problem), x, success)
        covariance = _as_function_of(as_dense(jacobian), covariance)
        variance = jnp.diagonal(covariance)
    else:
        covariance, variance, unknown, rank = gram_inverse(jacobian, whole)
    spread: Any = 1.0
    if absolute:
        unit = unit / expansion.units.residual
    else:
        spare = samples - rank
        value = jnp.where(success, expansion.at.value, 0.0)
        spread = 2 * value / jnp.maximum(spare, 1).astype(problem.dtype)
        unknown |= spare <= 0
    unit, variance = jnp.where(success, unit, 1.0), spread * variance
    error = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)

    def finish(values: Array, unknown: Array, fixed: Array) -> Array:
        return jnp.where(
            success, jnp.where(fixed, 0.0, jnp.where(unknown, jnp.inf, values)), jnp.nan
        )

    if covariance is None:
        return None, finish(unit * error, unknown, fixed)
    pairs = unknown[:, None] | unknown[None], fixed[:, None] | fixed[None]
    covariance = unit[:, None] * (spread * covariance) * unit[None]
    return finish(covariance, *pairs), finish(unit * error, unknown, fixed)


def _by_frame(problem: Problem, x: Array, success: Array) -> tuple[Array, Array, Array]:
    """A generalized inverse of J'J, which unknowns J leaves undetermined, and the rank of J.

    An unknown is undetermined if a flat direction moves it. The entries that belong to the others
    are the same in every generalized inverse.
    """
    model = LocalModel.of(expand(problem, lax.stop_gradient(x), no_duals(problem), stored=True))
    system = System.of(model, model.face._replace(free=problem.lower != problem.upper))
    frame = dense_frame(system, problem.eps**0.5, None, success)
    inverse = frame.directions.T @ (frame.compliances[:, None] * frame.directions)
    # Rounding gives a flat direction small entries everywhere. One counts if it would dominate the
    # variance even with as much curvature as rounding could hide.
    hidden = jnp.maximum(frame.curvatures, (ROUNDINGS * problem.eps) ** 2 * frame.lengths)
    undetermined = divide(frame.flat.astype(x.dtype), hidden) @ frame.directions**2 > jnp.diagonal(
        inverse
    )
    inverse = jnp.where(success, system.scale[:, None] * inverse * system.scale[None], 0.0)
    return inverse, undetermined, jnp.sum(frame.compliances > 0, dtype=jnp.int32)


@jax.custom_jvp
def _as_function_of(matrix: Array, inverse: Array) -> Array:
    """That `inverse`, as a function of J."""
    return inverse


@_as_function_of.defjvp
def _as_function_of_rule(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    inverse = _as_function_of(*primals)
    with jax.default_matmul_precision("highest"):
        half = (primals[0] @ inverse).T @ (tangents[0] @ inverse)
    return inverse, -half - half.T
