"""A problem to second order at one point, in units in which its squares stay in range."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order, losses, structure
from jaxopt_nl.engine.first_order import FirstOrder
from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import divide, max_abs, power_of_two
from jaxopt_nl.linalg.krylov import Operator, transpose
from jaxopt_nl.linalg.matrix import entries, like, stack
from jaxopt_nl.linalg.operators import Gram, Products, Stored, evened
from jaxopt_nl.tracing.differences import linearize, value_and_jacobian


class Units(NamedTuple):
    """Powers of two: x is measured in `x`, and the residual, or each of a root's, in `residual`."""

    x: Array
    residual: Array


class Expansion(NamedTuple):
    """The derivatives at a point. For a fit or a root, all of it is in `units`.

    Attributes:
        problem: The problem in those units.
        at: The point.
        gradient: That of the Lagrangian; for a root, of ½|F|².
        hessian: Its Hessian; for a residual without constraints, J'J.
        product: v -> that matrix times v. It goes through the function, or through J, and so keeps
            the weak directions that rounding erases from the matrix.
        diagonal: The size of each entry on its diagonal.
        terms: The size of the terms that x contributes to each entry of `gradient`.
        jacobian: That of the constraints or, without them, of the residual. None if neither exist.
        row_terms: The size of the terms of each of `at.rows`.
        source: For a residual without constraints, the problem in the user's units.
        raw: That residual.
        weights: Those that its loss gives to the rows of `jacobian`.
        work: The size of terms that are known to cancel within f.
        coupled: Which unknowns a regularizer ties to others, if there is one.
    """

    problem: Problem
    units: Units | None
    at: FirstOrder
    gradient: Array
    hessian: Any
    product: Operator
    diagonal: Array
    terms: Array
    jacobian: Any
    row_terms: Array
    source: Any = None
    raw: Any = None
    weights: Any = 1.0
    work: Any = 0.0
    coupled: Any = None


def expand(problem: Problem, x: Array, duals: Duals, stored: bool) -> Expansion:
    """Evaluate and differentiate a problem: into matrices if `stored`, else into products.

    The matrices of a problem that has a structure are sparse.
    """
    if problem.has_residual and not problem.constrained:
        return _of_residual(problem, x, duals, stored)
    hessian: Any
    jacobian: Any = None
    if stored and (problem.constrained or problem.structure is not None):
        point, matrix = structure.second_order(problem, x, duals, jnp.ones((), x.dtype), True)
        at, is_qp = first_order.gather(problem, point, duals, None), problem.kind is Kind.QP
        hessian = Stored(like(matrix, finite(entries(matrix))), condense=not is_qp)
        if problem.constrained:
            jacobian = Stored(stack(point.eq_jacobian, point.ineq_jacobian))
        product = hessian.push if is_qp else with_curvature(problem, x, duals)[1]
    else:
        at, product = with_curvature(problem, x, duals)
        hessian = Products(product, product, (x, x))
        if stored:
            hessian = Stored(hessian.dense())
        if problem.constrained:
            _, jacobian = _linearized(lambda x: jnp.append(problem.eq(x), problem.ineq(x)), x)
    diagonal = hessian.diagonal()
    terms = hessian.row_terms(x) if stored else _spread(diagonal, x)
    rows = at.rows if jacobian is None else jacobian.row_terms(x) + jnp.abs(at.rows)
    return Expansion(problem, None, at, at.force, hessian, product, diagonal, terms, jacobian, rows)


def needs_no_transpose(problem: Problem) -> bool:
    """Whether the Newton step solves J d = -F as it stands."""
    return problem.kind is Kind.ROOT and problem.m_residual == problem.n and not problem.bounded


def with_curvature(problem: Problem, x: Array, duals: Duals) -> tuple[FirstOrder, Operator]:
    """The first-order data, and products with the Lagrangian's Hessian through the functions."""

    def force(x: Array) -> tuple[Array, FirstOrder]:
        at = first_order.evaluate(problem, x, duals)
        return at.force, at

    _, exact, at = linearize(force, x)
    return at, lambda v: finite(exact(v))


