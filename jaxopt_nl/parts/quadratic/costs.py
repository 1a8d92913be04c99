"""Costs so large that they hide all the others, such as those that forbid a route.

A variable that its cost presses on a bound stays there under any cost that is large enough. So such
costs can be cut down once the iteration has shown which they are, and the rest then come into view.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.dense import max_abs, power_of_two
from jaxopt_nl.parts.quadratic.mehrotra import Iterate
from jaxopt_nl.parts.quadratic.scaling import ScaledQP


class Costs(NamedTuple):
    """The q in use, and the factor by which the objective has been magnified."""

    q: Array
    factor: Array

    @classmethod
    def of(cls, qp: ScaledQP) -> "Costs":
        """Those of the QP itself."""
        return cls(qp.q, jnp.ones_like(qp.cost_unit))

    def apply(self, qp: ScaledQP) -> ScaledQP:
        """The QP with these costs."""
        P = mx.like(qp.P, self.factor * mx.entries(qp.P))
        return qp._replace(P=P, q=self.q, cost_unit=qp.cost_unit / self.factor)

    def cut(self, qp: ScaledQP, at: Iterate) -> tuple["Costs", Array]:
        """Costs of at most ε^-¼ times those of the free variables, and whether they differ."""
        _, lower, upper = qp.split(qp.signed & (at.z > at.s))
        pressed = jnp.where(self.q > 0, lower, upper)
        paid = max_abs(jnp.where(pressed, 0.0, self.q)) + max_abs(qp.P @ at.x)
        most = power_of_two(float(jnp.finfo(paid.dtype).eps) ** -0.25 * paid)
        cut = Costs(jnp.clip(self.q / most, -1.0, 1.0), self.factor / most)
        return cut, (paid > 0) & (max_abs(self.q) > 4 * most)
