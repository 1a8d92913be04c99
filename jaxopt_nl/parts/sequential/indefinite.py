"""The part of a trust-region step that the convex model cannot see: negative curvature.

The convex model gives the step s. With W the Hessian of the Lagrangian and d the direction of least
curvature among those that keep the active rows and bounds, s + τd goes on to the edge of the region
and lowers the indefinite model by -τ(g + Ws)'d - ½τ²d'Wd. It is the hard case of the subproblem.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.parts.sequential.driver import Plan, State, held_variables
from jaxopt_nl.parts.sequential.model import Model, is_equality, violations


def with_negative_curvature(problem: Problem, state: State, plan: Plan, error: Array) -> Plan:
    """The plan with a move along negative curvature, if that doubles its predicted decrease."""
    model, s = state.model, plan.step.s
    active = is_equality(problem) | (plan.step.y > 0)
    held = held_variables(problem, model.local.x + s, plan.step)
    d, curvature = _least_curvature(problem, model, active, held)
    box = model.subproblem(problem, state.radius, plan.y)
    rows = model.linearized(s) + error
    slope = (model.local.gradient + model.hessian @ s) @ d

    def along(sign: float) -> tuple[Array, Array]:
        move, rates = sign * d, sign * (model.local.jacobian @ d)
        sides = divide(jnp.where(move > 0, box.upper, box.lower) - s, move, jnp.inf)
        others = jnp.where(~active & (rates < 0), divide(jnp.maximum(rows, 0.0), -rates), jnp.inf)
        tau = jnp.minimum(jnp.min(sides), jnp.min(others, initial=jnp.inf))
        tau = jnp.where(jnp.isfinite(tau), tau, 0.0)
        return sign * tau, -tau * (sign * slope + 0.5 * tau * curvature)

    (ahead, gain), (behind, other_gain) = along(1.0), along(-1.0)
    longer = s + jnp.where(gain >= other_gain, ahead, behind) * d
    gain = jnp.maximum(gain, other_gain)
    allowed = jnp.maximum(problem.tol, 1e3 * model.local.row_noise(problem.eps))
    worthwhile = (curvature < 0) & (gain > jnp.maximum(plan.predicted, 1e3 * plan.noise))
    worthwhile &= jnp.all(violations(problem, rows) <= allowed)
    return plan._replace(
        step=plan.step._replace(s=jnp.where(worthwhile, longer, s)),
        predicted=plan.predicted + jnp.where(worthwhile, gain, 0.0),
        curvature_gain=jnp.where(worthwhile, model.change(longer) - model.change(s) + gain, 0.0),
    )


def _least_curvature(
    problem: Problem, model: Model, active: Array, held: Array
) -> tuple[Array, Array]:
    """d and d'Wd, which is zero unless it is negative beyond rounding."""
    unit, resolution = jnp.where(held, 0.0, model.unit), problem.eps**0.5
    rows = jnp.where(active[:, None], model.local.jacobian * unit[None], 0.0)
    normals = divide(rows, jnp.max(jnp.abs(rows), axis=1, keepdims=True))
    sizes, vectors = jnp.linalg.eigh(normals.T @ normals)
    tangents = (
        jnp.where((sizes <= 10 * problem.n * problem.eps)[None], vectors, 0.0) * unit[:, None]
    )
    reduced = tangents.T @ model.hessian @ tangents
    values, directions = jnp.linalg.eigh(reduced)
    negative = values[0] < -resolution * jnp.maximum(max_abs(values), 1.0)
    return tangents @ directions[:, 0], jnp.where(negative, values[0], 0.0)
