"""What a solver is: options, a first state, and a tick."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxopt_nl.engine.options import Options
from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem


class Start(NamedTuple):
    """Where a solve begins.

    Attributes:
        x: The first point, within the bounds.
        duals: Multipliers of the constraints: zero, or those of a warm start.
        lower: Multipliers of the lower bounds, likewise.
        upper: Multipliers of the upper bounds, likewise.
        warm: Whether the multipliers come from an earlier solution. A Python bool.
    """

    x: Array
    duals: Duals
    lower: Array
    upper: Array
    warm: bool


class Report(NamedTuple):
    """What a tick tells the engine. The engine, never the solver, turns it into `SUCCESS`.

    Attributes:
        point: The point just evaluated, in the user's units. It needs `x` and `value`;
            `residual` for a root and `gradient` otherwise; `eq` and `ineq` if there are any.
        accepted: Whether the point is the next iterate, and so counts as a step. The point of
            the first tick always counts as the start.
        stop: Why the solver cannot go on, from `stop_if`. None while it can.
        duals: Multipliers at the point, if there are constraints. The engine derives those of
            the bounds.
        pull: ∇eq'λ + ∇ineq'μ at the point. If None, the engine forms it from the point's
            Jacobians, or by differentiation when there are none.
        hold: Whether to go on although the first-order test may pass, say at a saddle. A solver
            that holds must still stop at some time.
        evals: How many points this tick evaluated.
        spread: For a search by values, how far apart the values of its points are.
    """

    point: Point
    accepted: Any = True
    stop: Array | None = None
    duals: Duals | None = None
    pull: Array | None = None
    hold: Any = False
    evals: Any = 1
    spread: Any = None


class Solver(Options, abc.ABC):
    """Base class of every method: subclass it as a frozen dataclass, with `init` and `tick`.

    The engine adds the loop, batching, the verdict, history and derivatives.

    Attributes:
        kinds: The kinds of problem that the method takes.
        supports: Which of "bounds", "eq" and "ineq" it honours. Others are refused.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Descent(nl.Solver):
        ...     rate: float = 0.25
        ...     def init(self, problem, start):
        ...         return start.x
        ...     def tick(self, problem, x):
        ...         point = problem.evaluate(x)
        ...         return x - self.rate * point.gradient, nl.Report(point)
        >>> bool(nl.minimize(lambda x: (x - 3) ** 2, 0.0, solver=Descent()).success)
        True
    """

    kinds: ClassVar[frozenset[Kind]] = frozenset(Kind)
    supports: ClassVar[frozenset[str]] = frozenset()

    @abc.abstractmethod
    def init(self, problem: Problem, start: Start) -> Any:
        """The first state, a pytree of arrays. Raise here if the problem does not suit the options.

        It should not evaluate the problem: the first tick does that, at `start.x`.
        """

    @abc.abstractmethod
    def tick(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        """Evaluate one point, decide, and propose the next. Shapes and dtypes must not change."""

    @property
    def minibatch(self) -> int | None:
        """How many rows `Problem.minibatch_objective` must take, if the method samples them."""
        return None

    def factors(self, problem: Problem) -> bool:
        """Whether the method factors matrices of derivatives, so that certifying may do so too."""
        return False

    @property
    def _steps_over_kinks(self) -> bool:
        """Whether the method follows a schedule of its own, which a kink of f does not end."""
        return False

    def _sparse_option(self) -> Any:
        """The option `sparse` of one of the library's methods; False if its matrices are dense."""
        return False

    def default_max_steps(self, problem: Problem) -> int:
        """The step limit when the user gives none."""
        return 3000


@dataclasses.dataclass(frozen=True)
class DirectSearch(Solver):
    """Base class of the methods that use the values of f alone.

    A tick reports the lowest point that it evaluated, without a gradient, and `STALLED` once the
    search has converged.

    Attributes:
        max_evals: The most evaluations of f, those of the test for `SUCCESS` included.
    """

    max_evals: int | Array | None = dataclasses.field(default=None, kw_only=True)

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.MINIMIZE, Kind.LEAST_SQUARES})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    def validate(self) -> None:
        most = self.max_evals
        if most is not None:
            whole = isinstance(most, int | np.integer | np.ndarray | Array) and np.ndim(most) == 0
            self.require(whole and most >= 1, "max_evals", "a positive integer or None")

    def resume(self, problem: Problem, state: Any, x: Array, edges: Array) -> Any:
        """The state from which to go on at x, with first steps like the rows of `edges`."""
        return state

    def finishers(self, problem: Problem) -> tuple[Solver | None, ...]:
        """Solvers to run from the best point until one succeeds; None is the default solver."""
        return ()
