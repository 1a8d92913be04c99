"""The primal-dual Newton step of the barrier subproblem, with slacks and bounds eliminated.

    [ W + Σ   -J'     ] [dx]     [ ∇f - J'y - μ/gap of the bounds ]
    [ J        D + S/Z] [dy] = - [ r + Dy + s - μ/z               ]

Σ = z/gap for the bounds is diagonal, and s, z are zero in the rows of equalities.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.matrix import add_diagonal
from jaxopt_nl.parts import kkt
from jaxopt_nl.solvers.constrained.interior_point.barrier import (
    DIVERGENT,
    Errors,
    Subproblem,
    gradient_size,
)
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate, Sides, to_boundary
from jaxopt_nl.solvers.constrained.interior_point.model import Model


class Direction(NamedTuple):
    """A Newton step.

    Attributes:
        step: The step, with the part in z already cut to keep z positive.
        longest: The most of it that may be taken.
        slope: The derivative of the barrier function along it.
        shift: What the inertia correction added, or 0.
        diverged: Whether the multipliers of the equalities are huge and should be reset. Rows that
            nearly conflict produce those, and through the Hessian they feed their own growth.
    """

    step: Iterate
    longest: Array
    slope: Array
    shift: Array
    diverged: Array


def direction(
    sides: Sides,
    sub: Subproblem,
    model: Model,
    at: Iterate,
    errors: Errors,
    damping: Array,
    last_shift: Array,
    whole: Array,
) -> Direction:
    """The Newton step or, unless `whole`, its part that corrects the rows.

    `damping` is added to W, in units of f over squared lengths.
    """
    m_eq, eps, no_eq = at.y.size, sides.problem.eps, jnp.zeros_like(at.y)
    slack, z_slack = sides.of_ineq(at.gap), sides.of_ineq(at.z)
    metric = sub.unit / model.length / model.length
    damping = damping + jnp.where(sub.restoring, sub.barrier / sub.unit, 0.0)
    diagonal = sides.onto_x(at.z / at.gap, upper_sign=1) + sub.ridge + damping * metric
    system = kkt.factorize(
        add_diagonal(model.hessian, jnp.where(sides.free, diagonal, metric)),
        model.jacobian,
        sub.softness + jnp.concatenate([no_eq, slack / z_slack]),
        metric,
        sub.sizes / sub.unit * sub.sizes,
        last_shift,
    )

    barrier_slope = jnp.where(sides.present, sub.barrier / at.gap, 0.0)
    gradient = jnp.where(sides.free, model.gradient + sub.ridge * at.x, 0.0)
    off_centre = jnp.where(sides.present & whole, sub.barrier - at.gap * at.z, 0.0)
    rows = errors.residual + sub.softness * jnp.concatenate([at.y, z_slack])
    dx, dy = system.solve(
        jnp.where(whole, errors.pull + sides.onto_x(barrier_slope) - gradient, 0.0),
        jnp.concatenate([no_eq, sides.of_ineq(off_centre) / z_slack]) - rows,
    )
    ds = (sides.of_ineq(off_centre) - slack * dy[m_eq:]) / z_slack
    dgap = jnp.where(sides.present, sides.join(dx, -dx, ds), 0.0)
    dz = (off_centre - at.z * dgap) / at.gap

    excess = max_abs(at.y * sub.sizes[:m_eq]) / gradient_size(sub, model)
    # Multipliers that have brought μ this low are right, and a shift is the work of rounding.
    suspect = (system.shift > 0) & (sub.barrier > eps**0.5 * sub.unit)
    diverged = ((excess > DIVERGENT) & suspect) | (excess > eps**-0.6)
    diverged &= ~sub.restoring
    dy = jnp.where(diverged, 0.0, dy[:m_eq])

    fraction = jnp.clip(1 - sub.barrier / sub.unit, 0.99, 1 - 100 * eps)
    longest = to_boundary(at.gap, dgap, fraction)
    step = Iterate(dx, dgap, dy, to_boundary(at.z, dz, fraction) * dz)
    change = model.jacobian @ dx - jnp.concatenate([no_eq, ds])
    penalty = jnp.where(sub.restoring, errors.residual / sub.softness, 0.0)
    gradients = jnp.concatenate([gradient, -barrier_slope, penalty])
    slope = gradients @ jnp.concatenate([dx, dgap, change])
    return Direction(step, longest, slope, system.shift, diverged)
