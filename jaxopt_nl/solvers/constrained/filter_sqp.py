"""Fletcher and Leyffer's filter SQP."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts.filter import Filter
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.exact_penalty import Penalty, steer
from jaxopt_nl.parts.sequential.globalization import WithTrustRegion, reduction_ratio
from jaxopt_nl.parts.sequential.model import Local, objective_size, violations

_SLOTS = 16


class _Memory(NamedTuple):
    penalty: Penalty  # Scales the rows, and prices those that an incompatible subproblem relaxes.
    filter: Filter
    size: Array  # Of f, so that margins on θ can be compared with it.
    restoring: Array


@dataclasses.dataclass(frozen=True)
class FilterSQP(WithTrustRegion):
    """Trust-region SQP that accepts steps by a filter, with no merit function.

    With θ the l1 violation, a trial must improve θ or f against the iterate and against every
    pair in the filter. If the model promised a decrease q ≥ κθ² in f, the trial must also deliver
    a share of it; otherwise the iterate's pair joins the filter. When the linearized constraints
    cannot hold within the box, restoration reduces θ alone, until they can and the filter accepts.

    Attributes:
        hessian: "exact" is the Hessian of the Lagrangian. Where that is indefinite along the active
            constraints, the step follows its negative curvature. "bfgs" is Powell's damped update.
        radius: The first radius, in multiples of max(1, |xᵢ|).
        accept_ratio: With `good_ratio`, `shrink` and `grow`, the rule for the radius, as in
            `TrustRegion`.
        margin: κ, and the share of θ by which a trial must improve on a pair.

    Examples:
        >>> disc = lambda x: 2 - x @ x
        >>> print(nl.minimize(jnp.sum, jnp.zeros(2), ineq=disc, solver=nl.FilterSQP()).x.round(6))
        [-1. -1.]
    """

    hessian: Literal["exact", "bfgs"] = "exact"
    radius: float = 1.0
    margin: float = 1e-4

    def validate(self) -> None:
        super().validate()
        self.require((self.margin > 0) & (self.margin < 1), "margin", "between 0 and 1")

    def remember(self, problem: Problem) -> _Memory:
        one = jnp.ones((), problem.dtype)
        return _Memory(Penalty.first(problem), Filter.empty(_SLOTS, one), one, jnp.asarray(False))

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        """θ, which is what restoration decreases."""
        return state.memory.penalty.scales @ violations(problem, local.values)

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        memory = state.memory
        keep = self._aims_at_f(problem, state) | memory.restoring
        pairs = select(keep, memory.filter, self._with_iterate(problem, state))
        state = super().arrive(problem, state, local)
        memory = memory._replace(penalty=memory.penalty.rescaled(state), filter=pairs)
        # Pairs that were measured in other units mean nothing.
        violation = self.merit(problem, state.remembering(memory), local)
        emptied = memory._replace(
            filter=Filter.empty(_SLOTS, jnp.maximum(10.0, 1.25 * violation)),
            size=objective_size(local, state.model.reach),
        )
        return state.remembering(select(state.rescaling, emptied, memory))

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        memory, local = state.memory, state.model.local
        plan = steer(problem, state, memory.penalty, error, problem.eps**-0.25)
        incompatible = jnp.any(jnp.abs(plan.step.y) >= plan.memory.elastic * plan.memory.scales)
        barred = ~self._passes(problem, state, memory.filter, local)
        entering = incompatible & ~memory.restoring
        pairs = select(entering, self._with_iterate(problem, state), memory.filter)
        restoring = incompatible | (memory.restoring & barred)
        return plan._replace(memory=_Memory(plan.memory, pairs, memory.size, restoring))

    def ratio(self, problem: Problem, state: State, local: Local) -> Array:
        model, s = state.model, state.plan.step.s
        before, after = (self.merit(problem, state, at) for at in (model.local, local))
        linear = self.merit(problem, state, local._replace(values=model.linearized(s)))
        restored = reduction_ratio(before - after, before - linear, self._noise(problem, state))
        lowered = reduction_ratio(
            model.local.value - local.value, _predicted_fall(state), state.plan.noise
        )
        ratio = jnp.where(self._aims_at_f(problem, state), lowered, 1.0)
        acceptable = self._passes(problem, state, self._with_iterate(problem, state), local)
        return jnp.where(state.memory.restoring, restored, jnp.where(acceptable, ratio, -1.0))

    def _aims_at_f(self, problem: Problem, state: State) -> Array:
        violation = self.merit(problem, state, state.model.local)
        return _predicted_fall(state) >= self.margin * state.memory.size * violation**2

    def _with_iterate(self, problem: Problem, state: State) -> Filter:
        """The filter with the iterate's pair, unless that is feasible and would bar too much."""
        memory, local = state.memory, state.model.local
        violation = self.merit(problem, state, local)
        pair = ((1 - self.margin) * violation, local.value - self.margin * memory.size * violation)
        feasible = violation <= self._noise(problem, state)
        return select(feasible, memory.filter, memory.filter.add(*pair))

    def _passes(self, problem: Problem, state: State, pairs: Filter, local: Local) -> Array:
        violation = self.merit(problem, state, local) - self._noise(problem, state)
        return pairs.accepts(violation, local.value - state.plan.noise)

    def _noise(self, problem: Problem, state: State) -> Array:
        return state.memory.penalty.scales @ state.model.local.row_noise(problem.eps)


def _predicted_fall(state: State) -> Array:
    """The decrease in f that the model predicts."""
    return state.plan.curvature_gain - state.model.change(state.plan.step.s)
