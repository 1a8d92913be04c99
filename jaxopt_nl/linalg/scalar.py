"""The root of a monotone function of one number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide

_MOST_STEPS = 200


def falling_root(
    function: Callable[[Array], tuple[Array, Array, Array]], low: Array, high: Array, first: Array
) -> Array:
    """The root of a falling function, by Newton's method within a bracket, or the nearer end.

    Args:
        function: t -> the value, its slope, and the error within which the value counts as zero.
        low: The left end.
        high: The right end.
        first: The first guess.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, low, high = carry
        value, slope, error = function(t)
        low, high = jnp.where(value > 0, t, low), jnp.where(value >= 0, high, t)
        newton = t - divide(value, slope)
        inside = (low < newton) & (newton < high)
        done = (jnp.abs(value) <= error) | ((newton == t) & (slope != 0)) | ~(low < high)
        following = jnp.where(inside, newton, jnp.where(done, t, low / 2 + high / 2))
        return jnp.where(done | (following == t), _MOST_STEPS, count + 1), following, low, high

    start: tuple[Array, ...] = jnp.int32(0), jnp.clip(first, low, high), low, high
    return while_loop(lambda carry: carry[0] < _MOST_STEPS, step, start)[1]
