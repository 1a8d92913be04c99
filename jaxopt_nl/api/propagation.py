"""`propagate`: the standard error of anything that depends on the parameters of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.api.fit_solution import FitSolution, details_of
from jaxopt_nl.api.functions import flatten_function
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.optimality.covariance import Factor


def propagate(function: Callable[..., Any], fit: FitSolution, args: Any = ()) -> tuple[Any, Any]:
    """A derived quantity g and its standard error √(∇g'C∇g), where C is the fit's covariance.

    The error is that of g's tangent plane. It is infinite if the data do not determine g, and may
    be finite where they determine g but not each parameter. It is NaN if the fit has failed.

    Args:
        function: g, called as `function(params, *args)`. It returns an array or a pytree. For a
            band around a curve, pass `lambda p: model(x, p)`.
        fit: A `FitSolution`, or a batch of them.
        args: Further arguments of `function`, which all members of a batch share.

    Returns:
        The pair (value, std_error), both shaped like the result of `function`.

    Examples:
        >>> fit = nl.curve_fit(lambda x, mean: mean, None, jnp.array([1.0, 3.0]), 0.0)
        >>> print(*(part.round(6) for part in nl.propagate(lambda mean: mean**3, fit)))
        8.0 12.0
    """
    checks.function("function", function, optional=False)
    if not isinstance(fit, FitSolution):
        raise TypeError(
            "fit must be the result of curve_fit or maximum_likelihood, which has a covariance; "
            f"not a {type(fit).__name__}."
        )
    if (factor := details_of(fit).factor) is None:
        raise ValueError("This sparse fit is too large to keep the factor that propagate needs.")
    args = args if type(args) is tuple else (args,)

    def member(params: Any, factor: Factor, success: Array) -> tuple[Any, Any]:
        layout = Layout.of(params := unwrap(params))
        x = layout.flatten(params, layout.dtype)
        flat, result, _ = flatten_function("function", function, args, layout, x)
        value, push = jax.linearize(lambda x: flat(x)[0], x)
        error = _errors(factor, jax.vmap(push, 1, 1)(factor.columns), success)
        return result.unflatten(value), result.unflatten(error)

    for _ in range(jnp.ndim(fit.success)):
        member = jax.vmap(member)
    return member(wrap(fit.x), factor, fit.success)


@jax.jit
def _errors(factor: Factor, slopes: Array, success: Array) -> Array:
    return jnp.where(success, factor.errors(slopes), jnp.nan)
