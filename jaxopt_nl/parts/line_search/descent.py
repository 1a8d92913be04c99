"""The driver of every line-search method: a method adds only its direction."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, reused, select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.line_search.base import LineSearch, Sample, Search
from jaxopt_nl.parts.metric import Preconditioner
from jaxopt_nl.parts.stagnation import Stagnation

# What the next evaluation is for: a first point, the iterate again, the best step of a search that
# failed, or a trial.
_START, _RESTART, _SETTLE, _SEARCH = range(4)

_PATIENCE = 20  # Idle steps that end a solve, beyond the n that a method may need to learn H.
_MOST_WATCHED = 10_000  # Unknowns. With more, the step limit comes before stagnation shows.


class Move(NamedTuple):
    """The step that led to a new iterate.

    Attributes:
        point: The new iterate, with `x`, `value` and `gradient`.
        before: The iterate before it, likewise.
        direction: The direction d that was searched.
        step: The accepted α.
        slope: g'd at `before`.
        skew: f⁺ - f - ½(g + g⁺)'s, which is zero on a quadratic. Zero too if rounding blurs it.
        fresh: Whether to forget the past and go downhill in the safest way: at the start, and
            after a direction that failed.
        taken: Whether a step was taken, so that `before`, `s` and `y` mean something.
        arrived: Whether `point` is an iterate. Only an eager method ever sees it false.
    """

    point: Point
    before: Point
    direction: Array
    step: Array
    slope: Array
    skew: Array
    fresh: Array
    taken: Array
    arrived: Array

    @property
    def s(self) -> Array:
        """The change in x."""
        return self.point.x - self.before.x

    @property
    def y(self) -> Array:
        """The change in the gradient."""
        return self.point.gradient - self.before.gradient

    def in_units(self, units: Array) -> "Move":
        """The same move in the variables x / units."""
        point, before = (
            Point(at.x / units, at.value, at.gradient * units) for at in (self.point, self.before)
        )
        return self._replace(point=point, before=before, direction=self.direction / units)

    def free_y(self, problem: Problem) -> Array:
        """y without the variables that sat still on a bound, whose curvature is of no use."""
        if not problem.bounded:
            return self.y
        x = self.point.x
        return jnp.where((self.s == 0) & ((x <= problem.lower) | (x >= problem.upper)), 0.0, self.y)

    def free_gradient(self, problem: Problem) -> Array:
        """The gradient at the new iterate, without the `blocked` variables."""
        g = self.point.gradient
        return jnp.where(self.blocked(problem), 0.0, g) if problem.bounded else g

    def blocked(self, problem: Problem) -> Array:
        """Which variables are on a bound that stops them from going downhill."""
        x, g = self.point.x, self.point.gradient
        return ((x <= problem.lower) & (g >= 0)) | ((x >= problem.upper) & (g <= 0))


class DescentState(NamedTuple):
    """The iterate, the search from it, and what the method and the search remember."""

    point: Point
    direction: Array
    search: Search
    limit: Array | None  # The longest step within the bounds.
    largest_value: Array  # The largest |f| at any iterate.
    mode: Array
    fresh: Array  # Whether no step has been taken since the memory was last forgotten.
    noise: Array  # The rounding error that values of f have shown.
    stagnation: Stagnation | None  # Unless the search lets f rise, or n is large.
    past: Any
    memory: Any


class Descent(Solver):
    """Base class of line-search methods: subclass it with a `line_search` field and `turn`.

    The driver searches along each direction, one trial a tick and within the bounds. Once changes
    in f are lost in rounding, it measures them by the trapezoid rule on the slopes, so the gradient
    goes on falling. If a direction is not downhill or its search fails, it asks for a fresh one. If
    that fails too, the solve has stalled. It has also stalled if n + 20 steps of a monotone search,
    each below √ε|x|, find no lower f and no smaller slope g'd.

    Attributes:
        eager: Whether `turn` runs on every tick, which is faster if it is cheap. It must then
            leave its memory as it is unless `move.arrived`.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class SignDescent(nl.Descent):
        ...     line_search: nl.LineSearch = nl.StrongWolfe()
        ...     def turn(self, problem, memory, move):
        ...         return memory, -jnp.sign(move.point.gradient), 1.0
        >>> print(nl.minimize(lambda x: (x - 3) ** 2, 0.0, solver=SignDescent()).x.round(6))
        3.0
    """

    eager: ClassVar[bool] = False

    @property
    def searcher(self) -> LineSearch:
        """The line search in use."""
        return self.line_search  # type: ignore[attr-defined]

    def remember(self, problem: Problem, x: Array) -> Any:
        """The method's first memory, a pytree of arrays."""
        return None

    @abc.abstractmethod
    def turn(self, problem: Problem, memory: Any, move: Move) -> tuple[Any, Array, Array | float]:
        """The new memory, the direction from `move.point`, and the first step to try along it."""

    def init(self, problem: Problem, start: Start) -> DescentState:
        x, zero = start.x, jnp.zeros((), problem.dtype)
        past = self.searcher.remember(zero)
        watched = self.searcher.needs_descent and past is None and problem.n <= _MOST_WATCHED
        return DescentState(
            point=Point(x, zero, jnp.zeros_like(x)),
            direction=jnp.zeros_like(x),
            search=self.searcher.begin(zero, zero),
            limit=zero if problem.bounded else None,
            mode=jnp.asarray(_START, jnp.int32),
            fresh=jnp.asarray(True),
            noise=zero,
            largest_value=zero,
            stagnation=Stagnation.first(x.dtype) if watched else None,
            past=past,
            memory=self.remember(problem, x),
        )

    def tick(self, problem: Problem, state: DescentState) -> tuple[DescentState, Report]:
        point = problem.evaluate(self.trial(problem, state))
        point = point._replace(gradient=reused(point.gradient))
        state, accepted, stalled = self.advance(problem, state, point)
        return state, Report(point, accepted, stop_if((stalled, Status.STALLED)))

    def trial(self, problem: Problem, state: DescentState) -> Array:
        """The point that `advance` needs next."""
        x, step = state.point.x, state.search.step
        return problem.project(jnp.where(state.mode <= _RESTART, x, x + step * state.direction))

    def reopen(self, state: DescentState) -> DescentState:
        """Keep the memory, but start anew from the next point given: the function has changed."""
        return state._replace(mode=jnp.full_like(state.mode, _START))

    def advance(
        self, problem: Problem, state: DescentState, point: Point
    ) -> tuple[DescentState, Array, Array]:
        """Take the value and gradient of any function at `trial`.

        Returns:
            The next state, whether the point is the next iterate, and whether all has stalled.
        """
        point = Point(point.x, point.value, point.gradient)
        searcher, search, opening = self.searcher, state.search, state.mode <= _RESTART
        trial = Sample(
            search.step, point.value - state.point.value, point.gradient @ state.direction
        )
        moved = jnp.any(jnp.abs(point.x - state.point.x) > problem.eps * jnp.abs(point.x))
        long, short = self._classify(state, _denoised(problem, state, trial, state.noise))
        taken = (state.mode == _SEARCH) & moved & ~long & ~short
        taken, mode, search, noise = rarely(
            ~opening & ~taken,
            lambda _: self._after_rejection(problem, state, trial, moved),
            (taken, jnp.int32(_SEARCH), search, jnp.where(state.mode == _START, 0.0, state.noise)),
        )
        arrived, fresh = opening | taken, (state.fresh & ~taken) | (state.mode == _RESTART)

        step, before = state.search.step, state.search.slope
        skew = trial.change - 0.5 * step * (before + trial.slope)
        skew = jnp.where(-step * before > 1e3 * problem.eps * state.largest_value, skew, 0.0)
        move = Move(
            point, state.point, state.direction, step, before, skew, fresh & opening, taken, arrived
        )
        memory, direction, step = self._turn(problem, state, move)
        begun, limit, usable = self._begin(problem, point, direction, step)
        mode = jnp.where(arrived & ~usable, _RESTART, mode)

        stalled, stagnation = fresh & (mode == _RESTART), state.stagnation
        if stagnation is not None:
            strides = move.s @ move.s > problem.eps * (point.x @ point.x)
            stagnation = select(taken, stagnation.after(point.value, -before), stagnation)
            reset = (state.mode == _START) | (taken & strides)
            stagnation = select(reset, Stagnation.first(problem.dtype), stagnation)
            stalled |= stagnation.steps > problem.n + _PATIENCE

        past = select(taken, searcher.record(state.past, point.value), state.past)
        largest_value = jnp.where(opening, 0.0, state.largest_value)
        largest_value = jnp.maximum(largest_value, jnp.abs(point.value))
        following = DescentState(
            *select(
                arrived,
                (point, direction, begun, limit, largest_value),
                (state.point, state.direction, search, state.limit, state.largest_value),
            ),
            mode=mode,
            fresh=fresh,
            noise=noise,
            stagnation=stagnation,
            past=select(opening, searcher.remember(point.value), past),
            memory=memory,
        )
        return following, taken | (state.mode == _START), stalled

    def _begin(
        self, problem: Problem, point: Point, direction: Array, step: Array
    ) -> tuple[Search, Array | None, Array]:
        """The search along a new direction, its longest step, and whether it is worth making."""
        slope, limit = point.gradient @ direction, None
        if problem.bounded:
            limit = longest_step(problem.lower - point.x, problem.upper - point.x, direction)
            step = jnp.minimum(step, limit)
        usable = jnp.isfinite(slope * step) & (step > 0)
        if self.searcher.needs_descent:
            usable &= slope < 0
        return self.searcher.begin(slope, step), limit, usable

    def _turn(self, problem: Problem, state: DescentState, move: Move) -> tuple[Any, Array, Array]:
        def turn(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            memory, direction, step = self.turn(problem, carry[0], move)
            return memory, direction, jnp.asarray(step, problem.dtype)

        carry = (state.memory, state.direction, state.search.step)
        return turn(carry) if self.eager else rarely(move.arrived, turn, carry)

    def _classify(self, state: DescentState, trial: Sample) -> tuple[Array, Array]:
        allowance = self.searcher.allowance(state.past, state.point.value)
        return self.searcher.classify(state.search.slope, trial, state.limit, allowance)

    def _after_rejection(
        self, problem: Problem, state: DescentState, trial: Sample, moved: Array
    ) -> tuple[Array, Array, Search, Array]:
        """After a trial that failed: whether to take it after all, the mode, search and noise."""
        search, gain = state.search, problem.eps**0.5 * jnp.abs(state.point.value)
        # A small rise between two equal downhill slopes is rounding error: note it, search again.
        noisy = trial.change > state.noise
        noisy &= trial.change < problem.eps**0.5 * state.largest_value
        noisy &= (jnp.abs(trial.slope - search.slope) < -0.1 * search.slope) & (search.trials > 0)
        noise = jnp.where(noisy, 8 * trial.change, state.noise)
        long_end = search.long._replace(step=jnp.where(noisy, jnp.inf, search.long.step))

        denoised = _denoised(problem, state, trial, noise)
        long, short = self._classify(state, denoised)
        search, failed = self.searcher.narrow(
            search._replace(long=long_end), denoised, short, state.limit
        )
        settling = state.mode == _SETTLE
        over = settling | ~(long | short)
        taken = moved & jnp.where(settling, trial.change < -gain, over)
        settle = ~over & failed & (search.short.change < -gain)
        mode = jnp.where((over | failed) & ~taken, _RESTART, jnp.int32(_SEARCH))
        search = search._replace(step=jnp.where(settle, search.short.step, search.step))
        return taken, jnp.where(settle, _SETTLE, mode), search, noise


def _denoised(problem: Problem, state: DescentState, trial: Sample, noise: Array) -> Sample:
    """The trial, with its change in f taken from the slopes if it is within rounding error."""
    noise = jnp.maximum(noise, 32 * problem.eps * jnp.abs(state.point.value))
    trapezoid = 0.5 * trial.step * (state.search.slope + trial.slope)
    return trial._replace(change=jnp.where(jnp.abs(trial.change) <= noise, trapezoid, trial.change))


def longest_step(least: Array, most: Array, direction: Array) -> Array:
    """The largest α for which least ≤ αd ≤ most."""
    room = jnp.where(direction > 0, most, least)
    return jnp.min(jnp.where(direction == 0, jnp.inf, room / direction), initial=jnp.inf)


def unit_step(x: Array, direction: Array) -> Array:
    """A first step along a direction that has no natural length: it moves x by about 1."""
    length = jnp.maximum(1.0, 1e-3 * max_abs(x))
    return length / jnp.maximum(max_abs(direction), jnp.finfo(x.dtype).tiny ** 0.75)


def opening_step(move: Move, direction: Array, preconditioner: Preconditioner) -> Array:
    """A first step along -M⁻¹g while no curvature is known: 1 if M was given, else a guess.

    After a step it is twice that step, so that an unbounded problem soon shows as one.
    """
    guess = unit_step(move.point.x, direction) if preconditioner is None else 1.0
    return jnp.where(move.taken, 2 * move.step, guess)
