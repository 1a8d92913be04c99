"""Measures of progress on ½|r|² that the methods for residuals share."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem


def value_noise(problem: Problem, value: Array, size: Array) -> Array:
    """How far rounding may move f, if the terms that cancel in r have the 2-norm `size`."""
    return problem.eps ** (2 / 3) * value + 10 * problem.eps * jnp.sqrt(2 * value) * size


def decrease(before: Point, after: Point, predicted: Array, noise: Array) -> tuple[Array, Array]:
    """f(before) - f(after), and whether that is lost in the noise.

    If so, it is measured by the trapezoid rule on the gradients, which go on resolving it.
    """
    actual = before.value - after.value
    quiet = (jnp.abs(actual) <= noise) & (predicted <= noise)
    trapezoid = 0.5 * (before.gradient + after.gradient) @ (before.x - after.x)
    return jnp.where(quiet, trapezoid, actual), quiet


def is_stationary(problem: Problem, point: Point, scale: Array) -> Array:
    """Whether f is flat in each variable that can still move, given the column norms of J.

    Either r is nearly orthogonal to the column, or the column itself has all but vanished.
    """
    room = jnp.where(point.gradient > 0, point.x - problem.lower, problem.upper - point.x)
    length = jnp.sqrt(2 * point.value)
    steep = length * jnp.maximum(scale, length / jnp.maximum(jnp.abs(point.x), 1.0))
    return jnp.all((jnp.abs(point.gradient) <= problem.eps**0.25 * steep) | (room <= 0))
