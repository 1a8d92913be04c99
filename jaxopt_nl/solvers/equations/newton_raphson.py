"""Newton's method for equations."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.solvers.equations.damping import Damped, Direction, Move
from jaxopt_nl.solvers.equations.models import DenseModel


@dataclasses.dataclass(frozen=True)
class NewtonRaphson(Damped):
    """Solve Jp = -F by LU and step along p. If J is not square, p minimizes |F + Jp|.

    Convergence is quadratic at a root where J has full rank. At a root of multiplicity m it is
    linear with ratio 1 - 1/m, unless the step is multiplied by m.

    Attributes:
        damped: Whether to halve each step until |F| falls, and to take a Levenberg-Marquardt step
            where that fails. False gives the local method.
        multiplicity: m, the factor on each step.

    Examples:
        >>> print(nl.root(lambda x: jnp.arctan(x - 1), 9.0, solver=nl.NewtonRaphson()).x.round(6))
        1.0
    """

    multiplicity: float = 1

    square: ClassVar[bool] = False

    def validate(self) -> None:
        self.require(self.multiplicity > 0, "multiplicity", "positive")

    def factors(self, problem: Problem) -> bool:
        return True

    def turn(self, problem: Problem, memory: None, move: Move) -> tuple[None, Direction]:
        if problem.m_residual == problem.n:
            point = problem.linearize(move.x)
            step, slope = -lu_solve(lu_factor(point.jacobian), point.residual), -2 * point.value
        else:
            step, slope = DenseModel.at(problem, move.x).gauss_newton(problem)
        factor = jnp.asarray(self.multiplicity, problem.dtype)
        return None, Direction(factor * step, slope, jnp.asarray(True))
