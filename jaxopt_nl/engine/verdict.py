"""The test behind `SUCCESS`: violation and first-order error, in the user's units.

An error must be below `tol`. Where a derivative or a constraint has never been anything but tiny,
`tol` is taken relative to the largest value seen, so that no choice of units can make the start
look like a solution. `audit` adds the allowance for rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem
from jaxopt_nl.linalg.dense import divide, max_abs

_HOME = 100.0  # How many times x may outgrow the start and still be near it.


class Evidence(NamedTuple):
    """All that the verdict needs to know about a point."""

    x: Array
    value: Array
    gradient: Array  # Of the objective. Empty for a root, like `force`.
    force: Array  # The gradient of the Lagrangian, less the terms of the bounds.
    rows: Array  # The equalities, then the inequalities. For a root, the residual.
    duals: Duals


class Scales(NamedTuple):
    """The largest magnitudes met so far, which stand in for the problem's units."""

    x: Array
    gradient: Array
    rows: Array
    slope: Array  # Of the objective as a whole.
    first_value: Array
    home: Array  # The largest derivative and row at any iterate that was near the start.


class Verdict(NamedTuple):
    """The errors at a point, and whether they are small enough. NaN errors never are."""

    optimality: Array
    violation: Array
    passes: Array


def count_rows(problem: Problem) -> int:
    """The length of `Evidence.rows`."""
    return problem.m_residual if problem.kind is Kind.ROOT else problem.m_eq + problem.m_ineq


def count_forces(problem: Problem) -> int:
    """The length of `Evidence.force`."""
    return 0 if problem.kind is Kind.ROOT else problem.n


def no_duals(problem: Problem) -> Duals:
    """Multipliers that are all zero."""
    return Duals(jnp.zeros(problem.m_eq, problem.dtype), jnp.zeros(problem.m_ineq, problem.dtype))


def no_scales(problem: Problem) -> Scales:
    """The scales before any point has been seen."""
    shapes = (problem.n, count_forces(problem), count_rows(problem), (), (), 2)
    return Scales(*(jnp.zeros(shape, problem.dtype) for shape in shapes))


def gather(problem: Problem, point: Point, duals: Duals | None, pull: Array | None) -> Evidence:
    """The evidence in a solver's report."""
    empty = jnp.zeros(0, problem.dtype)
    if problem.kind is Kind.ROOT:
        return Evidence(point.x, point.value, empty, empty, point.residual, no_duals(problem))
    if not problem.constrained:
        gradient = point.gradient
        return Evidence(point.x, point.value, gradient, gradient, empty, no_duals(problem))
    if duals is None:
        raise ValueError("A solver that supports constraints must put `duals` in its Report.")
    if pull is None:
        duals = duals._replace(ineq=jnp.maximum(duals.ineq, 0.0))
        if point.eq_jacobian is None or point.ineq_jacobian is None:
            pull = problem.pull(point.x, duals)
        else:
            pull = duals.eq @ point.eq_jacobian + duals.ineq @ point.ineq_jacobian
    rows = jnp.concatenate([point.eq, point.ineq])
    return Evidence(point.x, point.value, point.gradient, point.gradient - pull, rows, duals)


def widen(problem: Problem, scales: Scales, x: Array, gradient: Array, rows: Array) -> Scales:
    """The scales once these values have been seen as well."""
    slope = jnp.abs(gradient)
    if problem.constrained:
        slope = slope * jnp.maximum(jnp.abs(x), 1.0)
    return scales._replace(
        x=jnp.maximum(scales.x, jnp.abs(x)),
        gradient=jnp.maximum(scales.gradient, jnp.abs(gradient)),
        rows=jnp.maximum(scales.rows, jnp.abs(rows)),
        slope=jnp.maximum(scales.slope, max_abs(slope)),
    )


def observe(problem: Problem, before: Scales, at: Evidence, x0: Array) -> Scales:
    """The scales once an iterate has been seen as well."""
    scales = widen(problem, before, at.x, at.gradient, at.rows)
    # The first residual of a root problem is its scale; a constraint may start out satisfied.
    near = scales.home[1] == 0 if problem.kind is Kind.ROOT else is_near(at.x, x0)
    if problem.constrained:
        # What the constraints add to a force counts, but multipliers may be wild at first.
        length = jnp.maximum(jnp.abs(at.x), 1.0)
        share = jnp.minimum(divide(max_abs(at.gradient * length), max_abs(at.force * length)), 1.0)
        seen = jnp.maximum(scales.gradient, share * jnp.abs(at.force))
        # Iterates need not descend here, and the slopes on a far excursion are no unit.
        scales = scales._replace(
            gradient=jnp.where(
                (scales.gradient > 0) & (near | (before.gradient == 0)), seen, before.gradient
            ),
            slope=jnp.where(near | (before.slope == 0), scales.slope, before.slope),
        )
    home = jnp.maximum(scales.home, jnp.stack([max_abs(at.gradient), max_abs(at.rows)]))
    return scales._replace(home=jnp.where(near, home, scales.home))


