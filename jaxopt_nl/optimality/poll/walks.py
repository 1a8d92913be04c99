"""Walks from the centre of a poll in doubling lengths, and what those along the axes show.

A walk goes on until f has clearly risen, so it crosses the flat steps of a staircase.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import value_or_inf
from jaxopt_nl.engine.loop import growth_limit
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.optimality.model import ROUNDINGS
from jaxopt_nl.optimality.poll.centre import Centre, Lowest, is_lower, is_open


class Walk(NamedTuple):
    """How a walk ended, in multiples of its first step.

    Attributes:
        length: The last length, at which f had risen by `rise`.
        onset: The first length at which it had risen by more than noise, or infinity.
    """

    going: Array
    length: Array
    rise: Array
    onset: Array
    lowest: Lowest


class Axes(NamedTuple):
    """The walks along the axes in units of x, forwards in one row and backwards in a second."""

    length: Array
    rise: Array
    onset: Array

    @property
    def unfelt(self) -> Array:
        """The unknowns along which f never rose."""
        return jnp.all(self.onset == jnp.inf, 0)


def walk(centre: Centre, step: Array, longest: Array, lowest: Lowest, weights: Any = None) -> Walk:
    """Double a step until f has clearly risen, or has fallen and turns up again.

    The walk ends at the bounds, unless `weights` give a penalty for each unit beyond them.
    """
    problem = centre.problem

    def stride(last: Walk) -> Walk:
        length = 2 * last.length
        free = centre.x + length * step
        x = problem.project(free)
        value = value_or_inf(problem, x)
        falls = value < last.lowest.value
        lowest = Lowest(*select(falls, (x, value), last.lowest[:2]), last.lowest.evals + 1)
        rise = value - centre.value + (0.0 if weights is None else weights @ jnp.abs(free - x))
        going = jnp.where(is_lower(centre, lowest), falls, rise <= centre.clear_rise)
        going &= (length < longest) & (lowest.evals < centre.budget)
        if weights is None:
            going &= jnp.any((x == free) & (step != 0))
        onset = jnp.where(rise > centre.noise, jnp.minimum(last.onset, length), last.onset)
        return Walk(going, length, rise, onset, lowest)

    zero, going = jnp.zeros_like(centre.value), is_open(centre, lowest) & jnp.any(step != 0)
    first = Walk(going, zero + 0.5, zero, zero + jnp.inf, lowest)
    return while_loop(lambda last: last.going, stride, first)


def along_axes(centre: Centre, travel: Array, lowest: Lowest) -> tuple[Axes, Lowest]:
    """Walk both ways along each axis, and last along the `travel` from the start to the centre."""
    problem, n, dtype = centre.problem, centre.problem.n, centre.x.dtype
    onward = divide(travel, max_abs(divide(travel, centre.resolution)))

    def along(carry: tuple[Array, Array, Lowest]) -> tuple[Array, Array, Lowest]:
        k, table, lowest = carry
        step = 4 * jnp.where(k < 2 * n, _axis(k, n, dtype) * centre.resolution, onward)
        longest = jnp.where(k < 2 * n, growth_limit(problem), 1.0).astype(dtype)
        end = walk(centre, step, divide(longest, max_abs(step / centre.reach)), lowest)
        onset = jnp.where(end.onset < jnp.inf, end.onset * max_abs(step), jnp.inf)
        row = jnp.stack([end.length * max_abs(step), end.rise, onset])
        return k + 1, table.at[k].set(row), end.lowest

    first = jnp.int32(0), jnp.zeros((2 * n + 1, 3), dtype), lowest
    _, table, lowest = while_loop(lambda c: (c[0] <= 2 * n) & is_open(centre, c[2]), along, first)
    return Axes(*table[:-1].T.reshape(3, 2, n)), lowest


def find_tails(centre: Centre, axes: Axes, lowest: Lowest) -> tuple[Array, Array]:
    """The unknowns that f feels only far off, through a fading tail; and the evaluations so far.

    Bisection finds where f begins to rise. A tail emerges from the noise little by little, while a
    stair or a hinge begins at a corner.
    """
    problem, n, reach = centre.problem, centre.problem.n, centre.reach[None]
    halvings = round(-0.4 * math.log2(problem.eps))
    endless = (axes.onset == jnp.inf) & (axes.length > reach)
    suspects = ((axes.onset < jnp.inf) & ((axes.onset > reach / 8) | endless[::-1])).ravel()

    def bisect_next(carry: tuple[Array, Array, Lowest]) -> tuple[Array, Array, Lowest]:
        left, tails, lowest = carry
        k = jnp.argmax(left).astype(jnp.int32)

        def halve(span: tuple[Array, Array], last: Array) -> tuple[tuple[Array, Array], Array]:
            low, high = span
            length = jnp.where(last, 2 * high - low, (low + high) / 2)
            x = problem.project(centre.x + length * _axis(k, n, centre.x.dtype))
            rise = value_or_inf(problem, x) - centre.value
            return select(rise > centre.noise, (low, length), (length, high)), rise

        onset = axes.onset.ravel()[k]
        rises = lax.scan(halve, (onset / 2, onset), jnp.arange(halvings + 1) == halvings)[1]
        tails = tails.at[k].set(rises[-1] <= ROUNDINGS * centre.noise)
        return left.at[k].set(False), tails, lowest._replace(evals=lowest.evals + halvings + 1)

    first = suspects, jnp.zeros_like(suspects), lowest
    left, tails, lowest = while_loop(
        lambda c: jnp.any(c[0]) & is_open(centre, c[2], halvings + 1), bisect_next, first
    )
    unfinished = jnp.any(left) & ~is_lower(centre, lowest)
    return jnp.any(tails.reshape(2, n), 0), jnp.where(unfinished, centre.budget, lowest.evals)


def find_flats(centre: Centre, axes: Axes, start: Array) -> Array:
    """The unknowns that f does not feel here, if it felt them at the start or feels none at all."""
    problem, unfelt = centre.problem, axes.unfelt
    # A walk can step over the hill that an unknown has come down.
    rise = value_or_inf(problem, jnp.where(unfelt, start, centre.x)) - centre.value
    return unfelt & (problem.lower < problem.upper) & ((rise > centre.slack) | jnp.all(unfelt))


def bound_forces(centre: Centre, axes: Axes) -> Array:
    """The slope of f along each unknown that lies on a bound, as a difference quotient."""
    problem, slopes = centre.problem, divide(axes.rise, axes.length)
    slopes = jnp.where(jnp.isfinite(slopes), jnp.maximum(slopes, 0.0), 0.0)
    on_lower, on_upper = (
        jnp.abs(centre.x - bound) <= centre.resolution for bound in (problem.lower, problem.upper)
    )
    return jnp.where(on_lower, slopes[0], jnp.where(on_upper, -slopes[1], 0.0))


def _axis(k: Array, n: int, dtype: Any) -> Array:
    """The unit vectors for k below n, and then their negatives."""
    index = jnp.arange(n, dtype=jnp.int32)
    return (index == k).astype(dtype) - (index == k - n).astype(dtype)
