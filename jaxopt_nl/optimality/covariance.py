"""The covariance BB' of a fit or a likelihood, at any rank, with B from its frame."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine import losses
from jaxopt_nl.engine.first_order import is_equality, no_duals
from jaxopt_nl.engine.problem import DENSE_LIMIT, Duals, Kind, Problem
from jaxopt_nl.engine.state import ChartData
from jaxopt_nl.linalg.control import guard
from jaxopt_nl.linalg.dense import diagonal, divide, power_of_two
from jaxopt_nl.linalg.gram_inverse import gram_inverse
from jaxopt_nl.linalg.matrix import as_dense, masked
from jaxopt_nl.optimality.chart import Chart
from jaxopt_nl.optimality.expansion import expand
from jaxopt_nl.optimality.frame import System, dense_frame
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel
from jaxopt_nl.optimality.sensitivity import DENSE_UNKNOWNS
from jaxopt_nl.tracing.jacobians import value_and_jacobian
from jaxopt_nl.tracing.lapack import call_guarded


class Factor(NamedTuple):
    """The covariance as BB'. It keeps the digits that forming the matrix loses.

    Attributes:
        columns: B. A flat column has the length that the most curvature which rounding could hide
            would give it.
        flat: Which columns are directions that the data do not determine.
    """

    columns: Array
    flat: Array

    def errors(self, rows: Array) -> Array:
        """The standard errors of quantities whose slopes along the columns are these `rows`.

        Rounding gives a flat direction small entries everywhere. One makes an error infinite if it
        would dominate the variance.
        """
        size = power_of_two(lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1)))
        squares = (rows / size[:, None]) ** 2
        variance = jnp.sum(squares, axis=1, where=~self.flat[None])
        undetermined = jnp.sum(squares, axis=1, where=self.flat[None]) > variance
        return jnp.where(undetermined, jnp.inf, size * root(variance))


class Uncertainty(NamedTuple):
    """What the curvature at an optimum says about it.

    Attributes:
        covariance: The matrix; None for a sparse fit whose dense Jacobian is past `DENSE_LIMIT`.
        error: The root of its diagonal, which survives where the squares do not.
        factor: Its factor; None for a sparse fit that has no dense frame.
        rank: The number of directions that the data determine.
        spread: s, the standard deviation of the noise; 1 unless it is estimated.
        noise: The rounding error of f.
    """

    covariance: Array | None
    error: Array
    factor: Factor | None
    rank: Array
    spread: Array
    noise: Array


def of_fit(problem: Problem, x: Array, success: Array, samples: Any) -> Uncertainty:
    """s²(J'J)⁻¹, with s² estimated from so many `samples`, or 1 if that is None."""
    fixed = problem.lower == problem.upper
    if isinstance(loss := problem.loss, losses.Poisson):
        # A background on its bound would have infinite information but for the floor.
        held = jnp.any(((x <= problem.lower) | (x >= problem.upper)) & ~fixed)
        floor = jnp.where(held, loss.floor, problem.eps * loss.floor)
        problem = dataclasses.replace(problem, loss=loss._replace(floor=floor))
    # No derivative, and so no NaN, flows back from a fit that failed.
    problem, x = guard(success, (problem, x), lax.stop_gradient((problem, x)))
    expansion = expand(problem, x, no_duals(problem), stored=True)
    assert expansion.units is not None
    unit, size = lax.stop_gradient(expansion.units)
    jacobian = masked(expansion.jacobian.matrix, columns=success & ~fixed)
    model = LocalModel.of(expand(*lax.stop_gradient((problem, x)), no_duals(problem), stored=True))
    whole, factor = max(jacobian.shape) * problem.n <= DENSE_LIMIT, None
    if problem.structure is None or (whole and problem.n <= DENSE_UNKNOWNS):
        factor, _, rank = call_guarded(_by_frame, model, success)
        columns = _as_function_of_jacobian(as_dense(jacobian), _determined(factor))
    else:
        inverse, variances, unknown, rank = gram_inverse(jacobian, whole)

    spread, lacking = _spread(expansion.at.value, success, samples, rank)
    unit, size = jnp.where(success, unit, 1.0), jnp.where(success, size, 1.0)
    rest = rank, spread if samples is None else size * spread, model.noise * size * size
    unit = unit / size if samples is None else unit
    if factor is not None:
        columns, flat = _stretched(factor, columns, spread, lacking)
        return _from_factor(Factor(unit[:, None] * columns, flat), success, fixed, *rest)
    unit *= spread
    covariance = None if inverse is None else unit[:, None] * inverse * unit[None]
    error = jnp.where(unknown | lacking, jnp.inf, unit * root(variances))
    covariance, error = _marked(covariance, error, success, fixed)
    return Uncertainty(covariance, error, None, *rest)


def of_objective(
    problem: Problem,
    x: Array,
    duals: Duals,
    success: Array,
    samples: Any,
    terms: Callable[[Problem, Array], Array] | None,
    data: ChartData | None,
) -> Uncertainty:
    """s²C, with C the inverse Hessian along the equalities. Inequalities and bounds are ignored.

    s² is as in `of_fit`. If f is the sum of `terms(problem, x)`, whose Jacobian is S, the result
    is the sandwich CS'SC. Under a regularizer, whose chart has this `data`, C is the inverse
    Hessian of f + r on the face of x.
    """
    problem, x, duals = guard(success, (problem, x, duals), lax.stop_gradient((problem, x, duals)))
    given, chart, fixed = problem, None, problem.lower == problem.upper
    if data is not None:
        chart = Chart.at(problem, x, data)
        problem = chart.smooth(problem)
    problem, duals = _as_minimization(problem), duals._replace(ineq=duals.ineq[:0])
    expansion = expand(problem, x, duals, stored=True)
    model = LocalModel.of(expand(*lax.stop_gradient((problem, x, duals)), stored=True))
    factor, response, rank = call_guarded(_by_frame, model, success)
    rows = expansion.jacobian.dense() if problem.m_eq else response.T
    hessian, rows = (
        jnp.where(success, matrix, 0.0) for matrix in (expansion.hessian.dense(), rows)
    )
    columns = _as_function_of_hessian(hessian, rows, _determined(factor), response)[0]
    value = expansion.at.value
    if chart is not None:
        along, value = jax.vmap(chart.along, 1, 1), given.objective(x)
        columns, factor = along(columns), factor._replace(columns=along(factor.columns))
        across = jax.vmap(chart.across)(jnp.eye(problem.n, dtype=x.dtype))
        rank -= jnp.round(jnp.sum(diagonal(across))).astype(jnp.int32)
    if terms is not None:
        count = jax.eval_shape(terms, given, x).size
        scores = value_and_jacobian(lambda x: terms(given, x), x, count)[1]
        scores = jnp.where(success & ~fixed[None], scores, 0.0) @ columns
        columns = columns @ call_guarded(_gram_factor, scores)
    spread, lacking = _spread(value, success, samples, rank)
    factor = _stretched(factor, columns, spread, lacking)
    return _from_factor(factor, success, fixed, rank, spread, model.noise)


def root(square: Array) -> Array:
    """The square root, whose derivative is zero at zero."""
    return jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))


