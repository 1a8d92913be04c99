"""The loop of every method that steps by a quadratic model: evaluate, judge, remodel, plan."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.parts.curvature.updates import damped_bfgs
from jaxopt_nl.parts.scaling import lengths
from jaxopt_nl.parts.sequential.elastic import Step
from jaxopt_nl.parts.sequential.model import (
    Local,
    Model,
    blank_model,
    build_model,
    is_equality,
    linear_curvature,
    split,
    violations,
)

START, FULL, CORRECTED, SHORTENED = range(4)
"""What the trial is: the first point, x + s, its second-order correction, or x + αs."""

_PATIENCE = 8


class Plan(NamedTuple):
    """A step, and what a method expects of it.

    Attributes:
        step: The solution of the subproblem.
        y: The new estimate of the multipliers.
        predicted: The predicted decrease of the merit function.
        noise: The rounding error in the merit function.
        locally_infeasible: Whether no short step would reduce the violation, to first order.
        memory: The method's own state, such as its penalty.
        curvature_gain: How much lower the indefinite model is at the step than the convex one, if
            the step follows negative curvature; else zero. None for a method that never does so.
    """

    step: Step
    y: Array
    predicted: Array
    noise: Array
    locally_infeasible: Array
    memory: Any
    curvature_gain: Any = None


class State(NamedTuple):
    """The iterate with its model, the plan from it, and the point to try next."""

    trial: Array
    mode: Array
    model: Model
    plan: Plan
    radius: Array
    search: Any
    age: Array  # The number of iterates so far.
    idle: Array  # Plans that predicted only noise and were no shorter than `shortest`.
    shortest: Array
    restarted: Array

    @property
    def memory(self) -> Any:
        """The method's own state."""
        return self.plan.memory

    def remembering(self, memory: Any) -> "State":
        """The state with another memory."""
        return self._replace(plan=self.plan._replace(memory=memory))

    @property
    def rescaling(self) -> Array:
        """Whether to measure scales anew: at iterates 0, 1, 2, 4, 8, so ever more seldom."""
        return self.age & (self.age - 1) == 0


class Decision(NamedTuple):
    """Whether a trial is the next iterate, and whether the subproblem is to be solved again."""

    accepted: Array
    correcting: Array
    replanning: Array


