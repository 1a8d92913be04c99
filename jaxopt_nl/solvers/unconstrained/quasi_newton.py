"""The classical secant updates of the Hessian, with a line search."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts.curvature.derivatives import balancing_root
from jaxopt_nl.parts.curvature.direction import cautious_step, descent_direction
from jaxopt_nl.parts.curvature.secant import Secant, Update, check_weight
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent):
    """Search along d = -H⁻¹g, where each step s updates H so that Hs = y, the change in g.

    It keeps H itself and factors it at every step; `BFGS` keeps the inverse and is faster. Where
    SR1 or PSB make H indefinite, the direction comes from the magnitudes of its eigenvalues.

    Attributes:
        hessian: The update. With v = y - Hs, "sr1" adds vv'/v's, "psb" makes the least change in
            the Frobenius norm, "bfgs" adds yy'/y's - Hss'H/s'Hs, "dfp" does that to H⁻¹ with s and
            y exchanged, and "broyden" mixes those two. "damped_bfgs" first moves y towards Hs, so
            it needs no curvature condition from the search. DFP corrects a bad H slowly unless the
            search is accurate, such as `StrongWolfe(curvature=0.1)`.
        weight: For "broyden", the share of DFP, from 0 to 1; ½ by default.
        rescale: Whether H starts as M times the curvature that the first step met, or as M.
        line_search: How far to go along d.
        preconditioner: M⁻¹, a guess at the inverse Hessian.

    Examples:
        >>> f = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3.0) - 1))
        >>> print(nl.minimize(f, jnp.zeros(3), solver=nl.QuasiNewton(hessian="sr1")).x.round(6))
        [1. 2. 3.]
    """

    hessian: Update = "bfgs"
    weight: float | None = None
    rescale: bool = True
    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None

    def validate(self) -> None:
        check_weight(self, self.hessian, self.weight)

    def remember(self, problem: Problem, x: Array) -> Secant:
        problem.require_dense(problem.n, problem.n, self, "LBFGS")
        return Secant.start(self.preconditioner, x)

    def turn(self, problem: Problem, memory: Secant, move: Move) -> tuple[Secant, Array, Array]:
        model = memory
        if self.rescale:
            model = model.sized(self.hessian, self.preconditioner, move.s, move.y)
        model = model.learn(self.hessian, self.weight, move.s, move.y)
        model = select(move.fresh, memory.reset(), select(move.taken, model, memory))
        root = balancing_root(model.matrix, move.point)
        direction, pure = descent_direction("flip", root, model.matrix, move.point.gradient)
        cautious = cautious_step(move, direction)
        step = jnp.where(pure, 1.0, jnp.minimum(1.0, cautious))
        return model, direction, jnp.where(model.blank & self.rescale, cautious, step)
