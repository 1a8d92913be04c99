"""The dual active-set method for QPs whose P is positive definite."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import diagonal
from jaxopt_nl.linalg.inverse import inverse_factor
from jaxopt_nl.parts.quadratic import dual
from jaxopt_nl.parts.quadratic.certificates import convexity
from jaxopt_nl.parts.quadratic.scaling import ScaledQP
from jaxopt_nl.solvers.quadratic.base import QPSolver, report_products, scale

_REFINEMENTS = 4


class _State(NamedTuple):
    qp: ScaledQP
    at: dual.WorkingSet
    force: Array  # Px + q + R'z
    excess: Array  # Rx - d
    allowed: Array  # The most changes in the next tick.
    idle: Array  # How often in a row there has been nothing to change.
    refusal: Array  # What is wrong with P, or `RUNNING`.


@dataclass(frozen=True)
class DualActiveSetQP(QPSolver):
    """The dual method of Goldfarb and Idnani (1983), for a positive definite P.

    It starts at the unconstrained minimizer. Each change raises the multiplier of the most violated
    row, until that row holds or an active one has lost its multiplier and leaves. The objective
    thus rises to its minimum in finitely many changes, and only the last iterate is feasible.
    P is factored once, and a change updates the factors in O(n²). A warm start takes in the
    rows that were active, without counting them.

    Rows may be dependent. `INFEASIBLE` rests on a checked certificate. On the variables that the
    bounds do not fix, a P that is only semidefinite gives `SINGULAR`, and any other `NONCONVEX`.

    Attributes:
        changes: The most changes in one step. The start, which is no step, has at most one.
            `evals` counts the changes, and the steps that had none.

    Examples:
        >>> G, h = [[-1.0, 2.0], [1.0, 2.0], [1.0, -2.0]], [2.0, 6.0, 2.0]
        >>> solver = nl.DualActiveSetQP()
        >>> print(nl.solve_qp(2 * jnp.eye(2), [-2.0, -5.0], G, h, lb=0, solver=solver).x.round(5))
        [1.4 1.7]
    """

    changes: int = 4

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    def validate(self) -> None:
        self.require(self.changes >= 1, "changes", "at least 1")

    def init(self, problem: Problem, start: Start) -> _State:
        problem.require_dense(problem.n, problem.n, self, "AugmentedLagrangian")
        qp = scale(problem, definite=True)
        basis = inverse_factor(qp.P)
        # A pivot that is within the rounding of its diagonal entry may as well be zero.
        definite = jnp.all(diagonal(basis) ** 2 * diagonal(qp.P) * problem.n * problem.eps < 0.5)

        def why(_: Array) -> Array:
            return jnp.where(convexity(qp.P)[0], jnp.int32(Status.SINGULAR), int(Status.NONCONVEX))

        active = jnp.zeros_like(qp.present)
        if start.warm:
            active = qp.scaled_multipliers(start.duals, start.lower, start.upper) > 0
        at = dual.start(qp, jnp.where(definite, basis, 0.0), active)
        return _State(
            qp, at, qp.q, -qp.d, jnp.int32(1), jnp.int32(0), rarely(~definite, why, stop_if())
        )

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        qp, no = state.qp, jnp.asarray(False)
        at, count, solved, infeasible, z, tight = state.at, jnp.int32(0), ~no, no, qp.d, qp.present
        if qp.d.size:
            at = dual.refine(at, state.force, state.excess)
            at, count, solved, stuck = dual.change(qp, at, problem.m_eq, state.allowed)
            infeasible = rarely(stuck, lambda _: dual.is_infeasible(qp, at), no)
            z, tight = at.z, qp.present & (at.priority == -jnp.inf)
        else:
            at = at._replace(x=at.x - (at.basis @ state.force) @ at.basis)
        Px, Rx, Rz = qp.P @ at.x, qp.rows(at.x), qp.columns(z)

        idle = jnp.where(solved & (count == 0), state.idle + 1, 0)
        stop = stop_if((infeasible, Status.INFEASIBLE), (idle > _REFINEMENTS, Status.STALLED))
        stop = jnp.where(is_any(state.refusal, Status.RUNNING), stop, state.refusal)
        z = jnp.where(qp.signed, jnp.maximum(z, 0.0), z)
        outcome = report_products(problem, qp, at.x, z, tight, (Px, Rx, Rz))
        outcome = outcome._replace(stop=stop, hold=~solved, evals=jnp.maximum(count, 1))
        allowed = jnp.asarray(self.changes, jnp.int32)
        return _State(qp, at, Px + qp.q + Rz, Rx - qp.d, allowed, idle, state.refusal), outcome

    def default_max_steps(self, problem: Problem) -> int:
        return 100 + 10 * (problem.n + problem.m_ineq)
