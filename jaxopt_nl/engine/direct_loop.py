"""The loop of a search by values: keep the lowest point, and test it once the search converges."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.loop import Machine, growth_limit
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.engine.solver import DirectSearch, Report
from jaxopt_nl.engine.state import (
    WAITING,
    Best,
    Findings,
    Origin,
    Outcome,
    Progress,
    State,
    is_waiting,
)
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, vary, varying_axes

_RESTARTS = 100  # After a poll that has not granted success.
_FINISH = 5  # One part in this many of `max_evals` is kept for the finishers.


class Request(NamedTuple):
    """The lowest point of a search that has stopped.

    Attributes:
        wanted: Whether there is anything to do. If not, nothing is evaluated.
        status: Why the search stopped: `STALLED` if it has converged.
        budget: How many evaluations are left.
        trials: How many restarts in a row have found nothing lower.
        tested: The lowest point at the last test.
        reached: The lowest point of those restarts alone.
    """

    best: Best
    origin: Origin
    wanted: Array
    status: Array
    budget: Array
    trials: Array
    tested: Array
    reached: Point


class Restart(NamedTuple):
    """Where a search goes on, and n first steps from there, as rows."""

    x: Array
    edges: Array


class SearchVerdict(NamedTuple):
    """The status from now on, which is `RUNNING` if the search should go on from `restart`."""

    status: Array
    best: Best
    findings: Findings
    evals: Array
    restart: Restart | None = None


class _Search(NamedTuple):
    """The solver's state, with the fields of the same names in a `Request`."""

    solver: Any
    tested: Array
    reached: Point


def value_or_inf(problem: Problem, x: Array) -> Array:
    """f(x), with infinity for NaN, so that values can be ranked."""
    value = problem.objective(x)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def typical_sizes(problem: Problem, x0: Array) -> Array:
    """The size of each unknown at the start. For a zero it is 1, or the room between its bounds."""
    return jnp.where(x0 == 0, jnp.minimum(problem.upper - problem.lower, 1.0), jnp.abs(x0))


def resolution(problem: Problem, x: Array, typical: Array) -> Array:
    """How closely each unknown is to be located: to `tol` of itself, unless it vanishes."""
    tol = jnp.maximum(problem.tol, 4 * problem.eps)
    return tol * jnp.maximum(jnp.abs(x), problem.eps * typical)


def has_escaped(problem: Problem, x: Array, x0: Array) -> Array:
    """Whether x has outgrown its start, and its bounds do not say how far it may go."""
    far = jnp.abs(x) > growth_limit(problem) * jnp.maximum(jnp.abs(x0), 1.0)
    return jnp.any(far & jnp.isinf(jnp.where(x > 0, problem.upper, problem.lower)))


