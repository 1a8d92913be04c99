"""The Gauss-Newton method."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Report
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, DescentState, Move
from jaxopt_nl.solvers.equations.models import DenseModel
from jaxopt_nl.solvers.equations.progress import is_stationary


@dataclasses.dataclass(frozen=True)
class GaussNewton(Descent):
    """Search along the p that minimizes |r + Jp|; if many do, the shortest in scaled variables.

    It drops the term S = Σ rᵢ∇²rᵢ of the Hessian. So full steps converge quadratically to a zero
    residual, and otherwise linearly with the spectral radius of (J'J)⁻¹S, if that is below 1. The
    step is found like that of `LevenbergMarquardt`, within the bounds.

    Attributes:
        line_search: How far to go along p. `FullStep()` gives the local method.

    Examples:
        >>> def valley(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> solver = nl.GaussNewton(line_search=nl.FullStep())
        >>> solution = nl.least_squares(valley, jnp.array([-1.2, 1.0]), solver=solver)
        >>> print(solution.x.round(6))
        [1. 1.]
    """

    line_search: LineSearch = Armijo()

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.LEAST_SQUARES, Kind.ROOT})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def factors(self, problem: Problem) -> bool:
        return True

    def remember(self, problem: Problem, x: Array) -> None:
        other = 'LevenbergMarquardt(step="steihaug")'
        problem.require_dense(problem.m_residual, problem.n, self, other)

    def tick(self, problem: Problem, state: DescentState) -> tuple[DescentState, Report]:
        state, report = super().tick(problem, state)
        if problem.kind is Kind.ROOT and report.stop is not None:
            stationary = is_stationary(problem, state.point, jnp.zeros_like(state.point.x))
            stationary &= is_any(report.stop, Status.STALLED)
            report = report._replace(stop=jnp.where(stationary, int(Status.NO_ROOT), report.stop))
        return state, report

    def turn(self, problem: Problem, memory: Any, move: Move) -> tuple[Any, Array, float]:
        return memory, DenseModel.at(problem, move.point.x).gauss_newton(problem)[0], 1.0
