"""Minimizers of low-order fits to two samples, as fractions of the way from one to the other."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.parts.line_search.base import Sample


def quadratic_fraction(near: Sample, far: Sample) -> Array:
    """For the parabola through both values with the slope at `near`."""
    fall = -near.slope * (far.step - near.step)
    return 0.5 * fall / (far.change - near.change + fall)


def cubic_fraction(near: Sample, far: Sample) -> Array:
    """For the cubic through both values and slopes; not positive if it has no minimum ahead."""
    # In units of the slope at `near`, p(t) = -t + bt² + ct³, so that no scale can overflow.
    secant = (far.change - near.change) / (-near.slope * (far.step - near.step))
    end = far.slope / -near.slope
    b, c = 3 * secant + 2 - end, end - 1 - 2 * secant
    return 1 / (b + jnp.sqrt(b * b + 3 * c))


def within(
    fraction: Array, least: Array | float, most: Array | float, otherwise: Array | float
) -> Array:
    """A fraction clipped to a range, or `otherwise` if it is negative or NaN."""
    return jnp.where(fraction >= 0, jnp.clip(fraction, least, most), otherwise)
