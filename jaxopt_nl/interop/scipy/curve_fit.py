"""`scipy.optimize.curve_fit`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api import checks, observations
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.api.curve_fit import FitSolution
from jaxopt_nl.api.curve_fit import curve_fit as fit_curve
from jaxopt_nl.api.replay import Compound, record
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.interop.scipy import functions, jacobians, running
from jaxopt_nl.interop.scipy.constraints import read_sides
from jaxopt_nl.interop.scipy.functions import Model, read_derivative, read_start
from jaxopt_nl.interop.scipy.least_squares import fit_settings, read_loss, reported_jacobian
from jaxopt_nl.interop.scipy.options import (
    warn,
    without_zero_limits,
)
from jaxopt_nl.interop.scipy.result import (
    announce,
    message,
    on_host,
    recoded,
)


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
        ydata: The measurements, or one number that stands for all.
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
        If the data do not determine pcov, it is infinite, with an `OptimizeWarning`.

    Examples:
        >>> popt, pcov = nl.scipy.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1, 3, 5])
        >>> print(popt.round(6))
        [2. 1.]
    """
    common = {name: kwargs.pop(name) for name in ("loss", "f_scale") if name in kwargs}
    transposed, bounds = bool(kwargs.pop("col_deriv", False)), read_sides(bounds)
    settings = fit_settings(method, **without_zero_limits(kwargs))
    model = Model(checks.function("f", f, optional=False), read_derivative("jac", jac), transposed)
    p0 = _first_guess(f, bounds) if p0 is None else read_start("p0", p0)
    policy: Any = nan_policy or "raise"
    read_loss(common.get("loss", "linear"))
    x, y, sigma = _read_data(model, xdata, ydata, sigma, p0, policy)
    fit = fit_curve(
        model,
        x,
        y,
        p0,
        sigma=sigma,
        absolute_sigma=bool(absolute_sigma),
        bounds=bounds,
        nan_policy=policy,
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
        callback=print_iterate if settings.verbose > 1 else None,
        **common,
    )
    if settings.verbose:
        announce(fit)
    if checks.is_concrete(fit.x) and not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {message(fit.status)}")
    if fit.covariance is None:
        raise ValueError("pcov would be too large: use nl.curve_fit, which gives std_error alone.")
    pcov, robust = fit.covariance, common.get("loss", "linear") != "linear"
    if robust or full_output:
        misfit = _Misfit(model, x, y, sigma, policy)
        call = describe(Kind.LEAST_SQUARES, misfit, p0, has_aux=True, **common)
        factors = running.fields_at(call, _factors, fit)
        if robust:
            pcov = _robust_covariance(fit, factors["jac"], factors["samples"], absolute_sigma)
    if bounds is None and method in (None, "lm"):  # MINPACK gives all of the matrix or none.
        pcov = jnp.where(jnp.any(jnp.isinf(pcov)), jnp.inf, pcov)
    if checks.is_concrete(pcov) and np.isinf(pcov).any():
        warn("Covariance of the parameters could not be estimated")
    found = on_host((jnp.where(fit.success, fit.x, jnp.nan), pcov))
    if not full_output:
        return found
    info = {"nfev": fit.evals, "fvec": fit.residual, **factors["minpack"]}
    return *found, on_host(info), message(fit.status), on_host(recoded(fit.status, 1, 5, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Misfit(Compound):
    """params -> (the weighted residuals of a fit, how many of them count)."""

    model: Model
    x: Any
    y: Any
    sigma: Any
    nan_policy: str

    def __call__(self, params: Array) -> tuple[Array, Any]:
        data = observations.gather(self.x, self.y, self.sigma, self.nan_policy)
        count = data.y.size if data.used is None else jnp.sum(data.used)
        return observations.residual(params, self.model, data), count

    def recorded(self, record: Callable[[str, Any], Any]) -> Any:
        return record("f", self)


def _read_data(model: Model, x: Any, y: Any, sigma: Any, p0: Any, policy: str) -> Any:
    """The checked data, with a single measurement repeated for each value of the model."""
    x = observations.check(x, y, None, policy, lambda x: model(x, jnp.asarray(p0 * 1.0)))[0]
    if np.size(y) == 1:
        predict = record("f", model, x, p0 * 1.0)
        shape = jax.eval_shape(lambda: predict(x, jnp.asarray(p0 * 1.0))).shape
        y = functions.dense(y).reshape(()) * np.ones(shape or (1,))
    return observations.check(x, y, sigma, policy)


def _factors(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    x = problem.layout.flatten(solution.x, problem.dtype)
    residual, jacobian = reported_jacobian(problem, x)
    minpack = jacobians.pivoted_factors(jacobian, residual)
    return dict(jac=jacobian, samples=problem.function(x)[1], minpack=minpack)


def _robust_covariance(fit: FitSolution, jacobian: Array, samples: Array, absolute: Any) -> Array:
    """s²(J'J)⁻¹ for SciPy's weighted J. Fixed parameters and failures keep the fit's values."""
    fixed = jnp.diagonal(fit.covariance) == 0
    covariance = jacobians.gram_inverse(jnp.where(fixed[None] | ~fit.success, 0.0, jacobian))
    if not absolute:
        spare = (samples - jnp.sum(~fixed)).astype(fit.fun.dtype)
        scaled = covariance * 2 * fit.fun / jnp.maximum(spare, 1)
        covariance = jnp.where((spare > 0) & jnp.isfinite(covariance), scaled, jnp.inf)
    return jnp.where(fixed[:, None] | fixed[None] | ~fit.success, fit.covariance, covariance)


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
