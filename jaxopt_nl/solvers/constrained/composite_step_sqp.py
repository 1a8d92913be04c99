"""Composite-step SQP: a normal step towards feasibility, then a tangential step to lower f."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.elastic import ElasticQP, Step, solve_elastic
from jaxopt_nl.parts.sequential.exact_penalty import is_locally_infeasible
from jaxopt_nl.parts.sequential.globalization import WithTrustRegion
from jaxopt_nl.parts.sequential.model import (
    Local,
    is_equality,
    objective_size,
    row_scales,
    violations,
)


class _Memory(NamedTuple):
    scales: Array
    penalty: Array


@dataclasses.dataclass(frozen=True)
class CompositeStepSQP(WithTrustRegion):
    """Trust-region SQP whose step is s = n + t, judged on f + ρ‖violation‖₂.

    The normal step n gains feasibility within ζ of the box. The whole step then minimizes
    g's + ½s'Bs within the box while it keeps that gain. ρ rises until the predicted decrease is
    at least 0.3ρ times the gain. Inequalities count by their violation, and bounds always hold.

    Attributes:
        step: "byrd_omojokun": n minimizes ‖c + An‖₂, and At = 0. "vardi": n is the shortest step
            to linearized feasibility, scaled down to fit, and At = 0; it needs that feasibility to
            exist, so an infeasible problem may end as `MAX_STEPS`. "celis_dennis_tapia": n as in
            the first, but t need only keep each |c + As| within |c + An|.
        hessian: "exact" is the Hessian of the Lagrangian. Where that is indefinite along the active
            constraints, the step follows its negative curvature. "bfgs" is Powell's damped update.
        radius: The first radius, in multiples of max(1, |xᵢ|).
        accept_ratio: With `good_ratio`, `shrink` and `grow`, the rule for the radius, as in
            `TrustRegion`.
        normal_share: ζ.

    Examples:
        >>> circle, solver = lambda x: x @ x - 2, nl.CompositeStepSQP(step="vardi")
        >>> print(nl.minimize(jnp.sum, jnp.array([-2.0, 1.0]), eq=circle, solver=solver).x.round(6))
        [-1. -1.]
    """

    step: Literal["byrd_omojokun", "vardi", "celis_dennis_tapia"] = "byrd_omojokun"
    hessian: Literal["exact", "bfgs"] = "exact"
    radius: float = 1.0
    normal_share: float = 0.8

    def validate(self) -> None:
        super().validate()
        share = self.normal_share
        self.require((share > 0) & (share <= 1), "normal_share", "above 0 and at most 1")

    def remember(self, problem: Problem) -> _Memory:
        rows = jnp.ones(problem.m_eq + problem.m_ineq, problem.dtype)
        return _Memory(rows, jnp.zeros((), problem.dtype))

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        state = super().arrive(problem, state, local)
        scales = jnp.where(
            state.rescaling, row_scales(local, state.model.reach), state.memory.scales
        )
        return state.remembering(state.memory._replace(scales=scales))

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        return local.value + state.memory.penalty * _distance(problem, state, local.values)

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        model, (scales, penalty) = state.model, state.memory
        normal = self.normal_step(problem, state, error)
        step = self.whole_step(problem, state, error, normal)

        violation = _distance(problem, state, model.local.values)
        gain = violation - _distance(problem, state, model.linearized(step.s))
        row_noise = scales @ model.local.row_noise(problem.eps)
        y = model.multipliers(problem, step)
        needed = jnp.where(gain > row_noise, divide(model.change(step.s), 0.7 * gain), 0.0)
        wanted = jnp.maximum(needed, 1.1 * jnp.linalg.norm(y / scales))
        wanted = jnp.maximum(wanted, 0.01 * objective_size(model.local, model.reach))
        penalty = jnp.maximum(wanted, jnp.sqrt(wanted) * jnp.sqrt(penalty))
        best = _distance(problem, state, model.linearized(normal))
        return Plan(
            step=step,
            y=y,
            predicted=penalty * gain - model.change(step.s),
            noise=model.noise(problem.eps) + penalty * row_noise,
            locally_infeasible=is_locally_infeasible(problem, violation, best, state.radius),
            memory=_Memory(scales, penalty),
        )

    def normal_step(self, problem: Problem, state: State, error: Array) -> Array:
        """Minimize the linearized violation, damped just enough to pick the shortest minimizer."""
        model, scales, room = state.model, state.memory.scales, self.normal_share * state.radius
        values = model.local.values + error
        damping = problem.eps**0.5 * max_abs(scales * violations(problem, values))
        zeros = Step(
            jnp.zeros_like(model.reach), jnp.zeros_like(values), jnp.zeros_like(model.reach)
        )
        qp = model.projection(problem, jnp.inf if self.step == "vardi" else room, zeros.y + jnp.inf)
        qp = qp._replace(values=values, softness=damping / scales / scales)
        normal = solve_elastic(qp, zeros, values.size).s
        return normal * jnp.minimum(divide(room, model.length(normal), 1.0), 1.0)

    def whole_step(self, problem: Problem, state: State, error: Array, normal: Array) -> Step:
        """Minimize the model among the steps that are as feasible as the normal one."""
        model, guess = state.model, state.plan.step
        size = objective_size(model.local, model.reach) + normal @ model.convex @ normal
        qp = model.subproblem(problem, state.radius, size / problem.eps**0.6 * state.memory.scales)
        values, moved = qp.values + error, model.local.jacobian @ normal
        qp = qp._replace(
            values=jnp.where(is_equality(problem), -moved, jnp.maximum(values, -moved))
        )
        if self.step != "celis_dennis_tapia":
            return solve_elastic(qp, guess, problem.m_eq)
        return _within_bands(qp, guess, (values + moved)[: problem.m_eq])


def _distance(problem: Problem, state: State, values: Array) -> Array:
    return jnp.linalg.norm(state.memory.scales * violations(problem, values))


def _within_bands(qp: ElasticQP, guess: Step, left: Array) -> Step:
    """Solve `qp` with its equalities widened to -|left| ≤ c + As ≤ |left|: two rows for each."""
    k, m = left.size, qp.values.size
    values = qp.values[:k] + left
    twice = qp._replace(
        jacobian=jnp.concatenate([qp.jacobian, -qp.jacobian[:k]]),
        values=jnp.concatenate([jnp.abs(left) + values, qp.values[k:], jnp.abs(left) - values]),
        equality=jnp.zeros(m + k, bool),
        weights=jnp.concatenate([qp.weights, qp.weights[:k]]),
        softness=jnp.zeros(m + k, left.dtype),
    )
    step = solve_elastic(twice, guess._replace(y=jnp.concatenate([guess.y, -guess.y[:k]])), k)
    return step._replace(y=step.y[:m].at[:k].add(-step.y[m:]))
