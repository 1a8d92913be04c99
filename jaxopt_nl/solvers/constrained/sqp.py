"""Sequential quadratic programming with a line search on the l1 merit function."""

import dataclasses
from typing import Literal

from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.sequential.exact_penalty import ExactPenalty
from jaxopt_nl.parts.sequential.globalization import WithLineSearch


@dataclasses.dataclass(frozen=True)
class SQP(ExactPenalty, WithLineSearch):
    """Line-search sequential quadratic programming, for dense problems.

    Each step solves min g's + ½s'Bs subject to the linearized constraints and the bounds, by an
    active-set method that starts from the last multipliers. The constraints are elastic: they
    yield at a price, so the subproblem has a solution even when they contradict each other. The
    search is on f + Σνᵢ·violationᵢ with ν above the multipliers, and a second-order correction
    lets full steps pass near a solution. With the exact Hessian convergence is quadratic.

    Attributes:
        hessian: "exact" is the Hessian of the Lagrangian, made convex without changing the
            Newton step along the active constraints. "bfgs" is Powell's damped update.
        line_search: The search on the merit function. `FullStep()` gives the local method.
        radius: The first limit on a step, in multiples of max(1, |xᵢ|). It adapts.

    Examples:
        >>> disc = lambda x: 2 - x @ x
        >>> solution = nl.minimize(jnp.sum, jnp.zeros(2), ineq=disc, solver=nl.SQP())
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] 0.5
    """

    hessian: Literal["exact", "bfgs"] = "exact"
    line_search: LineSearch = Armijo(interpolate=True)
    radius: float = 10.0
