"""`profile_interval`: confidence intervals that follow the likelihood, not a parabola."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, defaults, names, quantiles, report
from jaxopt_nl.api.cache import Static, call_compiled
from jaxopt_nl.api.call import Call, readings
from jaxopt_nl.api.curve_fit import curve_fit, describe_curve_fit
from jaxopt_nl.api.fit_solution import Estimator, FitSolution
from jaxopt_nl.api.fitting import Fitted, fit_traced
from jaxopt_nl.api.likelihood import describe_likelihood, maximum_likelihood
from jaxopt_nl.api.nonlinear import least_squares, minimize
from jaxopt_nl.api.profile_search import End, Ray, Search, pinned, search
from jaxopt_nl.api.stepwise import read_call
from jaxopt_nl.engine.first_order import no_duals
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.loop import Machine
from jaxopt_nl.engine.solver import Start
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.optimality import derivative
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.runtime.functions import call_as_kernel, compiled

_EXACT = 64  # A fit whose f is within so many times its noise has no residual but rounding.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ProfileInterval:
    """The result of `profile_interval`: a pytree, which prints as a table.

    Attributes:
        lower: The lower ends, shaped like the parameters. An end is a bound or infinite where the
            data set no limit, and NaN if it was not asked for or not found.
        upper: The upper ends, likewise.
        success: Whether the fit succeeded, and every end that was asked for was found.
        improved: Whether profiling found a better optimum than the fit. All ends are then NaN.
        best: The parameters from which to fit again in that case; otherwise those of the fit.
        level: The confidence level.
        fit: The `FitSolution`.

    Examples:
        >>> print(nl.profile_interval(nl.minimize, lambda x: (x - 3) ** 2 / 2, 0.0))
        ProfileInterval: 95% confidence
             value  lower  upper
          x  3.000  1.040  4.960
    """

    lower: Any
    upper: Any
    success: Array
    improved: Array
    best: Any
    level: Array
    fit: FitSolution

    def __repr__(self) -> str:
        return report.of_intervals(self)


def profile_interval(
    front: Callable[..., Any],
    /,
    *arguments: Any,
    level: ArrayLike = 0.95,
    parameters: Any = None,
    **keywords: Any,
) -> ProfileInterval:
    """Fit `front(*arguments, **keywords)`, and find a confidence interval for each parameter.

    The interval holds the values at which, with the other parameters fitted anew, the objective is
    at most z²/2 above its least, with z the normal quantile. Where the noise s is estimated from
    the residuals, that is s²t²/2, with Student's t. Bounds and constraints are kept. The call works
    under `jit`, `vmap` and `grad`.

    Args:
        front: `curve_fit`, `maximum_likelihood`, `least_squares`, whose noise is estimated, or
            `minimize`, whose objective counts as a negative log-likelihood.
        *arguments: Its arguments.
        level: The confidence level. That of one standard error is 0.6827.
        parameters: The names of those to profile, as for `fixed`. None is all.
        **keywords: Its keywords.

    Examples:
        >>> def exponential(tau, waits):
        ...     return -jnp.log(tau) - waits / tau
        >>> waits = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> found = nl.profile_interval(nl.maximum_likelihood, exponential, 1.0, (waits,))
        >>> print(found.lower.round(2), found.fit.x.round(2), found.upper.round(2))
        1.29 3.0 9.66
    """
    checks.probability("level", level)
    call = _read(front, arguments, keywords)
    if call.regularizer is not None:
        raise ValueError(
            "profile_interval takes no regularizer, under which its intervals would not have their "
            "level: fit the chosen parameters without it, and write a set with eq and ineq."
        )
    indices = np.arange(Layout.of(call.x0).size)
    if parameters is not None:
        indices = np.flatnonzero(names.chosen("parameters", parameters, call.x0))
        if not indices.size:
            raise ValueError("parameters names nothing to profile: pass None for all.")
    wanted = Static(tuple(indices.tolist()))
    return call_compiled(_intervals, ((reading, level, wanted) for reading in readings(call)))


def _read(front: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Call:
    if front is minimize or front is least_squares:
        estimator = Estimator.LIKELIHOOD if front is minimize else Estimator.ESTIMATED_NOISE
        call = read_call("profile_interval", front, arguments, keywords)
        return dataclasses.replace(call, estimator=estimator)
    if front is not curve_fit and front is not maximum_likelihood:
        raise TypeError(
            "profile_interval takes one of nl.curve_fit, nl.maximum_likelihood, nl.least_squares, "
            f"nl.minimize first, then its arguments; not {front!r}."
        )
    inspect.signature(front).bind(*arguments, **keywords)
    describe: Any = describe_curve_fit if front is curve_fit else describe_likelihood
    call = describe(*arguments, **keywords)
    if call.estimator is Estimator.SANDWICH:
        raise ValueError(
            "A profile trusts the likelihood, and has no sandwich form: leave out covariance, or "
            "use the std_error of maximum_likelihood."
        )
    return call


def _intervals(request: tuple[Call, Any, tuple[int, ...]]) -> ProfileInterval:
    call, level, indices = request
    fitted = fit_traced(call)
    fit, problem, found = fitted.solution, fitted.prepared.machine.problem, fitted.uncertainty
    level = jnp.asarray(level, problem.dtype)
    valid = fit.success & (level > 0) & (level < 1)
    multiple, direct = quantiles.normal(level), jnp.asarray(False)
    if call.estimator is Estimator.ESTIMATED_NOISE:
        dof = jnp.maximum(fit.dof, 1).astype(problem.dtype)
        multiple = call_as_kernel("quantile", lambda: quantiles.student(level, dof))
        # Without a residual to spare, or with none at all, there is no profile to follow.
        direct = (fit.fun <= _EXACT * found.noise) | (fit.dof < 1)
    machine, rise = _pinning_machine(call, fitted), (multiple * found.spread) ** 2 / 2

    def one_end(chosen: Array, sign: Array) -> tuple[Array, Search]:
        error = jnp.sum(jnp.where(chosen, found.error, 0.0))
        finite = jnp.isfinite(error)
        width = jnp.where(finite, multiple * jnp.where(finite, error, 0.0), jnp.inf)
        drift = _drift(fitted, chosen)
        ray = Ray(chosen, sign, fitted.x, fit.fun, found.noise, rise, width, drift)
        still = dataclasses.replace(machine, problem=lax.stop_gradient(machine.problem))
        state = search(still, lax.stop_gradient(ray), valid & ~direct)
        state = state._replace(end=jnp.where(direct & valid, int(End.BOUND), state.end))
        limit, bound = ray.entry(fitted.x) + sign * width, ray.bound(problem)
        bound = jnp.where(direct & (sign * limit < sign * bound), limit, bound)
        crossing = _crossing(machine, fitted.prepared.derivative, ray, state)
        return jnp.where(is_any(state.end, End.BOUND), bound, crossing), state

    count = len(indices)
    chosen = np.tile(indices, 2)[:, None] == np.arange(problem.n)
    signs = np.repeat([-1, 1], count).astype(problem.dtype)
    with jax.default_matmul_precision("highest"):
        ends, states = jax.vmap(one_end)(jnp.asarray(chosen), jnp.asarray(signs))
    better = is_any(states.end, End.IMPROVED)
    improved, lost = jnp.any(better), is_any(states.end, End.FAILED)
    lowest = jnp.argmin(jnp.where(better, states.outcome.best.value, jnp.inf))
    ends += jnp.where(lost | improved, jnp.nan, jnp.zeros_like(ends))
    blank = jnp.full(problem.n, jnp.nan, problem.dtype)
    lower, upper = (blank.at[np.array(indices)].set(side) for side in jnp.split(ends, 2))
    return ProfileInterval(
        lower=problem.unflatten(lower),
        upper=problem.unflatten(upper),
        success=~(jnp.any(lost) | improved),
        improved=improved,
        best=problem.layout.unflatten(jnp.where(improved, states.outcome.best.x[lowest], fitted.x)),
        level=level,
        fit=fit,
    )


def _pinning_machine(call: Call, fitted: Fitted) -> Machine:
    """The machine of the fit, made to take bounds, to start cold and to go unobserved."""
    machine = fitted.prepared.machine
    problem = dataclasses.replace(machine.problem, bounded=True)
    solver, limit = machine.solver, machine.max_steps
    if call.solver is None or "bounds" not in solver.supports:
        solver = defaults.choose(problem)
        if call.max_steps is None:
            limit = jnp.asarray(solver.default_max_steps(problem), jnp.int32)
    zero = jnp.zeros_like(machine.start.x)
    start = Start(zero, no_duals(problem), zero, zero, warm=False)
    return Machine(problem, solver, start, machine.certify, limit, None, None)


def _drift(fitted: Fitted, chosen: Array) -> Array:
    """The regression of all parameters on the chosen one."""
    factor = fitted.uncertainty.factor
    if factor is None:
        return jnp.zeros_like(fitted.x)
    row = jnp.sum(jnp.where(chosen[:, None], factor.columns, 0.0), axis=0)
    direction = row / jnp.max(jnp.abs(row))
    drift = factor.columns @ direction / (row @ direction)
    return jnp.where(jnp.isfinite(drift), drift, 0.0)


def _crossing(machine: Machine, options: Implicit, ray: Ray, state: Search) -> Array:
    """The end that a search has found, with the derivative of the root of f - f₀ - Δ.

    Any other kind of end has the derivative of a failed solve.
    """
    crossed = is_any(state.end, End.CROSSING)
    status = jnp.where(crossed, state.outcome.status, int(Status.STALLED))
    outcome = state.outcome._replace(status=status)

    def excess(at: Array) -> Array:
        held = pinned(machine.problem, ray.chosen, at, at)
        value = derivative.answer(held, machine.solver, options, outcome, compiled).value
        return value - ray.value - ray.rise

    def divided(slope: Callable[[Array], Array], change: Array) -> Array:
        return change / jnp.where(crossed, slope(jnp.ones_like(change)), 1.0)

    last = ray.entry(outcome.best.x)
    end = lax.stop_gradient(ray.entry(ray.x)) + ray.sign * state.distance
    return lax.custom_root(excess, last, lambda _, at: at, divided) - last + end
