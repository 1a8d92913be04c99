"""Measures of progress on ½|r|² that the methods for residuals share."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.first_order import room
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.parts.stagnation import Stagnation

_IDLE_STEPS, _IDLE_WORK = 15, 10**7  # Steps, and the entries of J that they evaluate.


def value_noise(problem: Problem, value: Array, size: Array) -> Array:
    """How far rounding may move f, if the terms that cancel in r have the 2-norm `size`."""
    return problem.eps ** (2 / 3) * value + 10 * problem.eps * jnp.sqrt(2 * value) * size


def decrease(before: Point, after: Point, predicted: Array, noise: Array) -> tuple[Array, Array]:
    """f(before) - f(after), and whether that is lost in the noise.

    If so, it is measured by the trapezoid rule on the gradients, which go on resolving it.
    """
    actual = before.value - after.value
    in_noise = (jnp.abs(actual) <= noise) & (predicted <= noise)
    trapezoid = 0.5 * (before.gradient + after.gradient) @ (before.x - after.x)
    return jnp.where(in_noise, trapezoid, actual), in_noise


def is_stationary(problem: Problem, point: Point, scale: Array) -> Array:
    """Whether f is flat in each variable that can still move, given the column norms of J.

    Either r is nearly orthogonal to the column, or the column itself has all but vanished.
    """
    movable = room(problem, point.x, point.gradient) > 0
    length = jnp.sqrt(2 * point.value)
    steep = length * jnp.maximum(scale, length / jnp.maximum(jnp.abs(point.x), 1.0))
    return jnp.all((jnp.abs(point.gradient) <= problem.eps**0.25 * steep) | ~movable)


def count_step(problem: Problem, stagnation: Stagnation, point: Point, scale: Array) -> Stagnation:
    """After a step to `point`, which counts if it lowers f by tol·f or the scaled gradient."""
    force = divide(point.gradient, scale)
    if problem.bounded:
        force = jnp.where(room(problem, point.x, force) > 0, force, 0.0)
    return stagnation.after(point.value, max_abs(force), problem.tol * point.value)


def has_stagnated(stagnation: Stagnation, entries: int) -> Array:
    """Whether the idle steps are too many, and have cost too much, for a J of so many entries."""
    return stagnation.steps >= max(_IDLE_STEPS, _IDLE_WORK // max(entries, 1))
