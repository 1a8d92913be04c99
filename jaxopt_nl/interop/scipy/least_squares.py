"""`scipy.optimize.least_squares`, whose options the other fits share."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.engine.losses import LOSSES
from jaxopt_nl.engine.problem import DENSE_LIMIT, Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.interop.scipy import functions, jacobians, running
from jaxopt_nl.interop.scipy.constraints import active_mask, read_sides
from jaxopt_nl.interop.scipy.functions import Function, read_derivative, read_start
from jaxopt_nl.interop.scipy.options import (
    Settings,
    read_method,
    read_options,
)
from jaxopt_nl.interop.scipy.result import (
    OptimizeResult,
    recoded,
    summarize,
)
from jaxopt_nl.solvers.equations.levenberg_marquardt import LevenbergMarquardt

# None is the default solver: Levenberg-Marquardt, dense or matrix-free by size.
FIT_METHODS: dict[str, Solver | None] = {"trf": None, "dogbox": None, "lm": None}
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

    `diff_step`, `tr_options`, `jac_sparsity`, `workers` and an array as `x_scale` only warn.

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
        callback: Called after each step, with x or `intermediate_result`. Outside `jit` and
            `vmap`, it can end the solve by raising `StopIteration`.

    Returns:
        An `OptimizeResult` with x, cost, fun, jac, grad, optimality, active_mask, nfev, njev,
        success, message and status: 1 for success, 0 at the limit, -2 if the callback stopped it,
        and -1 otherwise. Under a robust loss, jac is weighted as SciPy weights it.

    Examples:
        >>> result = nl.scipy.least_squares(lambda x: x - 2, [0.0, 0.0], bounds=(0, [1, 3]))
        >>> print(result.x.round(6), result.active_mask)
        [1. 2.] [1 0]
    """
    options = dict(ftol=ftol, xtol=xtol, gtol=gtol, max_nfev=max_nfev, verbose=verbose)
    options.update(diff_step=diff_step, jac_sparsity=jac_sparsity, workers=workers)
    settings = fit_settings(method, x_scale, tr_solver, tr_options, **options)
    fun = checks.function("fun", fun, optional=False)
    args = functions.read_args(args, lists=True)
    call = describe(
        Kind.LEAST_SQUARES,
        Function(fun, args, dict(kwargs or {}), read_derivative("jac", jac)),
        read_start("x0", x0),
        bounds=read_sides(bounds),
        loss=read_loss(loss),
        f_scale=f_scale,
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    watcher = running.watcher(callback, "cost", "x")
    solution, fields, stopped = running.run(call, _fields, watcher, settings.verbose)
    result = summarize(solution, recoded(solution.status, 1, 0, -1), **fields)
    return running.halted(result, -2) if stopped else result


def fit_settings(
    method: Any, x_scale: Any = None, tr_solver: Any = None, tr_options: Any = None, **options: Any
) -> Settings:
    """The settings for the options of `least_squares`."""
    solver, named = read_method(method, FIT_METHODS), x_scale is None or isinstance(x_scale, str)
    valid = x_scale in (None, "jac") if named else np.isrealobj(x_scale) and np.min(x_scale) > 0
    if tr_solver not in (None, "exact", "lsmr") or not valid:
        raise ValueError("tr_solver must be 'exact' or 'lsmr', and x_scale 'jac' or positive.")
    uniform = not named and np.ptp(x_scale) == 0
    if tr_solver is not None or uniform:
        if solver is not None:
            raise ValueError("tr_solver and x_scale cannot change a Solver: set its own options.")
        step: Any = "steihaug" if tr_solver == "lsmr" else "exact"
        solver = LevenbergMarquardt(step=step, scaling=not uniform)
    changed = {name: value for name, value in options.items() if value is not _DEFAULT_TOL}
    changed.update(tr_options=tr_options or None, x_scale=None if named or uniform else x_scale)
    return read_options(solver, changed, None)


def read_loss(loss: Any) -> str:
    """A function as SciPy's loss returns ρ with two derivatives, unlike one of this library's."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}: for others, use "
            "nl.least_squares or nl.curve_fit."
        )
    return loss


def reported_jacobian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The residual, and the Jacobian that SciPy reports."""
    point = dataclasses.replace(problem, loss="linear").linearize(x)
    weighted = jacobians.under_loss(point.jacobian, point.residual, problem.loss, problem.f_scale)
    return point.residual, weighted


def _fields(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    x = problem.layout.flatten(solution.x, problem.dtype)
    small = problem.m_residual * problem.n <= DENSE_LIMIT
    return dict(
        cost=solution.fun,
        fun=solution.residual,
        **({"jac": reported_jacobian(problem, x)[1]} if small else {}),
        grad=problem.evaluate(x).gradient,
        optimality=solution.optimality,
        active_mask=active_mask(x, problem.lower, problem.upper),
    )
