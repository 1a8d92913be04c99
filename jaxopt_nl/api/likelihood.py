"""`maximum_likelihood`: any likelihood, with the uncertainty of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from jaxopt_nl.api import checks, fitting
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.api.fit_solution import Estimator, FitSolution
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.sensitivity import Implicit

_ESTIMATORS = {"observed": Estimator.LIKELIHOOD, "sandwich": Estimator.SANDWICH}


def maximum_likelihood(
    log_likelihood: Callable[..., Any],
    p0: Any,
    args: Any = (),
    *,
    covariance: Literal["observed", "sandwich"] = "observed",
    bounds: Any = None,
    fixed: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    regularizer: Any = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> FitSolution:
    """Maximize a log-likelihood, and find the covariance of the parameters.

    The covariance keeps to the equalities, and ignores bounds and inequalities. A likelihood with
    no maximum ends as `UNBOUNDED` or `PLATEAU`. Arguments that are not listed here mean what they
    do in `minimize`.

    Args:
        log_likelihood: Called as `log_likelihood(params, *args)`. It returns one number, or an
            array with one for each independent sample, which are summed.
        p0: The first guess of the parameters: a number, an array or a pytree.
        args: Further arguments of the functions, such as the data.
        covariance: "observed" is C, the inverse of the observed information. "sandwich" is CS'SC,
            where the rows of S are the gradients of the samples. It holds even if the likelihood
            is not that of the data.

    Returns:
        A `FitSolution`, whose `fun` is the negative log-likelihood.

    Examples:
        >>> def exponential(tau, waits):
        ...     return -jnp.log(tau) - waits / tau
        >>> fit = nl.maximum_likelihood(exponential, 1.0, (jnp.array([1.0, 2.0, 4.0, 5.0]),))
        >>> print(fit.x.round(6), fit.std_error.round(6))
        3.0 1.5
    """
    return fitting.fit(describe_likelihood(**locals()))


def describe_likelihood(
    log_likelihood: Any, p0: Any, args: Any = (), *, covariance: Any = "observed", **common: Any
) -> Call:
    """Check the arguments of `maximum_likelihood`."""
    if not isinstance(covariance, str) or covariance not in _ESTIMATORS:
        raise ValueError(f"covariance must be 'observed' or 'sandwich', not {covariance!r}.")
    checks.function("log_likelihood", log_likelihood, optional=False)
    call = describe(Kind.MINIMIZE, log_likelihood, p0, args, **common)
    return dataclasses.replace(call, estimator=_ESTIMATORS[covariance], negated=True)
