"""The point of a QP's central path at a given barrier value, as a smooth function of the data."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.problem import Duals, Quadratic
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import all_finite, max_abs
from jaxopt_nl.linalg.implicit_solve import least_squares_solve, linear_solve
from jaxopt_nl.linalg.unbatched import one_at_a_time
from jaxopt_nl.parts.quadratic import mehrotra
from jaxopt_nl.parts.quadratic.mehrotra import Iterate, Residuals
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, equilibrate

_STEPS = 100


class PrimalDual(NamedTuple):
    """A point with the multipliers of the rows and of the bounds."""

    x: Array
    duals: Duals
    lower: Array
    upper: Array


def central_point(
    qp: Quadratic, bounds: tuple[Array, Array] | None, barrier: Array, solution: PrimalDual
) -> PrimalDual:
    """The point at which every slack times its multiplier is `barrier`, found from the solution.

    Its derivatives in `qp`, `bounds` and `barrier` come from the implicit function theorem.
    """
    solution, n = lax.stop_gradient(solution), qp.q.size
    scaled = equilibrate(*lax.stop_gradient((qp, bounds)))
    at = one_at_a_time(_follow)(scaled, lax.stop_gradient(barrier) / scaled.cost_unit, solution)
    fixed = scaled.x_unit == 0
    C, d, value = jnp.concatenate([qp.A, qp.G]), jnp.concatenate([qp.b, qp.h]), scaled.origin
    if bounds is not None:
        d = jnp.concatenate([d, -bounds[0], bounds[1]])
        value = jnp.where(fixed, jnp.where(solution.lower > 0, *bounds), 0.0)
    rows = scaled._replace(C=C)

    def unpack(unknowns: Array) -> tuple[Array, Array, Array]:
        x, z = jnp.where(fixed, value, unknowns[:n]), jnp.where(scaled.present, unknowns[n:], 0.0)
        return x, z, qp.P @ x + qp.q + rows.columns(z)

    def conditions(unknowns: Array) -> Array:
        x, z, force = unpack(unknowns)
        slack = jnp.where(scaled.signed, barrier / jnp.where(scaled.signed, z, 1.0), 0.0)
        errors = jnp.concatenate([force, rows.rows(x) + slack - d])
        return jnp.where(jnp.concatenate([~fixed, scaled.present]), errors, unknowns)

    def solve(operator: Callable[[Array], Array], side: Array) -> Array:
        x_unit = jnp.where(fixed, 1.0, scaled.x_unit / jnp.sqrt(scaled.cost_unit))
        softness = jnp.where(scaled.signed, at.s / at.z, 0.0)
        z_unit = jnp.sqrt(scaled.cost_unit / jnp.maximum(softness, 1.0)) / scaled.row_unit
        basis = jnp.diag(jnp.concatenate([x_unit, jnp.where(scaled.present, z_unit, 1.0)]))
        return least_squares_solve(operator, side, basis, basis)

    found = jnp.concatenate([scaled.x_unit * at.x, at.z * (scaled.cost_unit / scaled.row_unit)])
    x, z, force = unpack(
        lax.custom_root(
            conditions,
            found,
            lambda _, found: found,
            lambda operator, b: linear_solve(operator, b, solve, None),
        )
    )
    general, lower, upper = rows.split(z)
    lower += jnp.where(fixed & (solution.lower > 0), force, 0.0)
    upper -= jnp.where(fixed & (solution.lower <= 0), force, 0.0)
    return PrimalDual(x, Duals(-general[: qp.b.size], general[qp.b.size :]), lower, upper)


def _follow(qp: ScaledQP, mu: Array, solution: PrimalDual) -> Iterate:
    """Damped Newton steps on the optimality conditions with sz = μ."""
    eps = float(jnp.finfo(mu.dtype).eps)

    def step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        at, _, count = carry
        primal = jnp.where(qp.present, qp.rows(at.x) + at.s - qp.d, 0.0)
        left = Residuals(qp.P @ at.x + qp.q + qp.columns(at.z), primal)
        length, slope = mehrotra.sizes(at)
        off_centre = jnp.where(qp.signed, mu - at.s * at.z, 0.0)
        errors = jnp.concatenate(
            [left.dual / slope, primal / jnp.maximum(length, at.s), off_centre / mu]
        )
        solve = mehrotra.accurate_system(qp, at)
        moved = mehrotra.move(qp, at, mehrotra.newton_step(qp, at, left, solve, off_centre))
        finite = all_finite(*moved)
        return select(finite, moved, at), finite & (max_abs(errors) > eps**0.6), count + 1

    x, z = qp.scaled_point(solution.x), qp.scaled_multipliers(*solution[1:])
    start = mehrotra.centre(qp, x, z - (qp.d - qp.rows(x)), z, mu)
    first = start, jnp.asarray(True), jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < _STEPS), step, first)[0]
