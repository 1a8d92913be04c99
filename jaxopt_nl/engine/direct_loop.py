"""The loop of a search by values: keep the lowest point, and test it once the search converges."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.loop import (
    WAITING,
    Best,
    Machine,
    Origin,
    Outcome,
    Progress,
    Remarks,
    State,
    horizon,
    is_waiting,
)
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.engine.solver import DirectSearch, Report
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, vary, varying_axes

_RESTARTS = 100  # From points that the test has found to be lower.
_FINISH = 5  # One part in this many of `max_evals` is kept for the finishers.


class Request(NamedTuple):
    """The lowest point of a search that has stopped.

    Attributes:
        wanted: Whether there is anything to do. If not, nothing is evaluated.
        status: Why the search stopped: `STALLED` if it has converged.
        budget: How many evaluations are left.
        confirmations: How many restarts in a row have found nothing lower.
    """

    best: Best
    origin: Origin
    wanted: Array
    status: Array
    budget: Array
    confirmations: Array


class Ruling(NamedTuple):
    """The status from now on, which is `RUNNING` if the search should resume at `best`.

    Attributes:
        edges: n steps from there, as rows, that suit the shape of f; None if it never resumes.
    """

    status: Array
    best: Best
    remarks: Remarks
    evals: Array
    edges: Array | None = None


def height(problem: Problem, x: Array) -> Array:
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
    far = jnp.abs(x) > horizon(problem) * jnp.maximum(jnp.abs(x0), 1.0)
    return jnp.any(far & jnp.isinf(jnp.where(x > 0, problem.upper, problem.lower)))


@dataclasses.dataclass(frozen=True)
class DirectMachine(Machine):
    """A `Machine` that never asks for a gradient. `certify` takes a `Request` and gives a `Ruling`.

    Of its `Progress`, `record` is the value at the last test and `idle` counts the confirmations.

    Attributes:
        reserve: How many of the solver's `max_evals` are not for this machine.
    """

    solver: DirectSearch
    certify: Callable[..., Any]
    reserve: int = 0

    def settle(self, state: State) -> State:
        """Test the best point if the status awaits that, and resume from a lower one."""
        problem, progress = self.problem, state.progress
        outcome, waiting = progress.outcome, is_waiting(progress)
        origin, value = Origin(self.start.x, *progress.first), outcome.best.value
        scale = jnp.maximum(jnp.abs(value), problem.tol * (origin.value - value))
        confirmations = jnp.where(
            progress.record - value <= problem.tol * scale, progress.idle + 1, 0
        )
        budget = self._budget() - outcome.evals
        request = Request(
            outcome.best, origin, waiting, outcome.status % WAITING, budget, confirmations
        )
        status, best, remarks, evals, edges = self.certify(problem, self.solver, request)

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
            outcome=Outcome(status, steps, evals, best, history, remarks),
            record=best.value,
            idle=jnp.where(moved, 0, confirmations),
            restarts=progress.restarts + 1,
        )
        solver = state.solver
        if edges is not None:
            solver = self.solver.resume(problem, solver, best.x, edges)
        return vary(select(waiting, State(solver, progress), state), varying_axes(self.start.x))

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
            (is_any(stop, Status.NOT_FINITE), Status.NOT_FINITE),
            (is_any(stop, Status.STALLED) | has_escaped(problem, x, self.start.x), Status.STALLED),
            ((steps >= self.max_steps) | (evals > budget - cost), Status.MAX_STEPS),
        )
        status += jnp.where(is_any(status, Status.STALLED, Status.MAX_STEPS), np.int32(WAITING), 0)
        begun = jnp.isfinite(progress.first[0])
        return progress._replace(
            outcome=Outcome(status, steps, evals, best, history, outcome.remarks),
            first=jnp.where(begun, progress.first, jnp.stack([value, zero])),
            ticks=progress.ticks + 1,
        )

    def _budget(self) -> Array:
        most = self.solver.max_evals
        return (
            jnp.asarray(np.iinfo(np.int32).max if most is None else most, jnp.int32) - self.reserve
        )
