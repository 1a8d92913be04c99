"""Natural units of a constrained problem, measured at a point.

Dividing f and each row by its size removes any factor that the user multiplied them by, small
or large. Sizes go stale as x moves, so measure them again whenever the merit function may change.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem


def lengths(problem: Problem, x: Array) -> Array:
    """A long move for each variable: max(1, |x|), or the width of its box if that is less."""
    length = jnp.maximum(1.0, jnp.abs(x))
    if not problem.bounded:
        return length
    width = problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(length, width), length)


def variation(derivative: Array, length: Array) -> Array:
    """The most that a move of `length` in one variable changes a function, to first order.

    Args:
        derivative: A gradient, or a Jacobian for one result a row.
        length: From `lengths`.
    """
    reach = jnp.abs(derivative) * jnp.broadcast_to(length, derivative.shape)
    return jnp.max(reach, axis=-1, initial=0.0)


def size_or(size: Array, fallback: Array | float) -> Array:
    """`size` where it can be squared and divided by, else `fallback`."""
    limit = jnp.finfo(size.dtype).max ** 0.5
    return jnp.where(size > 1 / limit, jnp.minimum(size, limit), fallback)


def row_sizes(
    values: Array, jacobian: Array, length: Array, fallback: Array | float = 1.0
) -> Array:
    """The size of each constraint: its variation or its value, whichever is larger."""
    return size_or(jnp.maximum(variation(jacobian, length), jnp.abs(values)), fallback)
