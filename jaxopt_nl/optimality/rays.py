"""Telling a run down an endless slope from a solution that is merely far away."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import FirstOrder
from jaxopt_nl.engine.loop import NEAR_OVERFLOW, growth_limit, is_feasible_far_out
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.state import Candidate, Origin
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.linalg.dense import max_abs


def is_on_ray(problem: Problem, at: FirstOrder, origin: Origin) -> Array:
    """Whether f has fallen far below zero, and going as far again would change it as much again.

    At a far minimum the force times the way travelled is a rounding error of f. On a ray it is f.
    """
    if problem.has_residual:
        return jnp.asarray(False)
    way = jnp.abs(at.x - origin.x)
    if problem.bounded:
        way = jnp.minimum(way, first_order.room(problem, at.x, at.force))
    work, depth = max_abs(at.force * way), jnp.abs(at.value)
    if not problem.constrained:  # The forces on the walls of a valley do no work along it.
        work = jnp.fmin(work, jnp.abs(at.force @ jnp.copysign(way, at.x - origin.x)))
    below = is_far_below_start(at.value, origin) & (depth > problem.eps**2 * work)
    return below & (work > 1e-2 * depth)


def is_far_below_start(value: Array, origin: Origin) -> Array:
    """Whether f has fallen well below zero, measured by its size at the start."""
    return value < -2 * jnp.abs(origin.value)


def explain(problem: Problem, candidate: Candidate, at: FirstOrder) -> Array:
    """The status of a solve whose candidate, with the data `at`, was not certified."""
    status, origin = candidate.status, candidate.origin
    size = jnp.maximum(jnp.abs(origin.x), 1.0)
    growth = max_abs(at.x / size)
    unbounded = jnp.asarray(False)
    if not problem.has_residual:
        beyond = jnp.abs(at.x) > growth_limit(problem) * size
        steep = jnp.sum(jnp.where(beyond, -at.gradient * at.x, 0.0)) > 1e-3 * jnp.abs(at.value)
        # Rounding throws a solver off an oblique ray long before that limit. Then what counts is
        # how far the ray must go on, given how little its slope has flattened on the way.
        flattening = jnp.abs(1 - at.gradient @ (at.x - origin.x) / (at.value - origin.value))
        implied = growth / jnp.fmin(jnp.maximum(flattening, problem.eps**0.5), 1.0)
        ended = ~is_any(status, Status.RUNNING)
        far = jnp.where(ended, implied > max(1e-3 / problem.eps, 1e6), growth > 1e14)
        far |= at.value < NEAR_OVERFLOW
        unbounded = (steep & (at.value < 0)) | (far & is_on_ray(problem, at, origin))
    if problem.constrained:
        violation, was_feasible = candidate.best.violation, candidate.was_feasible
        unbounded &= is_feasible_far_out(problem, at.x, violation, was_feasible)
        # Far out a violation proves nothing; the sooner if there once was none.
        limit = jnp.where(was_feasible, problem.eps**-0.4, problem.eps**-1.5).astype(size.dtype)
        blurred = is_any(status, Status.INFEASIBLE) & (max_abs(at.x) > limit * max_abs(size))
        status = jnp.where(blurred, int(Status.STALLED), status)
    unbounded &= candidate.wanted & ~is_any(status, Status.NONCONVEX, Status.INFEASIBLE)
    return jnp.where(unbounded, int(Status.UNBOUNDED), status)