def is_near(x: Array, x0: Array) -> Array:
    """Whether no entry of x has far outgrown its start or, if that was zero, all of them."""
    return max_abs(x / jnp.where(x0 == 0, jnp.maximum(max_abs(x0), 1.0), x0)) <= _HOME


def has_collapsed(value: Array, scales: Scales) -> Array:
    """Whether f has fallen well below zero, measured by its size at the start."""
    return value < -2 * jnp.abs(scales.first_value)


def relative_error(problem: Problem, at: Evidence, scales: Scales) -> Array:
    """The largest error as a share of what it once was. It ranks points whatever their units."""
    error, scale = (
        (at.rows, scales.rows) if problem.kind is Kind.ROOT else (at.force, scales.gradient)
    )
    if problem.bounded and problem.kind is not Kind.ROOT:
        error = jnp.where(room(problem, at.x, at.force) > 0, error, 0.0)
    # With the absolute value first, XLA cannot merge this division into that of `stored`.
    return max_abs(jnp.abs(error) / jnp.maximum(scale, jnp.finfo(problem.dtype).tiny))


def judge(
    problem: Problem, at: Evidence, scales: Scales, force_floor: Any = 0.0, row_floor: Any = 0.0
) -> Verdict:
    """Measure the errors at a point. The part of an error below its floor is forgiven."""
    equalities = count_rows(problem) - problem.m_ineq
    shortfall = jnp.where(jnp.arange(at.rows.size) < equalities, jnp.abs(at.rows), -at.rows)
    violation = max_abs(jnp.maximum(shortfall, 0.0))
    feasible = jnp.all(shortfall - row_floor <= _allowed(problem.tol, scales.rows))
    if problem.kind is Kind.ROOT:
        violation += 0.0 * jnp.sum(at.x)  # NaN unless x is finite.
        return Verdict(violation, violation, feasible)

    optimality, stationary = _stationarity(problem, at, scales, force_floor)
    if problem.m_ineq:
        slack = jnp.abs(at.rows)
        gap = at.duals.ineq * jnp.maximum(slack - row_floor, 0.0)[equalities:]
        size = jnp.clip(jnp.abs(at.value), 1.0, jnp.maximum(max_abs(at.gradient), 1.0))
        allowed = size * _allowed_overall(problem, scales)
        stationary &= jnp.all((gap <= allowed) & (at.duals.ineq >= 0))
        optimality = jnp.maximum(optimality, max_abs(at.duals.ineq * slack[equalities:]))
    return Verdict(optimality, violation, feasible & stationary)


def room(problem: Problem, x: Array, force: Array) -> Array:
    """How far each entry can move downhill before it meets its bound."""
    return jnp.where(force > 0, x - problem.lower, problem.upper - x)


def _stationarity(
    problem: Problem, at: Evidence, scales: Scales, floor: Any
) -> tuple[Array, Array]:
    raw, size = jnp.abs(at.force), jnp.abs(at.x)
    error = excess = jnp.maximum(raw - floor, 0.0)
    scale = scales.gradient
    if problem.constrained:
        # Forces cancel here, so they are judged relative to their size. A variable that the
        # objective ignores has no scale of its own.
        error = excess / jnp.maximum(jnp.abs(at.gradient), 1.0)
        scale = jnp.where(scale > 0, scale, _slope(problem, scales) / jnp.maximum(size, 1.0))
    if problem.bounded:
        # A bound takes up the force, and force times distance is what could still be gained.
        distance = jnp.maximum(room(problem, at.x, at.force) - 4 * problem.eps * size, 0.0)
        unit = jnp.maximum(jnp.minimum(jnp.abs(at.gradient), jnp.abs(at.value)), 1.0)
        error = jnp.where(excess * distance < error * unit, excess * distance / unit, error)
        raw = raw * jnp.minimum(distance, 1.0)
    allowed = jnp.minimum(_allowed(problem.tol, scale), _allowed_overall(problem, scales))
    # Far out on a slope like -log x the gradient is tiny, but not the gain from doubling x.
    height = jnp.maximum(jnp.abs(at.value), jnp.where(has_collapsed(at.value, scales), 0.0, 1.0))
    settled = error * size <= jnp.sqrt(problem.tol) * height
    return max_abs(raw) + 0.0 * jnp.sum(at.x), jnp.all((error <= allowed) & settled)


def _allowed(tol: Array, scale: Array) -> Array:
    """`tol` for a scale above √tol, `tol` times the scale for one below `tol`; between, a blend."""
    return jnp.minimum(tol, scale * jnp.maximum(tol, scale))


def _allowed_overall(problem: Problem, scales: Scales) -> Array:
    """`tol` for an objective of ordinary size; for a tiny one, about as strict in proportion."""
    slope = _slope(problem, scales)
    return problem.tol * jnp.minimum(jnp.where(slope < problem.tol, slope / 10, 10 * slope), 1.0)


def _slope(problem: Problem, scales: Scales) -> Array:
    """The objective's scale. A constant objective, as in a feasibility problem, gets scale one."""
    return jnp.where(scales.slope > 0, scales.slope, 1.0) if problem.constrained else scales.slope
