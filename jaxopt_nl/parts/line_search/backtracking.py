"""Line searches that judge a step by the value of f alone."""

import dataclasses
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.parts.line_search.base import LineSearch, Sample
from jaxopt_nl.parts.line_search.interpolation import quadratic_fraction, within


@dataclasses.dataclass(frozen=True)
class FullStep(LineSearch):
    """No search: take the step that the method proposes, halving it only where f is not finite.

    This gives the local form of a method, which may diverge or climb to a saddle.

    Examples:
        >>> solver = nl.BarzilaiBorwein(line_search=nl.FullStep())
        >>> print(nl.minimize(lambda x: (x - 3) ** 2, 0.0, solver=solver).x.round(6))
        3.0
    """

    needs_descent: ClassVar[bool] = False

    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        return False, False


@dataclasses.dataclass(frozen=True)
class Armijo(LineSearch):
    """Backtrack until φ(α) ≤ φ(0) + σαφ′(0).

    Attributes:
        decrease: σ. Newton's full steps pass near a minimum only if σ < ½.
        shrink: The factor on a step that fails.
        interpolate: Whether to go instead to the minimum of the parabola that fits φ(0), φ′(0)
            and φ(α), kept between `shrink`/5 and `shrink` times α.

    Examples:
        >>> solver = nl.GradientDescent(line_search=nl.Armijo(interpolate=True))
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    decrease: float = 1e-4
    shrink: float = 0.5
    interpolate: bool = False

    def validate(self) -> None:
        self.require((self.decrease > 0) & (self.decrease < 1), "decrease", "between 0 and 1")
        self.require((self.shrink > 0) & (self.shrink < 1), "shrink", "between 0 and 1")

    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        return trial.change > self.decrease * trial.step * slope, False

    def propose(self, near: Sample, far: Sample, bracketed: Array, trials: Array) -> Array:
        if not self.interpolate:
            return self.shrink * far.step
        least = self.shrink / 5
        return far.step * within(quadratic_fraction(near, far), least, self.shrink, least)


@dataclasses.dataclass(frozen=True)
class Nonmonotone(Armijo):
    """Backtrack until φ(α) ≤ C + σαφ′(0), where C ≥ φ(0) comes from earlier values of f.

    Attributes:
        rule: "max" takes for C the largest of the last `memory` values (Grippo, Lampariello and
            Lucidi). "average" takes a mean of all values, in which each step multiplies the
            weights of the earlier ones by 1 - 1/`memory` (Zhang and Hager).
        memory: How many values count. With 1, either rule is `Armijo`.

    Examples:
        >>> solver = nl.BarzilaiBorwein(line_search=nl.Nonmonotone(rule="average"))
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    rule: Literal["max", "average"] = "max"
    memory: int = 10

    def validate(self) -> None:
        super().validate()
        self.require(self.memory >= 1, "memory", "at least 1")

    def remember(self, value: Array) -> Any:
        return jnp.full(self.memory, value) if self.rule == "max" else (value, jnp.ones_like(value))

    def record(self, past: Any, value: Array) -> Any:
        if self.rule == "max":
            return jnp.concatenate([past[1:], value[None]])
        mean, weight = past
        weight = (1 - 1 / self.memory) * weight + 1
        return value + (mean - value) * (1 - 1 / weight), weight

    def allowance(self, past: Any, value: Array) -> Array:
        return jnp.maximum((jnp.max(past) if self.rule == "max" else past[0]) - value, 0)


@dataclasses.dataclass(frozen=True)
class Goldstein(LineSearch):
    """Double and bisect until σ ≤ (φ(α) - φ(0)) / (αφ′(0)) ≤ 1 - σ.

    Attributes:
        decrease: σ, below ½.

    Examples:
        >>> solver = nl.GradientDescent(line_search=nl.Goldstein())
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    decrease: float = 0.25

    def validate(self) -> None:
        self.require((self.decrease > 0) & (self.decrease < 0.5), "decrease", "between 0 and 0.5")

    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        linear = trial.step * slope
        return trial.change > self.decrease * linear, trial.change < (1 - self.decrease) * linear
