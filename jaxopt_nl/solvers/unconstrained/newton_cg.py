"""The truncated Newton method."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.truncated_cg import Truncated, truncated_cg
from jaxopt_nl.parts.curvature.derivatives import Derivative, forcing_term, hessian_product
from jaxopt_nl.parts.curvature.direction import cautious_step
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, unit_step
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner, dual_norm, precondition


@dataclasses.dataclass(frozen=True)
class NewtonCG(Descent):
    """Newton's method with Hd = -g solved roughly by CG, in O(n) memory.

    CG stops at |Hd + g| ≤ η|g|, with the forcing term η = min(`forcing`, (|g|/|g₀|)^`power`), or
    before a direction p of curvature ≤ 0. If that is its first, d = -M⁻¹g. In a narrow valley p is
    the way along the floor, and without it the method would creep; so if a step along p, with the
    sign of its curvature flipped, gains a hundred times what d does, it is added to d. Near a
    minimum with H ≻ 0 the order of convergence is 1 + `power`.

    Attributes:
        forcing: The largest η, below 1.
        power: From 0, for a constant η and linear convergence, to 1, for quadratic.
        hessian: "exact" products Hv, or "finite_difference" from one more gradient each.
        line_search: How far to go along d.
        preconditioner: M⁻¹ for CG. Gradients and residuals are measured by √(g'M⁻¹g).

    Examples:
        >>> f = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3.0) - 1))
        >>> print(nl.minimize(f, jnp.zeros(3), solver=nl.NewtonCG()).x.round(6))
        [1. 2. 3.]
    """

    forcing: float = 0.1
    power: float = 0.5
    hessian: Derivative = "exact"
    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None

    def validate(self) -> None:
        self.require((self.forcing > 0) & (self.forcing < 1), "forcing", "between 0 and 1")
        self.require((self.power >= 0) & (self.power <= 1), "power", "from 0 to 1")

    def remember(self, problem: Problem, x: Array) -> Array:
        return jnp.zeros((), problem.dtype)  # |g₀|

    def turn(self, problem: Problem, memory: Array, move: Move) -> tuple[Array, Array, Array]:
        g, inverse = move.point.gradient, functools.partial(precondition, self.preconditioner)
        slope, failed = dual_norm(self.preconditioner, g), move.fresh & (memory > 0)
        first_slope = jnp.where(memory > 0, memory, slope)
        eta = forcing_term(slope, first_slope, self.power, self.forcing)
        product = hessian_product(self.hessian, problem, move.point)
        limit = jnp.where(failed, 0, 2 * problem.n + 20)
        # A direction of absurd length can only come from curvature that is zero but for rounding.
        radius = problem.eps**-0.75 * slope * unit_step(move.point.x, inverse(g))
        inner = truncated_cg(product, g, radius, inverse, eta, limit)
        moved = inner.ss > 0
        direction = jnp.where(moved, inner.s + _along_negative_curvature(inner, move), -inverse(g))
        return first_slope, direction, jnp.where(moved, 1.0, cautious_step(move, direction))


def _along_negative_curvature(inner: Truncated, move: Move) -> Array:
    """The step along the direction that cut CG short, or zero if it promises little."""
    length = jnp.fmin(inner.slope / jnp.abs(inner.curvature), unit_step(move.point.x, inner.p))
    worthwhile = inner.cut & (0.5 * length * inner.slope > 100 * inner.decrease)
    return jnp.where(worthwhile, length * inner.p, 0.0)
