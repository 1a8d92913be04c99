"""Telling a solve that is stuck on a kink of f from one that is merely slow."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel

_BISECTIONS = 64
_WAYS = 5


def is_on_kink(model: LocalModel, wanted: Array) -> Array:
    """Whether some way downhill ends where the slope jumps, rather than where it passes zero.

    The first way is the steepest. The others take ever smaller entries of x to zero together,
    since only such a line meets the kink of a norm.
    """
    at = model.expansion.at

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = carry[0]
        small = jnp.abs(at.x) < max_abs(at.x) * 16.0 ** -(k.astype(at.x.dtype) + 0.5)
        way = jnp.where(k == 0, -at.force / model.curvature, jnp.where(small, -at.x, 0.0))
        found = _ends_in_jump(model, model.problem.project(at.x + way) - at.x)
        return jnp.where(found, _WAYS, k + 1), found

    # A force that is only rounding changes its sign in jumps, too.
    wanted &= model.backward_error > jnp.sqrt(model.problem.tol)
    start = jnp.where(wanted, jnp.int32(0), _WAYS), jnp.asarray(False)
    return while_loop(lambda carry: carry[0] < _WAYS, attempt, start)[1]


def _ends_in_jump(model: LocalModel, way: Array) -> Array:
    """Bisect for the minimum within twice the way, for as long as the slopes at the ends differ.

    If f is smooth, however ill-conditioned, that difference vanishes with the interval.
    """
    problem, at = model.problem, model.expansion.at
    first = at.force @ way
    least = jnp.maximum(
        -first / 16, ROUNDINGS * problem.eps * model.all_terms[: way.size] @ abs(way)
    )

    def bisect(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, before, after = carry
        t = (low + high) / 2
        slope = first_order.evaluate(problem, problem.project(at.x + t * way), at.duals).force @ way
        falls = slope < 0
        low, before = jnp.where(falls, t, low), jnp.where(falls, slope, before)
        high, after = jnp.where(falls, high, t), jnp.where(falls, after, slope)
        jumps = (after - before > least) & (low < 1.5)
        return jnp.where(jumps, count + 1, _BISECTIONS + 1), low, high, before, after

    count, zero = jnp.where(first < 0, jnp.int32(0), _BISECTIONS + 1), jnp.zeros_like(first)
    start: tuple[Array, ...] = count, zero, zero + 2, first, zero + jnp.inf
    return while_loop(lambda carry: carry[0] < _BISECTIONS, bisect, start)[0] == _BISECTIONS
