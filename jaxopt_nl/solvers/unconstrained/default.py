"""The default solver for `minimize` without bounds or constraints."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.unconstrained.bfgs import BFGS
from jaxopt_nl.solvers.unconstrained.lbfgs import LBFGS

DENSE_SIZE = 200
"""The most unknowns for which the default keeps a dense matrix."""


def choose(problem: Problem) -> Solver:
    """BFGS while its matrix is cheap, and L-BFGS beyond."""
    return BFGS() if problem.n <= DENSE_SIZE else LBFGS(choose_memory(problem))


def choose_memory(problem: Problem) -> int:
    """Fewer pairs once they outgrow the cache, where reading them dominates a step."""
    return 10 if problem.n <= 100_000 else 5
