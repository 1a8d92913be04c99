"""The first-order errors at a point, in the user's units, and the bound that `tol` puts on them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem
from jaxopt_nl.linalg.dense import max_abs


class FirstOrder(NamedTuple):
    """A point to first order."""

    x: Array
    value: Array
    gradient: Array  # Of the objective. Empty for a root, like `force`.
    force: Array  # The gradient of the Lagrangian, less the terms of the bounds.
    rows: Array  # The equalities, then the inequalities. For a root, the residual.
    duals: Duals


class Errors(NamedTuple):
    """The errors that a `Solution` reports, and the one that is compared with `tol`."""

    optimality: Array
    violation: Array
    overall: Array


def no_duals(problem: Problem) -> Duals:
    """Multipliers that are all zero."""
    return Duals(jnp.zeros(problem.m_eq, problem.dtype), jnp.zeros(problem.m_ineq, problem.dtype))


def gather(problem: Problem, point: Point, duals: Duals | None, pull: Array | None) -> FirstOrder:
    """The first-order data in a solver's report."""
    empty = jnp.zeros(0, problem.dtype)
    if problem.kind is Kind.ROOT:
        return FirstOrder(point.x, point.value, empty, empty, point.residual, no_duals(problem))
    if not problem.constrained:
        gradient = point.gradient
        return FirstOrder(point.x, point.value, gradient, gradient, empty, no_duals(problem))
    if duals is None:
        raise ValueError("A solver that supports constraints must put `duals` in its Report.")
    if pull is None:
        duals = duals._replace(ineq=jnp.maximum(duals.ineq, 0.0))
        if point.eq_jacobian is None or point.ineq_jacobian is None:
            pull = problem.pull(point.x, duals)
        else:
            pull = duals.eq @ point.eq_jacobian + duals.ineq @ point.ineq_jacobian
    rows = jnp.concatenate([point.eq, point.ineq])
    return FirstOrder(point.x, point.value, point.gradient, point.gradient - pull, rows, duals)


def evaluate(problem: Problem, x: Array, duals: Duals) -> FirstOrder:
    """The first-order data at x, from the problem itself."""
    if problem.kind is Kind.ROOT:
        residual = problem.residual(x)
        return gather(problem, Point(x, problem.cost(residual), None, residual), None, None)
    return gather(problem, problem.evaluate(x), duals, None)


def room(problem: Problem, x: Array, force: Array) -> Array:
    """How far each entry can move downhill before it meets its bound."""
    return jnp.where(force > 0, x - problem.lower, problem.upper - x)


def is_equality(problem: Problem, rows: Array) -> Array:
    """Which of `FirstOrder.rows` must be zero."""
    return jnp.arange(rows.size) < rows.size - problem.m_ineq


def shortfall(problem: Problem, rows: Array) -> Array:
    """By how much each row is violated."""
    if not problem.m_ineq:
        return jnp.abs(rows)
    return jnp.where(is_equality(problem, rows), jnp.abs(rows), jnp.maximum(-rows, 0.0))


def measure(
    problem: Problem, at: FirstOrder, force_floor: Any = None, row_floor: Any = 0
) -> Errors:
    """The errors at a point. `overall` leaves out the part of each that is below its floor."""
    missed = shortfall(problem, at.rows)
    violation = max_abs(missed)
    if problem.kind is Kind.ROOT:
        overall = violation if force_floor is None else max_abs(_above(missed, row_floor))
        return Errors(violation, violation, overall)

    raw = jnp.abs(at.force)
    error = excess = raw if force_floor is None else _above(raw, force_floor)
    if problem.constrained:
        # Forces cancel here, so they are judged relative to their size.
        error = excess / jnp.maximum(jnp.abs(at.gradient), 1.0)
    if problem.bounded:
        # A bound takes up the force, and force times distance is what could still be gained.
        distance = _above(room(problem, at.x, at.force), 4 * problem.eps * jnp.abs(at.x))
        unit = jnp.maximum(jnp.minimum(jnp.abs(at.gradient), jnp.abs(at.value)), 1.0)
        error = jnp.where(excess * distance < error * unit, excess * distance / unit, error)
        raw = raw * jnp.minimum(distance, 1.0)
    if not problem.constrained:
        optimality = max_abs(raw)
        return Errors(optimality, violation, optimality if error is raw else max_abs(error))

    y, slack = at.duals.ineq, jnp.abs(at.rows)
    size = jnp.maximum(jnp.abs(at.value), 1.0)
    if problem.kind is not Kind.QP:  # Only a QP has no constant term that could inflate f.
        size = jnp.minimum(size, jnp.maximum(max_abs(at.gradient), 1.0))
    gap = jnp.where(y < 0, -y, y * _above(slack, row_floor)[problem.m_eq :] / size)
    overall = max_abs(jnp.concatenate([error, gap, _above(missed, row_floor)]))
    return Errors(max_abs(jnp.concatenate([raw, y * slack[problem.m_eq :]])), violation, overall)


def _above(size: Array, floor: Any) -> Array:
    return jnp.maximum(size - floor, 0.0)
