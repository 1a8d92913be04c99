"""The status that a poll gives to the point of a search by values."""

import jax.numpy as jnp

from jaxopt_nl.engine.direct_loop import Request, Restart, SearchVerdict, has_escaped
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.state import Findings
from jaxopt_nl.engine.status import Criterion, Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.optimality.poll import dilation, restarts, walks
from jaxopt_nl.optimality.poll.centre import Lowest, cost, is_lower, measure
from jaxopt_nl.optimality.rays import is_far_below_start


def certify(problem: Problem, solver: Solver, request: Request) -> SearchVerdict:
    """Grant `SUCCESS` to the point of a converged search, or say where the search goes on."""
    ruling, x = untested(problem, request), request.best.x
    ready = request.wanted & is_any(request.status, Status.STALLED)
    ready &= is_any(ruling.status, Status.MAX_STEPS) & (request.budget >= _fixed_cost(problem))
    ruling = ruling._replace(restart=Restart(x, jnp.zeros((x.size, x.size), x.dtype)))
    return rarely(ready, lambda _: _poll(problem, request), ruling)


def untested(problem: Problem, request: Request) -> SearchVerdict:
    """The ruling without a poll: `MAX_STEPS`, unless the search has run off to infinity."""
    best, origin = request.best, request.origin
    escaped = has_escaped(problem, best.x, origin.x)
    status = stop_if(
        (is_any(request.status, Status.UNBOUNDED), Status.UNBOUNDED),
        (escaped & is_far_below_start(best.value, origin), Status.UNBOUNDED),
        (escaped, Status.PLATEAU),
        (True, Status.MAX_STEPS),
    )
    criterion = jnp.where(escaped, jnp.int32(Criterion.CONTRACTION), jnp.int32(Criterion.SPREAD))
    return SearchVerdict(
        status, best, Findings.none(problem)._replace(criterion=criterion), jnp.int32(0)
    )


def _fixed_cost(problem: Problem) -> int:
    """The evaluations that every poll makes. One is that of `walks.find_flats`."""
    return cost(problem) + restarts.BETWEEN + 1


def _poll(problem: Problem, request: Request) -> SearchVerdict:
    best, start = request.best, request.origin.x
    centre, pole = measure(problem, request)
    lowest = Lowest(centre.x, centre.value, jnp.int32(_fixed_cost(problem)))
    axes, lowest = walks.along_axes(centre, centre.x - start, lowest)
    shape, lowest = dilation.descend(centre, axes, lowest)
    tails, evals = walks.find_tails(centre, axes, lowest)
    falls, unresolved = (
        is_lower(centre, lowest),
        restarts.Unresolved.of(centre, axes, shape, request),
    )
    plateau = tails | walks.find_flats(centre, axes, start)

    criterion = stop_if(
        (falls, Criterion.DESCENT),
        (evals >= centre.budget, Criterion.SPREAD),
        (jnp.any(plateau) | restarts.runs_off(centre, unresolved, request), Criterion.PLATEAU),
        (request.trials < unresolved.trials, Criterion.DESCENT),
        (restarts.is_among_dips(centre, unresolved, request), Criterion.DESCENT),
        (True, Criterion.NONE),
    )
    status = stop_if(
        (pole, Status.UNBOUNDED),
        (is_any(criterion, Criterion.NONE), Status.SUCCESS),
        (is_any(criterion, Criterion.PLATEAU), Status.PLATEAU),
        (is_any(criterion, Criterion.SPREAD) | falls, Status.RUNNING),
        (request.trials >= unresolved.trials, Status.STALLED),
    )

    x, value = select(falls, lowest[:2], best[:2])
    best = best._replace(x=x, value=value)
    if problem.bounded:
        best = best._replace(force=jnp.where(falls, 0.0, walks.bound_forces(centre, axes)))
    named = jnp.where(jnp.any(plateau), plateau, axes.unfelt & (problem.lower < problem.upper))
    findings = Findings.none(problem)._replace(criterion=criterion, unknowns=named & ~falls)
    lower = restarts.from_lower(centre, shape, unresolved, x)
    restart = select(falls, lower, restarts.next_trial(centre, shape, unresolved, request))
    return SearchVerdict(status, best, findings, evals, restart)
