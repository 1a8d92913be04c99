"""`scipy.optimize.least_squares`, `curve_fit` and `root`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, nonlinear
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, describe, readings
from jaxopt_nl.api.curve_fit import curve_fit as fit_curve
from jaxopt_nl.api.prepare import conclude, prepare
from jaxopt_nl.engine.problem import DENSE_LIMIT, Kind
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.interop.scipy import functions
from jaxopt_nl.interop.scipy.constraints import read_sides
from jaxopt_nl.interop.scipy.functions import Function, read_derivative, read_start
from jaxopt_nl.interop.scipy.options import Settings, read_method, read_options, refuse
from jaxopt_nl.interop.scipy.result import OptimizeResult, announce, message, recoded, summarize
from jaxopt_nl.runtime import pool
from jaxopt_nl.solvers.equations.anderson import Anderson
from jaxopt_nl.solvers.equations.broyden import Broyden
from jaxopt_nl.solvers.equations.levenberg_marquardt import LevenbergMarquardt
from jaxopt_nl.solvers.equations.newton_krylov import NewtonKrylov

# None is the default solver: Levenberg-Marquardt, dense or matrix-free by size.
FIT_METHODS: dict[str, Solver | None] = {"trf": None, "dogbox": None, "lm": None}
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
_DEFAULT_TOL = 1e-8


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str | Solver = "trf",
    ftol: ArrayLike | None = _DEFAULT_TOL,
    xtol: ArrayLike | None = _DEFAULT_TOL,
    gtol: ArrayLike | None = _DEFAULT_TOL,
    x_scale: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    diff_step: None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: None = None,
) -> OptimizeResult:
    """Minimize ½Σρ(fun(x)²), as `scipy.optimize.least_squares` does, also under `jit` and `vmap`.

    `diff_step`, `tr_options`, `jac_sparsity` and `workers` are refused.

    Args:
        fun: The residuals, called as `fun(x, *args, **kwargs)` and written with `jax.numpy`.
        x0: The start, a vector.
        jac: The Jacobian. For the name of a difference scheme, autodiff supplies it.
        bounds: `Bounds`, or (lb, ub).
        method: "trf", "dogbox" and "lm" all get `LevenbergMarquardt`. A `Solver` is taken too.
        gtol: With `ftol` and `xtol`: the tightest of those that were changed is the tolerance on
            the gradient. If none was, the default for the dtype applies.
        x_scale: None and "jac" scale by the columns of the Jacobian; a number turns that off.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", with the scale `f_scale`.
        tr_solver: "exact", or "lsmr" for matrix-free steps.
        max_nfev: One more than the most steps to take.
        verbose: 1 prints the outcome, and 2 a table of the steps as well.
        callback: Called after each step, with x or `intermediate_result`. It cannot end the solve.

    Returns:
        An `OptimizeResult` with x, cost, fun, jac, grad, optimality, active_mask, nfev, njev,
        success, message and status: 1 for success, 0 at the limit, and -1 otherwise.

    Examples:
        >>> result = nl.scipy.least_squares(lambda x: x - 2, [0.0, 0.0], bounds=(0, [1, 3]))
        >>> print(result.x.round(6), result.active_mask)
        [1. 2.] [1 0]
    """
    options = dict(ftol=ftol, xtol=xtol, gtol=gtol, max_nfev=max_nfev, verbose=verbose)
    options.update(diff_step=diff_step, jac_sparsity=jac_sparsity, workers=workers)
    settings = _fit_settings(method, x_scale, tr_solver, tr_options, **options)
    fun = checks.function("fun", fun, optional=False)
    args = tuple(args) if isinstance(args, list) else functions.read_args(args)
    call = describe(
        Kind.LEAST_SQUARES,
        Function(fun, args, dict(kwargs or {}), read_derivative("jac", jac)),
        read_start("x0", x0),
        bounds=read_sides(bounds),
        loss=loss,
        f_scale=f_scale,
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
        callback=functions.read_callback(callback, "cost", settings.verbose > 1),
    )
    result = call_compiled(_least_squares, readings(call))
    if settings.verbose:
        announce(result.solution)
    return result


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | Solver | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ydata ≈ f(xdata, *params), as `scipy.optimize.curve_fit` does, also under `vmap`.

    Args:
        f: The model, written with `jax.numpy`.
        xdata: The inputs.
        ydata: The measurements.
        p0: The first guess. By default ones, or a point inside the bounds.
        sigma: The standard deviations of `ydata`, or its covariance matrix.
        absolute_sigma: Whether `sigma` is in the units of `ydata`.
        check_finite: Data that are not finite raise `ValueError` unless `nan_policy` omits them.
            This holds for False too, where SciPy would return a meaningless fit.
        bounds: `Bounds`, or (lb, ub).
        method: As in `least_squares`.
        jac: The Jacobian of the model, called as `jac(xdata, *params)`. By default autodiff.
        full_output: Whether to return (popt, pcov, infodict, mesg, ier).
        nan_policy: None, "raise" or "omit".
        **kwargs: `maxfev`, and the options of `least_squares`.

    Returns:
        (popt, pcov). A fit that fails raises `RuntimeError`; under a trace both are NaN instead.

    Examples:
        >>> popt, pcov = nl.scipy.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1, 3, 5])
        >>> print(popt.round(6))
        [2. 1.]
    """
    common = {name: kwargs.pop(name) for name in ("loss", "f_scale") if name in kwargs}
    settings, bounds = _fit_settings(method, **kwargs), read_sides(bounds)
    model = jax.tree_util.Partial(_model, checks.function("f", f), read_derivative("jac", jac))
    p0 = _first_guess(f, bounds) if p0 is None else read_start("p0", p0)
    fit = fit_curve(
        model,
        xdata,
        ydata,
        p0,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        bounds=bounds,
        nan_policy=nan_policy or "raise",  # type: ignore[arg-type]
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
        callback=functions.read_callback(None, "cost", settings.verbose > 1),
        **common,
    )
    if settings.verbose:
        announce(fit)
    if checks.is_concrete(fit.x) and not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {message(fit.status)}")
    found = jnp.where(fit.success, fit.x, jnp.nan), fit.covariance
    if not full_output:
        return found
    info = {"nfev": fit.evals, "fvec": fit.residual}
    return *found, info, message(fit.status), recoded(fit.status, 1, 5, 0)


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Solver = "hybr",
    jac: Any = None,
    tol: ArrayLike | None = None,
    callback: None = None,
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
        callback: Refused: `jaxopt_nl.root` takes one.
        options: `maxiter`, `maxfev`, `xtol`, `ftol`, `fatol` and `disp`. The rest are refused.

    Returns:
        An `OptimizeResult` with x, fun, nit, nfev, njev, success, message and status: 1 for
        success, 2 at the limit, and 4 otherwise.

    Examples:
        >>> print(nl.scipy.root(lambda x: [x[0] + x[1] - 3, x[0] * x[1] - 2], [0, 3]).x.round(6))
        [1. 2.]
    """
    refuse(callback=callback)
    settings = read_options(read_method(method, ROOT_METHODS), options, tol)
    jac = read_derivative("jac", jac, joint=True)
    solution = nonlinear.root(
        Function(checks.function("fun", fun, optional=False), functions.read_args(args), jac=jac),
        read_start("x0", x0, flat=False),
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
        callback=functions.read_callback(None, "fun", settings.verbose > 1),
    )
    if settings.verbose:
        announce(solution)
    return summarize(solution, recoded(solution.status, 1, 2, 4), fun=solution.residual)


def _fit_settings(
    method: Any, x_scale: Any = None, tr_solver: Any = None, tr_options: Any = None, **options: Any
) -> Settings:
    solver = read_method(method, FIT_METHODS)
    refuse(tr_options=tr_options or None, x_scale=x_scale if np.ndim(x_scale) else None)
    if tr_solver not in (None, "exact", "lsmr") or (isinstance(x_scale, str) and x_scale != "jac"):
        raise ValueError("tr_solver must be 'exact' or 'lsmr', and x_scale 'jac' or a number.")
    scaling = x_scale is None or isinstance(x_scale, str)
    if tr_solver is not None or not scaling:
        if solver is not None:
            raise ValueError("tr_solver and x_scale cannot change a Solver: set its own options.")
        step: Any = "steihaug" if tr_solver == "lsmr" else "exact"
        solver = LevenbergMarquardt(step=step, scaling=scaling)
    changed = {name: value for name, value in options.items() if value is not _DEFAULT_TOL}
    return read_options(solver, changed, None)


def _least_squares(call: Call) -> OptimizeResult:
    prepared = prepare(call)
    problem = prepared.machine.problem
    solution = conclude(prepared, pool.run(prepared.machine))
    x = problem.layout.flatten(solution.x, problem.dtype)
    small = problem.m_residual * problem.n <= DENSE_LIMIT
    point = problem.linearize(x) if small else problem.evaluate(x)
    return summarize(
        solution,
        recoded(solution.status, 1, 0, -1),
        cost=solution.fun,
        fun=solution.residual,
        **({"jac": point.jacobian} if small else {}),
        grad=point.gradient,
        optimality=solution.optimality,
        active_mask=jnp.where(x <= problem.lower, -1, (x >= problem.upper).astype(jnp.int32)),
    )


def _model(f: Callable[..., Any], jac: Any, x: Any, params: Array) -> Array:
    def values(at: Array) -> Array:
        return functions.dense(f(x, *at))

    def slopes(at: Array) -> Array:
        return functions.dense(jac(x, *at), at.dtype)

    model = values if jac is None else functions.differentiated(values, slopes, "jac")
    return model(params)


def _first_guess(f: Callable[..., Any], bounds: Any) -> Any:
    """Ones, or the middle of two bounds, or one inside a single bound."""
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    n = sum(parameter.kind in kinds for parameter in inspect.signature(f).parameters.values()) - 1
    if n < 1:
        raise ValueError("The signature of f does not tell how many parameters it has: give p0.")
    if bounds is None:
        return np.ones(n)
    lower, upper = (jnp.broadcast_to(jnp.asarray(side, float), (n,)) for side in bounds)
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    single = jnp.where(below, lower + 1, jnp.where(above, upper - 1, 1.0))
    return jnp.where(below & above, 0.5 * (lower + upper), single)
