"""The test behind `SUCCESS`. `docs/statuses.md` states it, and derives its constants.

A point is certified if its errors are within `tol`, are small beside their own terms, and the
Newton correction is negligible. Otherwise the correction is tried. If it helps it is taken and
the new point is examined; if not, the arithmetic can do no better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import errors
from jaxopt_nl.engine.errors import Evidence
from jaxopt_nl.engine.loop import Best, Candidate, Finding
from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.linalg.control import rarely, select, while_loop, zeros_like_result
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.optimality import rays
from jaxopt_nl.optimality.expansion import expand, restored
from jaxopt_nl.optimality.model import ROUNDINGS, Correction, LocalModel, is_factored

_CORRECTIONS = {True: 24, False: 4}  # With and without a factor.
_TRIALS = 20
_STREAK = 6
_BLURRED = 1 / 32


class _Round(NamedTuple):
    going: Array
    corrections: Array
    passes: Array
    at: Evidence


class _Trial(NamedTuple):
    number: Array
    share: Array  # Of the correction.
    streak: Array  # Of trials at which the merit fell.
    helps: Array
    at: Evidence


def certify(problem: Problem, solver: Solver, candidate: Candidate) -> Finding:
    """Confirm a point, after correcting it if need be; or say why the solve has failed."""
    best, status, dense = candidate.best, candidate.status, is_factored(problem, solver)
    error = jnp.maximum(best.optimality, best.violation)
    # A solve that was cut off while it still made progress is not at the limit of rounding.
    hopeless = is_any(status, Status.MAX_STEPS) & ~candidate.idle & (error > jnp.sqrt(problem.tol))
    hopeless &= ~rays.has_collapsed(best.value, candidate.origin)
    hopeless |= is_any(status, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX)

    blank = zeros_like_result(lambda: errors.evaluate(problem, best.x, best.duals))
    at = blank._replace(x=best.x, duals=best.duals)
    first = _Round(candidate.wanted & ~hopeless, jnp.int32(0), jnp.asarray(False), at)
    _, count, passes, at = while_loop(
        lambda last: last.going, lambda last: _examine(problem, candidate, dense, last), first
    )
    # Only f shows that an unfinished series of corrections has improved on the solver's point.
    moved = (count > 0) & (passes | ((at.value <= best.value) & (not problem.constrained)))
    status = jnp.where(passes, int(Status.SUCCESS), rays.explain(problem, candidate, at))
    return Finding(status, moved, Best.of(problem, at, errors.measure(problem, at)))


def _examine(problem: Problem, candidate: Candidate, dense: bool, last: _Round) -> _Round:
    """Judge one point, and correct it if that is called for."""
    tol, origin, count = problem.tol, candidate.origin, last.corrections
    model = LocalModel.of(expand(problem, last.at.x, last.at.duals, dense))
    at, units = model.expansion.at, model.expansion.units
    plain = restored(problem, units, at)
    error, within = _within_tol(problem, model, plain)
    residuals, (terms, energy) = model.residuals(at), _sizes(model)
    backward = max_abs(divide(residuals, terms + energy * jnp.sqrt(2 * jnp.abs(at.value))))

    # Newton's method is local, so it must not take over a solve that is still on its way.
    ended = ~is_any(candidate.status, Status.RUNNING)
    fallen = error < jnp.sqrt(tol) * origin.error
    local = jnp.where(is_any(candidate.status, Status.STALLED), 0.1, jnp.cbrt(tol))
    local = (backward <= local) | (within & (fallen | ended | candidate.idle)) | (count > 0)
    local &= ~rays.is_sliding(problem, plain, origin) & jnp.isfinite(at.value)

    # Products must cost a small part of the solve.
    limit = jnp.where(error <= tol, 2 + candidate.ticks // 16, 10 + candidate.ticks // 4)
    limit = jnp.where(local, min(2 * problem.n + 2, 60) if dense else limit, 0)
    step = model.correction(limit)
    # A start without any slope may be the tip of a cone, which only a step away reveals.
    blind = (origin.error == 0) & (candidate.ticks == 1) & (count == 0) & jnp.all(step.x == 0)
    blind &= problem.kind is not Kind.ROOT and not problem.constrained
    probe = problem.eps**0.5 * jnp.where(at.x == 0, 1.0, at.x) * generic_vector(at.x)
    step = step._replace(x=jnp.where(blind, probe, step.x))
    slope = _slope(model, step)
    distance = max_abs(jnp.where(step.x == 0, 0.0, step.x / model.reach))
    close = distance <= jnp.sqrt(tol)
    near = distance <= jnp.maximum(tol / 16, 4 * problem.eps) if dense else close
    near |= (distance <= tol**0.75) & (slope <= 2 * tol * jnp.abs(at.value))
    balanced = jnp.all(residuals <= jnp.sqrt(tol) * terms)
    passes = local & within & balanced & near & ~blind

    # Where Newton's method converges only linearly, to zero, the start provides the one scale.
    spent = count >= _CORRECTIONS[dense]
    height = jnp.abs(at.value) * jnp.fmax(jnp.abs(origin.value / plain.value - 1), 1.0)
    shrunk = slope <= 2 * tol * height
    if units is not None and problem.kind is Kind.ROOT:
        length = jnp.maximum(jnp.abs(at.x), jnp.abs(origin.x / units.x))
        shrunk = jnp.all(jnp.abs(step.x) <= jnp.sqrt(tol) * length + problem.eps * max_abs(at.x))
    passes |= local & within & spent & shrunk

    trying = local & ~passes & ~spent
    helps, following = _search(model, step, slope, backward, trying, blind)
    # Where nothing helps, the errors that remain must be explained: by their terms, or by noise.
    noisy = close & (backward <= jnp.sqrt(tol))
    if problem.kind is Kind.ROOT:
        at_limit = (within & balanced) | (noisy & (slope > at.value))
    elif problem.constrained:
        at_limit = jnp.all(residuals <= jnp.sqrt(tol) * (terms + energy * jnp.sqrt(2 * height)))
        at_limit &= within
    else:
        at_limit = (within & (balanced | fallen)) | noisy
    passes |= trying & ~helps & at_limit
    passes &= ~_is_unresolved(model, passes, limit)

    going = helps & candidate.movable
    following = select(going, restored(problem, units, following), plain)
    return _Round(going, count + going.astype(jnp.int32), passes, following)


def _is_unresolved(model: LocalModel, wanted: Array, limit: Array) -> Array:
    """Whether the terms of x cancel so far that their rounding hides a real part of f.

    Then x lies far along a direction that the dtype cannot tell from a free one. If rounding is all
    there is to f, nothing is hidden.
    """
    problem, at = model.problem, model.expansion.at
    if problem.constrained or problem.kind is Kind.ROOT:
        return jnp.asarray(False)
    noise, x = model.noise(at.x, at.value), jnp.where(model.free, at.x, 0.0)

    def cancels(_: Array) -> Array:
        image = model.curvature * x
        return (problem.eps / _BLURRED) ** 2 * image @ model.solve(image, x[:0], limit)[
            0
        ] > image @ x

    blurred = wanted & (noise > _BLURRED * jnp.abs(at.value)) & (noise < jnp.abs(at.value))
    return rarely(blurred, cancels, jnp.asarray(False))


def _within_tol(problem: Problem, model: LocalModel, plain: Evidence) -> tuple[Array, Array]:
    """The overall error, and whether it is within `tol` once rounding is forgiven."""
    expansion, allowance = model.expansion, ROUNDINGS * problem.eps
    at, terms = expansion.at, model.terms
    if problem.constrained:
        # Multipliers so large that their rounding hides ∇f are no proof of anything.
        work = max_abs((terms - expansion.terms) * model.reach)
        sound = allowance * work <= problem.eps**0.25 * max_abs(at.gradient * model.reach)
        terms = jnp.where(sound, terms, jnp.abs(at.gradient))
    floors = at._replace(force=allowance * terms, rows=allowance * expansion.row_terms)
    floors = restored(problem, expansion.units, floors)
    beyond = errors.measure(problem, plain, floors.force, floors.rows).overall
    return errors.measure(problem, plain).overall, beyond <= problem.tol


def _sizes(model: LocalModel) -> tuple[Array, Array]:
    """For each of the model's residuals, its terms, and the size at which it would be worth ½."""
    expansion, problem = model.expansion, model.problem
    if problem.kind is Kind.ROOT:
        terms = expansion.row_terms
        return terms, jnp.zeros_like(terms)
    rows = expansion.row_terms
    if problem.constrained:
        rows += expansion.jacobian.row_terms(model.reach)
    squares = jnp.concatenate([model.curvature, model.compliance])
    return jnp.concatenate([model.terms, rows]), jnp.sqrt(squares)


