"""One solve as a flat state machine: iterate until a point may be the answer, then certify it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import Errors, FirstOrder
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.state import (
    WAITING,
    Balance,
    Best,
    Candidate,
    Findings,
    Origin,
    Outcome,
    Progress,
    State,
    Verdict,
    is_waiting,
)
from jaxopt_nl.engine.status import Criterion, Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, vary, varying_axes
from jaxopt_nl.linalg.dense import divide, max_abs

_PATIENCE = 10  # Ticks without a better point after which the best one is a candidate.
_TICKS_PER_STEP = 50
_WINDOW, _STAGNATION = 128, 2.0**-8  # Ticks, and the share of f by which it should fall in them.
_RESTARTS = 20  # From points that certifying has found to be lower.


def growth_limit(problem: Problem) -> float:
    """The factor by which x must outgrow its start before a solve stops following a slope."""
    return 1e20 if problem.eps < 1e-10 else 1e15


NEAR_OVERFLOW = -1e30
"""A value below which f may be about to overflow."""


@dataclasses.dataclass(frozen=True)
class Machine:
    """A problem, a solver and the options of one solve, as three pure functions.

    Attributes:
        certify: The only source of `SUCCESS`.
        history_rows: The length of the history, or None to keep none.
        callback: Called on the host with each accepted `Iterate`.
    """

    problem: Problem
    solver: Solver
    start: Start
    certify: Callable[[Problem, Solver, Candidate], Verdict]
    max_steps: Array
    history_rows: int | None
    callback: Callable[[Iterate], Any] | None

    def init(self) -> State:
        """The state before the first evaluation."""
        problem, x, zero = self.problem, self.start.x, jnp.int32(0)
        unknown, no = jnp.asarray(jnp.inf, problem.dtype), jnp.asarray(False)
        forces = problem.n if problem.bounded and problem.kind is not Kind.ROOT else 0
        best = Best(x, unknown, unknown, unknown, self.start.duals, jnp.zeros(forces, x.dtype))
        history = None
        if self.history_rows is not None:
            blank = jnp.full(self.history_rows, jnp.nan, problem.dtype)
            count = jnp.full(self.history_rows, -1, jnp.int32)
            path = jnp.full((self.history_rows, problem.n), jnp.nan, problem.dtype)
            history = Iterate(count, count, path, blank, blank, blank)
        status = stop_if((self._bounds_cross(), Status.INFEASIBLE))
        outcome = Outcome(status, zero, zero, best, history, Findings.none(problem))
        balance = None
        if problem.kind is Kind.ROOT:
            balance = Balance(jnp.zeros(problem.m_residual, x.dtype), unknown)
        first = jnp.stack([unknown] * 2)
        mark = unknown if problem.is_piecewise and not self.solver._steps_over_kinks else None
        progress = Progress(outcome, first, zero, zero, zero, unknown, balance, no, no, zero, mark)
        state = State(self.solver.init(problem, self.start), progress)
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
        return vary(state, varying_axes(x))

    def tick(self, state: State) -> State:
        """Let the solver evaluate one point, and keep it if it is the best."""
        solver_state, report = self.solver.tick(self.problem, state.solver)
        solver_state = _like(state.solver, solver_state, self.solver)
        following = State(solver_state, self._record(state.progress, report))
        return vary(following, varying_axes(self.start.x))

    def settle(self, state: State) -> State:
        """Certify the best point if the status awaits that; otherwise change nothing.

        All the corrections that this makes to the point count as one step. From a saddle, the
        solver begins anew at a lower point.
        """
        progress = state.progress
        outcome, waiting = progress.outcome, is_waiting(progress)
        candidate = Candidate(
            outcome.best,
            Origin(self.start.x, *progress.first),
            waiting,
            outcome.status % WAITING,
            progress.idle >= _PATIENCE,
            outcome.steps < self.max_steps,
            progress.ticks,
            progress.was_feasible,
            self._is_stagnant(progress),
        )
        status, moved, best, findings, lower = self.certify(self.problem, self.solver, candidate)
        counted = (moved & candidate.movable).astype(jnp.int32)
        steps, evals = outcome.steps + counted, outcome.evals + counted
        spent = is_any(status, Status.RUNNING) & (steps >= self.max_steps)
        history = self._observe(outcome.history, Iterate(steps, evals, *best[:4]), moved)
        status = jnp.where(spent & moved, int(Status.MAX_STEPS), status)
        best, findings = (
            select(moved, best, outcome.best),
            select(waiting, findings, outcome.findings),
        )
        outcome = Outcome(status, steps, evals, best, history, findings)
        # Candidates that fail come at geometric intervals, so they cost a share of the solve.
        due = jnp.where(waiting, progress.ticks + progress.ticks // 4 + 2, progress.due)
        state = State(state.solver, progress._replace(outcome=outcome, due=due))
        if lower is not None:
            state = self._restart(
                state, waiting & is_any(findings.criterion, Criterion.CURVATURE), lower
            )
        return vary(state, varying_axes(self.start.x))

    def _restart(self, state: State, wanted: Array, x: Array) -> State:
        """Where `wanted`, let the solver begin anew at x, if the limits allow."""
        progress, outcome = state.progress, state.progress.outcome
        status = stop_if(
            (outcome.steps >= self.max_steps, Status.MAX_STEPS),
            (progress.restarts >= _RESTARTS, Status.STALLED),
        )
        solver = self.solver.init(self.problem, self.start._replace(x=x, duals=outcome.best.duals))
        progress = progress._replace(
            outcome=outcome._replace(status=status),
            idle=jnp.zeros_like(progress.idle),
            record=jnp.full_like(progress.record, jnp.inf),
            restarts=progress.restarts + 1,
        )
        return select(wanted, State(_like(state.solver, solver, self.solver), progress), state)

    def _record(self, progress: Progress, report: Report) -> Progress:
        """Keep the reported point if it is the best, and decide what comes next."""
        problem, outcome, first = self.problem, progress.outcome, progress.ticks == 0
        at = first_order.gather(problem, report.point, report.duals, report.pull)
        found = first_order.measure(problem, at)
        growth = max_abs(at.x / jnp.maximum(jnp.abs(self.start.x), 1.0))
        finite = jnp.isfinite(at.value) & jnp.isfinite(found.overall + growth)
        accepted, hold = first | jnp.asarray(report.accepted), jnp.asarray(report.hold)
        stop = stop_if() if report.stop is None else report.stop.astype(jnp.int32)

        due, small = progress.ticks >= progress.due, found.overall <= self._level(progress)
        far = ~first & finite & due & self._is_far(progress, at, found, growth)
        better = (small & ~hold) | is_any(stop, Status.INFEASIBLE, Status.UNBOUNDED)
        keep, ranked = self._rank(progress, at, found, first | far, accepted & finite, better)
        held = jnp.where(keep, hold, progress.held)

        point = Best.of(problem, at, found)
        steps = outcome.steps + (accepted & ~first).astype(jnp.int32)
        evals = outcome.evals + jnp.asarray(report.evals, jnp.int32)
        history = self._observe(outcome.history, Iterate(steps, evals, *point[:4]), accepted)

        status = self._status(stop, accepted & ~finite, steps, progress.ticks)
        offered, milestone = ~held & ((keep & small) | (ranked.idle >= _PATIENCE)), None
        if progress.milestone is not None:
            phase = progress.ticks % _WINDOW
            offered |= (phase == _WINDOW - 2) & self._is_stagnant(progress)
            milestone = jnp.where(phase == 0, outcome.best.value, progress.milestone)
        waits = (due & offered) | far | ~is_any(status, Status.RUNNING)
        status += jnp.where(waits, jnp.int32(WAITING), 0)
        status = jnp.where(first & ~finite, int(Status.NOT_FINITE), status)
        best = select(keep, point, outcome.best)
        return ranked._replace(
            outcome=Outcome(status, steps, evals, best, history, outcome.findings),
            first=jnp.where(first, jnp.stack([at.value, found.overall]), progress.first),
            ticks=progress.ticks + 1,
            held=held,
            milestone=milestone,
        )

    def _rank(
        self,
        progress: Progress,
        at: FirstOrder,
        found: Errors,
        forced: Array,
        eligible: Array,
        better: Array,
    ) -> tuple[Array, Progress]:
        """Whether a point becomes the best one, and the progress with its records updated."""
        problem, best, balance = self.problem, progress.outcome.best, progress.balance
        ahead = self._is_ahead(progress, at.value, found)
        better |= ahead | (found.overall < progress.record)
        if progress.balance is not None:
            sizes = jnp.maximum(progress.balance.sizes, jnp.abs(at.rows))
            balance = Balance(sizes, max_abs(divide(at.rows, sizes)))
            better |= balance.record < progress.balance.record
        keep = moved = forced | (eligible & better)
        record = jnp.where(ahead, found.overall, jnp.minimum(found.overall, progress.record))
        was_feasible = progress.was_feasible
        if problem.constrained:
            # Where feasible values have settled, only the multipliers are still far off.
            settled = jnp.abs(at.value - best.value) <= problem.tol * jnp.abs(at.value)
            settled &= jnp.maximum(found.violation, best.violation) <= problem.tol
            record = jnp.where(settled, jnp.minimum(record, jnp.sqrt(problem.tol)), record)
            # A violation in large units stays large while x only dithers at a solution. It does so
            # by ε times its condition number, which is up to 1/√ε for a method that factors H.
            moved &= jnp.any(jnp.abs(at.x - best.x) > problem.eps**0.5 * max_abs(at.x))
            was_feasible |= found.violation <= jnp.sqrt(problem.tol)
        record, balance = select(keep, (record, balance), (progress.record, progress.balance))
        idle = jnp.where(moved, 0, progress.idle + 1)
        return keep, progress._replace(
            idle=idle, record=record, balance=balance, was_feasible=was_feasible
        )

    def _status(self, stop: Array, not_finite: Array, steps: Array, ticks: Array) -> Array:
        """Why the solve ends unless its best point is certified, or `RUNNING`."""
        spent = ((ticks - 100) // _TICKS_PER_STEP >= self.max_steps) | (steps >= self.max_steps)
        return jnp.where(
            is_any(stop, Status.RUNNING),
            stop_if((not_finite, Status.NOT_FINITE), (spent, Status.MAX_STEPS)),
            jnp.where(is_any(stop, Status.SUCCESS), int(Status.STALLED), stop),
        )

    def _is_stagnant(self, progress: Progress) -> Array:
        """Whether a window of ticks is ending, in which f has hardly fallen."""
        if progress.milestone is None:
            return jnp.asarray(False)
        value, ending = progress.outcome.best.value, progress.ticks % _WINDOW >= _WINDOW - 2
        scale = jnp.minimum(jnp.abs(value), jnp.abs(progress.first[0] - value))
        return ending & (jnp.abs(progress.milestone - value) <= _STAGNATION * scale)

    def _level(self, progress: Progress) -> Array:
        """The error that makes a candidate: `tol`, and once one has failed, less in tiny units."""
        tol = self.problem.tol
        return jnp.where(progress.due > 0, jnp.minimum(tol, jnp.sqrt(tol) * progress.first[1]), tol)

    def _is_ahead(self, progress: Progress, value: Array, found: Errors) -> Array:
        """Whether an iterate is better than the best, whatever its error."""
        problem, best = self.problem, progress.outcome.best
        lower = value < best.value - 10 * problem.eps * jnp.abs(best.value)
        if not problem.constrained:
            return lower
        # Far from a solution, value and violation trade off in ways that only the solver knows.
        far = progress.record > jnp.sqrt(problem.tol)
        return far | (lower & (found.violation <= jnp.maximum(best.violation, problem.tol)))

    def _is_far(self, progress: Progress, at: FirstOrder, found: Errors, growth: Array) -> Array:
        """Whether a point, accepted or not, lies so far downhill that it may be on a ray."""
        problem = self.problem
        if problem.has_residual:
            return jnp.asarray(False)
        far = (growth > growth_limit(problem)) | (at.value < NEAR_OVERFLOW)
        if problem.constrained:
            far &= is_feasible_far_out(problem, at.x, found.violation, progress.was_feasible)
        return far & (at.value < jnp.minimum(progress.outcome.best.value, 0.0))

    def _bounds_cross(self) -> Array:
        if not self.problem.bounded:
            return jnp.asarray(False)
        # Without the barrier XLA folds this at compile time, very slowly for long constants.
        lower, upper = jax.lax.optimization_barrier((self.problem.lower, self.problem.upper))
        crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
        if (terms := self.problem.regularizer) is not None:  # They may also miss its set.
            zero = jnp.zeros_like(lower)
            crossed |= jnp.any(jnp.isnan(terms.into_domain(zero, zero + 1)))
        return crossed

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


def is_feasible_far_out(problem: Problem, x: Array, violation: Array, was_feasible: Array) -> Array:
    """Whether a violation is within `tol` or, if it once was small, only the rounding of x."""
    return violation <= problem.tol + jnp.where(was_feasible, 100 * problem.eps * max_abs(x), 0.0)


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
