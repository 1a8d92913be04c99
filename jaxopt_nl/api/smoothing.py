"""The exact solution of a QP, with the derivative of a point on its central path."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call
from jaxopt_nl.api.matrices import densified
from jaxopt_nl.api.prepare import prepare, solve_traced
from jaxopt_nl.engine.problem import Duals
from jaxopt_nl.engine.solution import Multipliers, Solution
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts.quadratic.central import PrimalDual, central_point
from jaxopt_nl.tracing.gates import undefined


def solve_smoothed(call: Call, smoothing: Any) -> Solution:
    """Run a call to `solve_qp`, and differentiate it at the barrier value `smoothing`."""
    if jnp.ndim(smoothing) != 0:
        raise ValueError(f"smoothing must be one number, not of shape {jnp.shape(smoothing)}.")
    return call_compiled(_solve, [(call, checks.positive("smoothing", smoothing))])


def _solve(arguments: tuple[Call, Any]) -> Solution:
    call, smoothing = arguments
    exact, problem = lax.stop_gradient(solve_traced(call)), prepare(call).machine.problem
    problem = densified(problem, "smoothing")
    eq, ineq, lower, upper = exact.multipliers
    duals = Duals(*(jnp.zeros(0, problem.dtype) if y is None else y for y in (eq, ineq)))
    with jax.default_matmul_precision("highest"):
        # A failure is replaced by zeros, so that no NaN of its own reaches a derivative.
        data = (
            problem.quadratic,
            problem.lower,
            problem.upper,
            PrimalDual(exact.x, duals, lower, upper),
        )
        qp, lb, ub, solution = select(exact.success, data, jax.tree.map(jnp.zeros_like, data))
        assert qp is not None
        barrier = lax.stop_gradient(jnp.asarray(smoothing, problem.dtype))
        central = central_point(qp, (lb, ub) if problem.bounded else None, barrier, solution)
        value = central.x @ (0.5 * (qp.P @ central.x) + qp.q)
    eq = None if eq is None else central.duals.eq
    ineq = None if ineq is None else central.duals.ineq
    smooth = central.x, value, Multipliers(eq, ineq, central.lower, central.upper)
    smooth = jax.tree.map(lambda part: jnp.where(exact.success, part, 0), smooth)
    exact_parts = exact.x, exact.fun, exact.multipliers
    x, fun, multipliers = _with_tangent_of(exact_parts, smooth, exact.success, data[:3])
    return dataclasses.replace(exact, x=x, fun=fun, multipliers=multipliers)


@jax.custom_jvp
def _with_tangent_of(value: Any, smooth: Any, success: Array, data: Any) -> Any:
    """`value`. Unless it is differentiated, the compiler drops the work behind `smooth`."""
    return value


@_with_tangent_of.defjvp
def _smooth_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    changes = jax.tree.leaves(tangents[3])
    return _with_tangent_of(*primals), undefined(~primals[2], tangents[1], changes)