def _penalty(model: LocalModel, step: Correction, at: Evidence) -> Array | float:
    """What makes f an exact penalty function near the solution."""
    if not model.problem.constrained:
        return 0.0
    y = jnp.concatenate(model.expansion.at.duals) + step.y
    return 2 * jnp.abs(y) @ errors.shortfall(model.problem, at.rows)


def _slope(model: LocalModel, step: Correction) -> Array:
    """The rate at which the merit falls along a correction: twice the gain that it promises."""
    at = model.expansion.at
    if model.problem.kind is Kind.ROOT:
        return -at.rows @ model.expansion.jacobian.push(step.x)
    return jnp.abs(_penalty(model, step, at) - at.gradient @ step.x)


def _search(
    model: LocalModel, step: Correction, slope: Array, backward: Array, wanted: Array, blind: Array
) -> tuple[Array, Evidence]:
    """Whether some part of a correction lowers the merit beyond its noise, or halves the errors."""
    problem, centre = model.problem, model.expansion.at
    terms, energy = _sizes(model)
    noise = model.noise(jnp.where(blind, 0.0, centre.x), centre.value)
    sizes = terms + energy * jnp.sqrt(2 * jnp.abs(centre.value))
    merit, y = centre.value + _penalty(model, step, centre), jnp.concatenate(centre.duals)

    def trial(last: _Trial) -> _Trial:
        share = last.share
        x = problem.project(_moved(centre.x, share * step.x, problem.eps))
        eq, ineq = jnp.split(_moved(y, share * step.y, problem.eps), [problem.m_eq])
        at = errors.evaluate(problem, x, Duals(eq, jnp.maximum(ineq, 0.0)))
        fall, promise = merit - at.value - _penalty(model, step, at), share * slope
        blur = model.noise(jnp.where(blind, 0.0, x), at.value)
        finite = jnp.isfinite(fall + jnp.sum(at.force))
        falls = finite & (fall > jnp.maximum(jnp.maximum(noise, blur / 2), 0.1 * promise))
        halves = finite & (max_abs(divide(model.residuals(at), sizes)) < 0.5 * backward)
        if not problem.constrained:
            halves &= -fall <= noise + jnp.sqrt(problem.tol) * jnp.abs(merit)
        # Far along a free direction f is noise, and may fall by chance; but not again and again.
        streak = jnp.where(falls, last.streak + 1, 0)
        helps = (falls & (fall > ROUNDINGS * blur)) | (streak >= _STREAK)
        helps |= halves & (blur < ROUNDINGS * noise)
        # The minimum of the parabola through the merit and its slope here and the trial.
        least = jnp.maximum(0.25 * share / step.longest, 1e-3)
        shorter = jnp.fmin(jnp.fmax(0.5 * promise / (promise - fall), least), 0.5)
        share *= jnp.where(falls, 0.97, shorter)
        count = jnp.where(helps | ~(share * slope > noise), _TRIALS, last.number + 1)
        return _Trial(count, share, streak, helps, at)

    count, no = jnp.where(wanted, jnp.int32(0), _TRIALS), jnp.asarray(False)
    first = _Trial(count, step.longest, jnp.int32(0), no, centre)
    return while_loop(lambda last: last.number < _TRIALS, trial, first)[3:]


def _moved(x: Array, step: Array, eps: float) -> Array:
    """x + step, and zero where the two cancel to within the accuracy of a step."""
    return jnp.where(jnp.abs(x + step) <= eps**0.5 * jnp.abs(step), 0.0, x + step)
