"""Line searches that also ask the slope to flatten, so that s'y > 0."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.parts.line_search.base import LineSearch, Sample
from jaxopt_nl.parts.line_search.interpolation import cubic_fraction, within


@dataclasses.dataclass(frozen=True)
class Wolfe(LineSearch):
    """The Wolfe-Powell conditions: φ(α) ≤ φ(0) + σαφ′(0) and φ′(α) ≥ τφ′(0).

    Steps come from the cubic that fits the last two samples. Its safeguards widen with each
    trial, so a first step that is wrong by many orders of magnitude costs only a few.

    Attributes:
        decrease: σ.
        curvature: τ, between σ and 1. Smaller is more exact.

    Examples:
        >>> solver = nl.LBFGS(line_search=nl.Wolfe(curvature=0.5))
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    decrease: float = 1e-4
    curvature: float = 0.9

    def validate(self) -> None:
        self.require((self.decrease > 0) & (self.decrease < 1), "decrease", "between 0 and 1")
        ordered = (self.curvature > self.decrease) & (self.curvature < 1)
        self.require(ordered, "curvature", "between decrease and 1")

    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        long = trial.change > self.decrease * trial.step * slope
        return long, trial.slope < self.curvature * slope

    def propose(self, near: Sample, far: Sample, bracketed: Array, trials: Array) -> Array:
        reach = 10 * (1 + trials * trials * trials)
        least = jnp.where(bracketed, jnp.where(near.step > 0, 0.1, 1 / reach), 1.1 + trials)
        overshot = (near.step == 0) & (far.change > 0)
        most = jnp.where(bracketed, 0.9 / jnp.where(overshot, 1 + trials * trials, 1.0), reach)
        fraction = within(cubic_fraction(near, far), least, most, jnp.where(bracketed, least, most))
        return near.step + fraction * (far.step - near.step)


@dataclasses.dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """The strong Wolfe conditions: φ(α) ≤ φ(0) + σαφ′(0) and |φ′(α)| ≤ τ|φ′(0)|.

    Attributes:
        decrease: σ.
        curvature: τ, between σ and 1. The search becomes exact as τ falls to 0.

    Examples:
        >>> solver = nl.BFGS(line_search=nl.StrongWolfe(curvature=0.1))
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        long, short = super().judge(slope, trial)
        return long | (trial.slope > -self.curvature * slope), short
