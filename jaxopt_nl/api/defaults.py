"""What `solver=None` and `tol=None` mean."""

from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.solvers.bounded import default as bounded
from jaxopt_nl.solvers.constrained import default as constrained
from jaxopt_nl.solvers.equations import default as equations
from jaxopt_nl.solvers.proximal import default as proximal
from jaxopt_nl.solvers.quadratic import default as quadratic
from jaxopt_nl.solvers.unconstrained import default as unconstrained


def choose(problem: Problem) -> Solver:
    """The default solver: the family follows from the kind, the member from the size."""
    if problem.kind is Kind.QP:
        return quadratic.choose(problem)
    if problem.regularizer is not None:
        return proximal.choose(problem)
    if problem.constrained:
        return constrained.choose(problem)
    if problem.has_residual:
        return equations.choose(problem)
    return (bounded if problem.bounded else unconstrained).choose(problem)


def tolerance(kind: Kind, eps: float) -> float:
    """The default tolerance for functions with rounding unit `eps`."""
    if eps > 1e-10:
        return 1e-5
    return 1e-10 if kind is Kind.ROOT else 1e-8
