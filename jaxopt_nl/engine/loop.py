"""One solve as a flat state machine: the solver's tick, then the engine's bookkeeping."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import divergence, verdict
from jaxopt_nl.engine.audit import audit
from jaxopt_nl.engine.problem import Duals, Problem
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.engine.verdict import Evidence, Scales, Verdict
from jaxopt_nl.linalg.control import once, select, vary, varying_axes
from jaxopt_nl.linalg.dense import max_abs

AWAITS_AUDIT = 16
"""Added to a status that stands only if the audit does not find the point to be a solution."""

_PATIENCE = 10  # Ticks without a better point that prompt an audit.
_TICKS_PER_STEP = 50
_LONG = 100  # Steps after which a solve that is still falling may be crawling down a ray.


class Best(NamedTuple):
    """The point that the solve would return now."""

    x: Array
    value: Array
    optimality: Array
    violation: Array
    duals: Duals
    force: Array  # Gives the multipliers of the bounds; empty without bounds.


class Outcome(NamedTuple):
    """What is left of a solve when it ends."""

    status: Array
    steps: Array
    evals: Array
    best: Best
    history: Iterate | None


class Progress(NamedTuple):
    """The engine's share of the state."""

    outcome: Outcome
    scales: Scales
    ticks: Array
    idle: Array  # Ticks since the best point changed. Negative while audits are put off.
    records: Array  # The least error, plain and relative, since the objective last fell.
    held: Array  # Whether the solver asked to go on from the best point.
    was_feasible: Array


class State(NamedTuple):
    """The state of a solve: arrays only."""

    solver: Any
    progress: Progress


def is_running(progress: Progress) -> Array:
    """Whether the next thing to do is a tick."""
    return progress.outcome.status == int(Status.RUNNING)


def is_waiting(progress: Progress) -> Array:
    """Whether the next thing to do is an audit."""
    return progress.outcome.status >= AWAITS_AUDIT


