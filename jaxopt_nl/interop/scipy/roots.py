"""`scipy.optimize.root` and `fixed_point`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, nonlinear
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.api.certify import certify
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Status
from jaxopt_nl.interop.scipy import functions, jacobians, running
from jaxopt_nl.interop.scipy.functions import Function, read_derivative, read_start
from jaxopt_nl.interop.scipy.options import read_method, read_options, without_zero_limits
from jaxopt_nl.interop.scipy.result import OptimizeResult, checked, recoded, summarize
from jaxopt_nl.solvers.equations.anderson import Anderson
from jaxopt_nl.solvers.equations.broyden import Broyden
from jaxopt_nl.solvers.equations.newton_krylov import NewtonKrylov

ROOT_METHODS: dict[str, Solver | None] = {
    "hybr": None,
    "lm": None,
    "broyden1": Broyden(),
    "broyden2": Broyden(),
    "diagbroyden": Broyden(),
    "anderson": Anderson(),
    "linearmixing": Anderson(),
    "excitingmixing": Anderson(),
    "krylov": NewtonKrylov(),
    "df-sane": NewtonKrylov(),
}
_LARGEST_FACTOR = 200
_FIXED_XTOL = 1e-8


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Solver | None = "hybr",
    jac: Any = None,
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve fun(x, *args) = 0, as `scipy.optimize.root` does, but also under `jit` and `vmap`.

    Args:
        fun: The equations, written with `jax.numpy`.
        x0: The start, an array.
        args: Further arguments of `fun` and `jac`.
        method: One of SciPy's names, which gets the nearest solver here, or a `Solver`. With more
            equations than unknowns, "lm" succeeds at a least-squares point. With fewer or as many
            it finds that point too, but succeeds only if it is a root.
        jac: The Jacobian, or True if `fun` returns it too. Otherwise autodiff supplies it.
        tol: The largest residual to accept.
        callback: Called after each step with x and the residual, which is None under a trace.
        options: `maxiter`, `maxfev`, `xtol`, `ftol`, `fatol`, `col_deriv` and `disp`.

    Returns:
        An `OptimizeResult` with x, fun, nit, nfev, njev, method, success, message and status: 1
        for success, 2 at the limit, and 4 otherwise. Up to 200 unknowns, "hybr" adds fjac, r and
        qtf, and "lm" adds fjac, ipvt, qtf and cov_x.

    Examples:
        >>> print(nl.scipy.root(lambda x: [x[0] + x[1] - 3, x[0] * x[1] - 2], [0, 3]).x.round(6))
        [1. 2.]
    """
    return solve_equations(fun, x0, args, method, jac, tol, callback, options, fit=False)


def solve_equations(
    fun: Any,
    x0: Any,
    args: Any,
    method: Any,
    jac: Any,
    tol: Any,
    callback: Any,
    options: Any,
    fit: bool,
) -> OptimizeResult:
    """`root`. If this is a `fit`, any least-squares point is a success."""
    solver, name = read_method(method, ROOT_METHODS), str(method or "hybr").lower()
    options = without_zero_limits(options) if solver is None else dict(options or {})
    transposed = bool(options.pop("col_deriv", False))
    settings = read_options(solver, options, tol)
    equations = Function(
        checks.function("fun", fun, optional=False),
        functions.read_args(args),
        jac=read_derivative("jac", jac, joint=True),
        transposed=transposed,
    )
    call = describe(
        Kind.LEAST_SQUARES if name == "lm" else Kind.ROOT,
        equations,
        read_start("x0", x0, flat=False),
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    factors = {"hybr": _hybr_fields, "lm": _lm_fields}.get(name, running.no_fields)
    watcher = running.watcher(callback, "cost", "residual")
    solution, fields, stopped = running.run(call, factors, watcher, settings.verbose)
    if name == "lm" and not (fit or stopped) and solution.residual.size <= solution.x.size:
        solution = _as_root(
            solution, certify(nonlinear.root, equations, solution.x, tol=settings.tol)
        )
    result = summarize(solution, recoded(solution.status, 1, 2, 4), fun=solution.residual, **fields)
    result["method"] = type(method).__name__ if isinstance(method, Solver) else name
    return running.halted(result, 99) if stopped else result


def fixed_point(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    xtol: ArrayLike = _FIXED_XTOL,
    maxiter: int = 500,
    method: str = "del2",
) -> Any:
    """x with func(x, *args) = x, as in SciPy, but also under `jit`, `vmap` and `grad`.

    Args:
        xtol: If it is changed, the largest func(x) - x to accept.
        method: "iteration" repeats `func`. "del2" gets `LevenbergMarquardt`, which like it also
            finds fixed points that repel.

    Returns:
        x. A failure raises `RuntimeError`, or under a trace gives NaN.

    Examples:
        >>> print(nl.scipy.fixed_point(jnp.cos, 1.0).round(6))
        0.739085
    """
    solver = read_method(method, {"del2": None, "iteration": Anderson(memory=0)})
    gap = Partial(_gap, checks.function("func", func, optional=False), np.shape(x0) == ())
    tol = None if xtol is _FIXED_XTOL else xtol
    result = root(
        gap,
        x0,
        functions.read_args(args, lists=True),
        solver,
        tol=tol,
        options=dict(maxiter=maxiter),
    )
    return checked(result.x.reshape(np.shape(x0))[()], result.success, result)


def _gap(func: Callable[..., Any], scalar: bool, x: Any, *args: Any) -> Any:
    return functions.dense(func(x[0] if scalar else x, *args), x.dtype) - x


def _as_root(fit: Solution, found: Solution) -> Solution:
    """A least-squares point as `certify` has judged it as a root."""
    failure = jnp.where(fit.success, int(Status.NO_ROOT), fit.status)
    status = jnp.where(found.success, found.status, failure)
    return dataclasses.replace(found, status=status, steps=fit.steps, evals=fit.evals)


def _hybr_fields(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    if max(problem.n, problem.m_residual) > _LARGEST_FACTOR:
        return {}
    point = problem.linearize(problem.flatten(solution.x))
    return jacobians.plain_factors(point.jacobian, point.residual)


def _lm_fields(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    if problem.n > _LARGEST_FACTOR:
        return {}
    point = problem.linearize(problem.flatten(solution.x))
    factors = jacobians.pivoted_factors(point.jacobian, point.residual)
    return dict(factors, cov_x=jacobians.gram_inverse(point.jacobian))
