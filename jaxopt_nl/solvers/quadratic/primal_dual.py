"""The primal-dual active-set method: semismooth Newton on the optimality conditions of a QP."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.quadratic import newton
from jaxopt_nl.parts.quadratic.certificates import convexity, proves_infeasible, proves_ray
from jaxopt_nl.parts.quadratic.scaling import ScaledQP
from jaxopt_nl.solvers.quadratic.base import QPSolver, report, require_augmented, scale

_GRACE = 3  # Steps that may pass without a new least number of wrong rows.
_REFINEMENTS = 30  # Moves of the proximal centre before giving up on the tolerance.


class _State(NamedTuple):
    qp: ScaledQP
    convex: Array
    x: Array  # With z, the centre of the proximal terms.
    z: Array
    active: Array
    fewest: Array  # The least number of wrong rows so far.
    idle: Array
    refinements: Array


@dataclass(frozen=True)
class PrimalDualActiveSetQP(QPSolver):
    """Semismooth Newton on min(μ, slack) = 0, for strictly convex QPs.

    A step solves the QP with the rows of a set S as equalities and μ = 0 elsewhere. Then every
    violated row enters S and every row with μ < 0 leaves; an unchanged S is optimal. Tiny
    proximal terms let the rows in S be dependent. S starts empty, or from a warm start, from
    which one or two steps often suffice. Iterates need not be feasible.

    Attributes:
        fallback: Whether to change only the first wrong row (Murty's rule, which ends) while
            the number of wrong rows is not falling. Without it S can cycle.

    Examples:
        >>> solver = nl.PrimalDualActiveSetQP()
        >>> print(nl.solve_qp(jnp.eye(3), [-2.0, 1.0, -0.5], lb=0, ub=1, solver=solver).x.round(6))
        [1.  0.  0.5]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})
    fallback: bool = True

    def init(self, problem: Problem, start: Start) -> _State:
        require_augmented(problem, self)
        qp, zero = scale(problem), jnp.int32(0)
        x, z = (
            qp.scaled_point(start.x),
            qp.scaled_multipliers(start.duals, start.lower, start.upper),
        )
        active = qp.present & (~qp.signed | (z > jnp.maximum(qp.d - qp.rows(x), 0.0)))
        return _State(qp, convexity(qp.P)[0], x, z, active, jnp.int32(z.size + 1), zero, zero)

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        qp, active, eps = state.qp, state.active, float(jnp.finfo(problem.dtype).eps)
        proximal = jnp.asarray(eps**0.65, problem.dtype)
        solve = newton.augmented(qp, jnp.where(active, 1 / proximal, 0.0), proximal, 1.0)
        z = jnp.where(active, state.z, 0.0)
        dx, dz = solve(-(qp.P @ state.x + qp.q + qp.columns(z)), qp.d - qp.rows(state.x))
        x, z = state.x + dx, z + dz

        length, slope = jnp.maximum(max_abs(x), 1.0), jnp.maximum(max_abs(z), 1.0)
        excess = qp.rows(x) - qp.d
        violated = excess + proximal * state.z > 16 * eps * length
        wrong = qp.signed & jnp.where(active, z < -16 * eps * slope, violated)
        count = jnp.sum(wrong, dtype=jnp.int32)
        idle = jnp.where(count < state.fewest, 0, state.idle + 1)
        if self.fallback:
            wrong &= (idle <= _GRACE) | (jnp.cumsum(wrong) == 1)

        unchanged = count == 0
        bias = proximal * jnp.maximum(max_abs(dx), max_abs(z - state.z))
        solved = unchanged & (bias <= problem.tol)

        def certificate(_: Array) -> Array:
            feasible = proximal * max_abs(dz) <= jnp.minimum(problem.tol, eps**0.8 * length)
            return stop_if(
                (proves_infeasible(qp, (z - state.z)[None], x), Status.INFEASIBLE),
                (unchanged & feasible & proves_ray(qp, dx[None]), Status.UNBOUNDED),
            )

        # On an infeasible problem z is huge, and its rounding can keep S from ever settling.
        stop = rarely((unchanged & ~solved) | (idle > _GRACE), certificate, stop_if())
        stop = jnp.where(state.refinements >= _REFINEMENTS, int(Status.STALLED), stop)
        stop = jnp.where(state.convex, stop, int(Status.NONCONVEX))
        changed = state._replace(
            active=active ^ wrong, fewest=jnp.minimum(count, state.fewest), idle=idle
        )
        centred = state._replace(
            x=x, z=z, fewest=jnp.int32(z.size + 1), refinements=state.refinements + 1
        )
        outcome = report(problem, qp, x, z, active)._replace(stop=stop, hold=~solved)
        return select(unchanged, centred, changed), outcome
