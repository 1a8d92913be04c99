"""What a fit returns: a `Solution` with the uncertainty of its parameters."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api import report
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.status import Status
from jaxopt_nl.optimality.covariance import Factor


class Estimator(enum.IntEnum):
    """What a fit minimizes, and so where its covariance comes from."""

    ESTIMATED_NOISE = 0
    KNOWN_NOISE = 1
    POISSON = 2
    LIKELIHOOD = 3
    SANDWICH = 4


class Details(NamedTuple):
    """What the report of a fit and `propagate` read. The vectors follow the flat parameters."""

    estimator: Array
    dof: Array
    fixed: Array
    on_bound: Array
    factor: Factor | None
    penalty: Any = 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitSolution(Solution):
    """A `Solution` of `curve_fit` or `maximum_likelihood`, whose `x` holds the parameters.

    It prints as a report. The errors are NaN unless the fit is a success. They are infinite for a
    parameter that the data do not determine, and zero for one that is fixed.

    Attributes:
        covariance: The covariance matrix of the parameters, in the order of their pytree's leaves.
            None for a sparse fit with more than 2²⁶ samples times parameters.
        std_error: The square root of its diagonal, shaped like the parameters.
        details: Internal. None if a version before 0.3 stored the fit.

    Examples:
        >>> fit = nl.curve_fit(lambda x, mean: mean, None, jnp.array([1.0, 3.0]), 0.0)
        >>> print(fit.x.round(6), fit.std_error.round(6), fit.dof)
        2.0 1.0 1
    """

    covariance: Any
    std_error: Any
    details: Details | None = dataclasses.field(default=None, kw_only=True)

    @property
    def dof(self) -> Array:
        """The samples less the determined parameters; -1 for a likelihood given as one sum."""
        return details_of(self).dof

    @property
    def reduced_chi_square(self) -> Array:
        """2 `fun` / `dof`, less any penalty: for counts, the deviance. NaN for a likelihood."""
        defined = (self.dof > 0) & (details_of(self).estimator < int(Estimator.LIKELIHOOD))
        spare = jnp.maximum(self.dof, 1).astype(self.fun.dtype)
        return jnp.where(defined, 2 * (self.fun - details_of(self).penalty) / spare, jnp.nan)

    def __repr__(self) -> str:
        readable = self.details is not None and report.is_printable(self)
        if readable and np.ndim(self.success) == 0 and self.success:
            return report.of_fit(self, _statistics(self))
        likelihood = readable and np.any(details_of(self).estimator >= int(Estimator.LIKELIHOOD))
        if likelihood and np.isin(self.status, [Status.UNBOUNDED, Status.PLATEAU]).any():
            return f"{super().__repr__()}\n  No maximum of the likelihood was found."
        return super().__repr__()


def _statistics(fit: FitSolution) -> list[str]:
    estimator, dof = Estimator(int(details_of(fit).estimator)), int(fit.dof)
    misfit = float(fit.fun - details_of(fit).penalty)
    if estimator >= Estimator.LIKELIHOOD:
        source = "the sandwich" if estimator is Estimator.SANDWICH else "the observed information"
        return [f"log-likelihood {-misfit:.7g}; errors from {source}"]
    name, total = "deviance" if estimator is Estimator.POISSON else "chi-square", 2 * misfit
    if dof < 1:
        return [f"{name} {total:.6g} with no degree of freedom"]
    line = f"{name} {total:.6g} on {dof} degrees of freedom; reduced {total / dof:.4g}"
    return [line + ", by which the covariance is scaled" * (estimator is Estimator.ESTIMATED_NOISE)]


def details_of(fit: FitSolution) -> Details:
    """The details, which a fit that an earlier version stored lacks."""
    if fit.details is None:
        raise ValueError("An earlier version stored this fit: fit again, with it as warm_start.")
    return fit.details