def _by_frame(model: LocalModel, success: Array) -> tuple[Factor, Array, Array]:
    """The factor of a generalized inverse of H, the response of x to each equality, and the rank.

    The entries that belong to determined unknowns are the same in every generalized inverse.
    """
    problem, face = model.problem, model.face
    face = face._replace(
        free=problem.lower != problem.upper, active=is_equality(problem, face.active)
    )
    system = System.of(model, face)
    frame = dense_frame(system, problem.eps**0.5, None, success)
    # Beyond a bound that holds x, the curvature may be negative.
    flat = frame.flat | (frame.curvatures < 0)
    hidden = jnp.maximum(jnp.abs(frame.curvatures), (ROUNDINGS * problem.eps) ** 2 * frame.lengths)
    lengths = root(divide(1.0, jnp.where(flat, hidden, frame.curvatures)))
    factor = Factor(system.scale[:, None] * frame.directions.T * lengths[None], flat)
    rank = jnp.sum(~flat & (lengths > 0), dtype=jnp.int32)
    columns, response = factor.columns, jnp.zeros((problem.n, problem.m_eq), problem.dtype)
    if problem.m_eq:
        # The frame holds the rows by a stiff penalty. This takes out what they yield.
        rows, firm = system.rows.dense(), _determined(factor)
        across = rows @ firm
        response = firm @ across.T
        response += response - response @ (rows @ response)
        columns = jnp.where(flat[None], columns, columns - response @ across)
        rank -= jnp.round(jnp.sum(across**2)).astype(jnp.int32)
        response *= system.roots[None]
    columns, response = (jnp.where(success, matrix, 0.0) for matrix in (columns, response))
    return Factor(columns, flat), response, rank


