"""`curve_fit`: a model against measurements or counts, with the uncertainty of the parameters."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, fitting, guessing, observations
from jaxopt_nl.api.bounds import is_number_list
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.api.columns import as_parameters
from jaxopt_nl.api.fit_solution import Estimator, FitSolution
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.losses import Loss
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.sensitivity import Implicit

# Stored fits name this module as the home of their class.
__all__ = ["FitSolution", "curve_fit", "describe_curve_fit"]


def curve_fit(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    p0: Any = None,
    args: Any = (),
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    fixed: Any = None,
    regularizer: Any = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    loss: Loss | Literal["poisson"] = "linear",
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
        x: The inputs: an array or any pytree. The model may read a data frame, or a structured
            array, by the names of its columns.
        y: The measurements: an array, real or complex.
        p0: The first guess of the parameters: a number, an array or a pytree. A model of
            `nl.models` makes its own.
        args: Further arguments of `model`.
        sigma: The standard deviations of y, which broadcast to it; or the covariance matrix of a
            vector y.
        absolute_sigma: Whether `sigma` is in the units of y, so that s² = 1. Otherwise only its
            ratios matter.
        nan_policy: What NaN in x, y or `sigma` means. "omit" leaves those samples out; an input
            is matched to y by its last axes or else by its first. "raise" raises, or gives
            `NOT_FINITE` if the data are traced.
        loss: As in `least_squares`, or "poisson" for the maximum-likelihood fit of counts y with
            means μ = model(x, params) ≥ 0. Then `fun` is half the deviance, Σ μ - y - y log(μ/y),
            and the covariance is the inverse of the Fisher information Σ ∇μ∇μ'/μ.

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
    return fitting.fit(describe_curve_fit(**locals()))


def describe_curve_fit(
    model: Any,
    x: Any,
    y: Any,
    p0: Any = None,
    args: Any = (),
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: Any = "linear",
    **common: Any,
) -> Call:
    """Check the arguments of `curve_fit`."""
    checks.function("model", model, optional=False)
    args, p0 = args if type(args) is tuple else (args,), as_parameters("p0", p0)
    x, y, sigma = observations.check(x, y, sigma, nan_policy, _use(model, p0, args))
    known = checks.flag("absolute_sigma", absolute_sigma)
    estimator = Estimator.KNOWN_NOISE if known else Estimator.ESTIMATED_NOISE
    if counts := isinstance(loss, str) and loss == "poisson":
        observations.check_counts(y, sigma)
        if not (isinstance(scale := common.get("f_scale", 1), numbers.Real) and scale == 1):
            raise ValueError("loss='poisson' takes no f_scale, which is for the robust losses.")
        estimator, loss = Estimator.POISSON, "linear"
    if isinstance(model, guessing.Guessing):
        p0 = model.guess(x, y, counts=counts) if p0 is None else p0
        common |= guessing.completed(model, common.get("bounds"), common.get("fixed"), counts)
    elif p0 is None:
        raise TypeError("curve_fit needs p0, unless the model is one of nl.models.")
    given = (model, (x, y, sigma, nan_policy), *args)
    call = describe(Kind.LEAST_SQUARES, observations.residual, p0, given, loss=loss, **common)
    return dataclasses.replace(call, estimator=estimator)


def _use(model: Any, p0: Any, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    """A trial of the model on some inputs. It may take a list or a Series `p0` as an array."""

    def use(x: Any) -> Any:
        try:
            return model(
                x, jax.tree.map(lambda v: jnp.asarray(v) if is_numeric(v) else v, p0), *args
            )
        except Exception:
            if not is_number_list(p0):
                raise
            return model(x, jnp.asarray(jax.tree.leaves(p0), float), *args)

    return use
