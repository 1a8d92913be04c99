"""The one number that couples the entries of a proximal point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.scalar import falling_root


def multiplier(
    excess: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, first: Array
) -> Array:
    """The root of a falling function between `low` and `high`, with its implicit derivative.

    On a convex function that is piecewise linear this is Michelot's method, which is exact after
    a few steps and needs no sort.

    Args:
        excess: t -> the value, and the size of its terms, whose rounding counts as zero.
        low: Where the value is not negative.
        high: Where it is not positive.
        first: The first guess.
    """
    eps = float(jnp.finfo(low.dtype).eps)

    def with_slope(t: Array) -> tuple[Array, Array, Array]:
        (value, size), (slope, _) = jax.jvp(excess, (t,), (jnp.ones_like(t),))
        return lax.stop_gradient((value, slope, 2 * eps * size))

    return lax.custom_root(
        lambda t: excess(t)[0],
        falling_root(with_slope, *lax.stop_gradient((low, high, first))),
        lambda _, root: root,
        lambda line, side: side * divide(1.0, line(jnp.ones_like(side))),
    )
