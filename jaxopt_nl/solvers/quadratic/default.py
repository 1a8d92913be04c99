"""The default solver for quadratic and linear programs."""

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.quadratic.interior_point import InteriorPointQP


def choose(problem: Problem) -> Solver:
    """The interior-point method, which takes every convex problem."""
    return InteriorPointQP()
