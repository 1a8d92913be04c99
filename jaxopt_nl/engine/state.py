"""The records of a solve: its state, and what the loop and the verdict hand each other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.first_order import Errors, FirstOrder
from jaxopt_nl.engine.problem import Duals, Problem
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.engine.status import Criterion, Status

WAITING = 16
"""Added to a status that stands only if the best point is not certified."""


class Best(NamedTuple):
    """The point that the solve would return now."""

    x: Array
    value: Array
    optimality: Array
    violation: Array
    duals: Duals
    force: Array  # Gives the multipliers of the bounds; empty without bounds.

    @classmethod
    def of(cls, problem: Problem, at: FirstOrder, found: Errors) -> "Best":
        """What is kept of a point."""
        force = at.force if problem.bounded else at.force[:0]
        return cls(at.x, at.value, found.optimality, found.violation, at.duals, force)


class ChartData(NamedTuple):
    """What, beside the point, fixes the chart of a regularized problem.

    Attributes:
        follows: How the unknowns without a term follow the others; see `Centring`.
        curvature: The scale of f's curvature in each unknown, once they do.
        gradient: ∇f at the exact solution, likewise, or NaN if it is not known.
    """

    follows: Array
    curvature: Array
    gradient: Array


class Findings(NamedTuple):
    """What certifying has said of the last candidate.

    Attributes:
        criterion: The one that failed.
        unknowns: Those that it concerns, or that a flat direction moves.
        face_mask: Which unknowns no bound holds, then which rows hold. Empty without inequalities.
        chart: None without a regularizer.
    """

    criterion: Array
    unknowns: Array
    face_mask: Array
    chart: ChartData | None

    @classmethod
    def of(cls, problem: Problem, criterion: Array, unknowns: Array, *face: Array) -> "Findings":
        """The findings, with the two parts of `face_mask`."""
        mask, n = jnp.concatenate(face), problem.n
        if problem.regularizer is None:
            return cls(
                criterion, unknowns, mask if problem.bounded or problem.m_ineq else mask[:0], None
            )
        follows = jnp.zeros((problem.regularizer.followers(n).size, n), problem.dtype)
        unknown = jnp.full(n, jnp.nan, problem.dtype)
        return cls(criterion, unknowns, mask[:0], ChartData(follows, unknown, unknown))

    @classmethod
    def none(cls, problem: Problem) -> "Findings":
        """Before any point is near enough to be examined."""
        unknowns, rows = (jnp.zeros(n, bool) for n in (problem.n, problem.m_eq + problem.m_ineq))
        return cls.of(problem, jnp.int32(Criterion.TOLERANCE), unknowns, unknowns, rows)


class Outcome(NamedTuple):
    """What is left of a solve when it ends."""

    status: Array
    steps: Array
    evals: Array
    best: Best
    history: Iterate | None
    findings: Findings


class Origin(NamedTuple):
    """The start of a solve, with its value and its overall error."""

    x: Array
    value: Array
    error: Array


class Candidate(NamedTuple):
    """A point to certify, and how the solve came to it.

    Attributes:
        wanted: Whether there is anything to do. If not, nothing is evaluated.
        status: Why the solver stopped, or `RUNNING`.
        idle: Whether it has stopped finding better points.
        movable: Whether the step limit leaves room for a correction.
        was_feasible: Whether any iterate nearly satisfied the constraints.
        stagnant: Whether f may have kinks, and has all but stopped falling.
    """

    best: Best
    origin: Origin
    wanted: Array
    status: Array
    idle: Array
    movable: Array
    ticks: Array
    was_feasible: Array
    stagnant: Any = False


class Verdict(NamedTuple):
    """The status from now on and, if it `moved`, the corrected point.

    Where the criterion `CURVATURE` fails, f is lower at the point `lower`. None says it never does.
    """

    status: Array
    moved: Array
    best: Best
    findings: Findings
    lower: Array | None


class Balance(NamedTuple):
    """Ranks the iterates of a root problem, in which one large equation may hide all others."""

    sizes: Array  # The largest magnitude of each residual so far.
    record: Array  # The least error relative to those.


class Progress(NamedTuple):
    """The engine's share of the state."""

    outcome: Outcome
    first: Array  # The value and the overall error at the start.
    ticks: Array
    idle: Array  # Ticks since the best point changed.
    due: Array  # The tick before which a solve that can go on offers no candidate.
    record: Array  # The least overall error since the objective last fell.
    balance: Balance | None
    held: Array  # Whether the solver asked to go on from the best point.
    was_feasible: Array
    restarts: Array
    milestone: Array | None  # The value at the last multiple of `_WINDOW` ticks, if f may kink.


class State(NamedTuple):
    """The state of a solve: arrays only."""

    solver: Any
    progress: Progress


def is_running(progress: Progress) -> Array:
    """Whether the next thing to do is a tick."""
    return progress.outcome.status == int(Status.RUNNING)


def is_waiting(progress: Progress) -> Array:
    """Whether the next thing to do is to settle."""
    return progress.outcome.status >= WAITING
