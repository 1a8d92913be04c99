"""The test behind `SUCCESS`: examine a candidate, and correct it for as long as that helps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import errors
from jaxopt_nl.engine.errors import Errors, Evidence
from jaxopt_nl.engine.loop import Best, Candidate, Finding, Remarks
from jaxopt_nl.engine.problem import Kind, Problem, normalized
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Criterion, Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, while_loop, zeros_like_result
from jaxopt_nl.optimality import criteria, kinks, ladder, newton, polish, rays
from jaxopt_nl.optimality.chart import Chart, curvatures, descended
from jaxopt_nl.optimality.criteria import Series
from jaxopt_nl.optimality.expansion import expand, needs_no_transpose, restored
from jaxopt_nl.optimality.model import LocalModel, is_factored

_CORRECTIONS = {True: 24, False: 12}  # With and without a factor.
_MOST_PRODUCTS = 20_000


class _Site(NamedTuple):
    """A point under examination. `at` and `found` are in the user's units, the rest in the model's.

    Attributes:
        start: Where the solve began.
        height: How far f has fallen since; at least √tol of f.
        local: Whether Newton's method may finish the solve from here.
        restore: From evidence in the model's terms to the user's.
        shown: Whether the face of a regularizer can be told.
    """

    model: LocalModel
    at: Evidence
    found: Errors
    start: Array
    height: Array
    within: Array
    moderate: Array
    local: Array
    restore: Callable[[Evidence], Evidence]
    shown: Any
    chart: Chart | None


class _Round(NamedTuple):
    going: Array
    series: Series
    at: Evidence
    found: Errors  # At the point last examined, which is `at` once the rounds end.
    remarks: Remarks
    lower: Array | None  # A point where f is lower, if the criterion is `CURVATURE`.


def certify(problem: Problem, solver: Solver, candidate: Candidate) -> Finding:
    """Confirm a point, after correcting it if need be; or say why the solve has failed."""
    problem, best, status = normalized(problem), candidate.best, candidate.status
    error = jnp.maximum(best.optimality, best.violation)
    # A solve that was cut off while it still made progress is not at the limit of rounding.
    unready = is_any(status, Status.MAX_STEPS) & ~candidate.idle & (error > jnp.sqrt(problem.tol))
    unready &= ~rays.has_collapsed(best.value, candidate.origin)
    unready |= is_any(status, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX)

    blank = zeros_like_result(lambda: errors.evaluate(problem, best.x, best.duals))
    at, going = blank._replace(x=best.x, duals=best.duals), candidate.wanted & ~unready
    found, remarks = Errors(best.optimality, best.violation, error), Remarks.none(problem)
    if regularized := problem.regularizer is not None:
        remarks = remarks._replace(chart=remarks.chart.at[0].set(curvatures(problem, best.x)))
    # A method for QPs alone has seen to their curvature.
    lower = None if solver.kinds == {Kind.QP} else best.x
    series = Series(jnp.int32(0), at.value + jnp.inf, at.value, jnp.int32(0))
    _, series, at, found, remarks, lower = while_loop(
        lambda last: last.going,
        lambda last: _examine(problem, is_factored(problem, solver), candidate, last),
        _Round(going, series, at, found, remarks, lower),
    )
    passes = going & is_any(remarks.criterion, Criterion.NONE, Criterion.DEGENERATE)
    level = is_any(remarks.criterion, Criterion.PLATEAU, Criterion.CONTRACTION)
    # Only f shows that an unfinished series of corrections has improved on the solver's point.
    moved = (series.number > 0) & (passes | ((at.value <= best.value) & (not problem.constrained)))
    found_best = Best.of(problem, at, found)
    if regularized:  # Even the first point examined has been moved onto its face.
        moved |= passes | (going & (at.value <= best.value))
        if problem.bounded:
            forces = Chart.at(problem, at.x, *remarks.chart).bound_forces(problem, at.x)
            found_best = found_best._replace(force=forces)
    ending = stop_if((passes, Status.SUCCESS), (level, Status.PLATEAU))
    status = jnp.where(passes | level, ending, rays.explain(problem, candidate, at))
    kinked = going & is_any(remarks.criterion, Criterion.KINK) & is_any(status, Status.RUNNING)
    status = jnp.where(kinked, int(Status.STALLED), status)
    return Finding(status, moved, found_best, remarks, lower)


def _examine(problem: Problem, stored: bool, candidate: Candidate, last: _Round) -> _Round:
    """Judge one point, and correct it if that is called for."""
    site, convex = _visit(problem, stored, candidate, last), last.lower is None
    model, height, units = site.model, site.height, site.model.expansion.units
    unit, spent = 1.0 if units is None else units.x, last.series.number >= _CORRECTIONS[stored]
    limit = jnp.where(site.local, _most_products(model, candidate, site.found.overall), 0)
    step = newton.correction(model, limit, convex)
    gain, doubts = (
        polish.decrement(model, step),
        ladder.Doubts.of(model, step, site.start, height, spent),
    )

    # A point is stationary by a short step, by a series that converges, or by a step of noise.
    tolerable = site.within & site.moderate
    explained = tolerable & criteria.gain_is_negligible(model, gain, height)
    explained |= criteria.step_is_noise(model, step, gain)
    strides = step.x / jnp.maximum(jnp.abs(candidate.best.x / unit), model.sizes(site.start))
    series, shrinks = last.series.after(model, step, gain, strides, explained)
    short = criteria.step_is_short(model, step, gain) & criteria.is_balanced(model, height, series)
    summed = spent & criteria.series_is_summed(model, step, gain, height, site.start)
    converged = tolerable & (short | (summed & criteria.steps_contract(model, series)))

    # The model of an unknown that f does not feel is good for no more than that unknown's size.
    blind = jnp.any(doubts.faint & (jnp.abs(step.x) > model.sizes(model.expansion.at.x)))
    trying = site.local & step.shape.resolved & ~converged & ~(blind & site.within & (not convex))
    standing = polish.Standing(site.within, explained, shrinks)
    helps, end = polish.search(model, step, gain, trying, standing)
    moves, found, confirmed = helps & ~spent & candidate.movable, site.found, jnp.asarray(False)
    plain = units is None and not problem.constrained and problem.regularizer is None
    if plain and stored:  # Here a frame costs the most.
        confirmed = moves & tolerable & criteria.step_is_confirmed(model, step, gain, end)
        found = select(confirmed, errors.measure(problem, end), found)
    stationary, going = converged | confirmed | (explained & ~helps), moves & ~confirmed

    scales = last.remarks.chart
    if site.chart is not None:
        gradient, differs = site.chart.refined_gradient(problem, step.x)
        going |= stationary & differs & jnp.isnan(scales[1, 0])
        scales = jnp.stack([scales[0], jnp.where(stationary, gradient, jnp.nan)])

    ends = site.local & ~going & (stationary | ~is_any(candidate.status, Status.RUNNING))
    survey = (
        ladder.Survey.none(model) if convex else ladder.survey(model, step, doubts, ends, height)
    )
    if site.chart is not None:  # Where rounding cannot tell two faces apart, it hides a kink.
        crosses = ~converged & site.chart.is_left_by(problem, model.expansion.at.x, step.x)
        survey = survey._replace(degenerate=survey.degenerate | crosses)
    leaving = summed | (spent & site.within & is_any(candidate.status, Status.STALLED))
    leaving &= helps & criteria.leaving_unknowns(model, series, strides)
    remarks = _remarks(site, step, survey, stationary, leaving, ends & (doubts.faint | doubts.flat))
    remarks = remarks._replace(chart=scales)
    if problem.is_piecewise:
        stuck = candidate.stagnant | is_any(candidate.status, Status.STALLED)
        stuck &= (
            ~going
            & ~stationary
            & ~is_any(remarks.criterion, Criterion.CURVATURE, Criterion.PLATEAU)
        )
        criterion = jnp.where(
            kinks.is_on_kink(model, stuck), int(Criterion.KINK), remarks.criterion
        )
        remarks = remarks._replace(criterion=criterion)
    series = series._replace(number=series.number + moves.astype(jnp.int32))
    at, lower = select(moves, site.restore(end), site.at), site.restore(end._replace(x=survey.x)).x
    return _Round(going, series, at, found, remarks, None if convex else lower)


def _visit(problem: Problem, stored: bool, candidate: Candidate, last: _Round) -> _Site:
    x, origin, scales, chart = last.at.x, candidate.origin, last.remarks.chart, None
    restore: Callable[[Evidence], Evidence]
    if problem.regularizer is None:
        expansion, shown = expand(problem, x, last.at.duals, stored), True
        restore = functools.partial(restored, problem, expansion.units)
    else:
        chart = Chart.at(problem, x := descended(problem, x, *scales), *scales)
        expansion, shown = chart.expand(problem, x, stored), chart.shows_face(problem, scales[0])
        restore, problem = functools.partial(_charted, problem, chart), expansion.problem
    model, value, units = LocalModel.of(expansion), expansion.at.value, expansion.units
    at, start = restore(expansion.at), origin.x
    found, fall = errors.measure(problem, at), origin.value - at.value
    if units is not None:
        start, fall = start / units.x, value * (fall / at.value)
    height = jnp.fmax(jnp.abs(fall), jnp.sqrt(problem.tol) * jnp.abs(value))
    within = criteria.is_within_tolerance(problem, model, at)
    moderate = criteria.has_moderate_multipliers(model)
    local = (last.series.number > 0) | _is_local(model, candidate, within & moderate, found.overall)
    local &= ~rays.is_sliding(problem, at, origin) & jnp.isfinite(value)
    return _Site(model, at, found, start, height, within, moderate, local, restore, shown, chart)


def _charted(problem: Problem, chart: Chart, at: Evidence) -> Evidence:
    return at._replace(x=chart.point(problem, at.x)[0])


def _remarks(
    site: _Site,
    step: newton.Correction,
    survey: ladder.Survey,
    stationary: Array,
    leaving: Array,
    flat: Array,
) -> Remarks:
    """The first criterion that fails, and the unknowns that are on a plateau, leaving, or flat."""
    model, excused = site.model, site.found.overall > site.model.problem.tol
    shown = criteria.rounding_shows_data(
        model, step, polish.decrement(model, step), excused, site.local & stationary
    )
    criterion = stop_if(
        (survey.fall > 0, Criterion.CURVATURE),
        (jnp.any(survey.plateau), Criterion.PLATEAU),
        (~site.within & ~stationary, Criterion.TOLERANCE),
        (~site.moderate, Criterion.MULTIPLIERS),
        (~site.local, Criterion.BALANCE),
        (~(step.shape.resolved & step.settled & shown & site.shown), Criterion.RESOLUTION),
        (jnp.any(leaving), Criterion.CONTRACTION),
        (~stationary, Criterion.STEP),
        (survey.degenerate, Criterion.DEGENERATE),
        (True, Criterion.NONE),
    )
    named = jnp.where(is_any(criterion, Criterion.CONTRACTION), leaving, flat | survey.plateau)
    return Remarks.of(model.problem, criterion, named, step.face.free, step.face.active)


def _is_local(model: LocalModel, candidate: Candidate, tolerable: Array, error: Array) -> Array:
    """Whether Newton's method may finish the solve. It must not take over one that is under way."""
    stalled = is_any(candidate.status, Status.STALLED)
    stalled &= jnp.any(candidate.best.x != candidate.origin.x)
    fallen = error < jnp.sqrt(model.problem.tol) * candidate.origin.error
    done = fallen | candidate.idle | ~is_any(candidate.status, Status.RUNNING)
    near = model.backward_error <= jnp.where(stalled, 0.1, jnp.cbrt(model.problem.tol))
    return (tolerable & done) | near


def _most_products(model: LocalModel, candidate: Candidate, error: Array) -> Array | int:
    """The limit for one solve. While the solver can go on, it is in proportion to its work."""
    problem, ticks = model.problem, candidate.ticks
    if model.is_stored:
        return newton.most_products(problem)
    limit = 20 + 2 * ticks + 4 * min(problem.n, 200)
    if needs_no_transpose(problem):
        return jnp.where(error <= problem.tol, 2 + ticks // 16, limit)
    last = jnp.maximum(limit, min(10 * problem.n, _MOST_PRODUCTS))
    return jnp.where(is_any(candidate.status, Status.RUNNING), limit, last)