def _as_minimization(problem: Problem) -> Problem:
    """The dense problem of the objective and the equalities alone."""
    plain = dataclasses.replace(problem, structure=None, m_ineq=0, ineq_function=None)
    if not problem.has_residual:
        return plain
    objective = jax.tree_util.Partial(lambda plain, x: (plain.objective(x), None), plain)
    return dataclasses.replace(plain, kind=Kind.MINIMIZE, m_residual=0, function=objective)


def _spread(value: Array, success: Array, samples: Any, rank: Array) -> tuple[Array, Array]:
    """s, and whether the samples are too few to estimate it."""
    if samples is None:
        return jnp.ones_like(value), jnp.asarray(False)
    spare = jnp.maximum(samples - rank, 1).astype(value.dtype)
    return root(2 * jnp.where(success, value, 0.0) / spare), samples <= rank


def _stretched(factor: Factor, columns: Array, spread: Array, lacking: Array) -> Factor:
    """s times the `columns`, with the flat ones of `factor`. Those remain if the fit is exact."""
    flat = factor.flat | lacking
    stretch = jnp.where(flat & (spread == 0), 1.0, spread)
    return Factor(jnp.where(flat[None], factor.columns, columns) * stretch[None], flat)


def _determined(factor: Factor) -> Array:
    return jnp.where(factor.flat[None], 0.0, factor.columns)


def _from_factor(factor: Factor, success: Array, fixed: Array, *rest: Array) -> Uncertainty:
    columns = _determined(factor)
    covariance, error = _marked(columns @ columns.T, factor.errors(factor.columns), success, fixed)
    return Uncertainty(covariance, error, factor, *rest)


def _marked(covariance: Array | None, error: Array, success: Array, fixed: Array) -> Any:
    """Both with zero for what is fixed, infinity for what is undetermined, and NaN on failure."""

    def mark(values: Array, fixed: Array) -> Array:
        return jnp.where(success, jnp.where(fixed, 0.0, values), jnp.nan)

    if covariance is not None:
        unknown = jnp.isinf(error)
        covariance = jnp.where(unknown[:, None] | unknown[None], jnp.inf, covariance)
        covariance = mark(covariance, fixed[:, None] | fixed[None])
    return covariance, mark(error, fixed)


def _gram_factor(matrix: Array) -> Array:
    """L with LL' = A'A, to rounding, even if A has dependent or empty columns."""
    gram, limits = matrix.T @ matrix, jnp.finfo(matrix.dtype)
    shift = 4 * len(gram) * limits.eps * diagonal(gram) + limits.tiny**0.5
    return jnp.linalg.cholesky(gram + jnp.diag(lax.stop_gradient(shift)))


@jax.custom_jvp
def _as_function_of_jacobian(jacobian: Array, columns: Array) -> Array:
    """Those `columns` B, as a function of J for which BB' remains the inverse of J'J."""
    return columns


@_as_function_of_jacobian.defjvp
def _jacobian_rule(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    columns = _as_function_of_jacobian(*primals)
    with jax.default_matmul_precision("highest"):
        half = (primals[0] @ columns).T @ (tangents[0] @ columns)
        return columns, columns @ (half + half.T) / -2


@jax.custom_jvp
def _as_function_of_hessian(
    hessian: Array, rows: Array, columns: Array, response: Array
) -> tuple[Array, Array]:
    """B and G as functions of H and A, for which [BB', G] is the top of [[H, A'], [A, 0]]⁻¹."""
    return columns, response


@_as_function_of_hessian.defjvp
def _hessian_rule(primals: tuple[Array, ...], tangents: Any) -> Any:
    (B, G), H, (dH, dA) = _as_function_of_hessian(*primals), primals[0], tangents[:2]
    with jax.default_matmul_precision("highest"):
        dB = B @ (B.T @ dH @ B) / -2 - G @ (dA @ B)
        dG = B @ (B.T @ (dA.T @ (G.T @ H @ G) - dH @ G)) - G @ (dA @ G)
    return (B, G), (dB, dG)
