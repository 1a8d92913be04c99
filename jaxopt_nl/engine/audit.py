"""A second look at a point that the plain test did not pass: is the error only rounding?

The audit evaluates the problem afresh at the point and at a few probes around it. One probe
measures curvature, which gives a scale to derivatives that were tiny from the start. Three pairs of
probes a few hundred roundings away measure how much the error moves when x is rounded (first
differences) and how noisy the function is (second differences).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import divergence, verdict
from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem, Quadratic
from jaxopt_nl.engine.verdict import Evidence, Scales
from jaxopt_nl.linalg.control import select, while_loop, zeros_like_result
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.generic import generic_vector

_PROBES = 8
_REACH = 256.0  # The distance of a rounding probe, in roundings of x.
_ROUNDINGS = 16.0  # How many roundings of x an error may amount to.
_NEGLIGIBLE = 1e-15  # A derivative this far below the largest one is not asked to shrink further.


class _Probing(NamedTuple):
    done: Array  # The number of probes so far.
    passes: Array
    centre: Evidence
    previous: Array
    curvature: Array  # Of the errors.
    bending: Array  # Of the objective alone: wild multipliers must not set its scale.
    rounding: Array
    noise: Array


def audit(
    problem: Problem, x: Array, duals: Duals, scales: Scales, x0: Array, wanted: Array
) -> tuple[Array, Evidence, Scales]:
    """Judge x with its curvature and rounding known. Nothing is evaluated unless `wanted`.

    Returns:
        Whether x passes, what was found there, and the scales learnt on the way.
    """
    forces = verdict.count_forces(problem)
    stride = problem.eps ** (1 / 3)
    # A small entry is often added to larger ones, and rounded with them. It may also just be in
    # small units, so the benefit of the doubt is limited.
    size = jnp.clip(problem.eps**-0.25 * jnp.abs(x), max=jnp.minimum(scales.x, 1.0))
    size = jnp.maximum(size, jnp.abs(x))
    seen = jnp.concatenate([scales.gradient, scales.rows])

    def learnt(state: _Probing) -> Scales:
        bending = state.bending if problem.constrained else state.curvature[:forces]
        return verdict.widen(problem, scales, x, bending, state.curvature[forces:])

    def probe(state: _Probing) -> _Probing:
        k = state.done
        here = _evaluate(problem, *_probe_point(problem, k, x, duals, size, stride))
        centre = select(k == 0, here, state.centre)
        changes = _errors(here) - _errors(centre), here.gradient - centre.gradient
        change, turn = (jnp.where(jnp.isfinite(change), change, 0.0) for change in changes)
        first = jnp.abs(change) * (_ROUNDINGS / (2 * _REACH))
        second = 2 * jnp.abs(change - 2 * state.previous)
        paired = (k > 1) & (k % 2 == 1)
        state = state._replace(
            done=k + 1,
            centre=centre,
            previous=change,
            curvature=jnp.where(k == 1, jnp.abs(change) / stride, state.curvature),
            bending=jnp.where(k == 1, jnp.abs(turn) / stride, state.bending),
            rounding=jnp.where(paired, jnp.maximum(state.rounding, first), state.rounding),
            noise=jnp.where(paired, jnp.maximum(state.noise, second), state.noise),
        )
        # A kink also has large second differences; noise is small beside the function's scale.
        credible = jnp.maximum(problem.eps**0.5 * seen, 1e3 * problem.eps * state.curvature)
        floor = state.rounding + jnp.minimum(state.noise, credible)
        if problem.quadratic is not None:
            centre, known = _quadratic_rounding(problem, problem.quadratic, centre)
            floor += known
        force, rows = jnp.split(floor, [forces])
        if problem.constrained and problem.quadratic is None:
            # Huge multipliers must not let their rounding hide the slope of the objective.
            slope = jnp.maximum(scales.home[0], max_abs(centre.gradient))
            own = problem.eps**0.25 * slope + 1e3 * problem.eps * state.bending
            force = jnp.minimum(force, own)
        floors = _floors(problem, centre, scales, x0, force, rows)
        result = verdict.judge(problem, centre, learnt(state), *floors)
        passes = result.passes & jnp.isfinite(centre.value)
        if not problem.has_residual:
            passes &= ~divergence.on_a_ray(problem, centre, x0, scales)
        return state._replace(passes=passes)

    blank, no = jnp.zeros_like(seen), jnp.asarray(False)
    centre = zeros_like_result(lambda: _evaluate(problem, x, duals))
    state = while_loop(
        lambda state: wanted & ~state.passes & (state.done < _PROBES),
        probe,
        _Probing(jnp.int32(0), no, centre, blank, blank, blank[:forces], blank, blank),
    )
    return state.passes, state.centre, learnt(state)


def _errors(at: Evidence) -> Array:
    return jnp.concatenate([at.force, at.rows])


def _evaluate(problem: Problem, x: Array, duals: Duals) -> Evidence:
    if problem.kind is Kind.ROOT:
        residual = problem.residual(x)
        return verdict.gather(problem, Point(x, problem.cost(residual), None, residual), None, None)
    return verdict.gather(problem, problem.evaluate(x), duals, None)


def _probe_point(
    problem: Problem, k: Array, x: Array, duals: Duals, size: Array, stride: float
) -> tuple[Array, Duals]:
    """Probe 0 is x, probe 1 a stride away; 2j and 2j + 1 lie one and two reaches along line j."""
    reach = _REACH * problem.eps
    multiple = jnp.where(k < 2, 0, 1 + k % 2).astype(x.dtype)
    span = jnp.where(k == 1, stride * jnp.maximum(jnp.abs(x), 1.0), 2 * reach * size)
    step = span * generic_vector(x, k // 2)
    if problem.bounded:
        step = jnp.where(jnp.abs(step) <= verdict.room(problem, x, -step), step, -step)
        fits = jnp.abs(step) <= verdict.room(problem, x, -step)
        step = jnp.where(fits | (k == 1), step, 0.0)
    nearby = problem.project(x + jnp.where(k == 1, 1.0, multiple / 2) * step)
    return nearby, Duals(*(y * (1 + multiple * reach * generic_vector(y, k // 2)) for y in duals))


def _quadratic_rounding(problem: Problem, qp: Quadratic, at: Evidence) -> tuple[Evidence, Array]:
    """A QP's evidence less the duality gap that f cannot resolve, and the rounding of its terms.

    A QP has no constant term, so its value is a fair scale for the gap.
    """
    x, y = jnp.abs(at.x), jnp.abs(jnp.concatenate(at.duals))
    C, d = jnp.abs(jnp.concatenate([qp.A, qp.G])), jnp.abs(jnp.concatenate([qp.b, qp.h]))
    terms = jnp.concatenate([jnp.abs(qp.P) @ x + jnp.abs(qp.q) + y @ C, C @ x + d])
    unresolved = problem.eps**0.75 * jnp.abs(at.value)
    closed = jnp.abs(at.duals.ineq * at.rows[problem.m_eq :]) <= unresolved
    held = jnp.abs(at.force) * verdict.room(problem, at.x, at.force) <= unresolved
    duals = at.duals._replace(ineq=jnp.where(closed, 0.0, at.duals.ineq))
    at = at._replace(duals=duals, force=jnp.where(held, 0.0, at.force))
    return at, 4 * _ROUNDINGS * problem.eps * terms


def _floors(
    problem: Problem, at: Evidence, scales: Scales, x0: Array, force: Array, rows: Array
) -> tuple[Array, Array]:
    """What to forgive of each force and row, given the measured effect of rounding."""
    # Far enough out every error is rounding, so a runaway x earns only a limited allowance.
    runaway = ~verdict.is_near(at.x, x0)

    def limited(floor: Array, scale: Array, unit: Array | float) -> Array:
        limit = jnp.maximum(problem.eps**0.5 * scale, jnp.sqrt(problem.tol) * unit)
        return jnp.where(runaway, jnp.minimum(floor, limit), floor)

    if problem.kind is not Kind.ROOT:
        negligible = _NEGLIGIBLE * jnp.minimum(scales.slope, 1.0) / jnp.maximum(jnp.abs(at.x), 1.0)
        force = limited(force, scales.home[0], jnp.minimum(scales.home[0], 1.0)) + negligible
        if problem.constrained:
            force += _ROUNDINGS * problem.eps * jnp.abs(at.gradient)
    return force, limited(rows, scales.home[1], 1.0)
