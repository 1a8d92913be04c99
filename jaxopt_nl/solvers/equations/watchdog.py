"""Full Newton steps for a root, where damped ones make slow progress.

If the equations differ much in size or cancel, |F| has a narrow curved valley, along which a step
that must lower it is short. Newton's step does not depend on how the equations are combined, and
leaves the valley to land further down. So it is tried from time to time, for as long as it finds
lower points, and the solve then goes on from the lowest: the watchdog technique of Chamberlain,
Powell, Lemaréchal and Pedersen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select

_FIRST = 8  # Progress is judged at this tick and each time the count doubles, so trials stay rare.
_SLOW = 0.1  # Slow progress leaves over this share of |F|². A Newton step leaves at most e⁻².
_PATIENCE, _GAIN = 8, 0.9  # So many full steps may fail to bring |F|² below this share.


class Watchdog(NamedTuple):
    """The point to come back to, its merit, and how many full steps may still be taken."""

    x: Array
    merit: Array
    left: Array

    @classmethod
    def first(cls, x: Array) -> "Watchdog":
        """Before any point has been seen."""
        return cls(x, jnp.full((), jnp.inf, x.dtype), jnp.int32(0))

    @property
    def active(self) -> Array:
        """Whether to take the full step whatever it does to |F|."""
        return self.left > 0

    def after(self, ticks: Array, x: Array, merit: Array, stalled: Array) -> "Watchdog":
        """After so many ticks, with the iterate x."""
        due = ~self.active & (ticks >= _FIRST) & (ticks & (ticks - 1) == 0)
        gains = self.active & (merit < _GAIN * self.merit)
        left = jnp.where(gains | (due & (merit > _SLOW * self.merit)), _PATIENCE, self.left - 1)
        anchor = select(due | gains, (x, merit), (self.x, self.merit))
        return Watchdog(*anchor, jnp.where(stalled, 0, jnp.maximum(left, 0)))
