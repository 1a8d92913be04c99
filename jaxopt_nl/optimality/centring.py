"""Letting the unknowns that have no term follow those that do, as if the columns were centred.

A column with a large mean is nearly that of the intercept, so f is a narrow valley. A step e is
therefore taken as Te, in which the free unknowns F also move by -H_FF⁻¹H_FR e_R. That leaves r as
it is, and the Hessian T'HT has the Schur complement of H_FF in place of the valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.state import ChartData
from jaxopt_nl.linalg.dense import diagonal
from jaxopt_nl.linalg.inverse import inverse_factor
from jaxopt_nl.linalg.krylov import Operator

_WEAK = 2.0**-6  # Of the diagonal of H_FF.
_VALLEY = 16  # By how many times the curvature of an unknown must fall for the others to follow it.


class Centring(NamedTuple):
    """T = I - E'K.

    Attributes:
        picks: E, whose rows pick the unknowns that follow.
        follows: K, which is zero in their columns.
    """

    picks: Array
    follows: Array

    @classmethod
    def none(cls, problem: Problem) -> "Centring":
        """The identity."""
        rows = terms_of(problem).followers(problem.n)
        picks = rows[:, None] == jnp.arange(problem.n, dtype=jnp.int32)[None]
        if problem.bounded:
            picks &= (jnp.isinf(problem.lower) & jnp.isinf(problem.upper))[None]
        return cls(picks.astype(problem.dtype), jnp.zeros(picks.shape, problem.dtype))

    @classmethod
    def of(cls, problem: Problem, data: ChartData) -> "Centring":
        """That of a chart."""
        return cls.none(problem)._replace(follows=data.follows)

    def fitted(self, product: Operator) -> tuple["Centring", Array]:
        """For the Hessian with these products; and the curvature that it takes from each unknown.

        Weak directions of H_FF are left out, as f is far from quadratic over the long moves that
        they would ask for. Unless H_FF is about semidefinite, the result is the identity.
        """
        if not len(self.picks):
            return self, jnp.zeros(self.picks.shape[1], self.picks.dtype)
        rows = jax.vmap(product)(self.picks)
        block, rows = rows @ self.picks.T, rows * (1 - jnp.sum(self.picks, axis=0))[None]
        scale = jnp.where(diagonal(block) > 0, lax.rsqrt(diagonal(block)), 0.0)
        shift = _WEAK * jnp.eye(len(block), dtype=block.dtype)
        half = inverse_factor(scale[:, None] * block * scale[None] + shift) * scale[None]
        inverse = half.T @ half
        for _ in range(2):  # Each of Schulz's steps squares what the shift leaves of an offset.
            inverse = 2 * inverse - inverse @ block @ inverse
        follows = inverse @ rows
        follows = jnp.where(jnp.all(jnp.isfinite(follows)), follows, 0.0)
        return self._replace(follows=follows), jnp.nan_to_num(jnp.sum(follows * rows, axis=0))

    def split(self, taken: Array, left: Array) -> tuple["Centring", "Centring"]:
        """Its part for the unknowns that lie in a valley, by these curvatures; and the rest."""
        needed = (taken > _VALLEY * jnp.abs(left))[None]
        part, rest = (jnp.where(chosen, self.follows, 0.0) for chosen in (needed, ~needed))
        return self._replace(follows=part), self._replace(follows=rest)

    def point(self, u: Array, origin: Array | float = 0.0, sign: float = 1.0) -> Array:
        """origin + T(u - origin); with a `sign` of -1, the u that has this image."""
        if not len(self.picks):
            return u
        return u - sign * (self.follows @ (u - origin)) @ self.picks

    def gradient(self, gradient: Array, sign: float = 1.0) -> Array:
        """T'g; with a `sign` of -1, the g that has this T'g."""
        if not len(self.picks):
            return gradient
        return gradient - sign * (self.picks @ gradient) @ self.follows

    def hessian(self, product: Operator) -> Operator:
        """Products with T'HT. Made in this order, they keep what H itself would round away."""
        return lambda step: self.gradient(product(self.point(step)))
