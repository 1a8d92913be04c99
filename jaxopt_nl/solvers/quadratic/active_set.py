"""The primal active-set method for quadratic programs, convex or not."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import all_finite, max_abs
from jaxopt_nl.parts.quadratic import basis as factors
from jaxopt_nl.parts.quadratic.basis import FREE, HELD, Basis
from jaxopt_nl.parts.quadratic.certificates import convexity, proves_infeasible, proves_ray
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, zero_tolerance
from jaxopt_nl.solvers.quadratic.base import QPSolver, report, scale

_REFINEMENTS = 4  # Steps at a KKT point before giving up on the tolerance.


class _State(NamedTuple):
    qp: ScaledQP
    convex: Array
    x: Array
    basis: Basis
    on_minimum: Array  # Whether the last step ended at the minimum on its face.
    stuck: Array  # Steps in a row that were blocked at once.
    refinements: Array


class _Release(NamedTuple):
    """A direction to leave the face along, and the slot that it takes the place of."""

    found: Array
    slot: Array
    direction: Array


@dataclass(frozen=True)
class ActiveSetQP(QPSolver):
    """The primal active-set method with inertia control, for any P.

    It minimizes on the face of a working set of rows, adds the row that blocks a step, and
    drops one whose multiplier is negative. Each change updates the factors in O(n²). While x is
    infeasible, the objective is the sum of the violations (phase one). A long run of zero steps
    turns on Bland's rule, which cannot cycle. A warm start sets the first working set.

    For an indefinite P the result is a local minimum. A KKT point that can be neither left nor
    shown to be a minimum gives `NONCONVEX`.

    Examples:
        >>> P, q = jnp.array([[2.0, -6.0], [-6.0, 2.0]]), jnp.zeros(2)
        >>> G, h = [[1.0, 1.0], [3.0, 1.0]], [1.0, 1.5]
        >>> print((28 * nl.solve_qp(P, q, G, h, lb=0, solver=nl.ActiveSetQP()).x).round(6))
        [ 9. 15.]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    def init(self, problem: Problem, start: Start) -> _State:
        problem.require_dense(problem.n, problem.n, self, "AugmentedLagrangian")
        qp = scale(problem)
        x, wanted = qp.scaled_point(start.x), qp.present[: problem.m_eq]
        if start.warm:
            z = qp.scaled_multipliers(start.duals, start.lower, start.upper)
            wanted = qp.present & (~qp.signed | (z > jnp.sqrt(zero_tolerance(z)) * max_abs(z)))
        basis, zero = factors.factorize(qp, wanted), jnp.int32(0)
        if start.warm:
            x = factors.onto_face(qp, basis, x)
            x += basis.newton_step(qp.P @ x + qp.q) * jnp.any(basis.tied).astype(x.dtype)
        return _State(qp, convexity(qp.P)[0], x, basis, jnp.asarray(False), zero, zero)

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        qp, basis = state.qp, state.basis
        x = factors.onto_face(qp, basis, state.x)
        working = basis.to_rows(basis.tied, qp.d.size)
        excess, violated = _violations(qp, x, working)
        feasible = ~jnp.any(violated != 0)
        gradient = jnp.where(feasible, qp.P @ x + qp.q, qp.columns(violated))
        z = factors.multipliers(qp, basis, gradient)

        # The slope along each direction of unit length, and the least that is not rounding.
        terms = jnp.where(feasible, max_abs(jnp.abs(qp.P) @ jnp.abs(x) + jnp.abs(qp.q)), 1.0)
        floor = zero_tolerance(x) ** 1.2 * jnp.maximum(terms, max_abs(z))
        slopes = basis.directions @ gradient / jnp.max(jnp.abs(basis.directions), axis=1)
        level = jnp.abs(slopes) <= floor
        stationary = jnp.all(level | (basis.owner != FREE)) | (state.on_minimum & feasible)
        bland = state.stuck > x.size
        release = _downhill(qp, basis, jnp.where(level, 0.0, slopes), bland)
        kkt = stationary & ~release.found
        basis, release, minimal = rarely(
            kkt & feasible & ~state.convex,
            lambda carry: _negative_curvature(qp, carry[0], level, x, excess),
            (basis, release, state.convex),
        )
        release = release._replace(found=release.found & stationary)
        solved = kkt & feasible & minimal

        step = jnp.where(release.found, release.direction, basis.newton_step(gradient))
        step = jnp.where(kkt & ~feasible, 0.0, step)
        dPd = factors.curvature(qp.P, step)
        lowest = jnp.where(dPd > 0, -(gradient @ step) / dPd, jnp.inf)
        lowest = jnp.where(feasible, jnp.where(release.found, lowest, 1.0), jnp.inf)
        leaving = jnp.where(release.found, basis.owner[release.slot], FREE)
        watched = qp.present & (~working | (jnp.arange(working.size, dtype=jnp.int32) == leaving))
        reach, index = _ratio_test(qp, excess, violated, watched, step, bland)
        blocked, length = reach < lowest, jnp.minimum(reach, lowest)

        unlimited = ~jnp.isfinite(length)
        exhausted = state.stuck > 20 * (x.size + qp.d.size)

        def reason(_: Array) -> Array:
            ray = unlimited & (~state.convex | proves_ray(qp, step[None]))
            return stop_if(
                (~feasible & proves_infeasible(qp, (violated + z)[None], x), Status.INFEASIBLE),
                (feasible & ray, Status.UNBOUNDED),
                (feasible & ~state.convex, Status.NONCONVEX),
                (True, Status.STALLED),
            )

        stop = stop_if((solved & (state.refinements >= _REFINEMENTS), Status.STALLED))
        stop = rarely(unlimited | exhausted | (kkt & ~release.found & ~solved), reason, stop)
        zero_step = length * max_abs(step) <= zero_tolerance(x) * max_abs(x)
        state = state._replace(
            x=x + jnp.where(unlimited | ~all_finite(step), 0.0, length) * step,
            basis=_update(qp, basis, release, dPd, blocked, index),
            on_minimum=~blocked,
            stuck=jnp.where(zero_step, state.stuck + 1, 0),
            refinements=state.refinements + solved.astype(jnp.int32),
        )
        z = jnp.where(feasible, z, 0.0)
        return state, report(problem, qp, x, z, working)._replace(stop=stop, hold=~solved)

    def default_max_steps(self, problem: Problem) -> int:
        return 100 + 20 * (problem.n + problem.m_eq + problem.m_ineq)


