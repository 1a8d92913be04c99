"""Losses: how residuals add up to a cost, and how Gauss-Newton steps weigh them.

A loss is a `Named` one, a `Poisson` likelihood, or a function ρ(z) of z = (r / scale)². Each is a
pytree, so that its data are batched and differentiated with those of the problem.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Array], Array]

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1.0, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# The least share of a residual's first-order weight that the Gauss-Newton model keeps.
_LEAST_CURVATURE = 0.05
_NEGLIGIBLE = 0.1  # So many counts, spread over all bins, are as good as none.


@jax.tree_util.register_static
class Named(str):
    """A key of `LOSSES`, as a pytree without leaves."""


class Poisson(NamedTuple):
    """Half the deviance, Σ μ - y - y log(μ/y). Its "residual" is the expected count μ itself.

    The difference μ - y would round a faint μ away, and with it the logarithm.

    Attributes:
        counts: y.
        floor: The least μ by which the information 1/μ of each bin is reckoned. It is zero unless
            the bin is empty. Such a bin adds no true curvature, and its information would keep a
            background from leaving zero.
    """

    counts: Array
    floor: Array

    @classmethod
    def of(cls, counts: Array) -> "Poisson":
        """The loss of a vector of counts."""
        return cls(
            counts, jnp.where(counts == 0, _NEGLIGIBLE / counts.size, jnp.zeros_like(counts))
        )


def cost(loss: Any, scale: Array, residual: Array) -> Array:
    """½ scale² Σ ρ((r / scale)²), or scale² times half the deviance of r / scale."""
    if isinstance(loss, Poisson):
        return scale**2 * jnp.sum(_half_deviance(residual * (1 / scale), loss))
    if loss == "linear":
        return 0.5 * jnp.sum(residual * residual)
    return 0.5 * scale**2 * jnp.sum(_rho(loss)((residual / scale) ** 2))


def reweigh(loss: Any, scale: Array, residual: Array) -> tuple[Array, Array]:
    """(r̃, w) such that, with J̃ = diag(w) J, the gradient is J̃'r̃ and the curvature about J̃'J̃.

    For counts, J̃'J̃ is the Fisher information.
    """
    if isinstance(loss, Poisson):
        variance = _variance(loss, residual * (1 / scale))
        weight = jnp.sqrt(1 / variance)
        return scale * (variance - loss.counts) * weight, weight

    def slope(z: Array) -> Array:
        return jax.jvp(_rho(loss), (z,), (jnp.ones_like(z),))[1]

    z = (residual / scale) ** 2
    first, second = jax.jvp(slope, (z,), (jnp.ones_like(z),))
    curvature = jnp.maximum(first + 2 * z * second, _LEAST_CURVATURE * first)
    weight = jnp.sqrt(jnp.maximum(curvature, jnp.finfo(z.dtype).tiny))
    return first * residual / weight, weight


def _rho(loss: Any) -> Callable[[Array], Array]:
    return LOSSES[loss] if isinstance(loss, str) else lambda z: loss(z)[0]


def _variance(loss: Poisson, mean: Array) -> Array:
    return jnp.where(mean < loss.floor, loss.floor, mean)


@jax.custom_jvp
def _half_deviance(mean: Array, loss: Poisson) -> Array:
    """μ(1 - q + q log q) for q = y/μ, in which form the error is ε|μ - y|. NaN if μ or y < 0."""
    ratio = loss.counts * (1 / _variance(loss, mean))
    value = mean * (1 - ratio + ratio * jnp.log(ratio + jnp.finfo(ratio.dtype).tiny))
    return jnp.where(mean < 0, jnp.nan, value)


@_half_deviance.defjvp
def _half_deviance_rule(primals: tuple[Array, Poisson], tangents: Any) -> tuple[Array, Array]:
    mean, counts = primals[0], primals[1].counts
    # In an empty bin y/μ is zero, yet has a slope in y. Powers of a faint μ would overflow.
    tiny = jnp.finfo(mean.dtype).tiny
    faint = (counts == 0) & (mean < tiny**0.25)
    inverse = lax.stop_gradient(1 / jnp.maximum(mean, tiny**0.5))
    ratio = counts * jnp.where(faint, inverse, 1 / jnp.where(faint, 1.0, mean))
    # The slope in y of an empty bin is infinite. It counts as zero, lest it spoil all others.
    change = (1 - ratio) * tangents[0] + jnp.log(jnp.where(ratio > 0, ratio, 1.0)) * tangents[
        1
    ].counts
    return _half_deviance(*primals), change
