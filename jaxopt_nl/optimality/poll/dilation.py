"""A search for descent along a kink or a narrow valley, by Shor's space dilation.

Such a valley can block every axis and still lead downhill. So each walk here goes against a mean of
the slopes met so far, which are difference quotients where the last walk ended. The columns of a
basis are steps along which f rises about equally. Where two slopes differ, the basis contracts
along their difference, and the next walk keeps closer to the valley's floor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import value_or_inf
from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.optimality.poll.centre import Centre, Lowest, is_open
from jaxopt_nl.optimality.poll.walks import Axes, walk

_WALKS = 16  # That must fail in a row, for each unknown but one.
_CONTRACTION = 1 / 3


class Shape(NamedTuple):
    """What the walks have learnt about the contours of f.

    Attributes:
        basis: Steps along which f rises about equally, as columns.
        elongation: The condition number of the basis, with each unknown in its own units.
    """

    basis: Array
    elongation: Array


class _Metric(NamedTuple):
    """The basis over the first lengths, its inverse, and the mean slope along each column."""

    basis: Array
    inverse: Array
    mean: Array


class _State(NamedTuple):
    number: Array
    left: Array
    metric: _Metric
    lowest: Lowest


def descend(centre: Centre, axes: Axes, lowest: Lowest) -> tuple[Shape, Lowest]:
    """Walk downhill from the lowest point. A penalty beyond the bounds makes them kinks too."""
    problem, n = centre.problem, centre.problem.n
    share, walks = problem.eps**0.125 / 4, _WALKS * (n - 1)
    lengths = _first_lengths(centre, axes)
    slopes = divide(jnp.where(axes.rise < jnp.inf, axes.rise, 0.0), axes.length)
    weights = 8 * jnp.max(slopes, 0, initial=0.0)

    def turn(last: _State) -> _State:
        here = centre._replace(x=last.lowest.x, value=last.lowest.value)
        basis, mean = lengths[:, None] * last.metric.basis, last.metric.mean
        blind = ~(norm(mean) > problem.eps)
        way = jnp.where(blind, generic_vector(lengths, centre.budget - last.number), -mean)
        step = basis @ (way / norm(way)) / 2
        end = walk(here, step, divide(0.5, max_abs(step / centre.reach)), last.lowest, weights)
        scale = jnp.minimum(end.length / 2, 2.0)

        def quotient(column: Array) -> Array:
            free = here.x + end.length * step + share * scale * column
            x = problem.project(free)
            rise = value_or_inf(problem, x) - here.value + weights @ jnp.abs(free - x)
            return (rise - end.rise) / centre.clear_rise

        affordable = end.lowest.evals <= centre.budget - n
        slope = rarely(affordable, lambda _: lax.map(quotient, basis.T), jnp.zeros_like(lengths))
        # Past a jump the slope says nothing. If one blocks the way down, f's contours run along it.
        jumped = ~jnp.isfinite(slope @ slope) | (end.rise > centre.jump)
        pair = select(jumped, (mean, -mean), (jnp.where(blind, slope, scale * mean), slope))
        metric = _contracted(last.metric, *pair, jnp.where(jumped, 1.0, scale))
        metric = metric._replace(mean=jnp.where(jumped, 0.0, metric.mean))
        left = jnp.where(end.lowest.value < here.value - centre.slack, walks, last.left - 1)
        evals = jnp.minimum(end.lowest.evals, centre.budget - n) + n
        return _State(last.number + 1, left, metric, end.lowest._replace(evals=evals))

    def going(last: _State) -> Array:
        return (last.left > 0) & (last.number < 8 * walks) & (last.lowest.evals < centre.budget)

    left = jnp.where(is_open(centre, lowest) & jnp.any(lengths > 0), jnp.int32(walks), 0)
    identity = jnp.eye(n, dtype=lengths.dtype)
    first = _Metric(identity, identity, jnp.zeros_like(lengths))
    _, _, (basis, inverse, _), lowest = while_loop(
        going, turn, _State(jnp.int32(0), left, first, lowest)
    )
    return Shape(lengths[:, None] * basis, max_abs(basis) * max_abs(inverse)), lowest


def _first_lengths(centre: Centre, axes: Axes) -> Array:
    """For each unknown, about the step that raises f clearly; zero if f does not feel it.

    The first stride along an axis may have overshot that. Yet a step must span many roundings.
    """
    excess = jnp.where(axes.rise < centre.jump, axes.rise / (4 * centre.clear_rise), 1.0)
    shortest = 8 * centre.problem.eps**-0.25 * centre.ulp[None]
    lengths = jnp.minimum(axes.length, jnp.maximum(axes.length / jnp.maximum(excess, 1), shortest))
    lengths = jnp.min(jnp.where(axes.onset < jnp.inf, lengths, jnp.inf), 0)
    return jnp.where(lengths < jnp.inf, lengths, 0.0)


def _contracted(metric: _Metric, mean: Array, slope: Array, scale: Array) -> _Metric:
    """The metric contracted across two slopes and scaled, with nearly their shortest mixture."""
    across = divide(slope - mean, norm(slope - mean))
    mean, slope = (v - (1 - _CONTRACTION) * (across @ v) * across for v in (mean, slope))
    gap = slope - mean
    mean += jnp.clip(divide(-(mean @ gap), gap @ gap), 0.1, 1.0) * gap
    basis = metric.basis + (_CONTRACTION - 1) * jnp.outer(metric.basis @ across, across)
    inverse = metric.inverse + (1 / _CONTRACTION - 1) * jnp.outer(across, across @ metric.inverse)
    return _Metric(scale * basis, divide(inverse, scale), mean)
