"""The driver of Newton-like methods for F(x) = 0: a method adds only its direction."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.solvers.equations.models import DenseModel, KrylovModel
from jaxopt_nl.solvers.equations.progress import is_stationary

_SHORTEST_STALE, _SHORTEST_FRESH = 2.0**-3, 2.0**-20  # The least α along each kind of direction.


class Move(NamedTuple):
    """The iterate that needs a direction.

    Attributes:
        x: The iterate.
        residual: F(x).
        s: The step that led to it.
        y: The change in F over that step.
        first: Whether it is the start.
        refresh: Whether to forget the past: at the start, and after a direction that failed.
    """

    x: Array
    residual: Array
    s: Array
    y: Array
    first: Array
    refresh: Array


class Direction(NamedTuple):
    """A direction p.

    Attributes:
        step: p. If it is not finite, the method's matrix is singular.
        slope: The slope of ½|F|² along p in the method's model: -|F|² for a Newton step.
        fresh: Whether p is the best that the method can do, so that a refresh would not help.
    """

    step: Array
    slope: Array
    fresh: Array


class State(NamedTuple):
    """The iterate, the search from it, and what the method remembers."""

    point: Point
    direction: Direction
    alpha: Array  # Zero before the first tick.
    fell_back: Array  # Whether the direction is a Levenberg-Marquardt step.
    memory: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Damped(Solver):
    """Base class of methods that step along a direction p with Bp = -F, for some B near J.

    If a direction from an old B fails, the driver asks for a fresh one. If that fails too, it takes
    a Levenberg-Marquardt step, and if none reduces |F|, the solve ends.

    Attributes:
        damped: Whether to take the first α of 1, ½, ¼, … with |F(x + αp)|² ≤ (1 - 2cα)|F(x)|².
            Otherwise α = 1 wherever F is finite, and a singular B ends the solve.
        decrease: c, below ½.
        fallback_model: The model for the Levenberg-Marquardt step, or None to take none.
        square: Whether the method needs as many equations as unknowns.
    """

    damped: bool = True
    decrease: float = 1e-4

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.ROOT})
    fallback_model: ClassVar[type[DenseModel] | type[KrylovModel] | None] = DenseModel
    square: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require((self.decrease > 0) & (self.decrease < 0.5), "decrease", "between 0 and ½")

    def remember(self, problem: Problem, x: Array) -> Any:
        """The method's first memory, a pytree of arrays."""
        return None

    @abc.abstractmethod
    def turn(self, problem: Problem, memory: Any, move: Move) -> tuple[Any, Direction]:
        """The new memory and the direction from `move.x`."""

    def init(self, problem: Problem, start: Start) -> State:
        if self.square:
            require_square(problem, self)
        if self.fallback_model is DenseModel:
            problem.require_dense(problem.m_residual, problem.n, self, "NewtonKrylov")
        x, zero, no = start.x, jnp.zeros((), problem.dtype), jnp.asarray(False)
        point = Point(x, zero, residual=jnp.zeros(problem.m_residual, problem.dtype))
        direction = Direction(jnp.zeros_like(x), zero, no)
        return State(point, direction, zero, no, self.remember(problem, x))

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        before, direction, alpha = state.point, state.direction, state.alpha
        x = before.x + alpha * direction.step
        residual = problem.residual(x)
        trial, first = Point(x, problem.cost(residual), residual=residual), alpha == 0

        passed = jnp.isfinite(trial.value) & jnp.any(x != before.x)
        shortest: Array | float = problem.eps
        if self.damped:
            passed &= trial.value - before.value < self.decrease * alpha * direction.slope
            shortest = jnp.where(direction.fresh, _SHORTEST_FRESH, _SHORTEST_STALE)
        accepted = first | passed
        failed = ~accepted & (alpha <= shortest)
        exhausted = failed & (direction.fresh | (not self.damped))
        point = select(accepted, trial, before)
        s, y = x - before.x, residual - before.residual
        move = Move(point.x, point.residual, s, y, first, first | failed)

        def turn(carry: tuple[Any, Direction]) -> tuple[Any, Direction]:
            return self.turn(problem, carry[0], move)

        turning = accepted | (failed & ~exhausted)
        memory, direction = rarely(turning, turn, (state.memory, direction))
        singular = ~jnp.all(jnp.isfinite(direction.step))
        alpha = jnp.where(turning, 1.0, alpha / 2)
        following = State(point, direction, alpha, state.fell_back & ~turning, memory)
        if self.damped and self.fallback_model is not None:
            lost = exhausted | singular | ~(direction.slope < 0)
            following, stop = rarely(
                lost, lambda c: self._fall_back(problem, c[0]), (following, stop_if())
            )
        else:
            stop = stop_if((singular, Status.SINGULAR), (exhausted, Status.STALLED))
        return following, Report(trial, accepted, stop)

    def _fall_back(self, problem: Problem, state: State) -> tuple[State, Array]:
        """Turn to a Levenberg-Marquardt step no longer than the step that failed, or give up."""
        assert self.fallback_model is not None
        model, value = self.fallback_model.at(problem, state.point.x), state.point.value
        scale = model.column_norms()
        failed = jnp.linalg.norm(scale * state.alpha * state.direction.step)
        radius = jnp.fmin(jnp.where(failed > 0, failed, jnp.inf), jnp.sqrt(2 * value))
        new = model.propose(problem, scale, radius, jnp.asarray(True))
        direction = Direction(new.x - state.point.x, new.slope, jnp.asarray(True))
        over = state.fell_back | ~(new.slope < -problem.eps * value)
        stationary = over & is_stationary(problem, model.point, scale)
        state = state._replace(
            direction=direction, alpha=jnp.ones_like(value), fell_back=jnp.asarray(True)
        )
        return state, stop_if((stationary, Status.NO_ROOT), (over, Status.STALLED))


def require_square(problem: Problem, solver: Solver) -> None:
    """Refuse a system whose equations and unknowns differ in number."""
    if problem.m_residual != problem.n:
        raise ValueError(
            f"solver={type(solver).__name__} needs as many equations as unknowns, not "
            f"{problem.m_residual} and {problem.n}: use LevenbergMarquardt or NewtonRaphson."
        )
