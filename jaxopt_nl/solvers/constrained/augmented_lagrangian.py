"""The augmented Lagrangian method, with bounds kept in the inner problem."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import fori_loop, rarely, select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.parts.line_search.descent import DescentState
from jaxopt_nl.parts.scaling import size_or
from jaxopt_nl.solvers.bounded.lbfgsb import LBFGSB

_PROBES = 4  # Jacobian-vector products that estimate the norms of all rows.
_FORCING = 0.03  # A round ends once ∇Φ is this share of what new multipliers would add to it.
_ROUND_STEPS = 500
_FAILURES = 12  # Rounds in a row without progress that end the solve.


class Round(NamedTuple):
    """What defines one inner problem, and how it began.

    Attributes:
        multipliers: u, for the equalities and then the inequalities.
        penalty: ρ; 0 until the first point is known.
        norms: An estimate of |∇c| for each row, whose own penalty is ρ/norm².
        anchor: The point where the round began.
        violation: The violation there, as a distance.
    """

    multipliers: Array
    penalty: Array
    norms: Array
    anchor: Array
    violation: Array


class State(NamedTuple):
    """The inner solve, its round, and counts."""

    inner: DescentState
    round: Round
    steps: Array  # In this round; negative until its first point has been evaluated.
    failures: Array


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers, matrix-free: O(n + m) memory and first derivatives only.

    Each round minimizes, within the bounds and by `LBFGSB`,

        Φ(x) = f(x) + Σ (y² - u²)/2ρ,   y = u - ρ·eq(x) or max(0, u - ρ·ineq(x)),

    whose gradient is that of the Lagrangian at y, and then sets u = y. The multipliers converge
    linearly, with a factor O(1/ρ). Each row's ρ is divided by its squared gradient norm, and all
    grow after a round that fails to cut the violation enough.

    Attributes:
        penalty: The first ρ, relative to the largest entry of ∇f over the distance to feasibility
            (1 at least).
        memory: The number of steps that `LBFGSB` remembers.
        progress: The share of the violation that a round may leave.
        grow: The factor on ρ after a round that leaves more.

    Examples:
        >>> solution = nl.minimize(
        ...     jnp.sum, jnp.zeros(2), eq=lambda x: x @ x - 2, solver=nl.AugmentedLagrangian()
        ... )
        >>> print(solution.x.round(6), solution.multipliers.eq.round(6))
        [-1. -1.] -0.5
    """

    kinds: ClassVar[frozenset[Kind]] = frozenset(Kind) - {Kind.ROOT}
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    penalty: float = 10.0
    memory: int = 10
    progress: float = 0.25
    grow: float = 10.0

    def validate(self) -> None:
        self.require(self.penalty > 0, "penalty", "positive")
        self.require(self.memory >= 1, "memory", "at least 1")
        self.require((self.progress > 0) & (self.progress < 1), "progress", "between 0 and 1")
        self.require(self.grow >= 1, "grow", "at least 1")

    def default_max_steps(self, problem: Problem) -> int:
        return 20000

    def init(self, problem: Problem, start: Start) -> State:
        zero, multipliers = jnp.zeros((), problem.dtype), jnp.concatenate(start.duals)
        first = Round(multipliers, zero, jnp.zeros_like(multipliers), start.x, zero)
        return State(LBFGSB(self.memory).init(problem, start), first, jnp.int32(-1), jnp.int32(0))

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        inner, opening = LBFGSB(self.memory), state.steps < 0
        x = jnp.where(opening, state.round.anchor, inner.trial(problem, state.inner))
        point = problem.evaluate(x)
        now = rarely(opening, lambda last: self._open(problem, last, point), state.round)

        y, shortfall, value = augment(problem, now, point)
        duals = Duals(*jnp.split(y, [problem.m_eq]))
        pull = problem.pull(x, duals)
        gradient = point.gradient - pull
        descent, accepted, stalled = inner.advance(problem, state.inner, Point(x, value, gradient))

        held = ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
        error = _norm(jnp.where(held, 0.0, gradient) if problem.bounded else gradient)
        violation = _norm(shortfall / now.norms)
        steps = jnp.where(accepted, state.steps + 1, state.steps)
        solved, out_of_steps = error <= _FORCING * now.penalty * violation, steps >= _ROUND_STEPS
        # Below some penalty Φ may fall without limit, away from the constraints.
        diverged = violation > 100 * jnp.maximum(now.violation, 1.0) + 1e-4 * max_abs(x)
        diverged = accepted & diverged
        ends = (accepted & solved & ~opening) | out_of_steps | stalled | diverged

        no_progress = (violation > 0.9 * now.violation) | (steps <= 0)
        failures = jnp.where(
            ends & ~out_of_steps, jnp.where(no_progress, state.failures + 1, 0), state.failures
        )
        following = now._replace(
            multipliers=jnp.where(diverged | ~jnp.isfinite(y), now.multipliers, y),
            penalty=self._next_penalty(problem, now, violation, diverged, out_of_steps, stalled),
            anchor=jnp.where(diverged, now.anchor, descent.point.x),
        )
        # Multipliers that dwarf ∇f and still balance each other show a least violation.
        small, over = problem.eps ** (1 / 3), failures >= _FAILURES
        balanced = jnp.maximum(error, _norm(point.gradient)) <= small * _norm(y * now.norms)
        infeasible = over & balanced & (violation > small) & ~diverged
        stop = stop_if((infeasible, Status.INFEASIBLE), (over, Status.STALLED))
        descent = select(ends, inner.reopen(descent), descent)
        state = State(descent, select(ends, following, now), jnp.where(ends, -1, steps), failures)
        return state, Report(point, accepted, stop, duals, pull)

    def _next_penalty(
        self,
        problem: Problem,
        now: Round,
        violation: Array,
        diverged: Array,
        out_of_steps: Array,
        stalled: Array,
    ) -> Array:
        """ρ after a round. It falls once all it does is to magnify rounding error."""
        rounding = violation <= 100 * problem.eps * jnp.maximum(_norm(now.anchor), 1.0)
        slow = (violation > self.progress * now.violation) & (now.violation > 0) & ~out_of_steps
        lower = jnp.where(
            stalled, now.penalty / self.grow, jnp.where(slow, now.penalty / 2, now.penalty)
        )
        higher = jnp.where(slow | diverged, self.grow * now.penalty, now.penalty)
        return jnp.where(rounding & ~diverged, lower, higher)

    def _open(self, problem: Problem, last: Round, point: Point) -> Round:
        """The round that begins at a point, in the units found there."""
        rows = jnp.concatenate([point.eq, point.ineq])
        violations = jnp.concatenate([abs(point.eq), jnp.maximum(-point.ineq, 0.0)])
        # A row whose gradient vanishes by chance must not get a huge penalty.
        least = jnp.maximum(0.1 * last.norms, 0.01 * abs(rows) / jnp.maximum(max_abs(point.x), 1.0))
        norms = size_or(jnp.fmax(row_norms(problem, point.x), least), 1.0)
        slope = size_or(max_abs(point.gradient), 1.0)
        first = self.penalty * slope / jnp.maximum(max_abs(violations / norms), 1.0)
        now = last._replace(penalty=jnp.where(last.penalty > 0, last.penalty, first), norms=norms)
        return now._replace(violation=_norm(augment(problem, now, point)[1] / norms))


