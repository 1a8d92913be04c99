"""Secant updates of a symmetric matrix H, from a step s and the change y of the gradient.

Each returns a symmetric H⁺ with H⁺s = y, or H itself where the update is undefined or not finite.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.dense import all_finite


def sr1(hessian: Array, s: Array, y: Array) -> Array:
    """H + vv'/v's with v = y - Hs, skipped when v's is lost in rounding."""
    v = y - hessian @ s
    noise = float(jnp.finfo(s.dtype).eps) ** 0.5 * (jnp.abs(v) @ jnp.abs(s))
    return _guarded(jnp.abs(v @ s) > noise, hessian + _rank_one(v, v @ s), hessian)


def psb(hessian: Array, s: Array, y: Array, metric: Array | None = None) -> Array:
    """Powell's symmetric Broyden update: the least change in the Frobenius norm of the metric."""
    c = s if metric is None else metric @ s
    return _guarded(c @ s > 0, _least_change(hessian, s, y, c), hessian)


def dfp(hessian: Array, s: Array, y: Array) -> Array:
    """(I - ρys')H(I - ρsy') + ρyy' with ρ = 1/y's, skipped unless y's > 0."""
    return _guarded(y @ s > 0, _least_change(hessian, s, y, y), hessian)


def bfgs(hessian: Array, s: Array, y: Array) -> Array:
    """H - Hss'H/s'Hs + yy'/y's, skipped unless both denominators are positive."""
    hs = hessian @ s
    updated = hessian - _rank_one(hs, s @ hs) + _rank_one(y, y @ s)
    return _guarded((y @ s > 0) & (s @ hs > 0), updated, hessian)


def broyden_class(hessian: Array, s: Array, y: Array, weight: float) -> Array:
    """(1 - weight)·BFGS + weight·DFP."""
    return (1 - weight) * bfgs(hessian, s, y) + weight * dfp(hessian, s, y)


def damped_bfgs(hessian: Array, s: Array, y: Array) -> Array:
    """BFGS with y moved towards Hs until y's ≥ 0.2s'Hs, so H stays positive definite for any y."""
    hs = hessian @ s
    modelled, seen = s @ hs, y @ s
    theta = jnp.where(seen >= 0.2 * modelled, 1.0, 0.8 * modelled / (modelled - seen))
    return bfgs(hessian, s, theta * y + (1 - theta) * hs)


def _least_change(hessian: Array, s: Array, y: Array, c: Array) -> Array:
    """The symmetric secant update nearest H in a Frobenius norm weighted by any W with Ws = c."""
    v, c = y - hessian @ s, c / (c @ s)
    half = jnp.outer(v - 0.5 * (v @ s) * c, c)
    return hessian + (half + half.T)


def _rank_one(v: Array, denominator: Array) -> Array:
    """vv'/denominator, exactly symmetric and without squaring the scale of v."""
    u = v / jnp.sqrt(jnp.abs(denominator))
    return jnp.sign(denominator) * jnp.outer(u, u)


def _guarded(defined: Array, updated: Array, hessian: Array) -> Array:
    return jnp.where(defined & all_finite(updated), updated, hessian)
