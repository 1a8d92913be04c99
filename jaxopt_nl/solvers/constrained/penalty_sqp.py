"""Fletcher's Sl1QP: a trust-region method on the exact l1 penalty function."""

import dataclasses
from typing import Literal

from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.exact_penalty import ExactPenalty
from jaxopt_nl.parts.sequential.globalization import WithTrustRegion


@dataclasses.dataclass(frozen=True)
class PenaltySQP(ExactPenalty, WithTrustRegion):
    """Sl1QP: trust-region SQP with the constraints moved into the objective.

    Each step minimizes g's + ½s'Bs + Σνᵢ·violationᵢ(c + As) within the bounds and a box, which
    is possible however small the box. The radius follows the ratio of actual to predicted
    decrease in f + Σνᵢ·violationᵢ(c), after a second-order correction if need be. The penalty
    rises until the step reduces the violation; above the multipliers it gives the SQP step.

    Attributes:
        hessian: "exact" is the Hessian of the Lagrangian. Where that is indefinite along the active
            constraints, the step follows its negative curvature. "bfgs" is Powell's damped update.
        radius: The first radius, in multiples of max(1, |xᵢ|).
        accept_ratio: With `good_ratio`, `shrink` and `grow`, the rule for the radius, as in
            `TrustRegion`.

    Examples:
        >>> disc = lambda x: 2 - x @ x
        >>> print(nl.minimize(jnp.sum, jnp.zeros(2), ineq=disc, solver=nl.PenaltySQP()).x.round(6))
        [-1. -1.]
    """

    hessian: Literal["exact", "bfgs"] = "exact"
    radius: float = 1.0

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        plan = super().plan(problem, state, error)
        s = plan.step.s
        return plan._replace(predicted=plan.predicted - 0.5 * (s @ state.model.convex @ s))
