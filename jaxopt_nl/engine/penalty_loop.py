"""Constraints in a search by values: the method of multipliers around its loop.

The search minimizes the augmented Lagrangian f + Σ ((y - ρc)² - y²) / 2ρ, with y - ρc cut off at
zero for an inequality. That is at most f wherever the constraints hold. So a minimum of it at which
y - ρc = y, where it equals f, is a constrained minimum of f.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.direct_loop import DirectMachine, Restart, resolution, typical_sizes
from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.engine.state import WAITING, State, is_running, is_waiting
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely, select, vary, varying_axes
from jaxopt_nl.linalg.dense import max_abs


class _Penalty(NamedTuple):
    """The terms for the rows, equalities first.

    Attributes:
        sizes: How much each row changes over the size of x, at the start.
        error: The last change in y/ρ, over those sizes.
        raises: How often ρ has been raised.
    """

    y: Array
    rho: Array
    sizes: Array
    error: Array
    raises: Array


@dataclasses.dataclass(frozen=True)
class PenaltyMachine(DirectMachine):
    """A `DirectMachine` under constraints. Until a search ends, its values hold the penalty.

    A solver with finishers searches once, under a stiff penalty, and leaves the rest to them.
    """

    def init(self) -> State:
        """The first state, with a penalty in the units that n + 1 probes find."""
        problem, x, state = self.problem, self.start.x, super().init()
        at, changes = _probe(problem, x, typical_sizes(problem, x) / 10)
        sizes = jnp.where(changes > 0, 10 * changes, jnp.fmax(jnp.abs(at), 1.0))
        stiffness = 1e4 if self.solver.finishers(problem) else 1e2
        rho, unknown = stiffness * sizes[0] / sizes[1:] / sizes[1:], jnp.full_like(at[0], jnp.inf)
        penalty = _Penalty(jnp.concatenate(self.start.duals), rho, sizes[1:], unknown, jnp.int32(0))
        outcome = state.progress.outcome
        best = outcome.best._replace(violation=max_abs(first_order.shortfall(problem, at[1:])))
        outcome = outcome._replace(evals=outcome.evals + problem.n + 1, best=best)
        state = State((state.solver, penalty), state.progress._replace(outcome=outcome))
        return vary(state, varying_axes(x))

    def tick(self, state: State) -> State:
        """A tick on the augmented Lagrangian. That may be unbounded where the problem is not."""
        (solver, penalty), progress = state
        solver, progress = self._inner(penalty).tick(State(solver, progress))
        status = progress.outcome.status
        status += jnp.where(is_any(status, Status.UNBOUNDED), jnp.int32(WAITING), 0)
        outcome = progress.outcome._replace(status=status)
        return State((solver, penalty), progress._replace(outcome=outcome))

    def settle(self, state: State) -> State:
        """Test the point of a search, and once that has ended, update the multipliers."""
        (solver, penalty), before = state
        if self.solver.finishers(self.problem):
            solver, progress = super().settle(State(solver, before))
            return State((solver, penalty), progress)
        solver, progress = self._inner(penalty).settle(State(solver, before))
        ended = is_waiting(before) & ~is_running(progress)
        return rarely(ended, self._update, State((solver, penalty), progress))

    def _inner(self, penalty: _Penalty) -> DirectMachine:
        function = Partial(_augmented, self.problem, penalty)
        problem = dataclasses.replace(
            self.problem, kind=Kind.MINIMIZE, function=function, tol=self.problem.tol / 16
        )
        return dataclasses.replace(
            DirectMachine(**vars(self)), problem=problem, reserve=problem.n + 1
        )

    def _update(self, state: State) -> State:
        """End the solve if the multipliers have settled. Otherwise search again with new ones."""
        problem, (solver, last), progress = self.problem, *state
        outcome, x = progress.outcome, progress.outcome.best.x
        least = resolution(problem, x, typical_sizes(problem, self.start.x))
        at, changes = _probe(problem, x, least)
        y, violation = _shifted(problem, last, at[1:]), first_order.shortfall(problem, at[1:])
        allowed = jnp.maximum(changes[1:], problem.tol * jnp.minimum(last.sizes, 1.0))
        moves, feasible = jnp.abs(y - last.y) / last.rho, jnp.all(violation <= allowed)
        error, evals = max_abs(moves / last.sizes), outcome.evals + problem.n + 1

        unbounded = is_any(outcome.status, Status.UNBOUNDED)
        cut_off = is_any(outcome.status, Status.MAX_STEPS)
        at_limit = (outcome.steps >= self.max_steps) | (evals + problem.n + 1 >= self._budget())
        stiffest = last.raises >= round(-math.log10(problem.eps))
        violated = jnp.any(violation > jnp.sqrt(problem.tol) * last.sizes)
        status = stop_if(
            (at_limit, Status.MAX_STEPS),
            (stiffest & violated, Status.INFEASIBLE),
            (stiffest, Status.STALLED),
        )
        final = cut_off | jnp.where(unbounded, feasible, jnp.all(moves <= allowed))
        status = jnp.where(final, outcome.status, status)
        duals = Duals(*jnp.split(y, [problem.m_eq]))
        best = outcome.best._replace(value=at[0], violation=max_abs(violation), duals=duals)
        progress = progress._replace(
            outcome=outcome._replace(status=status, evals=evals, best=best)
        )

        slow = unbounded | ~(error < last.error / 50)
        raises = last.raises + slow.astype(jnp.int32)
        rho = jnp.where(slow, 10 * last.rho, last.rho)
        penalty = _Penalty(jnp.where(unbounded, last.y, y), rho, last.sizes, error, raises)
        x = jnp.where(unbounded, self.start.x, x)
        edges = jnp.diag(jnp.maximum(jnp.abs(x), typical_sizes(problem, self.start.x)))
        solver = self.restarted(solver, Restart(x, edges * jnp.clip(error, problem.tol, 0.1)))
        best = best._replace(x=x, value=jnp.full_like(best.value, jnp.inf))
        resumed = progress._replace(outcome=progress.outcome._replace(best=best), record=best.value)
        return State((solver, penalty), select(is_running(progress), resumed, progress))


def _values(problem: Problem, x: Array) -> Array:
    return jnp.concatenate([problem.objective(x)[None], problem.eq(x), problem.ineq(x)])


def _probe(problem: Problem, x: Array, steps: Array) -> tuple[Array, Array]:
    """f and the rows at x, and the most that a step along one axis changes each."""
    steps = jnp.where(problem.upper - x < x - problem.lower, -steps, steps)
    points = jnp.concatenate([x[None], x[None] + jnp.diag(steps)])
    values = lax.map(lambda point: _values(problem, problem.project(point)), points)
    changes = jnp.abs(values - values[:1])
    return values[0], jnp.max(jnp.where(changes < jnp.inf, changes, 0.0), 0)


def _shifted(problem: Problem, penalty: _Penalty, rows: Array) -> Array:
    y = penalty.y - penalty.rho * rows
    return jnp.where(first_order.is_equality(problem, rows), y, jnp.maximum(y, 0.0))


def _augmented(problem: Problem, penalty: _Penalty, x: Array) -> tuple[Array, None]:
    values = _values(problem, x)
    rows, y, rho = values[1:], penalty.y, penalty.rho
    rows = jnp.where(first_order.is_equality(problem, rows), rows, jnp.minimum(rows, y / rho))
    return values[0] + rows @ (rho * rows / 2 - y), None
