"""Peaks, and dips, in one and two dimensions."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.models.base import Params, Shape
from jaxopt_nl.models.search import Axis

_WIDEST = 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Peak(Shape):
    """θ holds the coordinates of the centre, then the width."""

    _grid: ClassVar[dict[float, int]] = {0.02: 32, 0.05: 16, 0.1: 12, 0.2: 8, 0.35: 4}
    """For some widths, at how many centres along each coordinate to try them."""

    @abc.abstractmethod
    def _profile(self, square: Array) -> Array:
        """The shape at this squared distance in widths."""

    def value(self, x: Array, params: Params) -> Array:
        return params["height"] * self._profile(((x - params["centre"]) / params["width"]) ** 2)

    def limits(self, counts: bool) -> dict[str, Any]:
        return {"width": (0, None)}

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        centre, width = axis.low + axis.span * theta[0], axis.span * theta[1]
        return {"height": amplitudes[0], "centre": centre, "width": width}

    def basis(self, u: Array, theta: Array) -> Array:
        offsets = (jnp.atleast_2d(u) - theta[:-1, None]) / theta[-1]
        return self._profile(jnp.sum(offsets**2, axis=0))[None]

    def candidates(self, axis: Axis, residual: Array) -> Array:
        """Broad peaks on a grid, and those of every width at the highest and the lowest sample."""
        u = jnp.atleast_2d(axis.u)
        widths = jnp.geomspace(self._narrowest(axis), 0.15, 6, dtype=u.dtype)[:, None]
        extremes = u[:, jnp.stack([jnp.argmax(residual), jnp.argmin(residual)])].T
        rows = [jnp.hstack([jnp.tile(centre, (len(widths), 1)), widths]) for centre in extremes]
        for width, count in self._grid.items():
            shares = (np.indices([count] * len(u)).reshape(len(u), -1).T + 0.5) / count
            column = jnp.full((len(shares), 1), jnp.maximum(width, widths[0, 0]))
            rows.append(jnp.hstack([shares.astype(u.dtype) * jnp.max(u, axis=1), column]))
        return jnp.concatenate(rows)

    def moved(self, axis: Axis, theta: Array, step: Array) -> Array:
        width = jnp.clip(theta[-1] * 1.4 ** step[-1], self._narrowest(axis), _WIDEST)
        return jnp.append(jnp.clip(theta[:-1] + 0.5 * theta[-1] * step[:-1], 0, 1), width)

    def _narrowest(self, axis: Axis) -> Array:
        """Somewhat less than the mean spacing of the samples."""
        extents = jnp.max(jnp.atleast_2d(axis.u), axis=1)
        spacing = (jnp.prod(extents) / jnp.sum(axis.used)) ** (1 / len(extents))
        return jnp.clip(0.7 * spacing, 1e-6, 0.15)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gaussian(_Peak):
    """height·exp(-d²/2), with d = (x - centre)/width. So `width` is the standard deviation."""

    def _profile(self, square: Array) -> Array:
        return jnp.exp(-square / 2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lorentzian(_Peak):
    """height/(1 + d²), with d = (x - centre)/width. So `width` is the half width at half height."""

    def _profile(self, square: Array) -> Array:
        return 1 / (1 + square)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PseudoVoigt(_Peak):
    """height·(fraction/(1 + d²) + (1 - fraction)·2^(-d²)), with d = (x - centre)/width.

    `width` is the half width at half height, and the Lorentzian `fraction` is from 0 to 1.
    """

    def _profile(self, square: Array, fraction: Any = 0.5) -> Array:
        return fraction / (1 + square) + (1 - fraction) * jnp.exp(-math.log(2) * square)

    def value(self, x: Array, params: Params) -> Array:
        square = ((x - params["centre"]) / params["width"]) ** 2
        return params["height"] * self._profile(square, params["fraction"])

    def limits(self, counts: bool) -> dict[str, Any]:
        return super().limits(counts) | {"fraction": (0, 1)}

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        return {**super().parameters(axis, theta, amplitudes), "fraction": 0.5}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gaussian2D(Gaussian):
    """height·exp(-|d|²/2), with d = (x - centre)/width, for two coordinates on the first axis of x.

    `centre` has two entries. For an image y, x may be `np.indices(y.shape)`.

    Attributes:
        elliptical: Whether `width` has two entries too, one along each coordinate.
    """

    elliptical: bool = False
    coordinates: ClassVar[int] = 2
    _grid: ClassVar[dict[float, int]] = {0.1: 6, 0.25: 3}

    def value(self, x: Array, params: Params) -> Array:
        centre, width = params["centre"], jnp.broadcast_to(jnp.asarray(params["width"]), (2,))
        square = sum(((x[k] - centre[k]) / width[k]) ** 2 for k in range(2))
        return params["height"] * self._profile(jnp.asarray(square))

    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        width = jnp.broadcast_to(axis.span * theta[2], (2,) * self.elliptical)
        return {"height": amplitudes[0], "centre": axis.low + axis.span * theta[:2], "width": width}
