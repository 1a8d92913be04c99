"""The default solver for problems with equalities or inequalities."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_nl.solvers.constrained.interior_point.method import InteriorPoint

DENSE_ENTRIES = 2**22
"""The largest Hessian or Jacobian that the default forms: 2048 by 2048."""


def choose(problem: Problem) -> Solver:
    """The interior-point method while its matrices are affordable, and multipliers beyond."""
    rows = max(problem.n, problem.m_eq + problem.m_ineq, problem.m_residual)
    affordable = problem.structure is not None or rows * problem.n <= DENSE_ENTRIES
    return InteriorPoint() if affordable else AugmentedLagrangian()
