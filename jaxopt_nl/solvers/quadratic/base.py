"""What the solvers for `solve_qp` and `solve_lp` have in common."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Problem, Quadratic
from jaxopt_nl.engine.solver import Report, Solver
from jaxopt_nl.parts.quadratic.newton import kept_rows
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, equilibrate


class QPSolver(Solver):
    """A solver that reads the matrices of a QP."""

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.QP})

    def factors(self, problem: Problem) -> bool:
        return True


def matrices(problem: Problem) -> Quadratic:
    """The data of a problem that came through `solve_qp` or `solve_lp`."""
    assert problem.quadratic is not None
    return problem.quadratic


def scale(problem: Problem) -> ScaledQP:
    """The problem, equilibrated."""
    bounds = (problem.lower, problem.upper) if problem.bounded else None
    return equilibrate(matrices(problem), bounds)


def report(problem: Problem, qp: ScaledQP, x: Array, z: Array, tight: Array) -> Report:
    """A scaled point and its multipliers in the user's units, exactly on its `tight` bounds."""
    _, on_lower, on_upper = qp.split(tight)
    x = qp.user_point(x)
    if problem.bounded:
        x = jnp.where(on_lower, problem.lower, jnp.where(on_upper, problem.upper, x))
    duals = qp.user_multipliers(z, problem.m_eq)[0]
    return Report(problem.evaluate(problem.project(x)), duals=duals)


def require_augmented(problem: Problem, solver: Solver) -> None:
    """Refuse a problem whose augmented system is too large to factor."""
    order = problem.n + kept_rows(problem.m_eq + problem.m_ineq, problem.n)
    problem.require_dense(order, order, solver, "AugmentedLagrangian")