def _violations(qp: ScaledQP, x: Array, working: Array) -> tuple[Array, Array]:
    """Rx - d, and its sign on the rows that are violated by more than rounding."""
    excess = qp.rows(x) - qp.d
    amount = jnp.where(qp.signed, excess, jnp.abs(excess))
    allowed = zero_tolerance(x) ** 1.1 * jnp.maximum(max_abs(x), 1.0)
    beyond = qp.present & ~working & (amount > allowed)
    return excess, jnp.where(beyond, jnp.sign(excess), 0.0)


def _downhill(qp: ScaledQP, basis: Basis, slopes: Array, bland: Array) -> _Release:
    """The steepest held direction, or else the inequality that is best left."""
    held = (basis.owner == HELD) & (slopes != 0)
    eligible = jnp.where(jnp.any(held), held, basis.of_rows(qp.signed) & (slopes > 0))
    merit = jnp.where(bland, -basis.owner.astype(slopes.dtype), jnp.abs(slopes))
    slot = jnp.argmax(jnp.where(eligible, merit, -jnp.inf))
    direction = basis.conjugate(qp.P, -jnp.sign(slopes[slot]) * basis.directions[slot])
    return _Release(eligible[slot], slot, direction)


def _negative_curvature(
    qp: ScaledQP, basis: Basis, level: Array, x: Array, excess: Array
) -> tuple[Basis, _Release, Array]:
    """At a KKT point: a direction of negative curvature, and whether none can exist.

    It combines held directions, or else leaves one row whose multiplier is zero.
    """
    weak = basis.of_rows(qp.signed) & level
    basis = factors.free_convex(qp.P, basis)
    held = basis.owner == HELD
    least = jax.vmap(lambda among: factors.least_curvature(qp.P, basis, among))
    curvatures, directions, slots = least(jnp.stack([held, held | weak]))
    # Either sign descends: take the one that the rows at their limits resist less.
    resistance = jnp.where(qp.signed & (excess > -zero_tolerance(x)), qp.rows(directions[0]), 0.0)
    sense = jnp.where(jnp.sum(resistance) > 0, -directions[0], directions[0])
    combined = _Release(curvatures[0] < 0, slots[0], sense)
    leaving = jax.vmap(lambda direction: basis.conjugate(qp.P, -direction))(basis.directions)
    each = jnp.where(weak, jax.vmap(lambda d: factors.curvature(qp.P, d))(leaving), 0.0)
    slot = jnp.argmin(each)
    single = _Release(each[slot] < 0, slot, leaving[slot])
    minimal = (curvatures[1] >= 0) & ~combined.found & ~single.found
    return basis, select(combined.found, combined, single), minimal


def _ratio_test(
    qp: ScaledQP, excess: Array, violated: Array, watched: Array, step: Array, bland: Array
) -> tuple[Array, Array]:
    """How far x can go until a watched row reaches its limit, from either side, and which row."""
    if not excess.size:
        return jnp.full((), jnp.inf, step.dtype), jnp.int32(0)
    rate = qp.rows(step)
    approach = jnp.where(violated != 0, -violated * rate, jnp.where(qp.signed, rate, jnp.abs(rate)))
    meets = watched & (approach > zero_tolerance(step) * max_abs(step))
    reach = jnp.where(meets, jnp.maximum(-excess / rate, 0.0), jnp.inf)
    # Among rows that tie to rounding, the fastest makes the safest pivot.
    slip = 16 * jnp.finfo(step.dtype).eps * jnp.maximum(jnp.abs(qp.d), 1.0) / approach
    ties = meets & (reach <= jnp.min(jnp.where(meets, reach + slip, jnp.inf)))
    index = jnp.argmax(jnp.where(ties, jnp.where(bland, 1.0, approach), 0.0))
    return reach[index], index.astype(jnp.int32)


def _update(
    qp: ScaledQP, basis: Basis, release: _Release, dPd: Array, blocked: Array, index: Array
) -> Basis:
    """The factors after a step."""
    row, (found, slot, direction) = factors.row_of(qp, index), release
    exchanged = factors.exchange(basis.replace(slot, direction, HELD), slot, dPd, row, index)
    freed = basis.replace(slot, direction / jnp.sqrt(dPd), FREE)
    return select(
        blocked,
        select(found, exchanged, factors.add(basis, row, index)),
        select(found & (dPd > 0), freed, basis),
    )
