"""Telling a run down an endless slope from a solution that is merely far away."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import verdict
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.verdict import Evidence, Scales
from jaxopt_nl.linalg.dense import max_abs


def runs_away(problem: Problem, at: Evidence, x0: Array, best_value: Array) -> Array:
    """Whether a point lies absurdly far down a slope that has not flattened."""
    far = 1e20 if problem.eps < 1e-10 else 1e15
    beyond = jnp.abs(at.x) > far * jnp.maximum(jnp.abs(x0), 1.0)
    steep = jnp.sum(jnp.where(beyond, -at.gradient * at.x, 0.0)) > 1e-3 * jnp.abs(at.value)
    sunk = (at.value < -1e30) & (at.value < 1e3 * best_value)
    return (at.value < jnp.minimum(best_value, 0.0)) & (steep | sunk)


def on_a_ray(problem: Problem, at: Evidence, x0: Array, scales: Scales) -> Array:
    """Whether f has collapsed, and going as far again would change it by as much again.

    At a far minimum the force times the way travelled is a rounding error of f. On a ray it is f.
    """
    way = jnp.abs(at.x - x0)
    if problem.bounded:
        way = jnp.minimum(way, verdict.room(problem, at.x, at.force))
    collapsed = verdict.has_collapsed(at.value, scales)
    return collapsed & (max_abs(at.force * way) > 1e-2 * jnp.abs(at.value))


def too_far_to_follow(
    problem: Problem, at: Evidence, x0: Array, scales: Scales, ended: Array
) -> Array:
    """Whether x is on a ray, so far out that rounding throws it off unless it is an axis.

    A solver that has ended may have been thrown off sooner. Then what counts is how far the ray
    must go on, given how little its slope has flattened on the way.
    """
    growth = max_abs(at.x / jnp.maximum(jnp.abs(x0), 1.0))
    flattening = jnp.abs(1 - at.gradient @ (at.x - x0) / (at.value - scales.first_value))
    implied = growth / jnp.fmin(jnp.maximum(flattening, problem.eps**0.5), 1.0)
    far = jnp.where(ended, implied > max(1e-3 / problem.eps, 1e6), growth > 1e14)
    return far & on_a_ray(problem, at, x0, scales)


def after_a_crawl(problem: Problem, x: Array, x0: Array, scales: Scales, long: Array) -> Scales:
    """The scales, less the steepness of the start if a long solve has left that far behind.

    A far minimum is reached in a few steps. Down an endless valley terms grow and cancel until
    their rounding hides the slope, and a steep start must not excuse that.
    """
    if problem.constrained or problem.quadratic is not None:
        return scales
    astray = long & ~verdict.is_near(1e-3 * x, x0)
    slope = jnp.where(astray, jnp.minimum(scales.home[0], 1.0), scales.home[0])
    return scales._replace(home=jnp.stack([slope, scales.home[1]]))


def blurs_rows(problem: Problem, x: Array, x0: Array, was_feasible: Array) -> Array:
    """Whether x is so far out that a violation proves nothing; sooner if there once was none."""
    limit = jnp.where(was_feasible, problem.eps**-0.4, problem.eps**-1.5).astype(x.dtype)
    return max_abs(x) > limit * jnp.maximum(max_abs(x0), 1.0)


def feasible_far_out(problem: Problem, x: Array, violation: Array, was_feasible: Array) -> Array:
    """Whether a violation is within `tol` or, if it once was small, only the rounding of x."""
    if not problem.constrained:
        return jnp.asarray(True)
    return violation <= problem.tol + jnp.where(was_feasible, 100 * problem.eps * max_abs(x), 0.0)