class Sequential(Solver):
    """Base of the methods that solve a quadratic model at each step.

    A method gives its `plan` and its `merit`; a subclass in `globalization` decides on trials.
    A point where the violation is stationary may be its saddle or maximum, so the method starts
    once more from nearby before it says `INFEASIBLE`.
    """

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.MINIMIZE, Kind.LEAST_SQUARES, Kind.QP})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})
    hessian: Any
    radius: float

    def validate(self) -> None:
        self.require(self.radius > 0, "radius", "positive")

    @abc.abstractmethod
    def remember(self, problem: Problem) -> Any:
        """The first memory, a pytree of arrays."""

    @abc.abstractmethod
    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        """Solve the subproblem, with `error` added to the linearized constraints."""

    @abc.abstractmethod
    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        """The function that a step must decrease."""

    @abc.abstractmethod
    def judge(self, problem: Problem, state: State, local: Local) -> tuple[State, Decision]:
        """Decide on the trial, and set the radius and perhaps a shorter trial."""

    def extend(self, problem: Problem, state: State, plan: Plan, error: Array) -> Plan:
        """The plan with whatever the globalization adds to the step of the subproblem."""
        return plan

    def holds(self, before: State, after: State) -> Array | bool:
        """Whether to go on from a new iterate even if it is stationary."""
        return False

    def begin_search(self, state: State) -> Any:
        """What `judge` keeps between the trials of a new plan."""
        return None

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        """Move to a new iterate."""
        return self.remodel(problem, state, local, jnp.inf)

    def remodel(self, problem: Problem, state: State, local: Local, limit: Array | float) -> State:
        """Model a point, expecting the last active rows to stay, with at most `limit` stiffness."""
        y, step = state.plan.y, state.plan.step
        limit = jnp.where(is_equality(problem) | (step.y > 0), limit, jnp.zeros_like(y))
        hessian = self.curvature(problem, state, local, y)
        held = held_variables(problem, local.x, step)
        return state._replace(model=build_model(problem, local, hessian, y, limit, held))

    def curvature(self, problem: Problem, state: State, local: Local, y: Array) -> Array:
        """The Hessian of the Lagrangian at a new iterate, or its damped BFGS estimate."""
        if self.hessian == "exact":
            return problem.hessian(local.x, split(problem, y))
        before, estimate = state.model.local, state.model.hessian
        s, change = local.x - before.x, local.lagrangian_gradient(y) - before.lagrangian_gradient(y)
        ratio = divide(s @ change, s @ estimate @ s)
        informative = (state.age == 1) & (ratio > 0) & (ratio < 1e4)
        # Damping alone would flatten B along s only, and ruin its condition on a long ray.
        flat = jnp.all(jnp.abs(change) <= problem.eps**0.5 * jnp.abs(estimate @ s))
        flat &= jnp.any(s != 0)
        estimate = damped_bfgs(jnp.where(informative, ratio, 1.0) * estimate, s, change)
        estimate = jnp.where(flat, 0.1 * state.model.hessian, estimate)
        first = jnp.diag(linear_curvature(local, y, lengths(problem, local.x)))
        return jnp.where(state.age == 0, first, estimate)

    def factors(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> State:
        zero, no = jnp.zeros((), problem.dtype), jnp.asarray(False)
        y = jnp.concatenate(start.duals)
        step = Step(jnp.zeros_like(start.x), y, start.lower - start.upper)
        state = State(
            trial=start.x,
            mode=jnp.int32(START),
            model=blank_model(problem, start.x, self),
            plan=Plan(step, y, zero, zero, no, self.remember(problem)),
            radius=jnp.asarray(self.radius, problem.dtype),
            search=None,
            age=jnp.int32(0),
            idle=jnp.int32(0),
            shortest=jnp.full_like(zero, jnp.inf),
            restarted=no,
        )
        return state._replace(search=self.begin_search(state))

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        point = problem.linearize(state.trial)
        local, first = Local.at(point), state.mode == START
        error = local.values - state.model.linearized(local.x - state.model.local.x)
        trial = local.without_cusp(state.model.local, problem.eps)
        judged, decision = self.judge(problem, state, trial)
        opening = Decision(local.finite, jnp.asarray(False), local.finite)
        state, decision = select(first, (state, opening), (judged, decision))

        def arrive(at: State) -> State:
            return self.arrive(problem, at, local)._replace(age=at.age + 1)

        def replan(at: State) -> State:
            shift = jnp.where(decision.correcting, error, 0.0)
            plan = self.extend(problem, at, self.plan(problem, at, shift), shift)
            planned = _count_idle(at._replace(plan=plan, mode=jnp.int32(FULL)), problem.eps)
            planned = planned._replace(search=self.begin_search(planned))
            at = select(decision.correcting, at._replace(mode=jnp.int32(CORRECTED)), planned)
            return at._replace(trial=reached(problem, at.model.local.x, plan.step.s))

        before, state = (
            state,
            rarely(decision.replanning, replan, rarely(decision.accepted, arrive, state)),
        )
        duals, hold = split(problem, state.plan.y), self.holds(before, state)
        state, stop = self._conclude(problem, state, first & ~local.finite)
        return state, Report(point, decision.accepted, stop, duals, hold=hold)

    def _conclude(self, problem: Problem, state: State, not_finite: Array) -> tuple[State, Array]:
        local = state.model.local
        stalled = (state.idle >= _PATIENCE) | (state.radius < problem.eps**2) | not_finite
        allowed = jnp.maximum(problem.tol, 1e3 * local.row_noise(problem.eps))
        violated = jnp.any(violations(problem, local.values) > allowed)
        infeasible = stalled & state.plan.locally_infeasible & violated
        restart = infeasible & ~state.restarted

        pattern = jnp.sin(jnp.arange(1, problem.n + 1, dtype=problem.dtype) ** 2)
        x = problem.project(local.x + 0.01 * state.model.reach * pattern)
        duals, zero = jax.tree.map(jnp.zeros_like, (split(problem, state.plan.y), x))
        again = self.init(problem, Start(x, duals, zero, zero, False))._replace(restarted=restart)
        stop = stop_if(
            (restart, Status.RUNNING),
            (infeasible | (not_finite & state.restarted), Status.INFEASIBLE),
            (not_finite, Status.NOT_FINITE),
            (stalled, Status.STALLED),
        )
        return select(restart, again, state), stop


def held_variables(problem: Problem, x: Array, step: Step) -> Array:
    """The variables that `step` pressed against a bound, and that are there now."""
    at_lower, at_upper = x <= problem.lower, x >= problem.upper
    return (at_lower & (step.z > 0)) | (at_upper & (step.z < 0)) | (at_lower & at_upper)


def reached(problem: Problem, x: Array, s: Array) -> Array:
    """x + s, exactly on each bound that s goes to."""
    if not problem.bounded:
        return x + s
    inside = jnp.where(s >= problem.upper - x, problem.upper, problem.project(x + s))
    return jnp.where(s <= problem.lower - x, problem.lower, inside)


def _count_idle(state: State, eps: float) -> State:
    """Count the plans in which neither the merit function nor the step shows any progress."""
    plan, length = state.plan, state.model.length(state.plan.step.s)
    useful = plan.predicted > 1e3 * plan.noise
    shorter = (length < 0.9 * state.shortest) & (length > eps**2)
    idle = ~useful & ~shorter & ~(length > 0.1)
    return state._replace(
        idle=jnp.where(useful, 0, jnp.where(idle, state.idle + 1, state.idle)),
        shortest=jnp.where(useful, jnp.inf, jnp.where(shorter, length, state.shortest)),
    )
