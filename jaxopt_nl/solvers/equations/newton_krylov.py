"""Newton's method for large systems, with GMRES on Jacobian-vector products."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.parts.curvature.derivatives import forcing_term
from jaxopt_nl.parts.metric import Preconditioner, precondition
from jaxopt_nl.solvers.equations.damping import Damped, Direction, Move
from jaxopt_nl.solvers.equations.models import KrylovModel

_CYCLES = 50  # The most restarts of GMRES for one step.


@dataclasses.dataclass(frozen=True)
class NewtonKrylov(Damped):
    """Solve Jp = -F only until |F + Jp| ≤ η|F|, by restarted GMRES, in O(n) memory.

    The forcing term is η = min(`forcing`, (|F|/|F₀|)^`power`). Near a root where J is nonsingular
    the order of convergence is 1 + `power`.

    Attributes:
        damped: As in `NewtonRaphson`.
        forcing: The largest η, below 1.
        power: From 0, for a constant η and linear convergence, to 1, for quadratic.
        memory: How many vectors GMRES keeps before it restarts.
        preconditioner: An approximation to J⁻¹, applied on the right.

    Examples:
        >>> F = lambda x: x**3 + x - 2 + 0.1 * (x - jnp.roll(x, 1))
        >>> print(nl.root(F, jnp.linspace(0, 2, 5000), solver=nl.NewtonKrylov()).x[:3].round(6))
        [1. 1. 1.]
    """

    forcing: float = 0.1
    power: float = 0.5
    memory: int = 30
    preconditioner: Preconditioner = None

    fallback_model: ClassVar[type[KrylovModel]] = KrylovModel

    def validate(self) -> None:
        self.require((self.forcing > 0) & (self.forcing < 1), "forcing", "between 0 and 1")
        self.require((self.power >= 0) & (self.power <= 1), "power", "from 0 to 1")
        self.require(self.memory >= 1, "memory", "at least 1")

    def remember(self, problem: Problem, x: Array) -> Array:
        return jnp.zeros((), problem.dtype)

    def turn(self, problem: Problem, first: Array, move: Move) -> tuple[Array, Direction]:
        F, product = jax.linearize(problem.residual, move.x)
        length = jnp.linalg.norm(F)
        first = jnp.where(move.first, length, first)
        step = gmres(
            product,
            -F,
            preconditioner=lambda v: precondition(self.preconditioner, v),
            tol=forcing_term(length, first, self.power, self.forcing),
            max_steps=_CYCLES * self.memory,
            memory=self.memory,
        ).x
        return first, Direction(step, F @ product(step), jnp.asarray(True))
