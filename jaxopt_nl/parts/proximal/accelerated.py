"""One step of the accelerated proximal gradient method, which finds its own step length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.composite import Composite
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import divide, max_abs

_DECAY = 0.95  # Of the Lipschitz estimate in each step, once it has had to rise.


class Sample(NamedTuple):
    """A point, with f, r and ∇f there."""

    x: Array
    value: Array
    penalty: Array
    gradient: Array


class Momentum(NamedTuple):
    """The state of the method.

    Attributes:
        trial: The point to evaluate next.
        point: The last proximal point.
        base: The sample from which that was found.
        steps: The steps that found it.
        lipschitz: The Lipschitz constant of ∇f in the metric, as far as it has been seen.
        decay: By how much that may fall in one step.
        age: The steps since the last restart; -1 before the first sample.
    """

    trial: Array
    point: Array
    base: Sample
    steps: Array
    lipschitz: Array
    decay: Array
    age: Array

    @classmethod
    def at(cls, x: Array) -> "Momentum":
        """Before x is evaluated."""
        one = jnp.ones((), x.dtype)
        return cls(x, x, Sample(x, one, one, x), jnp.ones_like(x), one, one / 2, jnp.int32(-1))

    @property
    def residual(self) -> Array:
        """The largest entry of the last proximal step, in units in which the steps are one."""
        return max_abs((self.base.x - self.point) / jnp.sqrt(self.steps))


def advance(
    terms: Composite, state: Momentum, new: Sample, metric: Array, eps: float, inertial: bool = True
) -> tuple[Momentum, Array]:
    """The next state from the sample at `state.trial`, and whether that sample is kept.

    It is dropped if f has risen past its quadratic bound, and f + r has risen too. The momentum
    restarts then, and whenever it points uphill.
    """
    old, first = state.base, state.age < 0
    move, change = new.x - old.x, new.gradient - old.gradient
    square, pull = (metric * move) @ move, (change / metric) @ change
    bound, rise = (move / state.steps) @ move, new.value - old.value
    noise = 16 * eps * (jnp.abs(old.value) + jnp.abs(old.penalty))
    beyond = (rise - old.gradient @ move > bound / 2 + noise) & (change @ move > bound / 2)
    worse = rise + new.penalty - old.penalty > noise
    jumped = rise + new.penalty - old.penalty > bound + eps**-0.25 * noise
    kept = first | (jnp.isfinite(rise + new.penalty + pull) & ~(worse & beyond) & ~jumped)

    # |Δg|²/Δg'Δx shows a strong direction long before |Δg|/|Δx| does, unless f is not convex.
    used, least = divide(bound, square, state.lipschitz), jnp.sqrt(divide(pull, square))
    seen = jnp.fmax(least, jnp.fmin(divide(pull, jnp.abs(change @ move)), 2 * used))
    lipschitz = jnp.where(
        kept,
        jnp.maximum(jnp.maximum(state.decay * state.lipschitz, seen), eps**4),
        jnp.fmin(jnp.fmax(seen, 2 * used), 64 * used),
    )
    lipschitz = jnp.where(first, state.lipschitz, lipschitz)
    decay = jnp.where(lipschitz > state.lipschitz, _DECAY, state.decay)

    base = select(kept, new, old)
    steps = 1 / terms.metric(lipschitz * metric, base.x, base.gradient)
    point = terms.proximal(base.x - steps * base.gradient, steps)[0]
    uphill = ((base.x - point) / steps) @ (point - state.point) > 0
    count = jnp.where(kept & ~uphill, state.age + 1, 0)
    trial = point
    if inertial:
        share = count.astype(point.dtype) / (count.astype(point.dtype) + 3)
        trial = terms.into_domain(point + share * (point - state.point), steps)
    return Momentum(trial, point, base, steps, lipschitz, decay, count), kept


def reported(problem: Problem, at: Sample, point: Array, steps: Array) -> Point:
    """A sample as the engine judges it, given its proximal `point`.

    Under a regularizer the gradient is (x - point) / steps, or zero if that is only rounding.
    """
    if problem.regularizer is None:
        return Point(at.x, at.value, at.gradient)
    move = at.x - point
    mapping = jnp.where(is_rounding(move, at.x, steps, problem.eps), 0.0, move / steps)
    return Point(at.x, at.value + at.penalty, mapping)


def is_rounding(move: Array, x: Array, steps: Array, eps: float) -> Array:
    """Whether a move is no more than the rounding of x, in units in which the steps are one."""
    scale = jnp.sqrt(steps)
    return max_abs(move / scale) <= 4 * eps * max_abs(x / scale)
