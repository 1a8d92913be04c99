"""Telling a solve that has stagnated from one whose progress is too small for f to show."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select


class Stagnation(NamedTuple):
    """Counts the latest steps that have neither lowered f, taken together, nor the least error.

    Attributes:
        value: f before those steps.
        error: The least error so far, in any one measure.
        steps: Their number.
    """

    value: Array
    error: Array
    steps: Array

    @classmethod
    def first(cls, dtype: Any) -> "Stagnation":
        """Before the first point."""
        unknown = jnp.asarray(jnp.inf, dtype)
        return cls(unknown, unknown, jnp.int32(0))

    def after(self, value: Array, error: Array, margin: Array | float = 0.0) -> "Stagnation":
        """After a step to a point with this f and error. f must fall by over `margin`."""
        gains = (value < self.value - margin) | (error < self.error)
        lowest = jnp.minimum(value, self.value)
        value, steps = select(gains, (lowest, jnp.int32(0)), (self.value, self.steps + 1))
        return Stagnation(value, jnp.minimum(error, self.error), steps)
