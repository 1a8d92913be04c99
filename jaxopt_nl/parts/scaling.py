"""Natural units of a constrained problem, measured at a point.

Dividing f and each row by its size removes any factor that the user multiplied them by, small
or large. Sizes go stale as x moves, so measure them again whenever the merit function may change.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.matrix import (
    Matrix,
    by_column,
    by_row,
    entries,
    largest,
    longest_moves,
    smallest,
    total,
)

_ODD = 9.0  # Bits by which a column must stand out to be given a unit of its own.
_SWEEPS = 8


def lengths(problem: Problem, x: Array, units: Array | float = 1.0) -> Array:
    """A long move for each variable: max(unit, |x|), or the width of its box if that is less."""
    length = jnp.maximum(units, jnp.abs(x))
    if not problem.bounded:
        return length
    width = problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(length, width), length)


def own_units(start: Array, point: Point, curvature: Array, jacobian: Matrix) -> Array:
    """The unit of each variable by itself: 1, unless all estimates of its size are far less.

    The estimates are its start, and the moves that would change f, its slope or a violation by as
    much as they are. Comparing variables, as `find_units` does, misses a unit that all share.
    """
    violations = jnp.abs(jnp.concatenate([point.eq, jnp.minimum(point.ineq, 0.0)]))
    moves = longest_moves(jacobian, violations)
    by_curvature = jnp.maximum(
        jnp.abs(point.gradient) / curvature, jnp.sqrt(abs(point.value) / curvature)
    )
    length = jnp.maximum(jnp.maximum(jnp.abs(start), moves), by_curvature)
    return jnp.where((start != 0) & (length < 2**-_ODD), length, 1.0)


def find_units(problem: Problem, x: Array, derivatives: Matrix, own: Array) -> Array:
    """The unit of each variable: `own`, unless all derivatives in it are far from the others'.

    Any one entry can be small or large by chance, so the row in which a column stands out least
    decides. The most extreme columns are corrected first, since they distort the means of the rows.

    Args:
        problem: The problem.
        x: The point.
        derivatives: Rows that would each be even if all variables had the same unit.
        own: From `own_units`.
    """
    values = entries(derivatives)
    filled = (values != 0) & jnp.isfinite(values)
    count = by_row(derivatives, total(derivatives, filled.astype(x.dtype), 1))
    compared, bits = filled & (count > 1), _exponent(values)
    comparisons = jnp.maximum(total(derivatives, compared.astype(x.dtype), 0), 1.0)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units, left = carry
        length = lengths(problem, x, units)
        sizes = jnp.where(filled, bits + by_column(derivatives, _exponent(length)), 0.0)
        excess = sizes - by_row(derivatives, total(derivatives, sizes, 1)) / jnp.maximum(count, 1.0)
        least = smallest(derivatives, jnp.where(compared, excess, jnp.inf), 0)
        most = largest(derivatives, jnp.where(compared, excess, -jnp.inf), 0, -jnp.inf)
        agreed = jnp.where(least <= most, jnp.clip(0.0, least, most), 0.0)
        mean = total(derivatives, jnp.where(compared, excess, 0.0), 0) / comparisons
        wanted = length * jnp.exp2(-mean)
        agreed = jnp.where(lengths(problem, x, wanted) == length, 0.0, agreed)
        odd = jnp.abs(agreed) > jnp.maximum(_ODD, 0.75 * max_abs(agreed))
        return jnp.where(odd, size_or(wanted, 1.0), units), jnp.where(jnp.any(odd), left - 1, 0)

    first = own, jnp.int32(_SWEEPS)
    return while_loop(lambda carry: carry[1] > 0, sweep, first)[0]


def _exponent(array: Array) -> Array:
    """log₂|array| to within one, plus a constant."""
    bits = jnp.abs(array).view(f"int{8 * array.dtype.itemsize}")
    return (bits >> jnp.finfo(array.dtype).nmant).astype(jnp.int32).astype(array.dtype)


def variation(derivative: Matrix, length: Array) -> Array:
    """The most that a move of `length` in one variable changes a function, to first order.

    Args:
        derivative: A gradient, or a Jacobian for one result a row.
        length: From `lengths`.
    """
    if len(derivative.shape) == 1:
        return jnp.max(jnp.abs(entries(derivative)) * length, initial=0.0)
    return largest(derivative, jnp.abs(entries(derivative)) * by_column(derivative, length), 1)


def size_or(size: Array, fallback: Array | float) -> Array:
    """`size` where it can be squared and divided by, else `fallback`."""
    limit = jnp.finfo(size.dtype).max ** 0.5
    return jnp.where(size > 1 / limit, jnp.minimum(size, limit), fallback)


def row_sizes(
    values: Array, jacobian: Matrix, length: Array, fallback: Array | float = 1.0
) -> Array:
    """The size of each constraint: its variation or its value, whichever is larger."""
    return size_or(jnp.maximum(variation(jacobian, length), jnp.abs(values)), fallback)
