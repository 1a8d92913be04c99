"""The default solver for least squares and roots."""

from jaxopt_nl.engine.problem import DENSE_LIMIT, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.equations.levenberg_marquardt import LevenbergMarquardt

_LARGEST_FACTOR = 1500


def choose(problem: Problem) -> Solver:
    """Levenberg-Marquardt: exact while J is cheap to hold and to factor, else matrix-free."""
    m, n = problem.m_residual, problem.n
    dense = min(m, n) <= _LARGEST_FACTOR and 2 * m * n <= DENSE_LIMIT
    return LevenbergMarquardt(step="exact" if dense else "steihaug")
