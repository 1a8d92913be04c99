"""The chord method and Shamanskii's: Newton's method on an old Jacobian."""

import dataclasses
import numbers
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.solvers.equations.damping import Damped, Direction, Move


class Factored(NamedTuple):
    """The LU factors of a Jacobian, and how many steps they have given."""

    factors: tuple[Array, Array]
    age: Array


@dataclasses.dataclass(frozen=True)
class Chord(Damped):
    """Factor J once and step along -J(x₀)⁻¹F(x): linear convergence at O(n²) a step.

    Factoring anew every m steps is Shamanskii's method, of order m + 1 a cycle.

    Attributes:
        damped: As in `NewtonRaphson`; J is then also renewed after a step that did not halve |F|.
        period: m, or None to renew J only when damping asks for it.

    Examples:
        >>> print(f"{nl.root(lambda x: x**2 - 2, 1.5, solver=nl.Chord(period=3)).x:.6f}")
        1.414214
    """

    period: int | None = None

    def validate(self) -> None:
        whole = isinstance(self.period, numbers.Integral) and self.period >= 1
        self.require(self.period is None or whole, "period", "None or a positive integer")

    def remember(self, problem: Problem, x: Array) -> Factored:
        blank = jnp.zeros((problem.n, problem.n), x.dtype), jnp.zeros(problem.n, jnp.int32)
        return Factored(blank, jnp.int32(0))

    def turn(self, problem: Problem, memory: Factored, move: Move) -> tuple[Factored, Direction]:
        F, renew = move.residual, move.refresh
        if self.period is not None:
            renew |= memory.age >= self.period
        if self.damped:
            renew |= jnp.linalg.norm(F) > 0.5 * jnp.linalg.norm(F - move.y)

        def factor(_: Factored) -> Factored:
            return Factored(lu_factor(problem.linearize(move.x).jacobian), jnp.int32(0))

        factors, age = rarely(renew, factor, memory)
        return Factored(factors, age + 1), Direction(-lu_solve(factors, F), -F @ F, renew)
