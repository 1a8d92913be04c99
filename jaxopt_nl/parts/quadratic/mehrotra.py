"""One proximal predictor-corrector step for a convex QP.

The step is Newton's for the perturbed optimality conditions, with proximal terms centred at the
iterate, which keep the system regular at any rank and do not move the solution:

    (P + ρI) dx + R'dz = -(Px + q + R'z)
    R dx + ds - δ dz   = -(Rx + s - d)
    z ds + s dz        = σμ - sz - (the predictor's ds dz)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.matrix import diagonal
from jaxopt_nl.parts.quadratic.newton import Solve, augmented, regularized
from jaxopt_nl.parts.quadratic.scaling import ScaledQP

_CORRECTORS = 3


class Iterate(NamedTuple):
    """A point, slacks and multipliers, or a step in them. Only signed rows have a slack."""

    x: Array
    s: Array
    z: Array


class Residuals(NamedTuple):
    """Px + q + R'z and Rx + s - d."""

    dual: Array
    primal: Array


def weights(qp: ScaledQP, at: Iterate, delta: Array) -> Array:
    """1 / (s/z + δ), the stiffness of each row once ds is eliminated."""
    return jnp.where(qp.present, 1 / (jnp.where(qp.signed, at.s / at.z, 0.0) + delta), 0.0)


def sizes(at: Iterate) -> tuple[Array, Array]:
    """The scales of the point and of the multipliers."""
    return jnp.maximum(max_abs(at.x), 1.0), jnp.maximum(max_abs(at.z), 1.0)


def accurate_system(qp: ScaledQP, at: Iterate, curvature: Array | float = 0.0) -> Solve:
    """The augmented system of P + curvature·I, with proximal terms just above rounding."""
    length, slope = sizes(at)
    small, balance = float(jnp.finfo(length.dtype).eps) ** 0.87, slope / length
    return augmented(qp, weights(qp, at, small / balance), curvature + small * balance, balance)


def sparse_system(
    qp: ScaledQP, at: Iterate, curvature: Array, softness: Array, error: Array
) -> Solve:
    """`accurate_system` for sparse matrices, with more proximal terms, solved to an `error`."""
    length, slope = sizes(at)
    small, balance = float(jnp.finfo(length.dtype).eps) ** 0.87, slope / length
    weight = weights(qp, at, softness + small / balance)
    allowed = error * slope, error * jnp.maximum(length, at.s)
    return regularized(qp, weight, curvature + small * balance, allowed)


def newton_step(qp: ScaledQP, at: Iterate, left: Residuals, solve: Solve, change: Array) -> Iterate:
    """The step that removes the residuals and changes each product sz by `change`."""
    inverse = jnp.where(qp.signed, 1 / at.z, 0.0)
    dx, dz = solve(-left.dual, -left.primal - change * inverse)
    return Iterate(dx, (change - at.s * dz) * inverse, dz)


def direction(
    qp: ScaledQP, at: Iterate, left: Residuals, solve: Solve, plain: Array | bool = False
) -> Iterate:
    """Mehrotra's predictor, and correctors that each use the ds dz of the step before.

    A corrector after the first is kept unless it is blocked much sooner. If `plain`, the result
    is the step that leaves each sz as it is.
    """
    _, s, z = at
    products = s * z
    gap, count = jnp.sum(products), jnp.sum(qp.signed, dtype=s.dtype)
    inverse = Iterate(at.x, *(jnp.where(qp.signed, 1 / part, 0.0) for part in (s, z)))

    def correct(carry: tuple[Array, Iterate, Array, Array]) -> tuple[Array, Iterate, Array, Array]:
        k, step, rate, target = carry
        change = jnp.where(plain, 0.0, target - products - step.s * step.z)
        trial = newton_step(qp, at, left, solve, change)
        blocking = jnp.max(jnp.maximum(-trial.s * inverse.s, -trial.z * inverse.z), initial=1.0)
        sigma = divide((s + trial.s / blocking) @ (z + trial.z / blocking), gap)
        target = jnp.where(k == 0, jnp.minimum(sigma, 1.0) ** 3 * divide(gap, count), target)
        keep = (k < 2) | (blocking <= 1.2 * rate)
        more = ((k == 0) | (keep & (blocking > 1))) & jnp.logical_not(plain)
        k = jnp.where(more, k + 1, _CORRECTORS + 1)
        return k, select(keep, trial, step), blocking, target

    zero = jnp.zeros_like(gap)
    first = jnp.int32(0), Iterate(*map(jnp.zeros_like, at)), zero, zero
    return while_loop(lambda carry: carry[0] <= _CORRECTORS, correct, first)[1]


def move(qp: ScaledQP, at: Iterate, step: Iterate) -> Iterate:
    """Go most of the way to the boundary; the more of it, the nearer that is to a full step."""
    primal, dual = _rates(qp, at, step)
    both = jnp.maximum(primal, dual)
    linear = jnp.all(diagonal(qp.P) == 0)  # Only then may the two step lengths differ.
    primal, dual = jnp.where(linear, primal, both), jnp.where(linear, dual, both)
    fraction = 1 - jnp.clip(both - 1, jnp.finfo(both.dtype).eps ** 0.4, 0.01)
    primal, dual = (fraction / jnp.maximum(rate, fraction) for rate in (primal, dual))
    return Iterate(at.x + primal * step.x, at.s + primal * step.s, at.z + dual * step.z)


def centre(qp: ScaledQP, x: Array, difference: Array, z: Array, mu: Array) -> Iterate:
    """The iterate with z - s = difference and sz = μ on the signed rows."""
    large = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * mu)) / 2
    s, inside = select(difference > 0, (mu / large, large), (large, mu / large))
    return Iterate(x, jnp.where(qp.signed, s, 0.0), jnp.where(qp.signed, inside, z))


def _rates(qp: ScaledQP, at: Iterate, step: Iterate) -> tuple[Array, Array]:
    """The reciprocals of the step lengths at which a slack, and a multiplier, reach zero."""
    return (
        jnp.max(jnp.where(qp.signed, -step.s / at.s, 0.0), initial=0.0),
        jnp.max(jnp.where(qp.signed, -step.z / at.z, 0.0), initial=0.0),
    )
