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


def too_far_to_follow(problem: Problem, x: Array, x0: Array, ended: Array) -> Array:
    """Whether x has grown so large that rounding throws it off any ray that is not an axis."""
    growth = max_abs(x / jnp.maximum(jnp.abs(x0), 1.0))
    return growth > jnp.where(ended, max(1e-3 / problem.eps, 1e6), 1e14).astype(x.dtype)


def feasible_far_out(problem: Problem, x: Array, violation: Array, was_feasible: Array) -> Array:
    """Whether a violation is within `tol` or, if it once was small, only the rounding of x."""
    if not problem.constrained:
        return jnp.asarray(True)
    return violation <= problem.tol + jnp.where(was_feasible, 100 * problem.eps * max_abs(x), 0.0)