def _of_residual(problem: Problem, x: Array, duals: Duals, stored: bool) -> Expansion:
    jacobian: Any
    weights: Any
    if stored and problem.structure is not None:
        raw, matrix = structure.jacobian(problem, "residual", x)
        jacobian = Stored(matrix)
    elif stored:
        raw, matrix = value_and_jacobian(problem.residual, x, problem.m_residual)
        if problem.kind is Kind.ROOT and problem.bounded and matrix.size == 1:
            lost = ~jnp.isfinite(matrix[0, 0])  # A bracket finds its root without a derivative.
            matrix = rarely(lost, lambda _: _secant(problem, x, raw), matrix)
        jacobian = Stored(matrix)
    else:
        raw, jacobian = _linearized(problem.residual, x)
    residual, weights = raw, 1.0
    if problem.loss != "linear":
        residual, weights = losses.reweigh(problem.loss, problem.f_scale, raw)
        jacobian = jacobian.scaled(weights, None)

    is_root, forward_only = problem.kind is Kind.ROOT, needs_no_transpose(problem) and not stored
    length = jnp.abs(x) if stored or not is_root else jnp.abs(x) + _typical(x)
    terms = jacobian.row_terms(length) + jnp.abs(residual)
    if is_root:
        size = power_of_two(
            _row_sizes(problem, jacobian, length, terms) if stored else evened(terms)
        )
        jacobian = jacobian.scaled(1 / size, None)
        column = length if forward_only else jacobian.column_sizes()
        unit = power_of_two(length if forward_only else 1 / column)
        jacobian = jacobian.scaled(None, unit)
    else:
        size = power_of_two(max_abs(jnp.maximum(jnp.abs(residual), problem.eps * terms)))
        column = jacobian.column_sizes()
        norms = power_of_two(column)
        jacobian, unit = jacobian.scaled(None, 1 / norms), power_of_two(size / norms)
    units, source = Units(unit, size), problem
    problem, x, residual, terms = rescaled(problem, units), x / unit, residual / size, terms / size

    hessian, empty = Gram(jacobian), x[:0]
    gradient = jnp.zeros_like(x) if forward_only else jacobian.pull(residual)
    diagonal = hessian.diagonal() if stored else (column > 0).astype(x.dtype)
    pulls = jacobian.column_terms(terms) if stored else _spread(diagonal, x)
    parts = (empty, empty, residual) if is_root else (gradient, gradient, empty)
    at = FirstOrder._make([x, problem.cost(raw / size), *parts, duals])
    second = hessian, hessian.push, diagonal, pulls, jacobian, terms if is_root else empty
    return Expansion(problem, units, at, gradient, *second, source, raw / size, weights)


def _secant(problem: Problem, x: Array, residual: Array) -> Array:
    """The slope of a scalar equation over √ε of x, on the side where the bounds leave more room."""
    step = problem.eps**0.5 * jnp.where(x == 0, 1.0, jnp.abs(x))
    other = problem.project(x + jnp.where(problem.upper - x > x - problem.lower, step, -step))
    return divide(problem.residual(other) - residual, other - x)[None]


def rescaled(problem: Problem, units: Units | None) -> Problem:
    """The problem in other units."""
    if units is None:
        return problem
    function = problem.function

    def residual(x: Array) -> tuple[Array, Any]:
        values, aux = function(units.x * x)
        return values / units.residual, aux

    return dataclasses.replace(
        problem,
        function=residual,
        f_scale=problem.f_scale / units.residual if problem.loss != "linear" else problem.f_scale,
        lower=problem.lower / units.x if problem.bounded else problem.lower,
        upper=problem.upper / units.x if problem.bounded else problem.upper,
    )


def restored(problem: Problem, units: Units | None, at: FirstOrder) -> FirstOrder:
    """First-order data in the user's units again."""
    if units is None:
        return at
    x = units.x * at.x
    if problem.kind is Kind.ROOT:
        rows = units.residual * at.rows
        return at._replace(x=x, value=problem.cost(rows), rows=rows)
    force = at.force * (units.residual / units.x) * units.residual
    value = at.value * units.residual * units.residual
    return at._replace(x=x, value=value, gradient=force, force=force)


def _row_sizes(problem: Problem, jacobian: Any, length: Array, terms: Array) -> Array:
    """The terms of each equation, had no unknown fallen below the rounding of every sum it is in.

    An unknown that is zero, exactly or to rounding, would give its equations no size at all. A
    slope that vanishes with it must not make it larger than all the others.
    """
    least = problem.eps**0.5 * jnp.minimum(jacobian.lengths(terms), max_abs(length))
    least = jnp.where(least + length > 0, least, 1.0)
    return terms + jacobian.row_terms(least)


def _linearized(function: Callable[[Array], Array], x: Array) -> tuple[Array, Products]:
    value, push, _ = linearize(lambda x: (function(x), None), x)
    return value, Products(push, transpose(push, x), (x, value))


def _spread(diagonal: Array, x: Array) -> Array:
    """|H||x|, if each unknown is coupled to one of typical size."""
    root = jnp.sqrt(diagonal)
    return root * (root * jnp.abs(x) + _typical(root * x))


def _typical(x: Array) -> Array:
    """The root mean square."""
    largest = max_abs(x)
    return largest * jnp.sqrt(jnp.mean(divide(x, largest) ** 2))


def finite(array: Array) -> Array:
    """Curvature that is infinite or NaN counts as none, so that f itself is asked."""
    return jnp.where(jnp.isfinite(array), array, 0.0)
