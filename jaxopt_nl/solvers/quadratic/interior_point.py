"""The proximal interior-point method for convex quadratic and linear programs."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.sparsity import CHOICES, Sparsity, is_choice
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts.quadratic.certificates import convexity
from jaxopt_nl.parts.quadratic.costs import Costs
from jaxopt_nl.parts.quadratic.path import Path, advance, cold_start, measure, warm_start
from jaxopt_nl.parts.quadratic.scaling import ScaledQP
from jaxopt_nl.solvers.quadratic.base import QPSolver, report_products, require_augmented, scale


class _State(NamedTuple):
    qp: ScaledQP
    path: Path
    convex: Array
    nearly_convex: Array
    waits: Array | None  # Whether a warm start has yet to be reported. None without one.
    costs: Costs | None  # None without bounds.


@dataclass(frozen=True)
class InteriorPointQP(QPSolver):
    """Mehrotra's predictor-corrector method with proximal terms, for convex QPs and LPs.

    With slacks s = h - Gx and multipliers μ, it takes Newton steps on the optimality conditions
    with sμ = σ·mean(sμ), on equilibrated data, until the residuals and the duality gap are small.
    P may be singular and the rows dependent. `INFEASIBLE` and `UNBOUNDED` rest on checked
    certificates, and a P that is not positive semidefinite gives `NONCONVEX`. If huge costs that
    keep variables on their bounds have hidden the others, it cuts those down and begins again.

    Attributes:
        sparse: Whether the matrices are sparse: None for whichever is cheaper if they were given
            so, True, False, or a `Sparsity` with the patterns of P, A and G as its `hessian`, `eq`
            and `ineq`.

    Examples:
        >>> G, h = [[-1.0, 2.0], [1.0, 2.0], [1.0, -2.0]], [2.0, 6.0, 2.0]
        >>> solver = nl.InteriorPointQP()
        >>> print(nl.solve_qp(2 * jnp.eye(2), [-2.0, -5.0], G, h, lb=0, solver=solver).x.round(5))
        [1.4 1.7]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    sparse: bool | Sparsity | None = None

    def validate(self) -> None:
        self.require(is_choice(self.sparse), "sparse", CHOICES)

    def _sparse_option(self) -> bool | Sparsity | None:
        return self.sparse

    def init(self, problem: Problem, start: Start) -> _State:
        if problem.structure is None:
            require_augmented(problem, self)
        qp = scale(problem)
        costs = Costs.of(qp) if problem.bounded else None
        if not start.warm:
            return _State(qp, cold_start(qp), *convexity(qp.P), None, costs)
        z = qp.scaled_multipliers(start.duals, start.lower, start.upper)
        path = warm_start(qp, qp.scaled_point(start.x), z)
        return _State(qp, path, *convexity(qp.P), jnp.asarray(True), costs)

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        qp, path = state.costs.apply(state.qp) if state.costs else state.qp, state.path
        if state.waits is None:
            path = advance(qp, path, problem.tol)
        else:
            idle = path._replace(stop=jnp.where(state.waits, int(Status.STALLED), path.stop))
            path = select(state.waits, path, advance(qp, idle, problem.tol))
            state = state._replace(waits=jnp.asarray(False))
        path, products = measure(qp, path)

        converged = (path.error <= problem.tol) & path.on_problem
        # Data rounded to a few digits can be barely indefinite: find the stationary point anyway.
        over = converged | ~is_any(path.stop, Status.RUNNING) | ~state.nearly_convex
        stop = jnp.where(over & ~state.convex, int(Status.NONCONVEX), path.stop)
        accepted = path.on_problem | is_any(stop, Status.INFEASIBLE, Status.UNBOUNDED)
        x, s, z = path.at
        tight = s < problem.tol * jnp.minimum(z, 1.0)
        outcome = report_products(problem, qp, x, z, tight, products)
        if state.costs is not None:
            costs, hidden = state.costs.cut(qp, path.at)
            again = hidden & is_any(stop, Status.STALLED)
            again &= path.least_error <= jnp.sqrt(problem.tol)
            anew = cold_start(costs.apply(state.qp)), costs, stop_if()
            path, costs, stop = select(again, anew, (path, state.costs, stop))
            state = state._replace(costs=costs)
        outcome = outcome._replace(accepted=accepted, stop=stop, hold=~converged)
        return state._replace(path=path), outcome

    def default_max_steps(self, problem: Problem) -> int:
        return 300
