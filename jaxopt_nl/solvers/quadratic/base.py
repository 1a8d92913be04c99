"""What the solvers for `solve_qp` and `solve_lp` have in common."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem, Quadratic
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


def scale(problem: Problem, definite: bool = False) -> ScaledQP:
    """The problem, equilibrated."""
    bounds = (problem.lower, problem.upper) if problem.bounded else None
    return equilibrate(matrices(problem), bounds, definite)


def report(problem: Problem, qp: ScaledQP, x: Array, z: Array, tight: Array) -> Report:
    """A scaled point and its multipliers in the user's units, exactly on its `tight` bounds."""
    _, on_lower, on_upper = qp.split(tight)
    x = qp.user_point(x)
    if problem.bounded:
        x = jnp.where(on_lower, problem.lower, jnp.where(on_upper, problem.upper, x))
    duals = qp.user_multipliers(z, problem.m_eq)[0]
    return Report(problem.evaluate(problem.project(x)), duals=duals)


def report_products(
    problem: Problem, qp: ScaledQP, x: Array, z: Array, tight: Array, products: tuple[Array, ...]
) -> Report:
    """`report`, from the products Px, Rx and R'z at hand unless the point must be projected."""
    if problem.bounded:
        return report(problem, qp, x, z, tight)
    Px, Rx, Rz = products
    sides = jnp.concatenate([matrices(problem).b, matrices(problem).h])
    minus_eq, ineq = jnp.split(sides - qp.row_unit * Rx, [problem.m_eq])
    slope = qp.cost_unit / qp.x_unit
    value = qp.cost_unit * (x @ (Px / 2 + qp.q))
    point = Point(qp.x_unit * x, value, slope * (Px + qp.q), eq=-minus_eq, ineq=ineq)
    return Report(point, duals=qp.user_multipliers(z, problem.m_eq)[0], pull=-slope * Rz)


def require_augmented(problem: Problem, solver: Solver) -> None:
    """Refuse a problem whose augmented system is too large to factor."""
    order = problem.n + kept_rows(problem.m_eq + problem.m_ineq, problem.n)
    problem.require_dense(order, order, solver, "AugmentedLagrangian")
