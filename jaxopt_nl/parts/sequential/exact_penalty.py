"""The l1 merit function, and steering rules that raise its penalty just enough for feasibility."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.sequential.driver import Plan, Sequential, State
from jaxopt_nl.parts.sequential.elastic import Step, solve_elastic
from jaxopt_nl.parts.sequential.model import Local, objective_size, row_scales, violations


class Penalty(NamedTuple):
    """The weights of violation against f.

    Attributes:
        scales: Factors that make the rows comparable.
        elastic: ρ: in the subproblem, row i costs ρ·scalesᵢ times its violation.
        weights: ν of the merit function f + Σνᵢ·violationᵢ, between |y| and ρ·scales.
    """

    scales: Array
    elastic: Array
    weights: Array

    @classmethod
    def first(cls, problem: Problem) -> "Penalty":
        """A penalty that the first plan will set."""
        rows = jnp.zeros(problem.m_eq + problem.m_ineq, problem.dtype)
        return cls(rows + 1, jnp.zeros((), problem.dtype), rows)

    def rescaled(self, state: State) -> "Penalty":
        """With the scales of the state's model, if it is time to measure them."""
        scales = row_scales(state.model.local, state.model.reach)
        return self._replace(scales=jnp.where(state.rescaling, scales, self.scales))


class ExactPenalty(Sequential):
    """Plans the step of the elastic subproblem, for the merit function f + Σνᵢ·violationᵢ."""

    def remember(self, problem: Problem) -> Penalty:
        return Penalty.first(problem)

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        state = super().arrive(problem, state, local)
        return state.remembering(state.memory.rescaled(state))

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        return local.value + state.memory.weights @ violations(problem, local.values)

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        return steer(problem, state, state.memory, error, 10.0)


class _Steering(NamedTuple):
    step: Step
    elastic: Array
    best: Array  # The least linearized violation within the box.
    passes: Array
    done: Array


def steer(problem: Problem, state: State, penalty: Penalty, error: Array, least: float) -> Plan:
    """The elastic step, with the least ρ that makes enough progress towards feasibility.

    Usually all rows hold and one subproblem is solved. Otherwise a second one, with a huge ρ,
    finds the least linearized violation. Then ρ grows tenfold until the step is feasible, if that
    is possible, or else gains a tenth of what can be gained (Byrd, Nocedal and Waltz), or
    until f no longer holds it back. The predicted decrease is that of the linear model.

    Args:
        problem: The problem.
        state: The model, the radius, and the last step as a warm start.
        penalty: The last penalty.
        error: A shift of the constraints.
        least: The least ρ, in units of the size of f.
    """
    model, scales = state.model, penalty.scales
    local, size = model.local, objective_size(model.local, model.reach)
    values, row_noise = local.values + error, local.row_noise(problem.eps)
    violation = scales @ violations(problem, values)
    largest = jnp.finfo(problem.dtype).max ** 0.6

    def attempt(at: _Steering) -> _Steering:
        probing = at.passes == 1
        elastic = jnp.where(at.passes > 1, 10 * at.elastic, at.elastic)
        weights = jnp.where(probing, elastic * problem.eps**-0.4, elastic) * scales
        qp = model.subproblem(problem, state.radius, weights)._replace(values=values)
        step = solve_elastic(qp, at.step, problem.m_eq)
        at_limit = jnp.abs(step.y) >= weights
        left = jnp.where(at_limit, violations(problem, values + local.jacobian @ step.s), 0.0)
        best = jnp.where(probing, scales @ left, at.best)

        step = select(probing, at.step, step)
        left = violations(problem, values + local.jacobian @ step.s)
        noise = scales @ jnp.where(left > 0, row_noise, 0.0)
        gain, offered = violation - scales @ left + noise, violation - best
        fair = (gain >= 0.1 * offered) & (elastic * (gain - 0.05 * offered) >= model.change(step.s))
        fair |= (gain > 2 * noise) & (local.gradient @ step.s <= 0.1 * elastic * gain)
        enough = jnp.where(best > noise, fair, scales @ left <= noise) & (at.passes > 0)
        hard = ~jnp.any(at_limit) & ~probing
        return _Steering(step, elastic, best, at.passes + 1, hard | enough | (elastic > largest))

    # A stall with violation left may only mean that ρ is far too small.
    stuck = (state.idle > 0) & state.plan.locally_infeasible
    stuck &= penalty.elastic < size / problem.eps
    elastic = jnp.maximum(
        penalty.elastic * jnp.where(stuck, 100.0, jnp.ones_like(size)), least * size
    )
    first = _Steering(state.plan.step, elastic, 0 * size, jnp.int32(0), jnp.asarray(False))
    step, elastic, best, _, _ = while_loop(lambda at: ~at.done & (at.passes < 10), attempt, first)

    demand = max_abs(step.y / scales)
    wanted = jnp.maximum(1.5 * jnp.abs(step.y), 0.01 * demand * scales)
    weights = jnp.maximum(wanted, jnp.sqrt(wanted) * jnp.sqrt(penalty.weights))
    weights = jnp.minimum(weights, elastic * scales)
    relaxed = jnp.minimum(jnp.maximum(10 * demand, 0.1 * elastic), largest)
    left = violations(problem, model.linearized(step.s))
    left = jnp.where(jnp.abs(step.y) >= elastic * scales, left, 0.0)
    return Plan(
        step=step,
        y=model.multipliers(problem, step),
        predicted=weights @ (violations(problem, local.values) - left) - local.gradient @ step.s,
        noise=model.noise(problem.eps) + weights @ row_noise,
        locally_infeasible=is_locally_infeasible(problem, violation, best, state.radius),
        memory=Penalty(scales, jnp.where(demand < 0.99 * elastic, relaxed, elastic), weights),
    )


def is_locally_infeasible(problem: Problem, violation: Array, best: Array, radius: Array) -> Array:
    """Whether `best`, the least linearized violation within `radius`, is hardly any less."""
    slope = problem.eps**0.25 * jnp.minimum(radius, 1.0)
    return violation - best < (slope + 10 * problem.eps) * violation
