"""The default solver for least squares and roots."""

from jaxopt_nl.engine.losses import Poisson
from jaxopt_nl.engine.problem import DENSE_LIMIT, Kind, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.equations.bracketing import Bracketing
from jaxopt_nl.solvers.equations.levenberg_marquardt import LevenbergMarquardt

_LARGEST_FACTOR = 1500


def choose(problem: Problem) -> Solver:
    """Levenberg-Marquardt: exact while J is cheap to hold and to factor, else matrix-free.

    A scalar root within bounds also gets the guarantee of a bracket.
    """
    m, n = problem.m_residual, problem.n
    if problem.kind is Kind.ROOT and problem.bounded and m == n == 1:
        return Bracketing(local=LevenbergMarquardt())
    if problem.structure is not None:
        return LevenbergMarquardt()
    if min(m, n) > _LARGEST_FACTOR or 2 * m * n > DENSE_LIMIT:
        return LevenbergMarquardt(step="steihaug")
    # The secant term saves evaluations, but those of a tiny fit cost less than its upkeep.
    # Counts cost a logarithm each, and with few of them the Fisher information is a poor Hessian.
    costly = n > 6 or m > 256 or isinstance(problem.loss, Poisson)
    secant = problem.kind is Kind.LEAST_SQUARES and m >= n and costly
    return LevenbergMarquardt(hessian="secant" if secant else "gauss_newton")