def augment(problem: Problem, now: Round, point: Point) -> tuple[Array, Array, Array]:
    """y, the shortfall (u - y)/ρ of each row, and Φ.

    The shortfall of an inequality is min(ineq, u/ρ), so it measures complementarity too.
    """
    u, penalty = now.multipliers, now.penalty / now.norms / now.norms
    rows = jnp.concatenate([point.eq, point.ineq])
    slack = (jnp.arange(u.size) >= problem.m_eq) & (penalty * rows > u)
    shortfall = jnp.where(slack, u / penalty, rows)
    y = jnp.where(slack, 0.0, u - penalty * rows)
    return y, shortfall, point.value - 0.5 * (shortfall @ (u + y))


def row_norms(problem: Problem, x: Array) -> Array:
    """A rough |∇c| for every row, from a few products of the Jacobian with scattered signs."""

    def rows(at: Array) -> Array:
        return jnp.concatenate([problem.eq(at), problem.ineq(at)])

    def probe(k: Array, largest: Array) -> Array:
        direction = jnp.where(problem.lower < problem.upper, generic_vector(x, k), 0.0)
        return jnp.maximum(largest, abs(jax.jvp(rows, (x,), (direction,))[1]))

    return fori_loop(0, _PROBES, probe, jnp.zeros(problem.m_eq + problem.m_ineq, x.dtype))


def _norm(vector: Array) -> Array:
    """The 2-norm, safe from overflow and underflow."""
    scale = size_or(max_abs(vector), 1.0)
    return scale * jnp.linalg.norm(vector / scale)
