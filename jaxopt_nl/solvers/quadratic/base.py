"""What the solvers for `solve_qp` and `solve_lp` have in common."""

from typing import ClassVar

from jaxopt_nl.engine.problem import Kind, Problem, Quadratic
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, equilibrate


class QPSolver(Solver):
    """A solver that reads the matrices of a QP."""

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.QP})


def matrices(problem: Problem) -> Quadratic:
    """The data of a problem that came through `solve_qp` or `solve_lp`."""
    assert problem.quadratic is not None
    return problem.quadratic


def scale(problem: Problem) -> ScaledQP:
    """The problem, equilibrated."""
    bounds = (problem.lower, problem.upper) if problem.bounded else None
    return equilibrate(matrices(problem), bounds)
