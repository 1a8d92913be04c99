"""What `solver=None` and `tol=None` mean."""

import importlib

from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Solver


def choose(problem: Problem) -> Solver:
    """The default solver: the family follows from the kind, the member from the size."""
    if problem.kind is Kind.QP:
        family = "quadratic"
    elif problem.constrained:
        family = "constrained"
    elif problem.has_residual:
        family = "equations"
    else:
        family = "bounded" if problem.bounded else "unconstrained"
    return importlib.import_module(f"jaxopt_nl.solvers.{family}.default").choose(problem)


def tolerance(kind: Kind, eps: float) -> float:
    """The default tolerance for functions with rounding unit `eps`."""
    if eps > 1e-10:
        return 1e-5
    return 1e-10 if kind is Kind.ROOT else 1e-8
