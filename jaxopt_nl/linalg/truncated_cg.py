"""CG on the model g's + ½s'Hs, cut short by a radius or by curvature that is not positive."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.cg import Conjugate, advance, first_direction
from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.krylov import as_operator, binary_scale
from jaxopt_nl.linalg.trust_region import Step, distance_to_boundary


class Truncated(NamedTuple):
    """The last iterate s inside the region, and the direction p that would have come next.

    The inner products are those of the metric M. The model is divided by `scale`.
    """

    s: Array
    p: Array
    ss: Array
    sp: Array
    pp: Array
    slope: Array  # -(g + Hs)'p
    curvature: Array  # p'Hp, if `cut`
    decrease: Array
    cut: Array  # whether p leaves the region or has p'Hp ≤ 0
    scale: Array
    steps: Array


def truncated_cg(
    hessian: Any, g: Array, radius: Any, preconditioner: Any, tol: Any, max_steps: Any
) -> Truncated:
    """CG on Hs = -g from 0, until the M⁻¹-norm of the residual has fallen by the factor `tol`."""
    product, precondition, scale = (
        as_operator(hessian),
        as_operator(preconditioner),
        binary_scale(g),
    )
    first = first_direction(-g / scale, precondition)
    Carry = tuple[Conjugate, tuple[Array, ...], Array]

    def going(carry: Carry) -> Array:
        state, _, cut = carry
        return ~cut & (state.steps < max_steps) & (state.delta > tol**2 * first.delta)

    def step(carry: Carry) -> Carry:
        state, (ss, sp, pp, decrease, _), _ = carry
        q = product(state.p) / scale
        q = jnp.where(jnp.isfinite(q), q, 0.0)
        curvature = state.p @ q
        alpha = divide(state.delta, curvature)
        reach = ss + alpha * (2 * sp + alpha * pp)
        cut = ~((alpha > 0) & (jnp.sqrt(reach) < radius))
        new = advance(state, jnp.where(cut, 0.0, alpha), q, precondition)
        beta = divide(new.delta, state.delta)
        sums = (
            jnp.where(cut, ss, reach),
            jnp.where(cut, sp, beta * (sp + alpha * pp)),
            jnp.where(cut, pp, new.delta + beta**2 * pp),
            jnp.where(cut, decrease, decrease + 0.5 * alpha * state.delta),
            curvature,
        )
        return new._replace(p=jnp.where(cut, state.p, new.p)), sums, cut

    zero = jnp.zeros_like(scale)
    start: Carry = (first, (zero, zero, first.delta, zero, zero), jnp.asarray(False))
    state, (ss, sp, pp, decrease, curvature), cut = while_loop(going, step, start)
    sums = (ss, sp, pp, state.delta, curvature, decrease)
    return Truncated(state.x, state.p, *sums, cut, scale, state.steps)


def to_boundary(inner: Truncated, radius: Array) -> Step:
    """The Steihaug-Toint step: s, continued along p to the boundary if CG was cut short."""
    t = jnp.where(inner.cut, distance_to_boundary(inner.ss, inner.sp, inner.pp, radius), 0.0)
    decrease = inner.scale * (inner.decrease + t * (inner.slope - 0.5 * t * inner.curvature))
    norm = jnp.where(inner.cut, radius, jnp.sqrt(inner.ss))
    return Step(inner.s + t * inner.p, decrease, norm, inner.cut)


def steihaug_step(
    hessian: Any, g: Array, radius: Array, preconditioner: Any, tol: Any, max_steps: Any
) -> Step:
    """Truncated CG, whose first iterate is the Cauchy point and whose length only grows."""
    return to_boundary(truncated_cg(hessian, g, radius, preconditioner, tol, max_steps), radius)


def downhill_curvature_step(
    hessian: Any, g: Array, radius: Array, preconditioner: Any, max_steps: int
) -> Step:
    """A step to the boundary along negative curvature that g may miss; else a zero step.

    CG from a generic right side meets p'Hp ≤ 0 as soon as its Krylov space holds such a vector.
    """
    product, eps = as_operator(hessian), float(jnp.finfo(g.dtype).eps)
    generic = product(as_operator(preconditioner)(generic_vector(g)))  # in the range of H
    inner = truncated_cg(product, generic, jnp.inf, preconditioner, eps**0.5, max_steps)
    curvature = divide(inner.curvature, inner.pp) * inner.scale
    typical = divide(2 * inner.decrease, inner.ss) * inner.scale
    found = inner.cut & (curvature < -(eps**0.5) * typical)
    u = divide(jnp.where(g @ inner.p > 0, -1.0, 1.0).astype(g.dtype), jnp.sqrt(inner.pp)) * inner.p
    t = jnp.where(found, radius, 0.0)
    return Step(t * u, -t * (g @ u + 0.5 * t * curvature), t, found)
