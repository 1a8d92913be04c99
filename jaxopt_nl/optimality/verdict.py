"""The test behind `SUCCESS`: examine a candidate, and correct it for as long as that helps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import Errors, FirstOrder
from jaxopt_nl.engine.problem import Kind, Problem, normalized
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.state import Best, Candidate, ChartData, Findings, Verdict
from jaxopt_nl.engine.status import Criterion, Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, while_loop, zeros_like_result
from jaxopt_nl.optimality import criteria, kinks, ladder, newton, polish, rays
from jaxopt_nl.optimality.chart import Chart, FaceTest, chart_data, descended
from jaxopt_nl.optimality.criteria import Series
from jaxopt_nl.optimality.expansion import expand, needs_no_transpose, restored
from jaxopt_nl.optimality.model import LocalModel, is_factored

_CORRECTIONS = {True: 24, False: 12}  # With and without a factor.
_MOST_PRODUCTS = 20_000
_LOOKS = 3  # At one point: with its own gradient, then with two corrections of that.


class _Expanded(NamedTuple):
    """A point under examination. `at` and `found` are in the user's units, the rest in the model's.

    Attributes:
        start: Where the solve began.
        decrease: How far f has fallen since; at least √tol of f.
        local: Whether Newton's method may finish the solve from here.
        on_ray: Whether f seems to fall without limit along the way that x has come.
        restore: From first-order data in the model's terms to the user's.
        shown: Whether the face of a regularizer can be told.
    """

    model: LocalModel
    at: FirstOrder
    found: Errors
    start: Array
    decrease: Array
    within: Array
    moderate: Array
    local: Array
    on_ray: Array
    restore: Callable[[FirstOrder], FirstOrder]
    shown: Array
    chart: Chart | None


class _Round(NamedTuple):
    going: Array
    series: Series
    at: FirstOrder
    found: Errors  # At the point last examined, which is `at` once the rounds end.
    findings: Findings
    lower: Array | None  # A point where f is lower, if the criterion is `CURVATURE`.
    looks: Array  # How often `at` has been examined, under a regularizer.


class _StepTest(NamedTuple):
    """What the Newton step says of a point, and the point `at` which the next round starts.

    Attributes:
        going: Whether the step has led to a point that must be examined in turn.
        leaving: The unknowns that run off to infinity.
        descends: Whether the step promises a fall that f can show, and f bears it out.
    """

    stationary: Array
    going: Array
    leaving: Array
    descends: Array
    series: Series
    at: FirstOrder
    found: Errors


def certify(problem: Problem, solver: Solver, candidate: Candidate) -> Verdict:
    """Confirm a point, after correcting it if need be; or say why the solve has failed."""
    problem, best, status = normalized(problem), candidate.best, candidate.status
    error = jnp.maximum(best.optimality, best.violation)
    # A solve that was cut off while it still made progress is not at the limit of rounding.
    unready = is_any(status, Status.MAX_STEPS) & ~candidate.idle & (error > jnp.sqrt(problem.tol))
    unready &= ~rays.is_far_below_start(best.value, candidate.origin)
    unready |= is_any(status, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX)

    blank = zeros_like_result(lambda: first_order.evaluate(problem, best.x, best.duals))
    at, going = blank._replace(x=best.x, duals=best.duals), candidate.wanted & ~unready
    found, findings = Errors(best.optimality, best.violation, error), Findings.none(problem)
    if problem.regularizer is not None:
        findings = findings._replace(chart=chart_data(problem, best.x))
    # A method for QPs alone has seen to their curvature.
    lower = None if solver.kinds == {Kind.QP} else best.x
    series = Series(jnp.int32(0), at.value + jnp.inf, at.value, jnp.int32(0), jnp.int32(problem.n))
    _, series, at, found, findings, lower, _ = while_loop(
        lambda last: last.going,
        lambda last: _examine(problem, is_factored(problem, solver), candidate, last),
        _Round(going, series, at, found, findings, lower, jnp.int32(0)),
    )
    passes = going & is_any(findings.criterion, Criterion.NONE, Criterion.DEGENERATE)
    level = is_any(findings.criterion, Criterion.PLATEAU, Criterion.CONTRACTION)
    # Only f shows that an unfinished series of corrections has improved on the solver's point.
    moved = (series.number > 0) & (passes | ((at.value <= best.value) & (not problem.constrained)))
    found_best = Best.of(problem, at, found)
    if findings.chart is not None:  # Even the first point examined has been moved onto its face.
        moved |= passes | (going & (at.value <= best.value))
        if problem.bounded:
            forces = Chart.at(problem, at.x, findings.chart).bound_forces(problem, at.x)
            found_best = found_best._replace(force=forces)
    ending = stop_if((passes, Status.SUCCESS), (level, Status.PLATEAU))
    status = jnp.where(passes | level, ending, rays.explain(problem, candidate, at))
    kinked = going & is_any(findings.criterion, Criterion.KINK) & is_any(status, Status.RUNNING)
    status = jnp.where(kinked, int(Status.STALLED), status)
    return Verdict(status, moved, found_best, findings, lower)


def _examine(problem: Problem, stored: bool, candidate: Candidate, last: _Round) -> _Round:
    """Judge one point, and correct it if that is called for."""
    site, convex = _visit(problem, stored, candidate, last), last.lower is None
    model, running = site.model, is_any(candidate.status, Status.RUNNING)
    spent = last.series.number >= _CORRECTIONS[stored]
    limit = jnp.where(site.local, _most_products(model, candidate, site.found.overall), 0)
    step = newton.correction(model, limit, convex)
    unresolved = ladder.Unresolved.of(model, step, site.start, site.decrease, spent)
    face = None if site.chart is None else site.chart.test_face(problem, model, step)
    newton_test = _test_step(problem, candidate, site, step, unresolved, last, spent, face)
    data, looks = last.findings.chart, last.looks
    if face is not None and data is not None:
        newton_test, data, looks = _look_again(face, data, site, newton_test, last)
    stationary, going = newton_test.stationary, newton_test.going

    ends = site.local & ~site.on_ray & ~going & (stationary | ~running)
    survey = ladder.Survey.none(model)
    if not convex:
        survey = ladder.survey(model, step, unresolved, ends, site.decrease)
    on_kink = jnp.asarray(False)
    if problem.is_piecewise:
        stuck = candidate.stagnant | is_any(candidate.status, Status.STALLED)
        on_kink = kinks.is_on_kink(model, stuck & ~going & ~stationary)
    if face is not None:
        survey = survey._replace(degenerate=survey.degenerate | face.in_doubt)
    criterion = _first_failure(site, step, newton_test, survey, on_kink)
    unknowns = (ends & (unresolved.insensitive | unresolved.flat)) | survey.plateau
    unknowns = jnp.where(is_any(criterion, Criterion.CONTRACTION), newton_test.leaving, unknowns)
    findings = Findings.of(model.problem, criterion, unknowns, step.face.free, step.face.active)
    lower = None if convex else site.restore(model.expansion.at._replace(x=survey.x)).x
    point = newton_test.series, newton_test.at, newton_test.found
    return _Round(going, *point, findings._replace(chart=data), lower, looks)


def _look_again(
    face: FaceTest, data: ChartData, site: _Expanded, test: _StepTest, last: _Round
) -> tuple[_StepTest, ChartData, Array]:
    """Go back to the same point while its multiplier is unsettled, since that decides its face.

    The first gradient may have put x on a wrong face, whose weak directions would mislead. So the
    strong ones alone correct it then. The last result is the next round's `looks`.
    """
    again = site.local & face.unsettled & ~test.descends & (last.looks + 1 < _LOOKS)
    known = jnp.where(face.is_left & (last.looks == 0), face.relaxed_gradient, face.gradient)
    final = jnp.where(face.is_left, data.gradient, face.gradient)
    known = jnp.where(again, known, jnp.where(test.stationary, final, jnp.nan))
    back = test._replace(going=again, series=last.series, at=last.at, found=last.found)
    looks = jnp.where(again, last.looks + 1, 0)
    return select(again, back, test), data._replace(gradient=known), looks


def _test_step(
    problem: Problem,
    candidate: Candidate,
    site: _Expanded,
    step: newton.Correction,
    unresolved: ladder.Unresolved,
    last: _Round,
    spent: Array,
    face: FaceTest | None,
) -> _StepTest:
    """A point is stationary by a short step, by a series that converges, or by a step of noise."""
    model, decrease, units = site.model, site.decrease, site.model.expansion.units
    gain, tolerable = polish.decrement(model, step), site.within & site.moderate
    short = criteria.step_is_short(model, step, gain)
    negligible = criteria.gain_is_negligible(model, gain, decrease)
    noise = criteria.step_is_noise(model, step, gain)
    explained = (tolerable & negligible) | noise
    if face is not None:  # A step off the face fails by a kink, and not by rounding.
        explained, tolerable = explained & ~face.is_wrong, tolerable & ~face.is_wrong

    sizes = jnp.abs(candidate.best.x / (1.0 if units is None else units.x))
    strides = step.x / jnp.maximum(sizes, model.sizes(site.start))
    series, shrinks = last.series.after(model, step, gain, strides, explained)
    short &= criteria.is_balanced(model, decrease, series)
    summed = spent & criteria.series_is_summed(model, step, gain, decrease, site.start)
    converged = tolerable & (short | (summed & criteria.steps_contract(model, series)))

    # The model of an unknown that f does not feel is good for no more than that unknown's size.
    unfelt = jnp.any(unresolved.insensitive & (jnp.abs(step.x) > model.sizes(model.expansion.at.x)))
    unfelt &= site.within & (last.lower is not None)
    trying = site.local & step.shape.resolved & ~converged & ~unfelt
    stationarity = polish.Stationarity(site.within, explained, shrinks)
    helps, end = polish.search(model, step, gain, trying, stationarity)
    moves, confirmed = helps & ~spent & candidate.movable, jnp.asarray(False)
    at, found = select(moves, site.restore(end), site.at), site.found
    if face is None and units is None and model.is_stored and not problem.constrained:
        # A second frame would cost most here, so the end of the step may vouch for itself.
        confirmed = moves & tolerable & criteria.step_is_confirmed(model, step, gain, end)
        found = select(confirmed, first_order.measure(problem, end), found)

    leaving = summed | (spent & site.within & is_any(candidate.status, Status.STALLED))
    leaving &= helps & criteria.leaving_unknowns(model, series, strides)
    series = series._replace(number=series.number + moves.astype(jnp.int32))
    stationary = converged | confirmed | (explained & ~helps)
    descends = moves & ~negligible
    return _StepTest(stationary, moves & ~confirmed, leaving, descends, series, at, found)


def _visit(problem: Problem, stored: bool, candidate: Candidate, last: _Round) -> _Expanded:
    x, origin, data, chart = last.at.x, candidate.origin, last.findings.chart, None
    restore: Callable[[FirstOrder], FirstOrder]
    if data is None:
        expansion, shown = expand(problem, x, last.at.duals, stored), jnp.asarray(True)
        restore = functools.partial(restored, problem, expansion.units)
    else:
        chart = Chart.at(problem, x := descended(problem, x, data), data)
        expansion = chart.expand(problem, x, stored)
        shown = chart.shows_face(problem, data.curvature)
        origin = origin._replace(x=chart.centring.point(origin.x, x, -1.0))
        restore, problem = functools.partial(_charted, problem, chart), expansion.problem
    model, value, units = LocalModel.of(expansion), expansion.at.value, expansion.units
    at, start = restore(expansion.at), origin.x
    found, fall = first_order.measure(problem, at), origin.value - at.value
    if units is not None:
        start, fall = start / units.x, value * (fall / at.value)
    decrease = jnp.fmax(jnp.abs(fall), jnp.sqrt(problem.tol) * jnp.abs(value))
    within = criteria.is_within_tolerance(problem, model, at)
    moderate = criteria.has_moderate_multipliers(model)
    local = (last.series.number > 0) | _is_local(model, candidate, within & moderate, found.overall)
    # A long valley looks like a ray to a solver that stalls in it. Newton's steps may try it.
    on_ray = rays.is_on_ray(problem, at, origin)
    stalled = is_any(candidate.status, Status.STALLED) & (not problem.constrained)
    local &= (~on_ray | stalled) & jnp.isfinite(value)
    return _Expanded(
        model, at, found, start, decrease, within, moderate, local, on_ray, restore, shown, chart
    )


def _charted(problem: Problem, chart: Chart, at: FirstOrder) -> FirstOrder:
    return at._replace(x=chart.unknowns(chart.point(problem, at.x)[0]))


def _first_failure(
    site: _Expanded, step: newton.Correction, test: _StepTest, survey: ladder.Survey, on_kink: Array
) -> Array:
    """The first `Criterion` that fails."""
    model, excused = site.model, site.found.overall > site.model.problem.tol
    gain, stationary = polish.decrement(model, step), test.stationary
    resolved = step.shape.resolved & step.settled & site.shown
    resolved &= criteria.rounding_shows_data(model, step, gain, excused, site.local & stationary)
    resolved &= ~(stationary & criteria.is_at_pole(model, step, gain, site.decrease))
    return stop_if(
        (survey.fall > 0, Criterion.CURVATURE),
        (jnp.any(survey.plateau), Criterion.PLATEAU),
        (on_kink, Criterion.KINK),
        (~site.within & ~stationary, Criterion.TOLERANCE),
        (~site.moderate, Criterion.MULTIPLIERS),
        (~site.local | site.on_ray, Criterion.BALANCE),
        (~resolved, Criterion.RESOLUTION),
        (jnp.any(test.leaving), Criterion.CONTRACTION),
        (~stationary, Criterion.STEP),
        (survey.degenerate, Criterion.DEGENERATE),
        (True, Criterion.NONE),
    )


def _is_local(model: LocalModel, candidate: Candidate, tolerable: Array, error: Array) -> Array:
    """Whether Newton's method may finish the solve. It must not take over one that is under way."""
    stalled = is_any(candidate.status, Status.STALLED)
    stalled &= jnp.any(candidate.best.x != candidate.origin.x)
    reduced = error < jnp.sqrt(model.problem.tol) * candidate.origin.error
    done = reduced | candidate.idle | ~is_any(candidate.status, Status.RUNNING)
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
