"""Brent's search for the minimum of a function of one number, from its values alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select, while_loop

_GROWTH = (1 + 5**0.5) / 2
_SECTION = 2 - _GROWTH

Scalar = Callable[[Array], Array]


class Bracket(NamedTuple):
    """A minimum lies between `low` and `high`.

    Attributes:
        points: The lowest point so far, the second lowest, and the one before that.
        values: f there, with infinity for NaN.
        steps: The last step and the one before it.
    """

    low: Array
    high: Array
    points: Array
    values: Array
    steps: Array
    evals: Array

    @classmethod
    def of(cls, a: Array, x: Array, b: Array, value: Array, evals: int | Array) -> "Bracket":
        """The bracket around x, where f is `value`."""
        ones, ends = jnp.ones(3, x.dtype), (jnp.minimum(a, b), jnp.maximum(a, b))
        return cls(
            *ends, x * ones, _nan_as_inf(value) * ones, 0 * ones[:2], jnp.asarray(evals, jnp.int32)
        )


def between(f: Scalar, low: Array, high: Array) -> Bracket:
    """The bracket that two bounds close, with its first point at their golden section."""
    x = low + _SECTION * (high - low)
    return Bracket.of(low, x, high, f(x), 1)


def downhill(f: Scalar, a: Array, b: Array) -> Bracket:
    """Walk down from two points in growing strides, until f rises. An end is infinite if not."""
    fa, fb = _nan_as_inf(f(a)), _nan_as_inf(f(b))
    a, b, fb = select(fa < fb, (b, a, fa), (a, b, fb))

    def stride(at: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, fb, _, _, evals = at
        c = b + _GROWTH * (b - a)
        fc = _nan_as_inf(f(c))
        falls = (fc < fb) & jnp.isfinite(c)
        return *select(falls, (b, c, fc), (a, b, fb)), c, falls, evals + 1

    first = (a, b, fb, b, jnp.asarray(True), jnp.int32(2))
    a, b, fb, c, _, evals = while_loop(lambda at: at[4], stride, first)  # type: ignore[arg-type]
    return Bracket.of(a, b, c, fb, evals)


def narrow(
    f: Scalar, bracket: Bracket, rtol: Array, atol: Array, limit: Array
) -> tuple[Bracket, Array]:
    """Close in on the minimum within `limit` evaluations. Also says whether that was done.

    Each step goes to the vertex of the parabola through the three points if that is inside the
    bracket and less than half as far as the step before the last. Otherwise it cuts the larger part
    of the bracket at its golden section.
    """

    def resolution(at: Bracket) -> Array:
        return rtol * jnp.abs(at.points[0]) + atol

    def is_closed(at: Bracket) -> Array:
        return jnp.maximum(at.points[0] - at.low, at.high - at.points[0]) <= 2 * resolution(at)

    def step(at: Bracket) -> Bracket:
        (x, w, v), (fx, fw, fv), least = at.points, at.values, resolution(at)
        larger = jnp.where(x - at.low > at.high - x, at.low, at.high) - x
        near, far = (x - w) * (fx - fv), (x - v) * (fx - fw)
        bend = 2 * (near - far)
        vertex = ((x - v) * far - (x - w) * near) / jnp.where(bend == 0, 1.0, bend)
        smooth = (bend != 0) & (jnp.abs(vertex) < 0.5 * jnp.abs(at.steps[1]))
        smooth &= (jnp.abs(at.steps[1]) > least) & (x + vertex > at.low) & (x + vertex < at.high)
        crowded = jnp.minimum(x + vertex - at.low, at.high - x - vertex) < 2 * least
        move = jnp.where(crowded, jnp.copysign(least, larger), vertex)
        move = jnp.where(smooth, move, _SECTION * larger)
        u = x + jnp.copysign(jnp.maximum(jnp.abs(move), least), move)
        fu = _nan_as_inf(f(u))

        rank = jnp.where(
            (fu <= fw) | (w == x), 1, jnp.where((fu <= fv) | (v == x) | (v == w), 2, 3)
        )
        rank, places = jnp.where(fu <= fx, 0, rank), jnp.arange(3)
        points, values = (
            jnp.where(places == rank, new, jnp.where(places < rank, old, jnp.roll(old, 1)))
            for old, new in ((at.points, u), (at.values, fu))
        )
        worse = jnp.where(fu <= fx, x, u)
        low, high = select(worse < points[0], (worse, at.high), (at.low, worse))
        steps = jnp.stack([move, jnp.where(smooth, at.steps[0], larger)])
        return Bracket(low, high, points, values, steps, at.evals + 1)

    finite, last = jnp.isfinite(bracket.high - bracket.low), bracket.evals + limit
    bracket = while_loop(lambda at: finite & ~is_closed(at) & (at.evals < last), step, bracket)
    return bracket, finite & is_closed(bracket) & jnp.isfinite(bracket.values[0])


def _nan_as_inf(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)
