"""The default solver for `minimize` without bounds or constraints."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.unconstrained.bfgs import BFGS
from jaxopt_nl.solvers.unconstrained.lbfgs import LBFGS

DENSE_SIZE = 200
"""The most unknowns for which the default keeps a dense matrix."""


def choose(problem: Problem) -> Solver:
    """BFGS while its matrix is cheap, and L-BFGS beyond."""
    return BFGS() if problem.n <= DENSE_SIZE else LBFGS(choose_memory(problem, 40), scaling=True)


def choose_memory(problem: Problem, most: int) -> int:
    """The `most` pairs while their steps fit in the largest dense matrix, and then ever fewer.

    Once they outgrow the cache, reading them dominates a step.
    """
    return min(max(DENSE_SIZE**2 // problem.n, 10), most) if problem.n <= 100_000 else 5
