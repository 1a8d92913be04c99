"""Robust losses ρ(z) of the squared residual z = (r / scale)²."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1.0, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# The least share of a residual's first-order weight that the Gauss-Newton model keeps.
_LEAST_CURVATURE = 0.05


def cost(loss: str, scale: Array, residual: Array) -> Array:
    """½ scale² Σ ρ((r / scale)²)."""
    if loss == "linear":
        return 0.5 * jnp.sum(residual * residual)
    return 0.5 * scale**2 * jnp.sum(LOSSES[loss]((residual / scale) ** 2))


def reweigh(loss: str, scale: Array, residual: Array) -> tuple[Array, Array]:
    """(r̃, w) such that, with J̃ = diag(w) J, the gradient is J̃'r̃ and the curvature about J̃'J̃."""

    def slope(z: Array) -> Array:
        return jax.jvp(LOSSES[loss], (z,), (jnp.ones_like(z),))[1]

    z = (residual / scale) ** 2
    first, second = jax.jvp(slope, (z,), (jnp.ones_like(z),))
    curvature = jnp.maximum(first + 2 * z * second, _LEAST_CURVATURE * first)
    weight = jnp.sqrt(jnp.maximum(curvature, jnp.finfo(z.dtype).tiny))
    return first * residual / weight, weight
