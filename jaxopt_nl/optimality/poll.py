"""The test behind `SUCCESS` for a search by values: look for a lower point nearby.

First comes a walk each way along every axis, in doubling lengths, until f has risen. It crosses the
treads of a staircase and finds plateaus. A kink or a narrow valley can block every axis and still
lead downhill, so further walks follow difference quotients, in a metric that is contracted across
each kink that they meet (Shor's space dilation).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import (
    Request,
    Ruling,
    has_escaped,
    height,
    resolution,
    typical_sizes,
)
from jaxopt_nl.engine.loop import Remarks, horizon
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Criterion, Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.optimality.model import ROUNDINGS
from jaxopt_nl.optimality.rays import has_collapsed

_ROUNDS = 16  # Walks downhill that must fail, for each unknown but one.
_CONTRACTION = 1 / 3  # Of the metric, across a kink.
_CONFIRMATIONS = 5  # Restarts that must fail where f jumps, since no quotient sees along a jump.


class _Site(NamedTuple):
    """The point under test.

    Attributes:
        least: The resolution of each unknown.
        sizes: The size of each, which is at least that of its start, and 1.
        margin: The change in f that counts: its rounding, or what moving x by `least` does.
        climb: The rise at which a walk ends. Difference quotients have digits to spare there.
        jump: A rise in one stride that shows f to be discontinuous.
    """

    problem: Problem
    x: Array
    value: Array
    least: Array
    sizes: Array
    margin: Array
    climb: Array
    jump: Array
    budget: Array


class _Lowest(NamedTuple):
    """The lowest point that any walk has reached, and the evaluations so far."""

    x: Array
    value: Array
    evals: Array


class _Walk(NamedTuple):
    """How a walk ended, in multiples of its direction.

    Attributes:
        length: The last length, at which f had risen by `rise`.
        onset: The first length at which it had risen by the margin, or infinity.
    """

    going: Array
    length: Array
    rise: Array
    onset: Array
    lowest: _Lowest


class _Axes(NamedTuple):
    """The walks along the axes, forwards in the first row and backwards in the second."""

    length: Array
    rise: Array
    onset: Array


class _Search(NamedTuple):
    """The walks downhill so far. `mean` is of the slopes along the columns of `basis`."""

    number: Array
    left: Array
    basis: Array
    mean: Array
    lowest: _Lowest


def certify(problem: Problem, solver: Solver, request: Request) -> Ruling:
    """Grant `SUCCESS` to the point of a converged search, or give the search a lower one."""
    ruling = untested(problem, request)
    ready = request.wanted & is_any(request.status, Status.STALLED)
    ready &= is_any(ruling.status, Status.MAX_STEPS) & (request.budget > 2 * problem.n + 1)
    ruling = ruling._replace(edges=jnp.zeros((problem.n, problem.n), problem.dtype))
    return rarely(ready, lambda _: _test(problem, request), ruling)


def untested(problem: Problem, request: Request) -> Ruling:
    """The ruling without a test: `MAX_STEPS`, unless the search has run off to infinity."""
    best, origin = request.best, request.origin
    escaped = has_escaped(problem, best.x, origin.x)
    status = stop_if(
        (is_any(request.status, Status.UNBOUNDED), Status.UNBOUNDED),
        (escaped & has_collapsed(best.value, origin), Status.UNBOUNDED),
        (escaped, Status.PLATEAU),
        (True, Status.MAX_STEPS),
    )
    criterion = jnp.where(escaped, jnp.int32(Criterion.CONTRACTION), jnp.int32(Criterion.SPREAD))
    return Ruling(status, best, Remarks.none(problem)._replace(criterion=criterion), jnp.int32(0))


def _test(problem: Problem, request: Request) -> Ruling:
    best, origin = request.best, request.origin
    site, dip = _visit(problem, request)
    lowest = _Lowest(site.x, site.value, jnp.int32(2 * problem.n + 2))
    axes, lowest = _walk_axes(site, site.x - origin.x, lowest)
    basis, lowest = _walk_downhill(site, axes, lowest)
    plateau, evals = _plateau(site, axes, lowest)

    falls, unfelt = _has_fallen(site, lowest), jnp.all(axes.onset == jnp.inf, 0)
    movable = problem.lower < problem.upper
    # A walk can step over the hill that an unknown has come down.
    returned = height(problem, jnp.where(unfelt, origin.x, site.x)) > site.value + site.margin
    plateau |= movable & unfelt & (returned | jnp.all(unfelt))
    jumps = jnp.any(axes.rise > site.jump) & (problem.n > 1)
    pole = has_collapsed(site.value, origin) & (dip > -site.value / 2) & (dip < jnp.inf)
    criterion = stop_if(
        (falls, Criterion.DESCENT),
        (evals >= site.budget, Criterion.SPREAD),
        (jnp.any(plateau), Criterion.PLATEAU),
        (jumps & (request.confirmations < _CONFIRMATIONS), Criterion.DESCENT),
        (True, Criterion.NONE),
    )
    status = stop_if(
        (pole & ~falls, Status.UNBOUNDED),
        (is_any(criterion, Criterion.NONE), Status.SUCCESS),
        (is_any(criterion, Criterion.PLATEAU), Status.PLATEAU),
    )
    x, value = select(falls, lowest[:2], best[:2])
    force = jnp.where(falls, 0.0, _bound_forces(site, axes)) if problem.bounded else best.force
    named = jnp.where(jnp.any(plateau), plateau, unfelt & movable) & ~falls
    remarks = Remarks.none(problem)._replace(criterion=criterion, unknowns=named)
    best = best._replace(x=x, value=value, force=force)
    return Ruling(status, best, remarks, evals, _edges(site, basis, x, request, jumps))


def _edges(site: _Site, basis: Array, x: Array, request: Request, jumps: Array) -> Array:
    """First steps from x: those of the basis, a few times as long as the move that led there."""
    sizes = jnp.maximum(jnp.abs(x), typical_sizes(site.problem, request.origin.x))
    moved, reach = max_abs(divide(x - site.x, sizes)), max_abs(divide(basis, sizes[:, None]))
    share = jnp.where((moved > 0) & ~jumps, jnp.minimum(16 * moved, 0.1), 0.1)
    shaped = (moved > 0) & ~jumps & jnp.all(jnp.any(basis != 0, 0) | (sizes == 0))
    plain = jnp.diag(sizes * generic_vector(x, request.budget))
    return share * jnp.where(shaped, divide(basis.T, reach), plain)


def _visit(problem: Problem, request: Request) -> tuple[_Site, Array]:
    """The site, and the most that f rises on both sides of it, one resolution along an axis."""
    (x, value), n = request.best[:2], problem.n
    typical = typical_sizes(problem, request.origin.x)
    # Unknowns that look like zero are merely tiny, if f is higher where they are zero.
    zeroed = problem.project(jnp.where(jnp.abs(x) < problem.eps * typical, 0.0, x))
    tiny = (height(problem, zeroed) - value > problem.tol * jnp.abs(value)) & (x != 0)
    least = resolution(problem, x, jnp.where(tiny, 0.0, typical))

    def rise(k: Array) -> Array:
        return height(problem, problem.project(x + _axis(k, n, x.dtype) * least)) - value

    nearest = lax.map(rise, jnp.arange(2 * n, dtype=jnp.int32)).reshape(2, n)
    drop = jnp.maximum(jnp.abs(value), request.origin.value - value)
    dip = jnp.max(jnp.min(nearest, 0))
    blur = jnp.minimum(dip, problem.tol * drop)
    noise = ROUNDINGS * (problem.eps * jnp.abs(value) + jnp.finfo(x.dtype).tiny)
    sizes = jnp.maximum(jnp.maximum(jnp.abs(x), typical), 1.0)
    margin = jnp.maximum(noise, blur)
    climb = jnp.maximum(problem.eps**-0.25 * noise, 16 * blur)
    jump = jnp.maximum(jnp.sqrt(problem.tol) * drop, 64 * jnp.maximum(climb, dip))
    return _Site(problem, x, value, least, sizes, margin, climb, jump, request.budget), dip


def _axis(k: Array, n: int, dtype: Any) -> Array:
    """The unit vectors for k below n, and then their negatives."""
    index = jnp.arange(n, dtype=jnp.int32)
    return (index == k).astype(dtype) - (index == k - n).astype(dtype)


def _has_fallen(site: _Site, lowest: _Lowest) -> Array:
    return lowest.value < site.value - site.margin


def _is_open(site: _Site, lowest: _Lowest, cost: int = 1) -> Array:
    """Whether the point is still in question, and `cost` more evaluations are allowed."""
    return ~_has_fallen(site, lowest) & (lowest.evals <= site.budget - cost)


def _walk(site: _Site, way: Array, longest: Array, lowest: _Lowest, toll: Array | None) -> _Walk:
    """Double the step `way` until f has clearly risen, or has fallen and turns up again.

    Without a `toll` for each unit beyond them, it also ends at the bounds.
    """
    problem = site.problem

    def stride(last: _Walk) -> _Walk:
        length = 2 * last.length
        free = site.x + length * way
        x = problem.project(free)
        value = height(problem, x)
        lower = value < last.lowest.value
        lowest = _Lowest(*select(lower, (x, value), last.lowest[:2]), last.lowest.evals + 1)
        rise = value - site.value + (0.0 if toll is None else toll @ jnp.abs(free - x))
        going = jnp.where(_has_fallen(site, lowest), lower, rise <= site.climb)
        going &= (length < longest) & (lowest.evals < site.budget)
        if toll is None:
            going &= jnp.any((x == free) & (way != 0))
        onset = jnp.where(rise > site.margin, jnp.minimum(last.onset, length), last.onset)
        return _Walk(going, length, rise, onset, lowest)

    zero, going = jnp.zeros_like(site.value), _is_open(site, lowest) & jnp.any(way != 0)
    first = _Walk(going, zero + 0.5, zero, zero + jnp.inf, lowest)
    return while_loop(lambda last: last.going, stride, first)


def _walk_axes(site: _Site, ray: Array, lowest: _Lowest) -> tuple[_Axes, _Lowest]:
    """Walk both ways along each axis, and last along the `ray` that the search has come."""
    problem, n = site.problem, site.problem.n
    ray = divide(ray, max_abs(divide(ray, site.least)))

    def along(carry: tuple[Array, Array, _Lowest]) -> tuple[Array, Array, _Lowest]:
        k, table, lowest = carry
        way = jnp.where(k < 2 * n, _axis(k, n, ray.dtype) * site.least, ray) * 4
        longest = jnp.where(k < 2 * n, horizon(problem), 1.0).astype(ray.dtype)
        walk = _walk(site, way, divide(longest, max_abs(way / site.sizes)), lowest, None)
        unit = max_abs(way)
        onset = jnp.where(walk.onset < jnp.inf, walk.onset * unit, jnp.inf)
        return (
            k + 1,
            table.at[k].set(jnp.stack([walk.length * unit, walk.rise, onset])),
            walk.lowest,
        )

    first = jnp.int32(0), jnp.zeros((2 * n + 1, 3), ray.dtype), lowest
    _, table, lowest = while_loop(lambda c: (c[0] <= 2 * n) & _is_open(site, c[2]), along, first)
    return _Axes(*table[:-1].T.reshape(3, 2, n)), lowest


def _walk_downhill(site: _Site, axes: _Axes, lowest: _Lowest) -> tuple[Array, _Lowest]:
    """Walk against a mean of the slopes met so far, each measured where the last walk ended.

    The columns of the basis, which is returned, are steps along which f rises about equally. Where
    two slopes differ it contracts along their difference, so the next walk keeps closer to the
    valley floor. Beyond the bounds a toll is added to f, which makes them kinks too.
    """
    problem, n = site.problem, site.problem.n
    share, rounds = problem.eps**0.125 / 4, _ROUNDS * (n - 1)
    lengths = jnp.min(jnp.where(axes.onset < jnp.inf, axes.length, jnp.inf), 0)
    lengths = jnp.where(lengths < jnp.inf, lengths, 0.0)
    slopes = divide(jnp.where(axes.rise < jnp.inf, axes.rise, 0.0), axes.length)
    toll = 8 * jnp.max(slopes, 0, initial=0.0)

    def turn(last: _Search) -> _Search:
        here, basis = site._replace(x=last.lowest.x, value=last.lowest.value), last.basis
        lost = ~(norm(last.mean) > problem.eps)
        heading = jnp.where(lost, generic_vector(lengths, site.budget - last.number), -last.mean)
        way = basis @ (heading / norm(heading)) / 2
        walk = _walk(here, way, divide(0.5, max_abs(way / site.sizes)), last.lowest, toll)
        end, scale = here.x + walk.length * way, jnp.minimum(walk.length / 2, 2.0)

        def quotient(column: Array) -> Array:
            free = end + share * scale * column
            x = problem.project(free)
            rise = height(problem, x) - here.value + toll @ jnp.abs(free - x)
            return (rise - walk.rise) / site.climb

        affordable = walk.lowest.evals <= site.budget - n
        slope = rarely(affordable, lambda _: lax.map(quotient, basis.T), jnp.zeros_like(lengths))
        # Past a jump the slope says nothing. If one blocks the way down, f's contours run along it.
        walled = ~jnp.isfinite(slope @ slope) | (walk.rise > site.jump)
        slopes = jnp.where(lost, slope, scale * last.mean), slope
        basis, mean = _contracted(basis, *select(walled, (last.mean, -last.mean), slopes))
        basis, mean = select(walled, (basis, jnp.zeros_like(mean)), (scale * basis, mean))
        left = jnp.where(_has_fallen(here, walk.lowest), rounds, last.left - 1)
        evals = jnp.minimum(walk.lowest.evals, site.budget - n) + n
        return _Search(last.number + 1, left, basis, mean, walk.lowest._replace(evals=evals))

    def going(last: _Search) -> Array:
        return (last.left > 0) & (last.number < 8 * rounds) & (last.lowest.evals < site.budget)

    left = jnp.where(_is_open(site, lowest) & jnp.any(lengths > 0), jnp.int32(rounds), 0)
    first = _Search(jnp.int32(0), left, jnp.diag(lengths), jnp.zeros_like(lengths), lowest)
    last = while_loop(going, turn, first)
    return last.basis, last.lowest


def _contracted(basis: Array, mean: Array, slope: Array) -> tuple[Array, Array]:
    """The basis contracted across two slopes, and in it nearly their shortest convex mixture."""
    across = divide(slope - mean, norm(slope - mean))
    mean, slope = (v - (1 - _CONTRACTION) * (across @ v) * across for v in (mean, slope))
    gap = slope - mean
    mean += jnp.clip(divide(-(mean @ gap), gap @ gap), 0.1, 1.0) * gap
    return basis - (1 - _CONTRACTION) * jnp.outer(basis @ across, across), mean


def _plateau(site: _Site, axes: _Axes, lowest: _Lowest) -> tuple[Array, Array]:
    """The unknowns that f feels only far off, through a tail; and the evaluations so far.

    A tail emerges from the rounding of f little by little. A stair or a hinge begins at a corner.
    """
    problem, n = site.problem, site.problem.n
    halvings = round(-math.log2(problem.eps) / 3)
    endless = (axes.onset == jnp.inf) & (axes.length > site.sizes[None])
    doubted = (
        (axes.onset < jnp.inf) & ((axes.onset > site.sizes[None] / 8) | endless[::-1])
    ).ravel()

    def rise(k: Array, length: Array) -> Array:
        x = problem.project(site.x + length * _axis(k, n, site.x.dtype))
        return height(problem, x) - site.value

    def next_side(carry: tuple[Array, Array, _Lowest]) -> tuple[Array, Array, _Lowest]:
        left, tails, lowest = carry
        k = jnp.argmax(left).astype(jnp.int32)

        def halve(span: tuple[Array, Array], last: Array) -> tuple[tuple[Array, Array], Array]:
            low, high = span
            length = jnp.where(last, 2 * high - low, (low + high) / 2)
            found = rise(k, length)
            return select(found > site.margin, (low, length), (length, high)), found

        onset = axes.onset.ravel()[k]
        rises = lax.scan(halve, (onset / 2, onset), jnp.arange(halvings + 1) == halvings)[1]
        tails = tails.at[k].set(rises[-1] <= ROUNDINGS * site.margin)
        return left.at[k].set(False), tails, lowest._replace(evals=lowest.evals + halvings + 1)

    first = doubted, jnp.zeros_like(doubted), lowest
    left, tails, lowest = while_loop(
        lambda c: jnp.any(c[0]) & _is_open(site, c[2], halvings + 1), next_side, first
    )
    unfinished = jnp.any(left) & ~_has_fallen(site, lowest)
    return jnp.any(tails.reshape(2, n), 0), jnp.where(unfinished, site.budget, lowest.evals)


def _bound_forces(site: _Site, axes: _Axes) -> Array:
    """The slope of f along each unknown that lies on a bound, as a difference quotient."""
    problem, slopes = site.problem, divide(axes.rise, axes.length)
    slopes = jnp.where(jnp.isfinite(slopes), jnp.maximum(slopes, 0.0), 0.0)
    on_lower, on_upper = (jnp.abs(site.x - b) <= site.least for b in (problem.lower, problem.upper))
    return jnp.where(on_lower, slopes[0], jnp.where(on_upper, -slopes[1], 0.0))
