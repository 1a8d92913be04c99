"""Primal-dual points that keep strictly inside the bounds.

Each lower bound, upper bound and inequality has a gap > 0 and a multiplier z > 0, stored in that
order. The gap of an inequality is its slack. A side that is infinite or belongs to a fixed
variable keeps gap 1 and multiplier 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Problem

_TINY = 1e-5  # A start and a bound that are both this small suggest a small unit.


class Iterate(NamedTuple):
    """A primal-dual point, or a step between two."""

    x: Array
    gap: Array
    y: Array
    z: Array


class Sides:
    """Which sides of a problem exist, and how vectors over them relate to x and to the rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.bounds = 2 * problem.n if problem.bounded else 0
        self.free = problem.lower < problem.upper if problem.bounded else jnp.ones(problem.n, bool)
        lower, upper = [self.free & jnp.isfinite(side) for side in (problem.lower, problem.upper)]
        self.present = self.join(lower, upper, jnp.ones(problem.m_ineq, bool))

    def join(self, lower: Array, upper: Array, ineq: Array) -> Array:
        """One vector over all sides."""
        return jnp.concatenate([lower, upper, ineq]) if self.bounds else ineq

    def extents(self, lengths: Array, sizes: Array) -> Array:
        """A large gap for each side, given the lengths of the variables and sizes of the rows."""
        return self.join(lengths, lengths, sizes[self.problem.m_eq :])

    def of_ineq(self, vector: Array) -> Array:
        """The entries that belong to inequalities."""
        return vector[self.bounds :]

    def onto_x(self, vector: Array, upper_sign: int = -1) -> Array:
        """For each variable, its lower bound's entry plus `upper_sign` times its upper's."""
        n = self.problem.n
        if not self.bounds:
            return jnp.zeros(n, vector.dtype)
        lower, upper = vector[:n], vector[n : 2 * n]
        return lower + upper if upper_sign > 0 else lower - upper

    def gaps(self, x: Array, slack: Array) -> Array:
        """The distances of x from its bounds, and the slacks."""
        gap = self.join(x - self.problem.lower, self.problem.upper - x, slack)
        return jnp.where(self.present, gap, 1.0)

    def duals(self, at: Iterate) -> Duals:
        """The multipliers of the constraints."""
        return Duals(at.y, self.of_ineq(at.z))

    def push(self, x: Array, lower: Array, upper: Array) -> Array:
        """x, moved if need be to lie `lower` and `upper` away from its bounds."""
        if not self.bounds:
            return x
        pushed = jnp.clip(x, self.problem.lower + lower, self.problem.upper - upper)
        return jnp.where(self.free, pushed, x)

    def enter(self, x: Array, share: float, lengths: Array) -> Array:
        """A start, moved inside by a share of each length, or of its own size if that is tiny."""

        def depth(bound: Array) -> Array:
            size = jnp.maximum(abs(x), abs(bound))
            return share * jnp.where((size > 0) & (size < _TINY * lengths), size, lengths)

        return self.push(x, depth(self.problem.lower), depth(self.problem.upper))

    def advance(self, at: Iterate, step: Iterate, length: Array) -> Iterate:
        """at + length·step; the step in z is taken whole.

        Gaps are stepped too, since x - bound rounds to 0 long before the method is done with it,
        and are then held within rounding of that difference.
        """
        x = self.problem.project(at.x + length * step.x)
        gap = at.gap + length * step.gap
        slack = self.of_ineq(gap)
        exact = self.gaps(x, slack)
        rounding = jnp.finfo(x.dtype).eps * jnp.abs(self.join(x, x, slack))
        gap = jnp.where(
            exact > rounding, exact, jnp.minimum(gap, rounding + jnp.finfo(x.dtype).tiny ** 0.5)
        )
        return Iterate(x, gap, at.y + length * step.y, at.z + step.z)


def to_boundary(values: Array, change: Array, fraction: Array) -> Array:
    """The longest step, up to 1, that uses up at most `fraction` of any positive value."""
    rate = jnp.max(jnp.where(change < 0, -change / values, 0.0), initial=0.0)
    return fraction / jnp.maximum(rate, fraction)
