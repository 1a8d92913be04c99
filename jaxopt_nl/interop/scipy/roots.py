"""`scipy.optimize.root`, `fsolve`, `leastsq` and `fixed_point`."""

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
from jaxopt_nl.interop.scipy.options import read_method, read_options, warn, without_zero_limits
from jaxopt_nl.interop.scipy.result import OptimizeResult, checked, on_host, recoded, summarize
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
    return _solve(fun, x0, args, method, jac, tol, callback, options, fit=False)


def _solve(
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
    options = _minpack_options(factor, xtol=xtol, maxfev=maxfev, band=band, epsfcn=epsfcn)
    options.update(col_deriv=col_deriv, diag=diag)
    x0 = read_start("x0", x0, flat=False).ravel()
    result = root(func, x0, args, "hybr", fprime, options=options)
    if result.fun.size != x0.size:
        raise TypeError(f"func returned {result.fun.size} values for {x0.size} unknowns: use root.")
    if full_output:
        return result.x, _minpack_info(result), result.status, result.message
    if not checks.is_concrete(result.success):
        return jnp.where(result.success, result.x, jnp.nan)
    if not result.success:
        warn(result.message, RuntimeWarning)
    return result.x


def leastsq(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: ArrayLike = _DEFAULT_XTOL,
    xtol: ArrayLike = _DEFAULT_XTOL,
    gtol: ArrayLike = 0.0,
    maxfev: int = 0,
    epsfcn: Any = None,
    factor: Any = _DEFAULT_FACTOR,
    diag: Any = None,
) -> tuple[Any, ...]:
    """Minimize |func(x, *args)|², as `scipy.optimize.leastsq` does, also under `jit` and `vmap`.

    The method is `LevenbergMarquardt`. `epsfcn`, `factor` and `diag` only warn.

    Args:
        Dfun: The Jacobian, or with `col_deriv` its transpose. By default autodiff.
        full_output: Whether to return (x, cov_x, infodict, mesg, ier). cov_x is (J'J)⁻¹, and
            outside a trace None if that does not exist or there are over 200 unknowns.
        ftol: With `xtol` and `gtol`: the tightest that was changed bounds the gradient.
        maxfev: One more than the most steps to take; 0 for the default.

    Returns:
        (x, ier), where ier is 1 for success, 5 at the limit, and 0 otherwise. Without `full_output`
        a failure gives a `RuntimeWarning`.

    Examples:
        >>> x, ier = nl.scipy.leastsq(lambda x: x - jnp.array([1.0, 2.0, 6.0]), [0.0])
        >>> print(x.round(6), ier)
        [3.] 1
    """
    options = _minpack_options(factor, ftol=ftol, xtol=xtol, gtol=gtol or None, maxfev=maxfev)
    options.update(col_deriv=col_deriv, epsfcn=epsfcn, diag=diag)
    x0 = read_start("x0", x0, flat=False).ravel()
    result = _solve(func, x0, args, "lm", Dfun, None, None, options, fit=True)
    ier, known = (
        on_host(recoded(result.solution.status, 1, 5, 0)),
        checks.is_concrete(result.success),
    )
    if not full_output:
        if known and not result.success:
            warn(result.message, RuntimeWarning)
        return result.x, ier
    covariance = result.get("cov_x")
    if known and covariance is not None and not (result.success and np.isfinite(covariance).all()):
        covariance = None
    return result.x, covariance, _minpack_info(result), result.message, ier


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


def _minpack_options(factor: Any, **options: Any) -> dict[str, Any]:
    """Those that differ from SciPy's defaults."""
    changed = {name: value for name, value in options.items() if value is not _DEFAULT_XTOL}
    return dict(changed, factor=None if factor == _DEFAULT_FACTOR else factor)


def _minpack_info(result: OptimizeResult) -> dict[str, Any]:
    names = ("nfev", "njev", "fjac", "r", "ipvt", "qtf")
    return {name: result[name] for name in names if name in result} | {"fvec": result.fun}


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