@dataclasses.dataclass(frozen=True)
class Machine:
    """A problem, a solver and the options of one solve, as three pure functions.

    Attributes:
        history_rows: The length of the history, or None to keep none.
        callback: Called on the host with each accepted `Iterate`.
    """

    problem: Problem
    solver: Solver
    start: Start
    max_steps: Array
    history_rows: int | None
    callback: Callable[[Iterate], Any] | None

    def init(self) -> State:
        """The state before the first evaluation."""
        problem, x, zero = self.problem, self.start.x, jnp.int32(0)
        unknown = jnp.asarray(jnp.inf, problem.dtype)
        force = jnp.zeros(verdict.count_forces(problem) if problem.bounded else 0, problem.dtype)
        best = Best(x, unknown, unknown, unknown, self.start.duals, force)
        history = None
        if self.history_rows is not None:
            blank = jnp.full(self.history_rows, jnp.nan, problem.dtype)
            count = jnp.full(self.history_rows, -1, jnp.int32)
            path = jnp.full((self.history_rows, problem.n), jnp.nan, problem.dtype)
            history = Iterate(count, count, path, blank, blank, blank)
        outcome = Outcome(
            stop_if((self._bounds_cross(), Status.INFEASIBLE)), zero, zero, best, history
        )
        no = jnp.asarray(False)
        progress = Progress(
            outcome, verdict.no_scales(problem), zero, zero, jnp.stack([unknown] * 2), no, no
        )
        state = State(self.solver.init(problem, self.start), progress)
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
        return vary(state, varying_axes(x))

    def tick(self, state: State) -> State:
        """Let the solver evaluate one point, and judge it."""
        solver_state, report = self.solver.tick(self.problem, state.solver)
        solver_state = _like(state.solver, solver_state, self.solver)
        following = State(solver_state, self._record(state.progress, report))
        return vary(following, varying_axes(self.start.x))

    def settle(self, progress: Progress) -> Progress:
        """Audit the best point if the status awaits that; otherwise change nothing."""
        problem, outcome, x0 = self.problem, progress.outcome, self.start.x
        best, waiting, status = outcome.best, is_waiting(progress), outcome.status % AWAITS_AUDIT
        known = divergence.after_a_crawl(
            problem, best.x, x0, progress.scales, outcome.steps > _LONG
        )
        passes, at, scales = audit(problem, best.x, best.duals, known, x0, waiting)
        lost = jnp.asarray(False)
        if not problem.has_residual:
            ended = ~is_any(status, Status.RUNNING)
            lost = waiting & divergence.too_far_to_follow(problem, at, x0, scales, ended)
            lost &= divergence.feasible_far_out(
                problem, best.x, best.violation, progress.was_feasible
            )
        status = _or_else(stop_if((passes, Status.SUCCESS), (lost, Status.UNBOUNDED)), status)
        return progress._replace(
            outcome=outcome._replace(status=status),
            scales=select(verdict.is_near(best.x, x0), scales, progress.scales),
            idle=jnp.where(waiting, -(progress.ticks // 4) - _PATIENCE // 2, progress.idle),
        )

    def _record(self, progress: Progress, report: Report) -> Progress:
        """Judge the reported point, keep it if it is the best, and decide what comes next."""
        problem, outcome, first = self.problem, progress.outcome, progress.ticks == 0
        at = verdict.gather(problem, report.point, report.duals, report.pull)
        scales = verdict.observe(problem, progress.scales, at, self.start.x)
        scales = scales._replace(first_value=jnp.where(first, at.value, scales.first_value))
        errors = verdict.judge(problem, at, scales)
        finite = jnp.isfinite(at.value) & jnp.isfinite(errors.optimality + errors.violation)
        accepted, hold = first | jnp.asarray(report.accepted), jnp.asarray(report.hold)
        stop = stop_if() if report.stop is None else report.stop.astype(jnp.int32)

        if problem.constrained:
            lost = divergence.blurs_rows(problem, at.x, self.start.x, progress.was_feasible)
            stop = jnp.where(lost & is_any(stop, Status.INFEASIBLE), int(Status.STALLED), stop)

        solved = accepted & finite & errors.passes & ~hold
        unbounded = finite & ~first & self._runs_away(progress, at, errors)
        disproved = is_any(stop, Status.INFEASIBLE, Status.UNBOUNDED)
        error, ahead = self._rank(progress, at, errors, scales)
        better = accepted & finite & (disproved | ahead | jnp.any(error < progress.records))
        keep, accepted, finite, solved, unbounded, ahead, hold = once(
            first | solved | unbounded | better, accepted, finite, solved, unbounded, ahead, hold
        )
        force = at.force if problem.bounded else outcome.best.force
        best = Best(at.x, at.value, errors.optimality, errors.violation, at.duals, force)
        records = jnp.where(ahead, error, jnp.minimum(error, progress.records))
        steps = outcome.steps + (accepted & ~first).astype(jnp.int32)
        evals = outcome.evals + jnp.asarray(report.evals, jnp.int32)
        iterate = Iterate(steps, evals, at.x, at.value, errors.optimality, errors.violation)
        history = self._observe(outcome.history, iterate, accepted)
        was_feasible, moved = progress.was_feasible, keep
        if problem.constrained:
            # A violation in large units stays large while x only dithers at a solution.
            moved &= jnp.any(jnp.abs(at.x - outcome.best.x) > problem.eps**0.75 * max_abs(at.x))
            was_feasible |= errors.violation <= jnp.sqrt(problem.tol)
        progress = Progress(
            Outcome(stop, steps, evals, select(keep, best, outcome.best), history),
            select(keep & finite, scales, progress.scales),
            progress.ticks + 1,
            jnp.where(moved, jnp.minimum(progress.idle + 1, 0), progress.idle + 1),
            jnp.where(keep, records, progress.records),
            jnp.where(keep, hold, progress.held),
            was_feasible,
        )
        status = stop_if(
            (first & ~finite, Status.NOT_FINITE),
            (is_any(stop, Status.NONCONVEX), Status.NONCONVEX),
            (solved, Status.SUCCESS),
            (unbounded, Status.UNBOUNDED),
        )
        doubt = self._doubt(progress, stop, accepted & ~finite)
        status = _or_else(status, jnp.where(disproved, stop, doubt))
        return progress._replace(outcome=progress.outcome._replace(status=status))

    def _doubt(self, progress: Progress, stop: Array, broken: Array) -> Array:
        """The status of a solve with no clear result, marked if an audit should look first."""
        outcome, best = progress.outcome, progress.outcome.best
        spent = (progress.ticks - 100) // _TICKS_PER_STEP > self.max_steps
        spent |= outcome.steps >= self.max_steps
        status = _or_else(
            # The audit, not the solver, decides whether a stop is a success.
            jnp.where(is_any(stop, Status.SUCCESS), int(Status.STALLED), stop),
            stop_if((broken, Status.NOT_FINITE), (spent, Status.MAX_STEPS)),
        )
        nearly = jnp.maximum(best.optimality, best.violation) <= self.problem.tol
        curious = ~progress.held & (progress.idle >= jnp.where(nearly, 0, _PATIENCE))
        # A solve that was cut off while it still made progress is not at the limit of rounding.
        cut_off = is_any(status, Status.MAX_STEPS) & (progress.idle < 3)
        cut_off &= ~verdict.has_collapsed(best.value, progress.scales) | (outcome.steps < _LONG)
        wanted = curious | ~(is_any(status, Status.RUNNING) | cut_off)
        return jnp.where(wanted, status + AWAITS_AUDIT, status)

    def _rank(
        self, progress: Progress, at: Evidence, errors: Verdict, scales: Scales
    ) -> tuple[Array, Array]:
        """An iterate's error, plain and relative, and whether it is ahead whatever its error."""
        problem, best = self.problem, progress.outcome.best
        ahead = at.value < best.value - 10 * problem.eps * jnp.abs(best.value)
        plain = relative = jnp.maximum(errors.optimality, errors.violation)
        if problem.constrained:
            # Far from a solution, value and violation trade off in ways only the solver knows.
            sunk = verdict.has_collapsed(at.value, scales) & (at.value < 2 * best.value)
            sunk &= divergence.feasible_far_out(
                problem, at.x, errors.violation, progress.was_feasible
            )
            ahead &= (errors.violation <= best.violation) | sunk
            ahead |= progress.records[0] > jnp.sqrt(problem.tol)
        else:
            relative = verdict.relative_error(problem, at, scales)
        return jnp.stack([plain, relative]), ahead

    def _runs_away(self, progress: Progress, at: Evidence, errors: Verdict) -> Array:
        problem = self.problem
        if problem.has_residual:
            return jnp.asarray(False)
        feasible = divergence.feasible_far_out(
            problem, at.x, errors.violation, progress.was_feasible
        )
        return feasible & divergence.runs_away(
            problem, at, self.start.x, progress.outcome.best.value
        )

    def _bounds_cross(self) -> Array:
        if not self.problem.bounded:
            return jnp.asarray(False)
        # Without the barrier XLA folds this at compile time, very slowly for long constants.
        lower, upper = jax.lax.optimization_barrier((self.problem.lower, self.problem.upper))
        return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))

    def _observe(
        self, history: Iterate | None, iterate: Iterate, accepted: Array
    ) -> Iterate | None:
        """Hand an accepted iterate to the callback and the history."""
        if self.callback is not None:
            callback = self.callback

            def deliver(wanted: Array, iterate: Iterate) -> None:
                if wanted:
                    callback(iterate)

            shaped = iterate._replace(x=self.problem.unflatten(iterate.x))
            jax.debug.callback(deliver, accepted, shaped)
        if history is None:
            return None
        row = jnp.where(accepted, iterate.step, history.step.size)
        return jax.tree.map(lambda rows, new: rows.at[row].set(new, mode="drop"), history, iterate)


def _or_else(status: Array, otherwise: Array) -> Array:
    return jnp.where(is_any(status, Status.RUNNING), otherwise, status)


def _like(before: Any, after: Any, solver: Solver) -> Any:
    """The solver's new state, checked against the old one and freed of weak types."""

    def conform(path: Any, old: Array, new: Any) -> Array:
        found = jax.typeof(new)
        if found.shape != old.shape or not (found.weak_type or found.dtype == old.dtype):
            raise TypeError(
                f"{type(solver).__name__}.tick changed state{jax.tree_util.keystr(path)} from "
                f"{jax.typeof(old)} to {found}: keep the shapes and dtypes that init gave."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(conform, before, after)
