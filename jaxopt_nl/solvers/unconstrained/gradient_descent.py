"""Steepest descent, with its four rules for the step."""

import dataclasses
import numbers
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.options import Options
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.steepest import chebyshev_nodes
from jaxopt_nl.parts.line_search.backtracking import Armijo, FullStep
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, opening_step
from jaxopt_nl.parts.metric import Preconditioner, precondition


@dataclasses.dataclass(frozen=True)
class Chebyshev(Options):
    """A cycle of steps for `GradientDescent`, whose inverses are Chebyshev's nodes on an interval.

    On a quadratic with condition number κ = `highest`/`lowest`, a cycle multiplies the error by
    at most 2((√κ - 1)/(√κ + 1))^`period`. Within a cycle f may rise.

    Attributes:
        lowest: A lower bound on the eigenvalues of M⁻¹∇²f.
        highest: An upper bound on them.
        period: The number of steps in a cycle.

    Examples:
        >>> solver = nl.GradientDescent(step=nl.Chebyshev(2.0, 200.0))
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - 2) ** 2
        >>> print(nl.minimize(f, jnp.zeros(2), solver=solver).x.round(6))
        [1. 2.]
    """

    lowest: float
    highest: float
    period: int = 32

    def validate(self) -> None:
        self.require(self.lowest > 0, "lowest", "positive")
        self.require(self.highest >= self.lowest, "highest", "at least lowest")
        self.require(self.period >= 1, "period", "at least 1")


@dataclasses.dataclass(frozen=True)
class GradientDescent(Descent):
    """Steepest descent: x⁺ = x + αd with d = -M⁻¹g.

    Attributes:
        step: The rule for α. "search" guesses it from the last step; "cauchy" takes the minimum
            -g'd / d'∇²f d of the quadratic model; a number is a constant step, stable below
            2 / λ_max; a `Chebyshev` is a cycle of steps.
        line_search: The search that starts from that α. By default `Armijo(interpolate=True)`
            for "search" and "cauchy", and `FullStep()` for steps that are given.
        preconditioner: M⁻¹.

    Examples:
        >>> f = lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2
        >>> print(nl.minimize(f, jnp.zeros(2), solver=nl.GradientDescent("cauchy")).x.round(6))
        [1. 2.]
    """

    step: Literal["search", "cauchy"] | float | Chebyshev = "search"
    line_search: LineSearch | None = None
    preconditioner: Preconditioner = None

    def validate(self) -> None:
        if isinstance(self.step, numbers.Real | Array | np.ndarray):
            self.require(np.ndim(self.step) == 0 and self.step > 0, "step", "a positive number")
        else:
            known = isinstance(self.step, Chebyshev) or self.step in ("search", "cauchy")
            self.require(known, "step", "'search', 'cauchy', a number or a Chebyshev")
        known = isinstance(self.line_search, LineSearch | None)
        self.require(known, "line_search", "a LineSearch or None")

    @property
    def searcher(self) -> LineSearch:
        usual = Armijo(interpolate=True) if isinstance(self.step, str) else FullStep()
        return usual if self.line_search is None else self.line_search

    def remember(self, problem: Problem, x: Array) -> Array:
        return jnp.int32(0)

    def turn(
        self, problem: Problem, memory: Array, move: Move
    ) -> tuple[Array, Array, Array | float]:
        direction = -precondition(self.preconditioner, move.point.gradient)
        if isinstance(self.step, Chebyshev):
            lowest = jnp.asarray(self.step.lowest, problem.dtype)
            highest = jnp.asarray(self.step.highest, problem.dtype)
            node = jnp.asarray((1 + chebyshev_nodes(self.step.period)) / 2, problem.dtype)[memory]
            eigenvalue = lowest + node * (highest - lowest)
            return (memory + 1) % self.step.period, direction, 1 / eigenvalue
        if not isinstance(self.step, str):
            return memory, direction, self.step
        step = opening_step(move, direction, self.preconditioner)
        if self.step == "cauchy":
            curvature = direction @ problem.hessian_operator(move.point.x)(direction)
            exact = -(move.point.gradient @ direction) / curvature
            step = jnp.where((exact > 0) & (exact < jnp.inf), exact, step)
        return memory, direction, step

    def default_max_steps(self, problem: Problem) -> int:
        return 50000
