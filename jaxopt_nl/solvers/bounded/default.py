"""The default solver for `minimize` with bounds alone."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.bounded.lbfgsb import LBFGSB
from jaxopt_nl.solvers.unconstrained.bfgs import BFGS
from jaxopt_nl.solvers.unconstrained.default import DENSE_SIZE, choose_memory


def choose(problem: Problem) -> Solver:
    """BFGS while its matrix is cheap, and L-BFGS-B beyond, whose step costs m²n with m pairs."""
    return BFGS() if problem.n <= DENSE_SIZE else LBFGSB(choose_memory(problem, 20), scaling=True)
