"""The two ways to make a model's step safe: search along it, or confine it to a trust region."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Start
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.line_search.base import LineSearch, Sample, Search
from jaxopt_nl.parts.sequential.driver import (
    CORRECTED,
    FULL,
    SHORTENED,
    Decision,
    Plan,
    Sequential,
    State,
)
from jaxopt_nl.parts.sequential.indefinite import with_negative_curvature
from jaxopt_nl.parts.sequential.model import Local
from jaxopt_nl.parts.trust_region.radius import check_rule

_LARGEST_RADIUS = 1e4


class _Line(NamedTuple):
    search: Search
    past: Any
    level: Array  # The sum of all accepted changes: one scale for a merit function that varies.


class WithLineSearch(Sequential):
    """Steps by a line search on the merit function, whose slope is minus the predicted decrease.

    If the full step fails and the constraints are curved along it, its second-order correction is
    tried before any shorter step. The subproblem's box follows the lengths that were accepted.

    Attributes:
        corrects: Whether the merit function is of a kind that needs the correction.
    """

    corrects: ClassVar[bool] = True
    line_search: LineSearch

    def slope(self, problem: Problem, state: State, local: Local, s: Array) -> Array:
        """The derivative of the merit function along s."""

        def merit(x: Array, value: Array, values: Array) -> Array:
            return self.merit(problem, state, local._replace(x=x, value=value, values=values))

        at = (local.x, local.value, local.values)
        return jax.jvp(merit, at, (s, local.gradient @ s, local.jacobian @ s))[1]

    def begin_search(self, state: State) -> _Line:
        slope = -jnp.maximum(state.plan.predicted, 0.0)
        search, zero = self.line_search.begin(slope, jnp.ones_like(slope)), jnp.zeros_like(slope)
        if state.search is None:
            return _Line(search, self.line_search.remember(zero), zero)
        return state.search._replace(search=search)

    def judge(self, problem: Problem, state: State, local: Local) -> tuple[State, Decision]:
        (search, past, level), model, plan = state.search, state.model, state.plan
        change = self.merit(problem, state, local) - self.merit(problem, state, model.local)
        change = jnp.where(local.finite, change, jnp.inf)
        # What is lost in rounding is taken to be what a Newton step would give.
        expected = search.slope * search.step * (1 - 0.5 * search.step)
        change = jnp.where(jnp.abs(change - expected) <= plan.noise, expected, change)
        allowance = self.line_search.allowance(past, level)
        trial = Sample(search.step, change, self.slope(problem, state, local, plan.step.s))
        whole = jnp.ones_like(change)
        long, short = self.line_search.classify(search.slope, trial, whole, allowance)
        following, failed = self.line_search.narrow(search, trial, short, whole)
        accepted = ~(long | short) | (failed & (change <= 0))
        correcting = ~accepted & _correctable(problem, state, local) & self.corrects

        search = select(state.mode == CORRECTED, search, following)
        length = model.length(plan.step.s) * jnp.where(accepted, state.search.search.step, 0.0)
        shrunk = jnp.maximum(2 * length, 0.1 * jnp.minimum(state.radius, _LARGEST_RADIUS))
        radius = jnp.where(state.mode == SHORTENED, shrunk, _grown(state.radius, 4 * length))
        moved = _Line(search, self.line_search.record(past, level + change), level + change)
        state = state._replace(
            trial=problem.project(model.local.x + search.step * plan.step.s),
            mode=jnp.int32(SHORTENED),
            radius=jnp.where(accepted, radius, jnp.where(failed, 0.0, state.radius)),
            search=select(accepted, moved, _Line(search, past, level)),
        )
        return state, Decision(accepted, correcting, accepted | correcting)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithTrustRegion(Sequential):
    """Steps within a box whose radius follows the ratio of actual to predicted decrease.

    A step that fails gets a second-order correction before the radius is cut. With the exact
    Hessian, steps follow negative curvature along the constraints, and so leave a saddle.

    Attributes:
        accept_ratio: The least ratio at which a step is taken.
        good_ratio: The ratio from which the radius grows.
        shrink: The radius after a rejected step, as a share of that step.
        grow: The least radius after a good step, as a multiple of that step.
    """

    accept_ratio: float = 0.01
    good_ratio: float = 0.5
    shrink: float = 0.4
    grow: float = 2.0

    def validate(self) -> None:
        super().validate()
        check_rule(self)

    def init(self, problem: Problem, start: Start) -> State:
        state = super().init(problem, start)
        return state._replace(plan=state.plan._replace(curvature_gain=jnp.zeros((), problem.dtype)))

    def extend(self, problem: Problem, state: State, plan: Plan, error: Array) -> Plan:
        plan = plan._replace(curvature_gain=jnp.zeros_like(plan.predicted))
        if self.hessian != "exact":
            return plan
        extended = functools.partial(with_negative_curvature, problem, state, error=error)
        return rarely(state.model.reflected, extended, plan)

    def holds(self, before: State, after: State) -> Array | bool:
        """At negative curvature, and at the start, whose Hessian had no multipliers to go by."""
        if self.hessian != "exact":
            return False
        unknown = (before.age == 0) & (max_abs(before.plan.y) == 0) & (max_abs(after.plan.y) > 0)
        return (after.plan.curvature_gain > 0) | unknown

    def ratio(self, problem: Problem, state: State, local: Local) -> Array:
        """Actual over predicted decrease. It tends to one as both are lost in rounding."""
        fall = self.merit(problem, state, state.model.local) - self.merit(problem, state, local)
        return reduction_ratio(fall, state.plan.predicted, state.plan.noise)

    def judge(self, problem: Problem, state: State, local: Local) -> tuple[State, Decision]:
        ratio = jnp.where(local.finite, self.ratio(problem, state, local), -1.0)
        accepted, good = ratio >= self.accept_ratio, ratio >= self.good_ratio
        correcting = ~good & _correctable(problem, state, local)
        accepted &= ~correcting | (state.model.length(state.plan.step.s) < 0.99 * state.radius)
        correcting &= ~accepted
        length = state.model.length(state.plan.step.s)
        radius = jnp.where(good, _grown(state.radius, self.grow * length), state.radius)
        radius = jnp.where(accepted | correcting, radius, self.shrink * jnp.minimum(radius, length))
        return state._replace(radius=radius), Decision(accepted, correcting, jnp.asarray(True))


def reduction_ratio(actual: Array, predicted: Array, noise: Array) -> Array:
    """The actual decrease over the predicted one, with the rounding error added to both."""
    noise = noise + jnp.finfo(noise.dtype).tiny
    return (actual + noise) / (jnp.maximum(predicted, 0.0) + noise)


def _grown(radius: Array, wanted: Array) -> Array:
    return jnp.maximum(radius, jnp.minimum(wanted, _LARGEST_RADIUS))


def _correctable(problem: Problem, state: State, local: Local) -> Array:
    """Whether this is the full step, and the constraints differ from their linearization."""
    error = local.values - state.model.linearized(state.plan.step.s)
    noise = local.row_noise(problem.eps) + state.model.local.row_noise(problem.eps)
    return (state.mode == FULL) & local.finite & jnp.any(jnp.abs(error) > noise)
