"""The default for problems with equalities or inequalities."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.constrained.interior_point.method import InteriorPoint


def choose(problem: Problem) -> Solver:
    """The interior-point method."""
    return InteriorPoint()
