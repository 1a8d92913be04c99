"""Telling a solve that has come to rest from one whose progress f no longer shows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select


class Pace(NamedTuple):
    """Counts the steps that have neither lowered f in all nor found a smaller first-order error.

    Attributes:
        value: f before those steps.
        error: The least error so far, in any one measure.
        steps: Their number.
    """

    value: Array
    error: Array
    steps: Array

    @classmethod
    def first(cls, dtype: Any) -> "Pace":
        """Before the first point."""
        unknown = jnp.asarray(jnp.inf, dtype)
        return cls(unknown, unknown, jnp.int32(0))

    def after(self, value: Array, error: Array, margin: Array | float = 0.0) -> "Pace":
        """After a step to a point with this f and error. A fall of at most `margin` is none."""
        gains = (value < self.value - margin) | (error < self.error)
        lowest = jnp.minimum(value, self.value)
        value, steps = select(gains, (lowest, jnp.int32(0)), (self.value, self.steps + 1))
        return Pace(value, jnp.minimum(error, self.error), steps)
