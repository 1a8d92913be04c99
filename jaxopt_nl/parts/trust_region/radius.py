"""The rule that accepts a trust-region step and sets the next radius."""

import jax.numpy as jnp
from jax import Array

ACCEPTABLE, GOOD = 0.1, 0.75
SHRINK, GROW = 0.25, 2.0


def judge_step(ratio: Array, radius: Array, norm: Array, boundary: Array) -> tuple[Array, Array]:
    """Whether to accept a step of length `norm`, and the next radius.

    Args:
        ratio: The actual decrease over the predicted one. NaN rejects.
        radius: The radius that the step was computed for.
        norm: Its length.
        boundary: Whether the radius limited it. Only then can the radius grow.
    """
    accepted = ratio >= ACCEPTABLE
    kept = jnp.where((ratio >= GOOD) & boundary, GROW * radius, radius)
    return accepted, jnp.where(accepted, kept, SHRINK * jnp.fmin(norm, radius))
