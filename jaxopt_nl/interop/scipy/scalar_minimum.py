"""`scipy.optimize.minimize_scalar` and `fminbound`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, describe, readings
from jaxopt_nl.api.nonlinear import minimize
from jaxopt_nl.api.prepare import prepare, solve_traced
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.interop.scipy import brent, running
from jaxopt_nl.interop.scipy.functions import Function, read_args, read_points
from jaxopt_nl.interop.scipy.options import read_method, read_options, warn
from jaxopt_nl.interop.scipy.result import OptimizeResult, recoded, summarize
from jaxopt_nl.optimality.smoothness import has_derivatives
from jaxopt_nl.solvers.direct.nelder_mead import NelderMead

_METHODS = dict.fromkeys(("brent", "golden", "bounded"))
_MAXITER, _XTOL = 500, 1e-5


def minimize_scalar(
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    tol: ArrayLike | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize a function of one number, as SciPy does, but also under `jit`, `vmap` and `grad`.

    Brent's search on the values of `fun` closes in on a local minimum, and `jaxopt_nl.minimize`
    then refines it, with derivatives if there are any.
    A minimum at a kink is a success too, but the derivative of that is NaN. A pole or a plateau
    is no success.

    Args:
        fun: The objective, called as `fun(x, *args)` and written with `jax.numpy`.
        bracket: Two points to walk downhill from, by default 0 and 1; or three, of which the
            middle one is the lowest.
        bounds: The finite interval to search, in place of `bracket`.
        method: "brent", "golden" or "bounded", which all get that search; or a function, which is
            handed the arguments as in SciPy.
        tol: How closely the search must enclose x: relative to x, or absolute with `bounds`.
        options: `xtol` or `xatol`, which mean `tol`; `maxiter` and `disp`.

    Returns:
        An `OptimizeResult` with x, fun, success, message, nit, nfev and status: 0 for success, 1 at
        the limit, and 2 otherwise.

    Examples:
        >>> print(nl.scipy.minimize_scalar(lambda x: jnp.abs(x - 2), bounds=(0, 5)).x.round(6))
        2.0
    """
    options, args = dict(options or {}), read_args(args)
    if callable(method):
        options = ({} if tol is None else {"tol": tol}) | options
        return method(fun, args=args, bracket=bracket, bounds=bounds, **options)
    read_method(method, _METHODS)
    if method is not None and (method.lower() == "bounded") != (bounds is not None):
        raise ValueError(f"bounds go with method='bounded' and no other, not with {method!r}.")
    settings = read_options(None, options, tol)
    if bounds is not None:
        points = read_points(
            "bounds", (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds, 2
        )
    else:
        points = read_points("bracket", (0.0, 1.0) if bracket is None else bracket, 2, 3)
    objective = Function(checks.function("fun", fun, optional=False), args)
    sides = None if bounds is None else (points[0], points[1])
    call = describe(Kind.MINIMIZE, objective, points[0], bounds=sides)
    limit = checks.step_limit(_MAXITER if settings.max_steps is None else settings.max_steps)
    requests = ((reading, points, settings.tol, limit) for reading in readings(call))
    solution, valid = call_compiled(_search, requests)
    if checks.is_concrete(valid) and not valid:
        raise ValueError("Of three points as bracket, the middle one must lie between and lowest.")
    if settings.verbose:
        running.report(solution)
    return summarize(solution, recoded(solution.status, 0, 1, 2), fun=solution.fun)


def fminbound(
    func: Callable[..., Any],
    x1: ArrayLike,
    x2: ArrayLike,
    args: Any = (),
    xtol: ArrayLike = _XTOL,
    maxfun: int = _MAXITER,
    full_output: bool | int = 0,
    disp: int = 1,
) -> Any:
    """`minimize_scalar` between x1 and x2, in the form of `scipy.optimize.fminbound`.

    Args:
        xtol: How closely the search must enclose x.
        maxfun: The most steps of the search.
        full_output: Whether to return (x, f, status, evaluations).
        disp: 1 warns of a failure, and more also prints the outcome.

    Examples:
        >>> print(nl.scipy.fminbound(jnp.cos, 0, 5).round(6))
        3.141593
    """
    options = dict(xatol=None if xtol is _XTOL else xtol, maxiter=maxfun, disp=disp > 1)
    result = minimize_scalar(func, bounds=(x1, x2), args=args, options=options)
    if disp == 1 and checks.is_concrete(result.success) and not result.success:
        warn(result.message)
    return (result.x, result.fun, result.status, result.nfev) if full_output else result.x


def _search(request: tuple[Call, Array, Any, Any]) -> tuple[Solution, Array]:
    """The solution, and whether the bracket is one."""
    call, points, tol, limit = request
    problem = prepare(call).machine.problem
    fixed, points = lax.stop_gradient((problem, points.astype(problem.dtype)))
    valid, tiny = jnp.asarray(True), jnp.finfo(problem.dtype).tiny

    def f(x: Array) -> Array:
        return fixed.objective(x[None])

    if problem.bounded:
        bracket = brent.between(f, *points)
    elif len(points) == 2:
        bracket = brent.downhill(f, *points)
    else:
        (a, x, b), (fa, fx, fb) = points, lax.map(f, points)
        bracket, valid = (
            brent.Bracket.of(a, x, b, fx, 3),
            ((a < x) == (x < b)) & (fx < fa) & (fx < fb),
        )
    # Values resolve a smooth minimum to √ε, and one at zero to no share of itself.
    rtol = jnp.asarray(problem.eps**0.5, problem.dtype)
    atol = problem.eps * jnp.minimum(bracket.high - bracket.low, 1.0) + tiny
    if tol is not None:
        tol = lax.stop_gradient(jnp.asarray(tol, problem.dtype))
        rtol, atol = (rtol, atol + tol / 2) if problem.bounded else (tol + 2 * problem.eps, atol)
    found, closed = brent.narrow(f, bracket, rtol, atol, jnp.asarray(limit, jnp.int32))
    x, closed = found.points[0], closed & valid

    solver = None if has_derivatives(fixed.objective, x[None]) else NelderMead()
    refined = solve_traced(dataclasses.replace(call, x0=x, solver=solver, max_steps=20))
    smooth = closed & refined.success
    # Within a closed bracket, a smooth f falls little more than its last values differ.
    expected = jnp.ptp(found.values) + problem.eps**0.5 * jnp.abs(found.values[0])
    suspect = closed & ~(smooth & (found.values[0] - refined.fun <= 4 * expected))
    checked = _by_values(fixed, found, suspect)
    status = stop_if(
        (is_any(checked.status, Status.UNBOUNDED), Status.UNBOUNDED),
        (is_any(checked.status, Status.PLATEAU), Status.PLATEAU),
        (closed, Status.SUCCESS),
        (~jnp.isfinite(found.high - found.low) | (found.values[0] == -jnp.inf), Status.UNBOUNDED),
        (found.values[0] == jnp.inf, Status.NOT_FINITE),
        (valid, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    value = problem.objective(x[None])
    unknown = _without_derivative(value, closed & ~smooth)
    solution = dataclasses.replace(
        refined,
        x=jnp.where(smooth, refined.x, x) + unknown,
        fun=jnp.where(smooth, refined.fun, lax.stop_gradient(value)) + unknown,
        success=is_any(status, Status.SUCCESS),
        status=status,
        steps=found.evals - bracket.evals,
        evals=found.evals + refined.evals + jnp.where(suspect, checked.evals, 0),
    )
    return solution, valid


def _by_values(problem: Problem, found: brent.Bracket, wanted: Array) -> Solution:
    """Where `wanted`, a search on from the closed bracket, which tells a kink from a pole."""
    width = jnp.where(wanted, found.high - found.low, 1.0) + jnp.finfo(problem.dtype).tiny
    return minimize(
        problem.objective,
        found.points[:1],
        bounds=(problem.lower, problem.upper) if problem.bounded else None,
        solver=NelderMead(radius=width),
        max_steps=jnp.where(wanted, _MAXITER, 0),
    )


@jax.custom_jvp
def _without_derivative(value: Array, where: Array) -> Array:
    """Zero. Where the flag is set, its derivative in all that `value` depends on is NaN."""
    return jnp.zeros_like(value)


@_without_derivative.defjvp
def _unknown_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    value, where = primals
    slope = jnp.where(where, jnp.nan, jnp.zeros_like(value))
    return _without_derivative(value, where), slope * tangents[0]
