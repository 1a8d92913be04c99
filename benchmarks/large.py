"""Cheap problems in any number n of unknowns, each with a parameter a to differentiate in."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

import jaxopt_nl as nl


def _wave(n: int) -> Array:
    return 1 + 0.5 * jnp.sin(jnp.arange(n, dtype=float) * (14 * jnp.pi / n))


def _chain(x: Array, target: Array) -> Array:
    """Strictly convex, least at the target, with each unknown tied to its neighbour."""
    error = x - target
    return jnp.sum(_wave(x.size) * jnp.sqrt(1 + error**2)) + jnp.sum(jnp.diff(error) ** 2)


def _cubic(x: Array, a: Array) -> Array:
    return x**3 + x - 2 * a + 0.1 * (x - jnp.roll(x, 1))


def free(n: int, a: Array) -> nl.Solution:
    """No constraints."""
    return nl.minimize(lambda x: _chain(x, a * _wave(n)), jnp.zeros(n))


def bounded(n: int, a: Array) -> nl.Solution:
    """About half of the unknowns end on an upper bound."""
    return nl.minimize(lambda x: _chain(x, a * _wave(n)), jnp.zeros(n), bounds=(0.0, a))


def constrained(n: int, a: Array) -> nl.Solution:
    """An equality on the mean and an active inequality on the mean square."""
    return nl.minimize(
        lambda x: _chain(x, _wave(n)),
        jnp.zeros(n),
        eq=lambda x: jnp.mean(x) - 0.8 * a,
        ineq=lambda x: 0.7 - jnp.mean(x**2),
    )


def root(n: int, a: Array) -> nl.Solution:
    """A cyclic system that is not symmetric."""
    return nl.root(_cubic, jnp.zeros(n), (a,))


def least_squares(n: int, a: Array) -> nl.Solution:
    """2n residuals that do not vanish."""
    return nl.least_squares(lambda x: (_cubic(x, a), 0.3 * (x - _wave(n))), jnp.zeros(n))


ALL: dict[str, Callable[[int, Array], nl.Solution]] = {
    solve.__name__: solve for solve in (free, bounded, constrained, root, least_squares)
}
