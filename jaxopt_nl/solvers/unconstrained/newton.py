"""Newton's method with a line search."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.dense import all_finite
from jaxopt_nl.linalg.trust_region import metric_root
from jaxopt_nl.parts.curvature.derivatives import Derivative, balancing_root, hessian_matrix
from jaxopt_nl.parts.curvature.direction import Modification, cautious_step, descent_direction
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, DescentState, Move
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner, precondition


@dataclasses.dataclass(frozen=True)
class Newton(Descent):
    """Newton's method: search along d = -(H + E)⁻¹g, where E = 0 if H is positive definite.

    Near a minimum with H ≻ 0 it takes full steps and converges quadratically. Its steps cannot
    leave a saddle that the gradient never leads away from, as those of `TrustRegion` do. The test
    of success then restarts it from a lower point.

    Attributes:
        modification: What to do when H is not positive definite. "flip" replaces each eigenvalue
            h by max(|h|, δ) and "clip" by max(h, δ), with δ = √eps·max|Hᵢⱼ|. "shift" adds the
            least multiple of M that lifts them to δ. "bunch_parlett" and "gill_murray" are the
            two forms of `linalg.modified_ldl`. "gradient" keeps Newton's direction if it points
            downhill and takes -M⁻¹g if not. None always keeps it: with `line_search=FullStep()`
            that is the local method, which saddles and maxima attract too.
        hessian: "exact", or "finite_difference" from n more gradients.
        line_search: How far to go along d.
        preconditioner: M⁻¹, for the metric in which H is modified. By default M = I, except
            that variables whose curvature is very far below the largest are stretched.

    Examples:
        >>> solver = nl.Newton(modification=None, line_search=nl.FullStep())
        >>> print(nl.minimize(lambda x: (x - 3) ** 2, 0.0, solver=solver).steps)
        1
    """

    modification: Literal[Modification, None] = "flip"
    hessian: Derivative = "exact"
    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None

    def validate(self) -> None:
        unused = self.modification is None and self.preconditioner is not None
        self.require(not unused, "preconditioner", "None when modification is None")

    def factors(self, problem: Problem) -> bool:
        return True

    def remember(self, problem: Problem, x: Array) -> Any:
        problem.require_dense(problem.n, problem.n, self, "NewtonCG")
        if self.preconditioner is None:
            return None
        return metric_root(lambda v: precondition(self.preconditioner, v), x)

    def turn(self, problem: Problem, memory: Any, move: Move) -> tuple[Any, Array, Array | float]:
        point, root = move.point, memory
        hessian = hessian_matrix(self.hessian, problem, point)
        if self.modification is None:
            return memory, -jnp.linalg.solve(hessian, point.gradient), 1.0
        if root is None:
            root = balancing_root(hessian, point)
        # After a direction that failed, H = 0 gives that of the gradient.
        failed = move.fresh & jnp.any(move.direction != 0)
        hessian = jnp.where(failed, 0.0, hessian)
        direction, pure = descent_direction(self.modification, root, hessian, point.gradient)
        step = jnp.where(pure, 1.0, jnp.minimum(1.0, cautious_step(move, direction)))
        return memory, direction, step

    def tick(self, problem: Problem, state: DescentState) -> tuple[DescentState, Report]:
        state, report = super().tick(problem, state)
        if self.modification is None and report.stop is not None:
            singular = stop_if((True, Status.SINGULAR))
            report = report._replace(
                stop=jnp.where(all_finite(state.direction), report.stop, singular)
            )
        return state, report
