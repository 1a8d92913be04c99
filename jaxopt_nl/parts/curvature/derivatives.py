"""The Hessian of the objective, by differentiation or by differences of gradients."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.krylov import Operator

Derivative = Literal["exact", "finite_difference"]


def hessian_product(source: Derivative, problem: Problem, point: Point) -> Operator:
    """v -> Hv. A difference is (g(x + tv) - g(x))/t, with tv at most √eps·max(1, |x|)."""
    if source == "exact":
        return problem.hessian_operator(point.x)

    def difference(v: Array) -> Array:
        reach = max_abs(v / jnp.maximum(1.0, jnp.abs(point.x))) / problem.eps**0.5
        return (jax.grad(problem.objective)(point.x + divide(v, reach)) - point.gradient) * reach

    return difference


def hessian_matrix(source: Derivative, problem: Problem, point: Point) -> Array:
    """H, symmetric. An entry that is not finite says nothing about a step, and becomes zero."""
    if source == "exact":
        matrix = problem.hessian(point.x)
    else:
        identity = jnp.eye(problem.n, dtype=problem.dtype)
        matrix = jax.vmap(hessian_product(source, problem, point))(identity)
    matrix = 0.5 * matrix + 0.5 * matrix.T
    return jnp.where(jnp.isfinite(matrix), matrix, 0.0)


def balancing_root(hessian: Array, point: Point) -> Array:
    """The diagonal L of the default metric M = L⁻²: the identity, but for extreme units.

    A variable whose curvature is below eps^0.4 times the largest is stretched until it reaches
    that, so that rounding cannot hide it. Its slope over a long move counts as curvature too, so
    that a flat variable is not flung away.
    """
    slopes = jnp.abs(point.gradient) / jnp.maximum(1.0, jnp.abs(point.x))
    sizes, info = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), slopes), jnp.finfo(slopes.dtype)
    excess = divide(jnp.sqrt(float(info.eps) ** 0.4 * jnp.max(sizes)), jnp.sqrt(sizes), 1.0)
    return jnp.clip(excess, 1.0, float(info.max) ** 0.4)


def forcing_term(slope: Array, first_slope: Array, power: float, most: float) -> Array:
    """η = min(most, (|g|/|g₀|)^power), the relative residual to which Hs = -g is solved."""
    return jnp.clip(divide(slope, first_slope) ** power, 4 * jnp.finfo(slope.dtype).eps, most)
