"""The root of one equation in one unknown, by a change of sign."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import cond, select, while_loop
from jaxopt_nl.parts.bracket import Bracket, Search

_START, _LOCAL, _SEARCH, _NARROW, _RESUMED, _ENDED = range(6)
_PATIENCE = 4  # Evaluations within which the local method must halve |F|.
_LOCAL_TICKS = 40


class State(NamedTuple):
    """The stage of the solve, and what each stage keeps."""

    stage: Array
    search: Search  # Until it begins, it is centred on the best point of the local method.
    bracket: Bracket
    first_size: Array  # The greater finite |F| of the first bracket, against which a jump shows.
    local: Any
    ending: Array  # Why the local method stopped.
    ticks: Array
    idle: Array


class _Trial(NamedTuple):
    x: Array
    f: Array
    accepted: Array
    hold: Array
    evals: Array


@dataclasses.dataclass(frozen=True)
class Bracketing(Solver):
    """Keep two points where F has opposite signs, and close in on the root between them.

    It looks for the change of sign at the start and the bounds, and towards an infinite bound in
    growing strides. Each new point is the zero of the inverse parabola through the last three if
    that is monotone (Chandrupatla's test), and else the midpoint. Where three points do not halve
    the logarithm of the ratio of the ends, the geometric mean follows, so any bracket closes within
    a few evaluations for each bit of x. No derivative is used. A pole, a jump, or no change of sign
    at all is `NO_ROOT`.

    Attributes:
        interpolate: Whether to use the parabola. False gives bisection.
        local: A solver to run first, for as long as it halves |F| every four evaluations, and to go
            on with if no bracket holds a root. `solver=None` uses `LevenbergMarquardt()` here.

    Examples:
        >>> F = lambda x: jnp.tanh(1000 * (x - 3))
        >>> print(nl.root(F, 0.0, bounds=(0, None), solver=nl.Bracketing()).x.round(6))
        3.0
    """

    interpolate: bool = True
    local: Solver | None = None

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.ROOT})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def validate(self) -> None:
        local = self.local
        able = isinstance(local, Solver) and Kind.ROOT in local.kinds and "bounds" in local.supports
        self.require(local is None or able, "local", "None or a solver for roots within bounds")

    def init(self, problem: Problem, start: Start) -> State:
        if (problem.m_residual, problem.n) != (1, 1):
            raise ValueError(
                f"solver=Bracketing is for one equation in one real unknown, not "
                f"{problem.m_residual} in {problem.n}: use jax.vmap for separate equations."
            )
        x, zero = start.x[0], jnp.int32(0)
        one = jnp.ones_like(x)
        return State(
            stage=zero + _START,
            search=Search.around(x, one, _bounds(problem)),
            bracket=Bracket.of(x, one, x, -one),
            first_size=one,
            local=None if self.local is None else self.local.init(problem, start),
            ending=stop_if((self.local is None, Status.NO_ROOT)),
            ticks=zero,
            idle=zero,
        )

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        # The first point that is reported must be finite, so the first tick goes on until one is.
        def going(carry: tuple[State, _Trial]) -> Array:
            now, trial = carry
            lost = (state.stage == _START) & ~jnp.isfinite(trial.f) & (now.stage != _ENDED)
            return (trial.evals == 0) | lost

        def evaluate(carry: tuple[State, _Trial]) -> tuple[State, _Trial]:
            now, trial = self._evaluate(problem, carry[0])
            return now, trial._replace(evals=carry[1].evals + trial.evals)

        x, no = state.search.x[0], jnp.asarray(False)
        following, trial = while_loop(going, evaluate, (state, _Trial(x, x, no, no, jnp.int32(0))))
        x = jnp.where(jnp.isfinite(trial.f), trial.x, x)
        # The square of a residual may overflow long before the residual does.
        value = jnp.minimum(problem.cost(trial.f[None]), jnp.finfo(problem.dtype).max)
        point = Point(x[None], value, residual=trial.f[None])
        stop = jnp.where(following.stage == _ENDED, following.ending, stop_if())
        return following, Report(point, trial.accepted, stop, hold=trial.hold, evals=trial.evals)

    def _evaluate(self, problem: Problem, state: State) -> tuple[State, _Trial]:
        """Evaluate the point that the stage asks for, and move on to the next stage."""
        stage, search, bounds = state.stage, state.search, _bounds(problem)
        sought, side, _ = search.proposal()
        x = jnp.where(stage == _SEARCH, sought, search.x[0])
        x = jnp.where(stage == _NARROW, state.bracket.proposal(self.interpolate), x)
        by_local = (stage <= _LOCAL) | (stage == _RESUMED)
        state, trial = self._locally_or_at(problem, state, by_local, x)
        x, f = trial.x, trial.f

        # A point of the local method moves the centre of the search; one of its own extends it.
        centred = (stage == _START) | ((stage == _LOCAL) & (jnp.abs(f) < jnp.abs(search.f[0])))
        halved = (stage == _START) | (jnp.abs(f) <= 0.5 * jnp.abs(search.f[0]))
        state = state._replace(ticks=state.ticks + 1, idle=jnp.where(halved, 0, state.idle + 1))
        wider = select(stage == _SEARCH, search.extended(x, f, side, bounds), search)
        wider = select(centred, Search.around(x, f, bounds), wider)

        inner, sign = (jnp.where(side[0], pair[0], pair[1]) for pair in (search.x, search.f))
        crossed = (jnp.sign(f) * jnp.sign(sign) < 0) | (
            (f == 0) & jnp.any((x == bounds) | (x == 0))
        )
        crossed &= stage == _SEARCH
        bracket = select(stage == _NARROW, state.bracket.narrowed(x, f), state.bracket)
        bracket = select(crossed, Bracket.of(x, f, inner, sign), bracket)
        narrowing = crossed | (stage == _NARROW)
        ends = jnp.abs(jnp.stack([bracket.fa, bracket.fb]))
        first_size = jnp.max(jnp.where(jnp.isfinite(ends), ends, 0.0))
        first_size = jnp.where(crossed | (state.first_size == 0), first_size, state.first_size)
        state = state._replace(search=wider, bracket=bracket, first_size=first_size)

        best = narrowing & jnp.isfinite(f) & (bracket.best[0] == x)
        wide = ~bracket.is_within(problem.tol) & ~bracket.is_closed()
        trial = trial._replace(accepted=trial.accepted | best, hold=narrowing & wide)
        return _staged(problem, state, narrowing, f), trial

    def _locally_or_at(
        self, problem: Problem, state: State, by_local: Array, x: Array
    ) -> tuple[State, _Trial]:
        """A tick of the local method if it is wanted and there is one, or else F(x)."""
        no = jnp.asarray(False)

        def at_x() -> tuple[Any, Array, _Trial]:
            trial = _Trial(x, problem.residual(x[None])[0], no, no, jnp.int32(1))
            return state.local, state.ending, trial

        def locally() -> tuple[Any, Array, _Trial]:
            assert self.local is not None
            local, report = self.local.tick(problem, state.local)
            point, evals = report.point, jnp.asarray(report.evals, jnp.int32)
            trial = _Trial(point.x[0], point.residual[0], jnp.asarray(report.accepted), no, evals)
            return local, stop_if() if report.stop is None else report.stop, trial

        local, ending, trial = at_x() if self.local is None else cond(by_local, locally, at_x)
        return state._replace(local=local, ending=ending), trial


def _staged(problem: Problem, state: State, narrowing: Array, f: Array) -> State:
    """The state with its next stage, and with the reason if that is the end."""
    stage, bracket = state.stage, state.bracket
    ending = jnp.where((stage == _START) & ~jnp.isfinite(f), int(Status.NO_ROOT), state.ending)
    spent = ending != int(Status.RUNNING)
    slow = spent | (state.idle >= _PATIENCE) | (state.ticks >= _LOCAL_TICKS)
    # Across a closed bracket a continuous function changes by a vanishing share of its range.
    continuous = jnp.abs(bracket.best[1]) <= problem.eps**0.25 * state.first_size
    found = narrowing & bracket.is_closed() & continuous
    otherwise = jnp.where(spent, _ENDED, _RESUMED)
    following = jnp.where(state.search.proposal()[2], _SEARCH, otherwise)
    following = jnp.where((stage <= _LOCAL) & ~slow, _LOCAL, following)
    following = jnp.where(stage == _RESUMED, otherwise, following)
    following = jnp.where(narrowing, jnp.where(bracket.is_closed(), otherwise, _NARROW), following)
    return state._replace(
        stage=jnp.where(found, _ENDED, following).astype(jnp.int32),
        ending=jnp.where(found, int(Status.STALLED), ending),
    )


def _bounds(problem: Problem) -> Array:
    return jnp.concatenate([problem.lower, problem.upper])
