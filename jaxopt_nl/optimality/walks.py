"""A walk from a point along one direction, at a ladder of lengths, and what it shows of f."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import divide, norm
from jaxopt_nl.linalg.loops import take
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel
from jaxopt_nl.tracing.differences import linearize

_POWERS = [-60, -52, -44, -37, -30, -24, -19, -15, -12, -10, *range(-8, 13), 16, 24, 40, 60]
_RUNGS = 2.0 ** np.array(_POWERS)  # As multiples of the unknowns' own sizes.
_NEAR = _POWERS.index(-4)
_FEW, _BISECTIONS = 7, 56
_STIFFNESS = 100.0  # Of the penalty that keeps a walk on the constraints.


class Walk(NamedTuple):
    """One side of one direction. A change in the merit counts only beyond its noise.

    Attributes:
        fall: The largest change downwards, to within half. The lowest point itself may lie on a
            plateau of its own.
        length: Where that is.
        onset: The first rung with a change, or infinity.
        room: The last rung within the bounds and the function's domain.
        steepness: The slope of the change just after its onset.
        near: The change at the rung `_NEAR`.
        nearer: That at the rung before.
        slope: The slope at the rung `_NEAR`.
        last: The change at the last rung.
        low: A length before the onset at which the merit is exactly level.
        high: One at which it is not.
        early_slope: The least slope that is not zero after a few bisections between those.
        least_slope: That after all.
    """

    fall: Array
    length: Array
    onset: Array
    room: Array
    steepness: Array
    near: Array
    nearer: Array
    slope: Array
    last: Array
    low: Array
    high: Array
    early_slope: Array
    least_slope: Array


def has_tail(eps: float, walk: Walk) -> Array:
    """Whether the slope of an unknown fades away.

    A hinge's begins at the rounding of x, or in full. A tail's begins at underflow or, as that of
    tanh does, at the rounding of the slope itself.
    """
    least = (
        jnp.where(walk.low > walk.onset / 1024, walk.least_slope, walk.early_slope) / walk.steepness
    )
    rounded = (walk.low > 1 / 4) & (least > 3 * eps) & (least < eps**0.25)
    return (least < eps**3) | rounded


def is_endless(eps: float, *walks: Walk) -> Array:
    """Whether f fades away on one side, and stays level on the other."""
    one, other = (
        (
            a.early_slope
            < jnp.maximum(eps**0.75 * a.steepness, jnp.finfo(a.early_slope.dtype).tiny / eps**2)
        )
        & (jnp.minimum(b.onset, b.room) > jnp.maximum(64 * a.onset, 1.0))
        for a, b in (walks, walks[::-1])
    )
    return one | other


def rises(walk: Walk, alone: Array) -> Array:
    """Whether f rises at once. Beside a curved gauge it does so only like a fourth power."""
    by_slope = (walk.slope > 0) & (walk.onset < jnp.inf)
    return jnp.where(alone, by_slope, (walk.nearer > 0) & (walk.near < 8 * walk.nearer))


def unwalked(like: Array) -> Walk:
    """A walk before its first rung."""
    zero, far = jnp.zeros_like(like), jnp.full_like(like, jnp.inf)
    return Walk(*[zero] * len(Walk._fields))._replace(
        onset=far, high=far, early_slope=far, least_slope=far
    )


def climb(model: LocalModel, direction: Array, tip: Array, bisect: Array) -> Walk:
    """Climb the rungs; then, if asked to `bisect`, close in on where the slope begins."""
    rungs = jnp.asarray(_RUNGS, direction.dtype)

    def one_point(carry: tuple[Array, Walk]) -> tuple[Array, Walk]:
        k, walk = carry
        length = jnp.where(k < rungs.size, take(rungs, k), (walk.low + walk.high) / 2)
        change, slope, inside = _sample(model, direction, length, tip)
        onset = jnp.where(jnp.abs(change) > 0, jnp.minimum(walk.onset, length), walk.onset)
        steepness = jnp.where(length <= 4 * onset, jnp.abs(change) / onset, 0.0)
        climbed = Walk(
            *select(-change > 2 * walk.fall, (-change, length), walk[:2]),
            onset,
            jnp.where(inside, length, walk.room),
            jnp.fmax(walk.steepness, steepness),
            *select(k == _NEAR, (change, walk.last, slope), walk[5:8]),
            change,
            walk.low,
            onset,
            *walk[-2:],
        )
        least = jnp.fmin(
            walk.least_slope, jnp.where(inside & (slope != 0), jnp.abs(slope), jnp.inf)
        )
        low, high = select((slope == 0) & (change == 0), (length, walk.high), (walk.low, length))
        early_slope = jnp.where(k < rungs.size + _FEW, least, walk.early_slope)
        walk = select(k < rungs.size, climbed, Walk(*walk[:-4], low, high, early_slope, least))
        ends = (k >= rungs.size - 1) & ~(bisect & (walk.onset < jnp.inf))
        if model.problem.constrained:  # The merit stands for f only until it rises.
            ends |= (k >= _NEAR) & ~(change <= 0) & ~bisect
        return jnp.where(ends, last, k + 1), walk

    last, first = rungs.size + _BISECTIONS, (jnp.int32(0), unwalked(rungs[0]))
    return while_loop(lambda carry: carry[0] < last, one_point, first)[1]


def _sample(
    model: LocalModel, direction: Array, length: Array, tip: Array
) -> tuple[Array, Array, Array]:
    """The change in the merit beyond its noise, its slope, and whether the move is allowed."""
    problem, centre = model.problem, model.expansion.at
    wish = centre.x + length * direction
    x, y = problem.project(wish), jnp.concatenate(centre.duals)

    way = norm(model.gains * (x - centre.x))

    def merit(value: Array, rows: Array, way: Any = 0.0) -> Array:
        if problem.kind is Kind.ROOT:
            return jnp.sum(jnp.abs(rows))
        if not problem.constrained:
            return value
        # f less the work of the multipliers changes, to second order, as f does along the rows.
        # The rest is what it may cost to return to them, under forces that change with the `way`.
        missed = jnp.where(model.face.active, jnp.abs(rows), first_order.shortfall(problem, rows))
        missed = divide(missed, jnp.sqrt(model.compliance))
        return value - y @ rows + jnp.sum(missed * (_STIFFNESS * missed + 4 * way))

    def at(x: Array) -> tuple[Array, None]:
        if problem.kind is Kind.ROOT:
            return merit(centre.value, problem.residual(x)), None
        return merit(problem.objective(x), jnp.append(problem.eq(x), problem.ineq(x)), way), None

    value, slope, _ = linearize(at, x)
    size = jnp.where(tip, 0.0, jnp.maximum(jnp.abs(x), jnp.abs(centre.x)))
    change, noise = value - merit(centre.value, centre.rows), model.noise_at(size, centre.value)
    if problem.kind is Kind.ROOT:
        noise = jnp.sqrt(noise * problem.m_residual)
    if problem.constrained:
        noise += problem.eps * jnp.abs(y) @ model.expansion.row_terms
    change -= jnp.clip(change, -ROUNDINGS * noise, ROUNDINGS * noise)
    return change, slope(direction), jnp.all(x == wish) & jnp.isfinite(change)
