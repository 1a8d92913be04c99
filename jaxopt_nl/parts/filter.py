"""The filter: pairs of violation and objective that a new point must not be dominated by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Filter(NamedTuple):
    """Mutually non-dominated pairs (θ, f) in a fixed number of slots.

    A pair forbids every point that is no better in either measure. Callers subtract their
    margins before they `add` a pair.

    Attributes:
        violations: θ of each pair; infinite in a free slot.
        values: f of each pair; infinite in a free slot.
        ceiling: The violation that no point may reach, whatever its objective.
    """

    violations: Array
    values: Array
    ceiling: Array

    @classmethod
    def empty(cls, slots: int, ceiling: Array) -> "Filter":
        """A filter that refuses only violations of `ceiling` or more."""
        free = jnp.full(slots, jnp.inf, ceiling.dtype)
        return cls(free, free, ceiling)

    def accepts(self, violation: Array, value: Array) -> Array:
        """Whether the point is outside the forbidden region. A NaN never is."""
        better = (violation < self.violations) | (value < self.values)
        return jnp.all(better) & (violation < self.ceiling) & jnp.isfinite(value)

    def add(self, violation: Array, value: Array) -> "Filter":
        """The filter with this pair in it, and without those that it dominates.

        With no slot left the pair is merged with its neighbour in θ into their componentwise
        minimum, so the forbidden region never shrinks.
        """
        freed = (violation <= self.violations) & (value <= self.values)
        covered = (self.violations <= violation) & (self.values <= value)
        distance = jnp.where(
            covered, -2.0, jnp.where(freed, -1.0, abs(self.violations - violation))
        )
        slot = jnp.arange(distance.size) == jnp.argmin(distance)

        def updated(entries: Array, new: Array) -> Array:
            return jnp.where(slot, jnp.minimum(entries, new), jnp.where(freed, jnp.inf, entries))

        return Filter(
            updated(self.violations, violation), updated(self.values, value), self.ceiling
        )
