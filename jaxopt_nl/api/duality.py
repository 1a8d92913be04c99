"""The dual of a strictly convex QP."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.api.matrices import densified
from jaxopt_nl.api.prepare import prepare
from jaxopt_nl.api.quadratic import describe_qp
from jaxopt_nl.linalg.dense import cholesky, solve_lower


class DualQP(NamedTuple):
    """min ½y'Py + q'y with lb ≤ y ≤ ub, where y holds the multipliers of a QP.

    y stacks the multipliers of the equalities, of the inequalities and, if there are bounds, of
    all lower and all upper bounds. Those of infinite sides are fixed at zero.

    Attributes:
        constant: The dual function is `constant` less the objective above.
        origin: The primal point at y = 0.
        response: The derivative of the primal point in y.

    Examples:
        >>> dual = nl.dual_qp(jnp.eye(2), [-2.0, -2.0], G=[[1.0, 1.0]], h=[2.0])
        >>> print(dual.P, dual.q, dual.primal(jnp.ones(1)))
        [[2.]] [-2.] [1. 1.]
    """

    P: Array
    q: Array
    lb: Array
    ub: Array
    constant: Array
    origin: Array
    response: Array

    def primal(self, y: Array) -> Array:
        """The x that minimizes the Lagrangian at y: the primal solution if y is the dual one."""
        return self.origin + jnp.matmul(self.response, y, precision="highest")

    def value(self, y: Array) -> Array:
        """The dual function: for y within its bounds, a lower bound on the primal objective."""
        with jax.default_matmul_precision("highest"):
            return self.constant - y @ (0.5 * (self.P @ y) + self.q)


def dual_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
) -> DualQP:
    """The dual of the problem that `solve_qp` takes, as a QP with bounds only.

    With all rows written as Rx ≤ d or Rx = d, the Lagrangian is least at x = -P⁻¹(q + R'y), where
    it is -½(q + R'y)'P⁻¹(q + R'y) - d'y. The dual is unbounded exactly if the primal is
    infeasible. P must be positive definite; otherwise the result holds NaN.

    Examples:
        >>> dual = nl.dual_qp(jnp.eye(2), [-2.0, -2.0], G=[[1.0, 1.0]], h=[2.0])
        >>> y = nl.solve_qp(dual.P, dual.q, lb=dual.lb, ub=dual.ub).x
        >>> print(y.round(6), dual.primal(y).round(6), dual.value(y).round(6))
        [1.] [1. 1.] -3.0
    """
    problem = prepare(describe_qp(P, q, G, h, A, b, lb, ub)).machine.problem
    qp = densified(problem, "dual_qp").quadratic
    assert qp is not None
    rows, sides = [-qp.A, qp.G], [-qp.b, qp.h]
    if problem.bounded:
        identity = jnp.eye(problem.n, dtype=problem.dtype)
        rows, sides = [*rows, -identity, identity], [*sides, -problem.lower, problem.upper]
    R, d = jnp.concatenate(rows), jnp.concatenate(sides)
    absent = d == jnp.inf
    with jax.default_matmul_precision("highest"):
        factor = cholesky(qp.P)[0]
        half = solve_lower(factor, jnp.concatenate([qp.q[None], R]).T)
        gram, whole = half.T @ half, solve_lower(factor, half, transposed=True)
    lower = jnp.where(jnp.arange(d.size) < problem.m_eq, -jnp.inf, jnp.zeros_like(d))
    upper = jnp.where(absent, jnp.zeros_like(d), jnp.inf)
    linear = gram[0, 1:] + jnp.where(absent, 0.0, d)
    return DualQP(gram[1:, 1:], linear, lower, upper, -gram[0, 0] / 2, -whole[:, 0], -whole[:, 1:])
