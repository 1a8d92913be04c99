"""The quadratic penalty method."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.elastic import solve_elastic
from jaxopt_nl.parts.sequential.globalization import WithLineSearch
from jaxopt_nl.parts.sequential.model import Local, violations
from jaxopt_nl.parts.sequential.path import Path


@dataclasses.dataclass(frozen=True)
class QuadraticPenalty(WithLineSearch):
    """Minimize Φ = f + ‖violation‖²/2ν within the bounds, for a falling sequence of ν.

    The minimizers miss the constraints by c ≈ -νλ. Newton's step on Φ comes from the system
    [W A'; A -νI], which stays well conditioned as ν → 0 and yields the multipliers. f and the
    rows are scaled first, so ν is a pure number.

    Attributes:
        penalty: The first 1/ν.
        shrink: The factor on ν each time Φ has been minimized to an accuracy of about ν.
        hessian: "exact" is the Hessian of the Lagrangian, made convex where it must be.
            "bfgs" is Powell's damped update.
        line_search: The search on Φ.
        radius: The first limit on a step, in multiples of max(1, |xᵢ|). It adapts.

    Examples:
        >>> line, solver = lambda x: jnp.sum(x) - 2, nl.QuadraticPenalty()
        >>> print(nl.minimize(lambda x: x @ x, jnp.zeros(2), eq=line, solver=solver).x.round(6))
        [1. 1.]
    """

    penalty: float = 10.0
    shrink: float = 0.1
    hessian: Literal["exact", "bfgs"] = "exact"
    line_search: LineSearch = Armijo(interpolate=True)
    radius: float = 10.0

    def validate(self) -> None:
        super().validate()
        self.require(self.penalty > 0, "penalty", "positive")
        self.require((self.shrink > 0) & (self.shrink < 1), "shrink", "between 0 and 1")

    def remember(self, problem: Problem) -> Path:
        return Path.first(problem, 1 / self.penalty)

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        path = state.memory.followed(problem, state, local, self.shrink)
        return self.remodel(problem, state.remembering(path), local, 1 / path.softness)

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        return local.value + state.memory.cost(violations(problem, local.values))

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        model, path = state.model, state.memory
        qp = model.subproblem(problem, state.radius, jnp.full_like(error, jnp.inf))
        qp = qp._replace(values=qp.values + error, softness=path.softness)
        step = solve_elastic(qp, state.plan.step, error.size)
        row_noise = model.local.row_noise(problem.eps)
        penalty_noise = jnp.where(step.y != 0, row_noise, 0.0)
        return Plan(
            step=step,
            y=model.multipliers(problem, step),
            predicted=-self.slope(problem, state, model.local, step.s),
            noise=model.noise(problem.eps) + jnp.abs(step.y) @ row_noise + path.cost(penalty_noise),
            locally_infeasible=path.locally_infeasible,
            memory=path,
        )
