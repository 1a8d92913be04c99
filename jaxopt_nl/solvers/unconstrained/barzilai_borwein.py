"""Gradient descent with the spectral steps of Barzilai and Borwein."""

import dataclasses
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.parts.line_search.backtracking import Nonmonotone
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, opening_step
from jaxopt_nl.parts.metric import Preconditioner, precondition


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein(Descent):
    """x⁺ = x - αM⁻¹g, where M/α fits the secant equation of the last step as well as it can.

    Attributes:
        step: "long" is α = s'Ms / s'y, and "short" is α = s'y / y'M⁻¹y. Where s'y ≤ 0, α doubles.
        line_search: The search. The method is fast only if f may rise at times.
        preconditioner: M⁻¹.

    Examples:
        >>> f = lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2
        >>> print(nl.minimize(f, jnp.zeros(2), solver=nl.BarzilaiBorwein()).x.round(6))
        [1. 2.]
    """

    step: Literal["long", "short"] = "long"
    line_search: LineSearch = Nonmonotone(interpolate=True)
    preconditioner: Preconditioner = None

    eager: ClassVar[bool] = True

    def turn(self, problem: Problem, memory: None, move: Move) -> tuple[None, Array, Array]:
        direction, y = -precondition(self.preconditioner, move.point.gradient), move.y
        if self.step == "long":
            step = -move.step * move.slope / (move.direction @ y)  # Ms is -α times the old g.
        else:
            step = (move.s @ y) / (y @ precondition(self.preconditioner, y))
        usable = move.taken & (step > 0) & (step < jnp.inf)
        otherwise = opening_step(move, direction, self.preconditioner)
        return None, direction, jnp.where(usable, step, otherwise)

    def default_max_steps(self, problem: Problem) -> int:
        return 50000
