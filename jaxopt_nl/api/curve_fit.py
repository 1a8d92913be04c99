"""`curve_fit`: least squares on data, with the uncertainty of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, observations
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, describe, readings
from jaxopt_nl.api.prepare import conclude, prepare
from jaxopt_nl.engine.losses import Loss
from jaxopt_nl.engine.problem import DENSE_LIMIT, Kind
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.covariance import uncertainty
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.runtime import pool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitSolution(Solution):
    """A `Solution` of `curve_fit`, whose `x` holds the parameters.

    Both fields are NaN unless the fit is a success. They are infinite for a parameter that the
    data do not determine, and zero for one that the bounds fix.

    Attributes:
        covariance: The covariance matrix of the parameters, in the order of their pytree's leaves.
            None for a sparse fit with more than 2²⁶ samples times parameters.
        std_error: The square root of its diagonal, shaped like the parameters.

    Examples:
        >>> fit = nl.curve_fit(lambda x, mean: mean, None, jnp.array([1.0, 3.0]), 0.0)
        >>> print(fit.x.round(6), fit.std_error.round(6))
        2.0 1.0
    """

    covariance: Any
    std_error: Any


def curve_fit(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    p0: Any,
    args: Any = (),
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> FitSolution:
    """Fit y ≈ model(x, params) by minimizing ½ Σ rᵢ², where r = (model(x, params) - y)/σ.

    The covariance is s²(J'J)⁻¹, with J the Jacobian of r and s² = Σ rᵢ² / (samples - rank of J).
    Arguments that are not listed here mean what they do in `least_squares`.

    Args:
        model: Called as `model(x, params, *args)`. It returns an array shaped like y.
        x: The inputs: an array or any pytree.
        y: The measurements: an array, real or complex.
        p0: The first guess of the parameters: a number, an array or a pytree.
        args: Further arguments of `model`.
        sigma: The standard deviations of y, which broadcast to it; or the covariance matrix of a
            vector y.
        absolute_sigma: Whether `sigma` is in the units of y, so that s² = 1. Otherwise only its
            ratios matter.
        nan_policy: What NaN in x, y or `sigma` means. "omit" leaves those samples out; an input
            is matched to y by its last axes or else by its first. "raise" raises, or gives
            `NOT_FINITE` if the data are traced.

    Returns:
        A `FitSolution`: the `Solution`, with `covariance` and `std_error`.

    Examples:
        >>> def decay(t, p):
        ...     return p["height"] * jnp.exp(-p["rate"] * t)
        >>> t, y = jnp.arange(5.0), jnp.array([2.0, 1.1, jnp.nan, 0.2, 0.1])
        >>> fit = nl.curve_fit(decay, t, y, {"height": 1.0, "rate": 1.0}, nan_policy="omit")
        >>> print(f"{fit.x['rate']:.2f} ± {fit.std_error['rate']:.2f}")
        0.68 ± 0.06
    """
    checks.function("model", model, optional=False)
    data = observations.check(x, y, sigma, nan_policy)
    absolute_sigma = checks.flag("absolute_sigma", absolute_sigma)
    call = describe(
        Kind.LEAST_SQUARES,
        observations.residual,
        p0,
        (model, (*data, nan_policy), absolute_sigma, *(args if type(args) is tuple else (args,))),
        bounds=bounds,
        loss=loss,
        f_scale=f_scale,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        history=history,
        callback=callback,
        derivative=derivative,
    )
    return call_compiled(_fit, readings(call))


def _fit(call: Call) -> FitSolution:
    model, given, absolute_sigma, *args = call.args
    data = observations.gather(*given)
    prepared = prepare(dataclasses.replace(call, args=(model, data, *args)))
    problem = prepared.machine.problem
    if problem.structure is None and max(problem.m_residual, problem.n) * problem.n > DENSE_LIMIT:
        raise ValueError(
            f"The covariance of {problem.n} parameters from {problem.m_residual} samples needs a "
            f"matrix past the limit of {DENSE_LIMIT} entries: use least_squares instead."
        )
    solution = conclude(prepared, pool.run(prepared.machine))
    samples: Any = problem.m_residual
    if data.used is not None:
        samples = samples // data.y.size * jnp.sum(data.used, dtype=jnp.int32)
    with jax.default_matmul_precision("highest"):
        x = problem.layout.flatten(solution.x, problem.dtype)
        covariance, error = uncertainty(problem, x, solution.success, samples, absolute_sigma)
    return FitSolution(**vars(solution), covariance=covariance, std_error=problem.unflatten(error))
