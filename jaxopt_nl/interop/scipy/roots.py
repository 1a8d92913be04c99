"""`scipy.optimize.root` and `fsolve`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.interop.scipy import functions, jacobians, running
from jaxopt_nl.interop.scipy.functions import Function, read_derivative, read_start
from jaxopt_nl.interop.scipy.options import read_method, read_options, warn, without_zero_limits
from jaxopt_nl.interop.scipy.result import OptimizeResult, recoded, summarize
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
_DEFAULT_XTOL, _DEFAULT_FACTOR = 1.49012e-08, 100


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
        method: One of SciPy's names, which gets the nearest solver here, or a `Solver`.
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
        Kind.ROOT,
        equations,
        read_start("x0", x0, flat=False),
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    factors = {"hybr": _hybr_fields, "lm": _lm_fields}.get(name, running.no_fields)
    watcher = running.watcher(callback, "cost", "residual")
    solution, fields, stopped = running.run(call, factors, watcher, settings.verbose)
    result = summarize(solution, recoded(solution.status, 1, 2, 4), fun=solution.residual, **fields)
    result["method"] = type(method).__name__ if isinstance(method, Solver) else name
    return running.halted(result, 99) if stopped else result


def fsolve(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: bool | int = 0,
    col_deriv: bool | int = 0,
    xtol: ArrayLike = _DEFAULT_XTOL,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: Any = None,
    factor: Any = _DEFAULT_FACTOR,
    diag: Any = None,
) -> Any:
    """Solve func(x, *args) = 0, as `scipy.optimize.fsolve` does, but also under `jit` and `vmap`.

    `band`, `epsfcn`, `factor` and `diag` only warn.

    Args:
        func: The equations, written with `jax.numpy`.
        x0: The start, which is flattened.
        fprime: The Jacobian, or with `col_deriv` its transpose. By default autodiff.
        full_output: Whether to return (x, infodict, ier, mesg), where ier is 1 for success.
        xtol: If it is changed, the largest residual to accept.
        maxfev: One more than the most steps to take; 0 for the default.

    Returns:
        x. Without `full_output` a failure gives a `RuntimeWarning`, or under a trace NaN.

    Examples:
        >>> print(nl.scipy.fsolve(lambda x: x**2 - 4, 1.0).round(6))
        [2.]
    """
    options = dict(col_deriv=col_deriv, maxfev=maxfev, band=band, epsfcn=epsfcn, diag=diag)
    options.update(xtol=None if xtol is _DEFAULT_XTOL else xtol)
    options.update(factor=None if factor == _DEFAULT_FACTOR else factor)
    x0 = read_start("x0", x0, flat=False).ravel()
    result = root(func, x0, args, "hybr", fprime, options=options)
    if result.fun.size != x0.size:
        raise TypeError(f"func returned {result.fun.size} values for {x0.size} unknowns: use root.")
    if full_output:
        info = {
            name: result[name] for name in ("nfev", "njev", "fjac", "r", "qtf") if name in result
        }
        return result.x, info | {"fvec": result.fun}, result.status, result.message
    if not checks.is_concrete(result.success):
        return jnp.where(result.success, result.x, jnp.nan)
    if not result.success:
        warn(result.message, RuntimeWarning)
    return result.x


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
