"""From the call of a fit to its problem, and from its outcome to a `FitSolution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxopt_nl.api import observations
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, readings
from jaxopt_nl.api.fit_solution import Details, Estimator, FitSolution
from jaxopt_nl.api.prepare import Prepared, conclude, prepare
from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.losses import Poisson
from jaxopt_nl.engine.problem import DENSE_LIMIT, Duals, Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.optimality import covariance
from jaxopt_nl.optimality.covariance import Uncertainty
from jaxopt_nl.runtime import pool
from jaxopt_nl.runtime.functions import call_as_kernel


class Fitted(NamedTuple):
    """A fit, with its flat parameters and what it was made from."""

    solution: FitSolution
    x: Array
    prepared: Prepared
    uncertainty: Uncertainty


def fit(call: Call) -> FitSolution:
    """Run the call of a fit, compiling it if it is the first of its kind."""
    return call_compiled(_solution, readings(call))


def _solution(call: Call) -> FitSolution:
    return fit_traced(call).solution


def fit_traced(call: Call) -> Fitted:
    """Run the call of a fit within the current trace."""
    assert call.estimator is not None
    prepared, samples = _prepare(call)
    problem = prepared.machine.problem
    by_hessian = problem.constrained or not problem.has_residual or problem.regularizer is not None
    if by_hessian or problem.structure is None:
        _check_size(problem, samples if call.estimator is Estimator.SANDWICH else 0)
    solution = conclude(prepared, outcome := pool.run(prepared.machine))
    if call.estimator is Estimator.POISSON:
        assert isinstance(problem.loss, Poisson)
        misfit = prepared.layouts["fun"].flatten(solution.residual, problem.dtype)
        residual = prepared.layouts["fun"].unflatten(misfit - problem.loss.counts)
        solution = dataclasses.replace(solution, residual=residual)

    x, fixed = problem.flatten(solution.x), problem.lower == problem.upper
    estimated = samples if call.estimator is Estimator.ESTIMATED_NOISE else None

    def uncertainty() -> Uncertainty:
        if not by_hessian:
            return covariance.of_fit(problem, x, solution.success, estimated)
        terms = _terms if call.estimator is Estimator.SANDWICH else None
        duals, chart = _duals(problem, solution), outcome.findings.chart
        return covariance.of_objective(problem, x, duals, solution.success, estimated, terms, chart)

    with jax.default_matmul_precision("highest"):
        found = call_as_kernel("covariance", uncertainty)
    dof = jnp.asarray(-1 if samples is None else samples - found.rank, jnp.int32)
    on_bound = _on_bound(problem, x, found.error) & ~fixed
    penalty = terms_of(problem).value(x)
    details = Details(jnp.int32(call.estimator), dof, fixed, on_bound, found.factor, penalty)
    fields = vars(solution) | {"aux": None} if call.negated else vars(solution)
    error = problem.unflatten(found.error)
    solution = FitSolution(**fields, covariance=found.covariance, std_error=error, details=details)
    return Fitted(solution, x, prepared, found)


def _prepare(call: Call) -> tuple[Prepared, Any]:
    """The machine of a fit, and the number of its samples if that is known."""
    if call.negated:
        prepared = prepare(dataclasses.replace(call, fun=Partial(_cost, call.fun), has_aux=True))
        terms = jax.eval_shape(_terms, prepared.machine.problem, prepared.machine.start.x)
        if call.estimator is Estimator.SANDWICH and terms.size == 1:
            raise ValueError(
                "covariance='sandwich' needs log_likelihood to return a value for each sample: "
                "leave out the sum."
            )
        return prepared, terms.size if terms.size > 1 else None
    if call.fun is not observations.residual:
        prepared = prepare(call)
        return prepared, None if call.kind is Kind.MINIMIZE else prepared.machine.problem.m_residual

    model, given, *args = call.args
    data = observations.gather(*given)
    call = dataclasses.replace(call, args=(model, data, *args))
    if call.estimator is Estimator.POISSON:
        loss = Poisson.of(data.y.ravel())
        call = dataclasses.replace(call, fun=observations.expected_counts, loss=loss)
    prepared = prepare(call)
    samples: Any = prepared.machine.problem.m_residual
    if data.used is not None:
        samples = samples // data.y.size * jnp.sum(data.used, dtype=jnp.int32)
    return prepared, samples


def _cost(log_likelihood: Any, *arguments: Any) -> tuple[Array, Array]:
    """The negative log-likelihood, and its terms."""
    values = log_likelihood(*arguments)
    layout = Layout.of(values)
    if layout.others or not layout.size or any(s.dtype.kind == "c" for s in layout.numeric):
        raise TypeError(
            f"log_likelihood must return a real number, or one for each sample; not {values!r}."
        )
    terms = -layout.flatten(values, min(layout.numeric, key=lambda s: s.dtype.itemsize).dtype)
    return jnp.sum(terms), terms


def _terms(problem: Problem, x: Array) -> Array:
    return problem.function(x)[1].astype(x.dtype)


def _duals(problem: Problem, solution: Solution) -> Duals:
    rows = solution.multipliers[:2]
    return Duals(*(Layout.of(tree).flatten(tree, problem.dtype) for tree in rows))


def _on_bound(problem: Problem, x: Array, error: Array) -> Array:
    """An interior-point method ends beside a bound, by far less than the error."""
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    near = problem.eps**0.5 * jnp.where(jnp.isfinite(error) & problem.constrained, error, 0.0)
    return room <= near


def _check_size(problem: Problem, scores: int) -> None:
    rows = max(problem.m_residual, problem.n, scores)
    if rows * problem.n > DENSE_LIMIT:
        raise ValueError(
            f"The covariance of {problem.n} parameters needs a matrix of {rows} rows, past the "
            f"limit of {DENSE_LIMIT} entries: use least_squares or minimize instead."
        )
