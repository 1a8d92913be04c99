"""Sets of vectors. An array counts as the vector of its entries."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.regularizer import Box, clip
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.prox.base import Projection, length, modulus, times
from jaxopt_nl.prox.multiplier import multiplier


@dataclasses.dataclass(frozen=True)
class simplex(Projection):
    """x >= 0 with Σx = total. Upper bounds make it the capped simplex.

    Attributes:
        total: The sum.

    Examples:
        >>> print(nl.prox.simplex().project([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """

    total: Any = 1.0

    _numbers = ("total",)
    _weighted = _is_polyhedral = True

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        box = box and (jnp.where(box[0] < 0, 0.0, box[0]), box[1])
        return _with_sum(z, steps, self._read("total", z), box)


@dataclasses.dataclass(frozen=True)
class l1_ball(Projection):
    """Σ|x| <= radius.

    Attributes:
        radius: The limit.

    Examples:
        >>> print(nl.prox.l1_ball(2.0).project([3.0, -2.0, 0.5]))
        [ 1.5 -0.5  0. ]
    """

    radius: Any = 1.0

    _numbers = ("radius",)
    _weighted = _is_polyhedral = _takes_complex = True

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        radius, boxed = self._read("radius", z), clip(z, box)
        inside = jnp.sum(modulus(boxed)) <= radius
        way = jnp.where(boxed == 0, jnp.where(z == 0, 1, z), boxed)
        way = times(way, 1 / modulus(way)) if jnp.iscomplexobj(z) else jnp.sign(way)
        if box is not None:
            box = jnp.abs(clip(jnp.zeros_like(z), box)), jnp.where(way > 0, box[1], -box[0])
        sizes = jnp.real(z * jnp.conj(way))
        sizes = _with_sum(sizes, steps, radius, box)
        return jnp.where(inside, boxed, times(way, jnp.where(inside, 0.0, sizes)))


@dataclasses.dataclass(frozen=True)
class l2_ball(Projection):
    """|x|₂ <= radius.

    Attributes:
        radius: The limit.

    Examples:
        >>> print(nl.prox.l2_ball(1.0).project([3.0, 4.0]))
        [0.6 0.8]
    """

    radius: Any = 1.0

    _numbers = ("radius",)
    _weighted = _takes_complex = True

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        radius, nearest = self._read("radius", z), clip(jnp.zeros_like(z), box)

        def point(t: Array) -> Array:
            return clip(times(z, 1 / (1 + steps * t)), box)

        def excess(t: Array) -> tuple[Array, Array]:  # Linear, if the steps are equal.
            return 1 - divide(radius, length(point(t))), jnp.ones_like(t)

        inside, zero = length(clip(z, box)) <= radius, jnp.zeros_like(radius)
        # Each entry is at most its `nearest` plus z / (steps·t).
        high = divide(length(times(z, 1 / steps)), radius - length(nearest))
        t = multiplier(excess, zero, jnp.where(inside, zero, jnp.maximum(high, 0.0)), zero)
        x = jnp.where(inside, clip(z, box), jnp.where(high > 0, point(t), nearest))
        return jnp.where(length(nearest) <= radius, x, jnp.nan)


@dataclasses.dataclass(frozen=True)
class second_order_cone(Projection):
    """The vectors with |x[1:]|₂ <= x[0].

    Examples:
        >>> print(nl.prox.second_order_cone().project([0.0, 2.0, 0.0]))
        [1. 1. 0.]
    """

    _axes = 1

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        width = length(z[1:])
        height = (z[0] + width) / 2
        # To rounding, the surface counts as inside, where a test for descent can see more.
        inside = width <= z[0] * (1 + 2 * float(jnp.finfo(z.dtype).eps))
        rim = jnp.concatenate([height[None], z[1:] * divide(height, width)])
        return jnp.where(inside, z, jnp.where(height < 0, 0.0, rim))


@dataclasses.dataclass(frozen=True)
class sphere(Projection):
    """|x|₂ = radius: directions, and unit quaternions. Zero projects onto the first axis.

    Attributes:
        radius: The length.

    Examples:
        >>> print(nl.prox.sphere().project([0.3, 0.4]))
        [0.6 0.8]
    """

    radius: Any = 1.0

    convex = False
    _numbers = ("radius",)
    _takes_complex = True

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        axis = (jnp.arange(z.size) == 0).astype(z.dtype).reshape(z.shape)
        z = jnp.where(jnp.all(z == 0), axis, z)
        return times(z, self._read("radius", z) / length(z))


def _with_sum(z: Array, steps: Array, total: Array, box: Box) -> Array:
    """z - t·steps, cut off at zero or at a box above zero, for the t that gives it this sum.

    It is NaN if there is no such t.
    """
    least = jnp.zeros_like(z) if box is None else box[0]
    most = total if box is None else jnp.minimum(box[1], total)
    first = jnp.maximum((jnp.sum(z) - total) / jnp.sum(steps), jnp.max((z - total) / steps))
    if box is None:  # Then t is just above that guess, and what is left of z keeps its digits.
        z, first = z - steps * lax.stop_gradient(first), jnp.zeros_like(first)

    def point(t: Array) -> Array:
        moved = z - steps * t
        return jnp.where(moved < 0, 0.0, moved) if box is None else clip(moved, box)

    def excess(t: Array) -> tuple[Array, Array]:
        x = point(t)
        return jnp.sum(x) - total, total + jnp.sum(jnp.where(x == z - steps * t, jnp.abs(z), 0.0))

    low, high = jnp.min((z - most) / steps), jnp.max((z - least) / steps)
    x = point(multiplier(excess, low, high, first))
    found = jnp.abs(jnp.sum(x) - total) <= jnp.finfo(z.dtype).eps ** 0.5 * total
    return jnp.where(found & jnp.all(x >= 0), x, jnp.nan)
