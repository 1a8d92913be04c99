"""The primal active-set method for a general objective under linear constraints."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import rarely, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.scaling import size_or, variation
from jaxopt_nl.parts.sequential.driver import SHORTENED, Plan, State
from jaxopt_nl.parts.sequential.elastic import Step, solve_elastic
from jaxopt_nl.parts.sequential.exact_penalty import is_locally_infeasible
from jaxopt_nl.parts.sequential.globalization import WithLineSearch
from jaxopt_nl.parts.sequential.model import Local, Model, build_model, is_equality, violations


class _Memory(NamedTuple):
    working: Array  # The rows, the lower bounds, the upper bounds.
    blocker: Array  # The one of them that ends the step, if any.
    phase_one: Array
    scales: Array


class _Face(NamedTuple):
    step: Step
    working: Array
    blocker: Array
    degenerate: Array  # Whether a step of length zero has occurred, so that Bland's rule applies.
    passes: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class ActiveSet(WithLineSearch):
    """Newton's method on the faces of a polyhedron: for linear constraints and bounds.

    Phase one projects the start onto the feasible set. From then on every evaluation is feasible.
    A step keeps the working constraints as equalities and ends at the first other one, which
    joins them. One with a negative multiplier leaves once the gradient along the face is a tenth
    of that multiplier, which prevents zigzagging; Bland's rule prevents cycling.

    A nonlinear constraint is linearized at each iterate and restored by phase one. That may be
    slow or fail, and the status then says so: use `SQP`.

    Attributes:
        hessian: "exact" is the Hessian, made convex on the face. "bfgs" is Powell's damped update.
        line_search: The search on f.
        radius: The first limit on a step, in multiples of max(1, |xᵢ|). It adapts.

    Examples:
        >>> f, budget = lambda x: jnp.sum(jnp.exp(-x)), lambda x: 2 - jnp.sum(x)
        >>> solution = nl.minimize(f, jnp.array([0.0, 5.0]), ineq=budget, solver=nl.ActiveSet())
        >>> print(solution.x.round(6))
        [1. 1.]
    """

    hessian: Literal["exact", "bfgs"] = "exact"
    line_search: LineSearch = Armijo(interpolate=True)
    radius: float = 10.0

    def remember(self, problem: Problem) -> _Memory:
        scales = jnp.ones(problem.m_eq + problem.m_ineq, problem.dtype)
        none = jnp.zeros(scales.size + 2 * problem.n, bool)
        return _Memory(none, none, jnp.asarray(False), scales)

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        memory, (_, y, z) = state.memory, state.plan.step
        working = memory.working | (memory.blocker & (state.mode != SHORTENED))
        suggested = jnp.concatenate([y > 0, z > 0, z < 0])  # By phase one, or by a warm start.
        working = jnp.where(memory.phase_one | (state.age == 0), suggested, working)
        reach = jnp.maximum(jnp.abs(local.x), 1.0)
        scales = 1 / size_or(variation(local.jacobian, reach), 1.0)
        rounding = 100 * problem.eps / jnp.concatenate([scales, 1 / reach, 1 / reach])
        working = (working & (_slacks(problem, local) <= rounding)) | _permanent(problem)
        phase_one = jnp.any(violations(problem, local.values) > rounding[: y.size])

        rows, lower, upper = jnp.split(working, [y.size, y.size + problem.n])
        hessian = self.curvature(problem, state, local, state.plan.y)
        limit = jnp.where(rows, jnp.inf, jnp.zeros_like(y))
        model = build_model(problem, local, hessian, state.plan.y, limit, lower | upper)
        memory = _Memory(working, jnp.zeros_like(working), phase_one, scales)
        return state.remembering(memory)._replace(model=model)

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        """The violation in phase one, then f, corrected for rounding in the working rows."""
        violation = state.memory.scales @ violations(problem, local.values)
        return jnp.where(
            state.memory.phase_one, violation, local.value - state.plan.y @ local.values
        )

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        model, memory = state.model, state.memory
        row_noise = model.local.row_noise(problem.eps)

        def project(plan: Plan) -> Plan:
            failing = memory.scales * violations(problem, model.local.values)
            weights = (1 + max_abs(failing)) / problem.eps**0.5 * memory.scales
            qp = model.projection(problem, jnp.inf, weights)
            cold = Step(*map(jnp.zeros_like, plan.step))
            step = solve_elastic(qp._replace(values=qp.values + error), cold, problem.m_eq)
            before = jnp.sum(failing)
            after = memory.scales @ violations(problem, model.linearized(step.s))
            locally_infeasible = is_locally_infeasible(problem, before, after, jnp.ones_like(after))
            return Plan(
                step, plan.y, before - after, memory.scales @ row_noise, locally_infeasible, memory
            )

        def descend(plan: Plan) -> Plan:
            face = _settle_face(problem, state, error)
            y = model.multipliers(problem, face.step)
            predicted = -model.local.lagrangian_gradient(y) @ face.step.s
            noise = model.noise(problem.eps) + jnp.abs(y) @ row_noise
            settled = memory._replace(working=face.working, blocker=face.blocker)
            return Plan(face.step, y, predicted, noise, jnp.asarray(False), settled)

        return rarely(~memory.phase_one, descend, rarely(memory.phase_one, project, state.plan))


def _settle_face(problem: Problem, state: State, error: Array) -> _Face:
    """Drop and add constraints at this point, until the face has a step of some length."""
    model, eps = state.model, problem.eps
    local, m = model.local, error.size
    slacks, permanent = _slacks(problem, local), _permanent(problem)
    norms = jnp.concatenate([variation(local.jacobian, model.unit), model.unit, model.unit])
    sizes = jnp.concatenate([1 / state.memory.scales, model.reach, model.reach])

    def change(face: _Face) -> _Face:
        step = _face_step(problem, model, face, error)
        forces = jnp.concatenate([step.y, step.z, -step.z]) * norms
        reduced = max_abs(model.unit * (model.convex @ step.s))
        least = jnp.maximum(10 * reduced, 100 * eps * max_abs(model.unit * local.gradient))
        wrong = face.working & ~permanent & (forces < -least)
        leaving = _one_of(wrong, jnp.where(face.degenerate, 0.0, forces))

        length = model.length(step.s)
        rates = -jnp.concatenate([local.jacobian @ step.s, step.s, -step.s])
        nearing = ~face.working & (rates > 100 * eps * length * sizes)
        room = jnp.where(slacks > 100 * eps * sizes, slacks, 0.0) / jnp.where(nearing, rates, 1.0)
        limit = jnp.minimum(divide(state.radius, length, 1.0), 1.0)
        blocker = _one_of(nearing & (room <= limit), room) & ~jnp.any(wrong)
        alpha = jnp.min(jnp.where(blocker, room, limit))
        s = jnp.where(blocker[m : m + problem.n], problem.lower - local.x, alpha * step.s)
        s = jnp.where(blocker[m + problem.n :], problem.upper - local.x, s)

        stuck = alpha == 0
        working = (face.working & ~leaving) | (blocker & stuck)
        done = ~jnp.any(wrong) & ~stuck
        step = step._replace(s=jnp.where(done, s, 0.0))
        return _Face(step, working, blocker, face.degenerate | stuck, face.passes + 1, done)

    no, memory = jnp.asarray(False), state.memory
    first = _Face(state.plan.step, memory.working, memory.blocker, no, jnp.int32(0), no)
    return while_loop(lambda face: ~face.done & (face.passes < 5 * slacks.size), change, first)


def _face_step(problem: Problem, model: Model, face: _Face, error: Array) -> Step:
    """Newton's step with the working set as equalities, and nothing else in its way."""
    rows, lower, upper = jnp.split(face.working, [error.size, error.size + problem.n])
    freedom = jnp.where(lower | upper, jnp.zeros_like(model.reach), jnp.inf)
    qp = model.subproblem(problem, jnp.inf, jnp.where(rows, jnp.inf, jnp.zeros_like(error)))
    qp = qp._replace(values=qp.values + error, equality=rows, lower=-freedom, upper=freedom)
    return solve_elastic(qp, Step(*map(jnp.zeros_like, face.step)), problem.m_eq)


def _slacks(problem: Problem, local: Local) -> Array:
    return jnp.concatenate([local.values, local.x - problem.lower, problem.upper - local.x])


def _permanent(problem: Problem) -> Array:
    fixed = problem.lower >= problem.upper
    return jnp.concatenate([is_equality(problem), fixed, fixed])


def _one_of(eligible: Array, rank: Array) -> Array:
    """A mask of the first eligible entry among those of least rank."""
    return eligible & (jnp.arange(rank.size) == jnp.argmin(jnp.where(eligible, rank, jnp.inf)))
