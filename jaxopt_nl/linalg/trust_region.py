"""Steps for min g's + ½s'Hs with |s| ≤ Δ: the Cauchy point, the dogleg and the exact solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide, max_abs
from jaxopt_nl.linalg.krylov import as_matrix, as_operator
from jaxopt_nl.linalg.modified import spectral_solve


class Step(NamedTuple):
    """A step within a trust region.

    Attributes:
        s: The step.
        decrease: How far the model falls, -(g's + ½s'Hs).
        norm: The length √(s'Ms).
        boundary: Whether the radius limited the step.

    Examples:
        >>> step = nl.linalg.trust_region_step(jnp.eye(2), jnp.array([3.0, 4.0]), 1.0)
        >>> print(step.decrease.round(6), step.norm.round(6), step.boundary)
        4.5 1.0 True
    """

    s: Array
    decrease: Array
    norm: Array
    boundary: Array


def cauchy_step(hessian: Any, g: Array, radius: Array, preconditioner: Any = None) -> Step:
    """The minimizer of the model along -M⁻¹g. H may be an operator."""
    u = as_operator(preconditioner)(g)
    slope = jnp.sqrt(g @ u)
    u = divide(1.0, slope) * u
    curvature = u @ as_operator(hessian)(u)
    boundary = (slope > 0) & ~(slope < radius * curvature)
    t = jnp.where(boundary, radius, divide(slope, curvature))
    return Step(-t * u, t * (slope - 0.5 * t * curvature), t, boundary)


def dogleg_step(hessian: Array, g: Array, radius: Array) -> Step:
    """The end of the path 0, Cauchy point, Newton step.

    Unless H ≻ 0, the last corner is the Newton step for the magnitudes of its eigenvalues, and the
    Cauchy point stands if it is the better one.
    """
    cauchy = cauchy_step(hessian, g, radius)
    factor, definite = cholesky(hessian)
    newton = -rarely(
        ~definite, lambda _: spectral_solve(hessian, "flip", g), cholesky_solve(factor, g)
    )
    leg = newton - cauchy.s
    boundary = jnp.linalg.norm(newton) > radius
    t = distance_to_boundary(cauchy.norm**2, cauchy.s @ leg, leg @ leg, radius)
    s = jnp.where(boundary, cauchy.s + t * leg, newton)
    dogleg = Step(s, -s @ (g + 0.5 * (hessian @ s)), jnp.linalg.norm(s), boundary)
    return select(~cauchy.boundary & (dogleg.decrease > cauchy.decrease), dogleg, cauchy)


def exact_step(hessian: Array, g: Array, radius: Array) -> Step:
    """The global minimizer: (H + σI)s = -g with H + σI ⪰ 0, σ ≥ 0 and σ(Δ - |s|) = 0."""
    return spectral_step(*spectrum(hessian), g, radius)


def spectrum(hessian: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, with those negative only by rounding set to zero, and eigenvectors."""
    values, vectors = jnp.linalg.eigh(hessian, symmetrize_input=False)
    return jnp.where(values < -_rounding(values), values, jnp.maximum(values, 0.0)), vectors


def spectral_step(values: Array, vectors: Array, g: Array, radius: Array) -> Step:
    """`exact_step` from the `spectrum` of H."""
    c = g @ vectors
    # A slope of rounding size must not send the step along a flat valley.
    c = jnp.where((jnp.abs(values) <= _rounding(values)) & (jnp.abs(c) <= _rounding(c)), 0.0, c)
    size = jnp.maximum(max_abs(values), max_abs(c) / radius)
    u, shifted = _solve_secular(divide(values, size), divide(c / radius, size))

    # The hard case: g misses the lowest eigenvector, which then fills the rest of the radius.
    hard = (values[0] < 0) & (u[0] == 0)
    u = u.at[0].set(jnp.where(hard, jnp.sqrt(jnp.maximum(1 - u @ u, 0.0)), u[0]))
    s = radius * u
    norm = radius * jnp.linalg.norm(u)
    return Step(vectors @ s, -s @ (c + 0.5 * values * s), norm, shifted | hard)


def _solve_secular(values: Array, c: Array) -> tuple[Array, Array]:
    """u = -c/(values + σ) for the least admissible σ with |u| ≤ 1, and whether σ > 0.

    The unknown is μ = σ + values[0], the distance to the pole, which keeps all its digits in a
    nearly hard case. Newton's method on 1/|u| = 1 rises monotonically from any lower bound.
    """
    gaps, eps = values - values[0], float(jnp.finfo(c.dtype).eps)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mu, _, count = carry
        inverse = divide(1.0, gaps + mu)
        u = c * inverse
        length = jnp.linalg.norm(u)
        rise = jnp.maximum(length - 1, 0.0) * divide(length**2, u**2 @ inverse)
        return mu + rise, length > 1 + eps ** (2 / 3), count + 1

    mu = jnp.maximum(jnp.maximum(values[0], 0.0), jnp.max(jnp.abs(c) - gaps))
    start: tuple[Array, ...] = (mu, jnp.asarray(True), jnp.int32(0))
    mu, _, _ = while_loop(lambda carry: carry[1] & (carry[2] < 50), newton, start)
    u = -divide(c, gaps + mu)
    return u / jnp.maximum(jnp.linalg.norm(u), 1.0), mu > values[0]


def _rounding(vector: Array) -> Array:
    return 4 * float(jnp.finfo(vector.dtype).eps) * max_abs(vector)


def distance_to_boundary(ss: Array, sp: Array, pp: Array, radius: Array) -> Array:
    """The t ≥ 0 with |s + tp| = Δ, from the inner products of s and p."""
    length = jnp.sqrt(pp)
    room, along = jnp.maximum(1 - ss / radius / radius, 0.0), divide(sp, length) / radius
    return radius * divide(divide(room, along + jnp.sqrt(along**2 + room)), length)


def metric_root(preconditioner: Any, like: Array) -> Array:
    """A matrix or diagonal L with LL' = M⁻¹, so that s = Lu has the length |u|."""
    if preconditioner is None:
        return jnp.ones_like(like)
    return cholesky(as_matrix(preconditioner, like))[0]


def in_metric(
    solve: Callable[[Array, Array, Array], Step],
    root: Array,
    hessian: Array,
    g: Array,
    radius: Array,
) -> Step:
    """A dense step for the region |L⁻¹s| ≤ Δ, where L is a `metric_root`."""
    step = solve(*change_variables(root, hessian, g), radius)
    return step._replace(s=as_operator(root)(step.s))


def change_variables(root: Array, hessian: Array, g: Array) -> tuple[Array, Array]:
    """L'HL and L'g, the model in the variables u of s = Lu."""
    if root.ndim == 1:
        return root[:, None] * hessian * root[None, :], root * g
    return root.T @ hessian @ root, g @ root