@dataclasses.dataclass(frozen=True)
class DirectMachine(Machine):
    """A `Machine` that asks for no gradient. `certify` maps a `Request` to a `SearchVerdict`.

    Of its `Progress`, `record` is the value at the last test and `idle` counts the trials.

    Attributes:
        reserve: How many of the solver's `max_evals` are not for this machine.
    """

    solver: DirectSearch
    certify: Callable[..., Any]
    reserve: int = 0

    def init(self) -> State:
        """The state before the first evaluation."""
        solver, progress = super().init()
        best = progress.outcome.best
        return State(_Search(solver, best.x, Point(best.x, best.value)), progress)

    def tick(self, state: State) -> State:
        """Let the solver evaluate its next points, and keep the lowest."""
        search, progress = state
        solver, report = self.solver.tick(self.problem, search.solver)
        point = Point(*report.point[:2])
        reached = select(point.value < search.reached.value, point, search.reached)
        solver = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), search.solver, solver)
        state = State(_Search(solver, search.tested, reached), self._record(progress, report))
        return vary(state, varying_axes(self.start.x))

    def restarted(self, search: _Search, restart: Restart) -> _Search:
        """The solver's share of the state, from which it goes on at `restart`."""
        return search._replace(solver=self.solver.resume(self.problem, search.solver, *restart))

    def settle(self, state: State) -> State:
        """Poll the best point if the status awaits that, and restart unless that ends the solve."""
        problem, (search, progress) = self.problem, state
        outcome, waiting = progress.outcome, is_waiting(progress)
        origin = Origin(self.start.x, *progress.first)
        trials = jnp.where(self._has_improved(state), 0, progress.idle + 1)
        stop, budget = outcome.status % WAITING, self._budget() - outcome.evals
        request = Request(outcome.best, origin, waiting, stop, budget, trials, *search[1:])
        status, best, findings, evals, restart = self.certify(problem, self.solver, request)

        moved = waiting & jnp.any(best.x != outcome.best.x)
        steps = outcome.steps + (moved & (outcome.steps < self.max_steps)).astype(jnp.int32)
        evals += outcome.evals
        history = self._observe(outcome.history, Iterate(steps, evals, *best[:4]), moved)
        limited = stop_if(
            ((steps >= self.max_steps) | (evals >= self._budget()), Status.MAX_STEPS),
            (progress.restarts >= _RESTARTS, Status.STALLED),
        )
        status = jnp.where(is_any(status, Status.RUNNING), limited, status)
        progress = progress._replace(
            outcome=Outcome(status, steps, evals, best, history, findings),
            record=best.value,
            idle=jnp.where(moved, -1, trials),
            restarts=progress.restarts + 1,
        )
        if restart is not None:
            kept = jnp.where(moved | (trials == 0), jnp.inf, search.reached.value)
            search = _Search(search.solver, best.x, search.reached._replace(value=kept))
            search = self.restarted(search, restart)
        return vary(select(waiting, State(search, progress), state), varying_axes(self.start.x))

    def _has_improved(self, state: State) -> Array:
        """Whether the search has got lower since the last test, by more than refining its point."""
        problem, (search, progress) = self.problem, state
        (x, value), tol = progress.outcome.best[:2], problem.tol
        sizes = jnp.maximum(jnp.abs(x), typical_sizes(problem, self.start.x))
        near = jnp.all(jnp.abs(x - search.tested) <= jnp.sqrt(tol) * sizes)
        scale = jnp.maximum(jnp.abs(value), jnp.where(near, tol * (progress.first[0] - value), 0.0))
        return ~(progress.record - value <= tol * scale)

    def _record(self, progress: Progress, report: Report) -> Progress:
        """Keep the reported point if it is the lowest, and decide what comes next."""
        problem, outcome, point = self.problem, progress.outcome, report.point
        first, finite = progress.ticks == 0, jnp.isfinite(point.value)
        keep = (first | finite) & (point.value < outcome.best.value)
        x, value = select(keep, point[:2], outcome.best[:2])
        zero = jnp.zeros_like(value)
        violation = outcome.best.violation if problem.constrained else zero
        best = outcome.best._replace(
            x=x, value=value, optimality=report.spread, violation=violation
        )

        accepted, cost = first | jnp.asarray(report.accepted), jnp.asarray(report.evals, jnp.int32)
        steps, evals = outcome.steps + (accepted & ~first).astype(jnp.int32), outcome.evals + cost
        history = self._observe(outcome.history, Iterate(steps, evals, *best[:4]), accepted)
        budget = self._budget()
        budget -= budget // _FINISH if self.solver.finishers(problem) else 0
        stop = stop_if() if report.stop is None else report.stop
        status = stop_if(
            (point.value == -jnp.inf, Status.UNBOUNDED),
            (is_any(stop, Status.NOT_FINITE) & (value == jnp.inf), Status.NOT_FINITE),
            (~is_any(stop, Status.RUNNING) | has_escaped(problem, x, self.start.x), Status.STALLED),
            ((steps >= self.max_steps) | (evals > budget - cost), Status.MAX_STEPS),
        )
        status += jnp.where(is_any(status, Status.STALLED, Status.MAX_STEPS), np.int32(WAITING), 0)
        begun = jnp.isfinite(progress.first[0])
        return progress._replace(
            outcome=Outcome(status, steps, evals, best, history, outcome.findings),
            first=jnp.where(begun, progress.first, jnp.stack([value, zero])),
            ticks=progress.ticks + 1,
        )

    def _budget(self) -> Array:
        most = self.solver.max_evals
        return (
            jnp.asarray(np.iinfo(np.int32).max if most is None else most, jnp.int32) - self.reserve
        )
