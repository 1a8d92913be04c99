"""Baselines, decays, steps and oscillations."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.models.base import Params, Shape
from jaxopt_nl.models.search import Axis

_STEEPEST_GROWTH = 20.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class _FromOrigin(Shape):
    """A shape of t = x - origin, whose parameters would be useless at an x = 0 that is far away."""

    origin: float | None = None

    @property
    def held(self) -> tuple[str, ...]:
        return ("origin",) if self.origin is None else ()

    def _elapsed(self, x: Array, params: Params) -> Array:
        return x - (params["origin"] if self.origin is None else self.origin)

    def _anchored(self, at: Array) -> tuple[dict[str, Array], Any]:
        """The parameter "origin", if there is one, and how far `at` lies beyond the origin."""
        return ({"origin": at}, 0.0) if self.origin is None else ({}, at - self.origin)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constant(Shape):
    """A `level`: the offset or the background of other shapes."""

    coordinates: ClassVar[None] = None

    def value(self, x: Array, params: Params) -> Array:
        return params["level"]

    def limits(self, counts: bool) -> dict[str, Any]:
        return {"level": (0, None)} if counts else {}

    def lifted(self, params: Params, by: Array) -> Params:
        return {"level": params["level"] + by}

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        return {"level": amplitudes[0]}

    def basis(self, u: Array, theta: Array) -> Array:
        return jnp.ones((1, u.shape[-1]), u.dtype)

    def candidates(self, axis: Axis, residual: Array) -> Array:
        return jnp.zeros((1, 0), residual.dtype)


@dataclasses.dataclass(frozen=True)
class Polynomial(_FromOrigin):
    """Σ coefficients[k]·(x - origin)ᵏ.

    Attributes:
        degree: The highest power.
        origin: None makes it a fixed parameter, which the guess puts in the middle of the data.
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.degree, numbers.Integral) or self.degree < 0:
            raise ValueError(f"degree must be a whole number from 0 on, not {self.degree!r}.")

    def value(self, x: Array, params: Params) -> Array:
        return jnp.polyval(jnp.asarray(params["coefficients"])[::-1], self._elapsed(x, params))

    def lifted(self, params: Params, by: Array) -> Params:
        return {**params, "coefficients": params["coefficients"].at[0].add(by)}

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        origin, shift = self._anchored(axis.low + axis.span / 2)
        coefficients = jnp.zeros_like(amplitudes)
        for amplitude in amplitudes[::-1]:  # Horner's rule in 2u - 1 = (t - shift)·2/span.
            coefficients = (jnp.roll(coefficients, 1) - shift * coefficients) * (2 / axis.span)
            coefficients = coefficients.at[0].add(amplitude)
        return {"coefficients": coefficients, **origin}

    def basis(self, u: Array, theta: Array) -> Array:
        return jnp.stack([(2 * u - 1) ** k for k in range(self.degree + 1)])

    def candidates(self, axis: Axis, residual: Array) -> Array:
        return jnp.zeros((1, 0), residual.dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exponential(_FromOrigin):
    """height·exp(-rate·(x - origin)). A negative `rate` is growth.

    Attributes:
        origin: None makes it a fixed parameter, which the guess puts at the least x.
    """

    def value(self, x: Array, params: Params) -> Array:
        return params["height"] * jnp.exp(-params["rate"] * self._elapsed(x, params))

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        (origin, shift), rate = self._anchored(axis.low), theta[0] / axis.span
        return {"height": amplitudes[0] * jnp.exp(rate * shift), "rate": rate, **origin}

    def basis(self, u: Array, theta: Array) -> Array:
        return jnp.exp(-theta[0] * u)[None]

    def candidates(self, axis: Axis, residual: Array) -> Array:
        decays = jnp.geomspace(0.2, self._fastest(axis), 14, dtype=residual.dtype)
        growths = jnp.geomspace(0.2, _STEEPEST_GROWTH, 8, dtype=residual.dtype)
        return jnp.concatenate([decays, -growths])[:, None]

    def moved(self, axis: Axis, theta: Array, step: Array) -> Array:
        return jnp.clip(theta * 1.3**step, -_STEEPEST_GROWTH, self._fastest(axis))

    def _fastest(self, axis: Axis) -> Array:
        """The rate at which the second sample has lost most of the first."""
        return 1 / jnp.min(axis.u, where=axis.u > 0, initial=1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Logistic(Shape):
    """height/(1 + exp(-rate·(x - centre))). Beside a baseline, the guess makes `rate` positive."""

    def value(self, x: Array, params: Params) -> Array:
        return params["height"] * jax.nn.sigmoid(params["rate"] * (x - params["centre"]))

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        centre, rate = axis.low + axis.span * theta[0], theta[1] / axis.span
        return {"height": amplitudes[0], "centre": centre, "rate": rate}

    def basis(self, u: Array, theta: Array) -> Array:
        return jax.nn.sigmoid(theta[1] * (u - theta[0]))[None]

    def candidates(self, axis: Axis, residual: Array) -> Array:
        grid = {4: 4, 12: 8, 36: 16}
        rising = [((k + 0.5) / count, rate) for rate, count in grid.items() for k in range(count)]
        return jnp.asarray([*rising, *((centre, -rate) for centre, rate in rising)], residual.dtype)

    def moved(self, axis: Axis, theta: Array, step: Array) -> Array:
        centre = jnp.clip(theta[0] + 0.7 * step[0] / jnp.abs(theta[1]), 0, 1)
        steepest = 2 * jnp.sum(axis.used, dtype=theta.dtype)
        return jnp.stack([centre, jnp.clip(theta[1] * 1.5 ** step[1], -steepest, steepest)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hill(Logistic):
    """height/(1 + (midpoint/x)^exponent), for doses x ≥ 0. It is the logistic curve in log x."""

    def value(self, x: Array, params: Params) -> Array:
        exponent, dosed = params["exponent"], x != 0
        logarithm = jnp.log(jnp.where(dosed, x, params["midpoint"]) / params["midpoint"])
        return params["height"] * jnp.where(
            dosed, jax.nn.sigmoid(exponent * logarithm), exponent < 0
        )

    def limits(self, counts: bool) -> dict[str, Any]:
        return {"midpoint": (0, None)}

    def axis(self, x: Array, used: Array) -> Axis:
        return Axis.of(jnp.log(x), used)

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        height, centre, rate = super().parameters(axis, theta, amplitudes).values()
        return {"height": height, "midpoint": jnp.exp(centre), "exponent": rate}


@dataclasses.dataclass(frozen=True, kw_only=True)
class DampedSine(_FromOrigin):
    """height·exp(-rate·t)·sin(2π·frequency·t + phase), with t = x - origin.

    The guess looks for frequencies of up to half a cycle for each sample.

    Attributes:
        origin: None makes it a fixed parameter, which the guess puts at the least x.
    """

    def value(self, x: Array, params: Params) -> Array:
        t = self._elapsed(x, params)
        wave = jnp.sin(2 * math.pi * params["frequency"] * t + params["phase"])
        return params["height"] * jnp.exp(-params["rate"] * t) * wave

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        (origin, shift), (frequency, rate) = self._anchored(axis.low), theta / axis.span
        phase = jnp.arctan2(amplitudes[1], amplitudes[0]) - 2 * math.pi * frequency * shift
        phase = jnp.remainder(phase + math.pi, 2 * math.pi) - math.pi
        height = jnp.hypot(*amplitudes) * jnp.exp(rate * shift)
        return {"height": height, "frequency": frequency, "rate": rate, "phase": phase, **origin}

    def basis(self, u: Array, theta: Array) -> Array:
        angle = 2 * math.pi * theta[0] * u
        return jnp.exp(-theta[1] * u) * jnp.stack([jnp.sin(angle), jnp.cos(angle)])

    def candidates(self, axis: Axis, residual: Array) -> Array:
        """For some rates, the peak of the spectrum of the samples, binned; and some slow waves."""
        bins = 2 * residual.size
        places = jnp.round(axis.u * bins).astype(jnp.int32)
        cycles = jnp.arange(2 * bins + 1, dtype=residual.dtype) / 4
        allowed = (cycles >= 0.5) & (2 * cycles < jnp.sum(axis.used) - 1)

        def strongest(rate: Array) -> Array:
            tapered = residual * jnp.exp(-rate * axis.u)
            spectrum = jnp.fft.rfft(jnp.zeros(4 * bins, residual.dtype).at[places].add(tapered))
            return jnp.stack([cycles[jnp.argmax(jnp.where(allowed, jnp.abs(spectrum), 0.0))], rate])

        peaks = lax.map(strongest, jnp.asarray([0, 1.5, 4, 10, 25], residual.dtype))
        slow = [(count, rate) for count in np.arange(0.5, 3.5, 0.5) for rate in (0.5, 4)]
        return jnp.concatenate([peaks, jnp.asarray(slow, residual.dtype)])

    def moved(self, axis: Axis, theta: Array, step: Array) -> Array:
        rate = jnp.abs(theta[1])
        cycles, rate = theta + step * jnp.stack([0.15 + 0.04 * rate, 0.5 + 0.3 * rate])
        return jnp.stack([jnp.maximum(cycles, 0.2), rate])
