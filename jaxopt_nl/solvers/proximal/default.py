"""The default solver for a problem with a regularizer."""

from jaxopt_nl.engine.problem import DENSE_LIMIT, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.proximal.gradient import ProximalGradient
from jaxopt_nl.solvers.proximal.newton import ProximalNewton

_LARGEST_FACTOR = 1000


def choose(problem: Problem) -> Solver:
    """Newton's method while a factor is affordable, and the accelerated gradient method beyond."""
    affordable = problem.n <= _LARGEST_FACTOR and 2 * problem.m_residual * problem.n <= DENSE_LIMIT
    return ProximalNewton() if affordable else ProximalGradient()
