"""The barrier subproblem, its units, and the rule that lowers the barrier.

    min f(x) - μ·Σ ln(gap)   with   r(x, s) = (eq(x), ineq(x) - s) = 0

During restoration f becomes ½r'D⁻¹r and the rows become r + Dy = 0, which always hold for some y.
The Newton system keeps its shape, so both phases run the same code.

Iterates stay in the user's units. Scaling enters only where two things are compared: every
constant here multiplies `unit`, a row's size or a variable's length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.matrix import diagonal
from jaxopt_nl.parts import scaling
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate, Sides
from jaxopt_nl.solvers.constrained.interior_point.model import Model

PUSH = 0.01  # How far inside its bounds a start is put, as a share of each length or size.
DIVERGENT = 1e3  # Multipliers this much larger than ∇f may be diverging.
_FEW_SIDES = 50
_RIDGE = 1e-8
_VANISHED = 1e-14  # A row that starts this small is taken to be at a double zero.
_SPREAD = 1e10  # The most that gap·z may differ from μ, as a factor.


class Subproblem(NamedTuple):
    """What defines the merit of a point.

    Attributes:
        barrier: μ.
        unit: The size of the objective.
        sizes: The size of each row.
        span: The length of each variable at the start.
        entry: The violation at which restoration began; 0 outside restoration.
    """

    barrier: Array
    unit: Array
    sizes: Array
    span: Array
    entry: Array

    @property
    def restoring(self) -> Array:
        """Whether the aim is feasibility alone."""
        return self.entry > 0

    @property
    def softness(self) -> Array:
        """The diagonal of D; zero outside restoration."""
        return self.entry / self.unit * self.sizes * self.sizes

    @property
    def ridge(self) -> Array:
        """A tiny multiple of ½|x|² in φ, which keeps the barrier function bounded below."""
        return _RIDGE * self.barrier / self.span / self.span

    def merit(self, value: Array, at: Iterate, residual: Array, logs: Array) -> tuple[Array, Array]:
        """The violation θ and the barrier function φ, given f, r and Σ ln(gap)."""
        scaled = residual / self.sizes
        value = jnp.where(self.restoring, 0.5 * self.unit / self.entry * (scaled @ scaled), value)
        return jnp.sum(abs(scaled)), value - self.barrier * logs + 0.5 * (self.ridge * at.x) @ at.x


class Errors(NamedTuple):
    """How far an iterate is from solving the problem.

    Attributes:
        residual: r.
        pull: J'y over all rows.
        overall: The largest primal, dual or mean complementarity error, in the units of f.
        ceiling: Infinite, unless multipliers diverge. Without an interior the gaps shrink with
            the violation and z = μ/gap grows; this is the μ that would keep z moderate.
    """

    residual: Array
    pull: Array
    overall: Array
    ceiling: Array


def remeasure(
    sides: Sides, sub: Subproblem, model: Model, fresh: Array, level: Array
) -> Subproblem:
    """The subproblem in the units found at a new point. A fresh one starts μ at `level`."""
    m_eq = sides.problem.m_eq
    # Curvature grows with the multipliers and they with the unit, so it may only hold that up.
    curvature = scaling.variation(0.01 * diagonal(model.hessian) * model.length, model.length)
    curvature = jnp.where(fresh, curvature, jnp.minimum(curvature, sub.unit))
    unit = jnp.maximum(scaling.variation(model.gradient, model.length), curvature)
    unit = scaling.size_or(jnp.maximum(unit, jnp.where(fresh, 0.0, 0.01 * sub.unit)), sub.unit)
    unit = jnp.where(sub.restoring, sub.unit, unit)
    sizes = scaling.row_sizes(model.rows, model.jacobian, model.length, sub.sizes)
    sizes = jnp.where(fresh & (sizes < _VANISHED), sub.sizes, sizes)
    # Sizes that grew with x would hide a growing violation, so outside restoration they grow only
    # at feasible points. In restoration a row must not gain weight as its gradient vanishes.
    shortfall = jnp.concatenate([model.rows[:m_eq], jnp.minimum(model.rows[m_eq:], 0.0)])
    feasible = jnp.all(abs(shortfall) <= sides.problem.eps**0.5 * sub.sizes)
    held = jnp.where(sub.restoring, jnp.maximum(sizes, sub.sizes), jnp.minimum(sizes, sub.sizes))
    sizes = jnp.where(fresh | (feasible & ~sub.restoring), sizes, held)
    # The barrier pushes each slack √(μ·entry) off its row. Many of them must not swamp the entry.
    share = min(1.0, (_FEW_SIDES / max(sides.problem.m_ineq, 1)) ** 2)
    first = unit * jnp.where(sub.restoring, 0.1 * jnp.minimum(share * sub.entry, 1.0), level)
    span = jnp.maximum(sub.span, jnp.maximum(1e-6 * model.length, model.units))
    return Subproblem(jnp.where(fresh, first, sub.barrier), unit, sizes, span, sub.entry)


def has_drifted(old: Subproblem, new: Subproblem) -> Array:
    """Whether the old units no longer describe the problem."""
    ratio = jnp.where(old.restoring, 4.0, jnp.full_like(old.unit, 100.0))
    return jnp.any(jnp.concatenate([new.sizes > ratio * old.sizes, new.span > 10 * old.span]))


def relax(sides: Sides, sub: Subproblem, model: Model, at: Iterate) -> Model:
    """Widen, by a tenth of the tolerance, each inequality whose multiplier is diverging.

    At a cusp of the feasible set no multipliers exist; for the wider set they do.
    """
    m_eq = at.y.size
    sizes = sub.sizes[m_eq:]
    diverging = sides.of_ineq(at.z) * sizes > DIVERGENT**2 * gradient_size(sub, model)
    margin = jnp.where(diverging, 0.1 * sides.problem.tol * jnp.minimum(sizes, 1.0), 0.0)
    return model._replace(rows=model.rows + jnp.concatenate([jnp.zeros_like(at.y), margin]))


def gradient_size(sub: Subproblem, model: Model) -> Array:
    """The size of ∇f, which is what multipliers have to balance."""
    return scaling.size_or(scaling.variation(model.gradient, model.length), sub.unit)


def centre(
    sides: Sides, sub: Subproblem, model: Model, at: Iterate, fresh: Array, push: Array
) -> Iterate:
    """Fit the slacks to the inequalities, and keep z near μ/gap. If fresh, choose both anew.

    Raising a slack to its inequality lowers both the violation and the barrier function.
    """
    m_eq = at.y.size
    sizes = sub.sizes[m_eq:]
    slack = jnp.maximum(model.rows[m_eq:], jnp.where(fresh, push * sizes, sides.of_ineq(at.gap)))
    gap = jnp.concatenate([at.gap[: sides.bounds], slack])
    central = sub.barrier / gap
    usual = sub.unit / sides.extents(model.length, sub.sizes)
    # Once μ is tiny, the rounding of a gap must not wipe out a multiplier of ordinary size.
    z = jnp.clip(at.z, central / _SPREAD, jnp.maximum(central * _SPREAD, DIVERGENT * usual))
    z = jnp.where(fresh, jnp.minimum(central, usual), z)
    return Iterate(at.x, gap, at.y, jnp.where(sides.present, z, 0.0))


def resume(
    sides: Sides, sub: Subproblem, model: Model, at: Iterate, shrink: float
) -> tuple[Subproblem, Iterate]:
    """Begin from an earlier solution: μ to suit its error, and gap·z raised to μ.

    An active side keeps its multiplier and an inactive one its gap. x moves so little that the
    model still serves.
    """
    m_eq, n = at.y.size, at.x.size
    at = at._replace(gap=jnp.maximum(sides.gaps(at.x, model.rows[m_eq:]), 0.0))
    barrier = jnp.minimum(sub.barrier, _target(sub, assess(sides, sub, model, at).overall, shrink))
    extent = sides.extents(model.length, sub.sizes)
    least = jnp.minimum(barrier / at.z, extent * jnp.minimum(jnp.sqrt(barrier / sub.unit), PUSH))
    x = sides.push(at.x, least[:n], least[n : 2 * n])
    gap = jnp.where(sides.present, jnp.maximum(sides.gaps(x, model.rows[m_eq:]), least), 1.0)
    z = jnp.where(sides.present, jnp.maximum(at.z, barrier / gap), 0.0)
    return sub._replace(barrier=barrier), Iterate(x, gap, at.y, z)


def assess(sides: Sides, sub: Subproblem, model: Model, at: Iterate) -> Errors:
    """The errors at an iterate."""
    y = jnp.concatenate(sides.duals(at))
    residual = model.rows - jnp.concatenate([jnp.zeros_like(at.y), sides.of_ineq(at.gap)])
    pull = y @ model.jacobian
    force = jnp.where(sides.free, model.gradient + sub.ridge * at.x, 0.0) - sides.onto_x(at.z)
    primal = (residual + sub.softness * y) / sub.sizes
    count = jnp.maximum(jnp.sum(sides.present, dtype=y.dtype), 1.0)
    primal, dual = max_abs(primal), max_abs((force - pull) * model.length)
    overall = jnp.maximum(jnp.maximum(primal * sub.unit, dual), at.gap @ at.z / count)
    slope = gradient_size(sub, model)
    too_large = max_abs(at.z * sides.extents(model.length, sub.sizes)) > DIVERGENT * slope
    return Errors(residual, pull, overall, jnp.where(too_large, primal * slope, jnp.inf))


def lowered(sub: Subproblem, errors: Errors, idle: Array, shrink: float) -> Array:
    """μ after a step: it follows the error down, by half at least or not at all.

    So μ tends to 0 only if the error does. Where rounding holds the error up, it falls regardless.
    """
    wanted = _target(
        sub, jnp.where(idle, jnp.minimum(errors.overall, sub.barrier), errors.overall), shrink
    )
    capped = errors.ceiling > jnp.finfo(wanted.dtype).eps ** 0.75 * sub.unit
    wanted = jnp.minimum(
        wanted, jnp.where(capped, jnp.maximum(errors.ceiling, 0.1 * sub.barrier), jnp.inf)
    )
    return jnp.where(wanted < 0.5 * sub.barrier, wanted, sub.barrier)


def _target(sub: Subproblem, error: Array, shrink: float) -> Array:
    superlinear = shrink * error * jnp.sqrt(jnp.minimum(error / sub.unit, 1.0))
    # An unknown far below its length makes the unit too large by the square of that ratio.
    return jnp.maximum(superlinear, jnp.finfo(error.dtype).eps ** 3 * sub.unit)
