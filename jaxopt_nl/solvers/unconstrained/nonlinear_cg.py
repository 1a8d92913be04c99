"""Nonlinear conjugate gradients."""

import dataclasses
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, opening_step
from jaxopt_nl.parts.line_search.wolfe import StrongWolfe
from jaxopt_nl.parts.metric import Preconditioner, precondition


@dataclasses.dataclass(frozen=True)
class NonlinearCG(Descent):
    """Nonlinear conjugate gradients: d⁺ = -z + βd with z = M⁻¹g⁺.

    With δ = g'M⁻¹g, six choices of β are quotients:

    | over | δ | y'd | -g'd |
    | --- | --- | --- | --- |
    | δ⁺ | "fletcher_reeves" | "dai_yuan" | "conjugate_descent" |
    | y'z | "polak_ribiere" | "hestenes_stiefel" | "liu_storey" |

    "polak_ribiere_plus" is max(0, PR), "gilbert_nocedal" clips PR to ±FR, and "hager_zhang" is
    (y'z - 2 y'M⁻¹y d'g⁺/y'd) / y'd. With exact searches on a quadratic all are linear CG. β is
    zero wherever d⁺ would not go downhill.

    Attributes:
        beta: The formula for β.
        line_search: The search. "fletcher_reeves" and "gilbert_nocedal" need strong Wolfe
            conditions with τ < ½.
        preconditioner: M⁻¹.
        period: β is zero once in this many steps; by default 6n, since conjugacy that is lost
            does not come back. About n keeps the three choices in the first row from creeping.

    Examples:
        >>> f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(nl.minimize(f, jnp.array([-1.2, 1.0]), solver=nl.NonlinearCG()).x.round(5))
        [1. 1.]
    """

    beta: Literal[
        "fletcher_reeves",
        "dai_yuan",
        "conjugate_descent",
        "polak_ribiere",
        "hestenes_stiefel",
        "liu_storey",
        "polak_ribiere_plus",
        "gilbert_nocedal",
        "hager_zhang",
    ] = "hager_zhang"
    line_search: LineSearch = StrongWolfe(curvature=0.1)
    preconditioner: Preconditioner = None
    period: int | None = None

    eager: ClassVar[bool] = True

    def validate(self) -> None:
        self.require(self.period is None or self.period >= 1, "period", "at least 1, or None")

    def remember(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        return jnp.ones((), x.dtype), jnp.int32(0)

    def turn(
        self, problem: Problem, memory: tuple[Array, Array], move: Move
    ) -> tuple[tuple[Array, Array], Array, Array]:
        g, z = move.point.gradient, precondition(self.preconditioner, move.point.gradient)
        delta, along, count = g @ z, g @ move.direction, memory[1] + 1
        beta = self._beta(move, z, delta, memory[0], along)
        conjugate = move.taken & jnp.isfinite(beta) & (beta * along < 0.999 * delta)
        conjugate &= count < (6 * problem.n if self.period is None else self.period)
        direction = jnp.where(conjugate, beta * move.direction - z, -z)
        slope = jnp.where(conjugate, beta * along - delta, -delta)
        # Expect the same decrease to first order as in the last step.
        step = jnp.minimum(move.step * move.slope / slope, 10 * move.step)
        step = jnp.where(move.taken, step, opening_step(move, direction, self.preconditioner))
        memory = select(move.arrived, (delta, jnp.where(conjugate, count, 0)), memory)
        return memory, direction, step

    def _beta(self, move: Move, z: Array, delta: Array, previous: Array, along: Array) -> Array:
        yz, yd = move.y @ z, along - move.slope
        if self.beta == "hager_zhang":
            return (yz - 2 * (move.y @ precondition(self.preconditioner, move.y)) / yd * along) / yd
        return {
            "fletcher_reeves": delta / previous,
            "dai_yuan": delta / yd,
            "conjugate_descent": -delta / move.slope,
            "polak_ribiere": yz / previous,
            "hestenes_stiefel": yz / yd,
            "liu_storey": -yz / move.slope,
            "polak_ribiere_plus": jnp.maximum(yz, 0) / previous,
            "gilbert_nocedal": jnp.clip(yz, -delta, delta) / previous,
        }[self.beta]

    def default_max_steps(self, problem: Problem) -> int:
        return 15000
