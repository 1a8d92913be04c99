"""BFGS on a dense inverse Hessian."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.parts.box_step import box_step
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, opening_step
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner, inverse_metric, precondition


@dataclasses.dataclass(frozen=True)
class BFGS(Descent):
    """BFGS: d = -Bg, with B⁺ = (I - ρsy')τB(I - ρys') + ρss' and ρ = 1/s'y.

    B starts as M⁻¹. With bounds, d minimizes the model g'd + ½d'B⁻¹d within them.

    Attributes:
        line_search: The search. Steps with s'y ≤ 0, which Wolfe's conditions rule out, leave B as
            it is.
        preconditioner: M⁻¹, an estimate of the inverse Hessian.
        self_scaling: Whether τ is s'y / y'By in the first update, and the larger of that and 1
            in later ones. The update corrects a B that is too small only slowly, so this saves
            many steps. Otherwise τ = 1.

    Examples:
        >>> f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(nl.minimize(f, jnp.array([-1.2, 1.0]), solver=nl.BFGS()).x.round(6))
        [1. 1.]
    """

    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None
    self_scaling: bool = True

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    eager: ClassVar[bool] = True

    def remember(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        problem.require_dense(problem.n, problem.n, self, "LBFGSB" if problem.bounded else "LBFGS")
        return inverse_metric(self.preconditioner, x), jnp.asarray(True)

    def turn(
        self, problem: Problem, memory: tuple[Array, Array], move: Move
    ) -> tuple[tuple[Array, Array], Array, Array | float]:
        inverse, blank = memory
        x, g, s, y = move.point.x, move.point.gradient, move.s, move.free_y(problem)
        By = inverse @ y
        sy, yBy = s @ y, y @ By
        learn = move.taken & (sy > 0) & (yBy > 0)
        scale = jnp.where(blank, sy / yBy, jnp.maximum(1.0, sy / yBy)) if self.self_scaling else 1.0
        scale = jnp.where(learn, scale, 1.0)
        u = jnp.where(learn, s / sy, 0.0)
        v = jnp.where(learn, 0.5 * (1 + scale * yBy / sy) * s - scale * By, 0.0)
        inverse = scale * inverse + (jnp.outer(u, v) + jnp.outer(v, u))
        inverse = jnp.where(move.fresh, inverse_metric(self.preconditioner, g), inverse)
        blank = move.fresh | (blank & ~learn)

        free_g = jnp.where(move.blocked(problem), 0.0, g) if problem.bounded else g
        first = opening_step(move, precondition(self.preconditioner, free_g), self.preconditioner)
        step = jnp.where(blank, first, 1.0)
        if not problem.bounded:
            return (inverse, blank), -(inverse @ g), step
        least, most = problem.lower - x, problem.upper - x
        g = jnp.where(move.arrived, step * g, 0.0)
        return (inverse, blank), box_step(inverse, g, least, most, move.blocked(problem)), 1.0
