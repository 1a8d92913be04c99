"""One end of a profile interval: where the least f with one parameter pinned has risen by Δ.

The root of the rise is nearly linear in the distance from the fit, and the force on the pinned
parameter gives its slope. So Newton's method finds the end in a few solves, from one call site.
Any feasible point below Δ proves its distance to be inside. Only a certified one is outside.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.loop import Machine
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.state import Best, Outcome
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import select, while_loop, zeros_like_result
from jaxopt_nl.optimality.expansion import expand
from jaxopt_nl.optimality.model import LocalModel
from jaxopt_nl.runtime import pool
from jaxopt_nl.runtime.functions import call_as_kernel

_MOST_SOLVES = 100
_GROWTH = 4.0
_RIDGE = 0.003  # The fall over one stride, in Δ, that shows a ridge.
_RESOLVED = 0.1  # The largest share of Δ that the noise in f may be.


class End(enum.IntEnum):
    """What ends an interval."""

    CROSSING = 20  # The profile rises by Δ.
    BOUND = 21  # It never does, up to the bound or to infinity.
    CONSTRAINT = 22
    IMPROVED = 23  # It falls below the fit.
    FAILED = 24


class Ray(NamedTuple):
    """One side of one parameter.

    Attributes:
        chosen: Which entry of x that is.
        sign: -1 or 1.
        x: The fit.
        value: f there.
        noise: Its rounding error.
        rise: Δ.
        width: The distance at which the quadratic model has risen by Δ. It may be infinite.
        drift: How the others follow the parameter in that model.
    """

    chosen: Array
    sign: Array
    x: Array
    value: Array
    noise: Array
    rise: Array
    width: Array
    drift: Array

    def entry(self, vector: Array) -> Array:
        """The parameter's own entry."""
        return jnp.sum(jnp.where(self.chosen, vector, 0.0))

    def bound(self, problem: Problem) -> Array:
        """The bound on this side."""
        return self.entry(jnp.where(self.sign < 0, problem.lower, problem.upper))

    @property
    def unit(self) -> Array:
        """The first distance to try."""
        size, usable = jnp.abs(self.entry(self.x)), (self.width > 0) & jnp.isfinite(self.width)
        return jnp.where(usable, self.width, jnp.where(size > 0, size, 1.0))


class Search(NamedTuple):
    """The state of a search. Distances are from the fit, and heights are in Δ.

    Attributes:
        end: An `End`, or `Status.RUNNING`.
        distance: The next to try; at a crossing, that of the end.
        inner: The farthest that is inside, with its `inner_x` and `inner_height`.
        gain: How much the height rose up to there, for each factor e in the distance.
        outer: The nearest that is outside.
        blocked: Whether it is the constraints that exclude `outer`.
        outcome: That of the last solve.
    """

    end: Array
    solves: Array
    distance: Array
    inner: Array
    inner_x: Array
    inner_height: Array
    gain: Array
    outer: Array
    blocked: Array
    drift: Array
    outcome: Outcome


class _Sample(NamedTuple):
    """The profile at one distance."""

    distance: Array
    height: Array
    slope: Array
    noise: Array
    certified: Array
    feasible: Array
    on_bound: Array


def pinned(problem: Problem, chosen: Array, lower: Array, upper: Array) -> Problem:
    """The problem with other bounds for one unknown."""
    lower, upper = jnp.where(chosen, lower, problem.lower), jnp.where(chosen, upper, problem.upper)
    return dataclasses.replace(problem, bounded=True, lower=lower, upper=upper)


def search(machine: Machine, ray: Ray, wanted: Array) -> Search:
    """Follow the profile along a ray, if that is `wanted`. Nothing here carries a derivative."""
    problem, zero = machine.problem, jnp.zeros_like(ray.value)
    blank = zeros_like_result(lambda: machine.init().progress.outcome)
    end = stop_if((~wanted, End.FAILED), (ray.bound(problem) == ray.entry(ray.x), End.BOUND))
    inner, outer = (zero, ray.x, zero, zero), (zero + jnp.inf, jnp.asarray(False))
    start = Search(end, jnp.int32(-1), ray.unit, *inner, *outer, ray.drift, blank)

    def step(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        """Solve from x, then choose the next x. The first pass does only the latter."""
        state, x = carry
        at, solving = ray.entry(x), is_any(state.end, Status.RUNNING) & (state.solves >= 0)
        # In a batch, a search that has ended comes here too. Bounds that cross end a solve at once.
        held = pinned(problem, ray.chosen, jnp.where(solving, at, jnp.inf), at)
        begin = machine.start._replace(x=x)
        outcome = pool.run(dataclasses.replace(machine, problem=held, start=begin))

        def following() -> tuple[Search, Array]:
            moved = _advance(problem, ray, state, outcome, _sample(problem, ray, outcome, at))
            moved = select(solving, moved, state._replace(solves=jnp.int32(0)))
            return moved, _next_start(problem, ray, moved)

        return call_as_kernel("step of a profile", following)

    return while_loop(lambda carry: is_any(carry[0].end, Status.RUNNING), step, (start, ray.x))[0]


def _next_start(problem: Problem, ray: Ray, state: Search) -> Array:
    """A point at the next distance: where the drift leads, or level with the inner point."""
    origin = ray.entry(ray.x)
    distance = jnp.maximum(state.distance, 2 * problem.eps * jnp.abs(origin))
    at = ray.sign * jnp.minimum(ray.sign * origin + distance, ray.sign * ray.bound(problem))
    ahead = state.inner_x + state.drift * (at - ray.entry(state.inner_x))
    starts = jnp.where(
        ray.chosen[None], at, jax.vmap(problem.project)(jnp.stack([ahead, state.inner_x]))
    )
    values = jax.vmap(problem.objective)(starts)
    return jnp.where((values[0] <= values[1]) | jnp.isnan(values[1]), starts[0], starts[1])


def _sample(problem: Problem, ray: Ray, outcome: Outcome, at: Array) -> _Sample:
    best, origin, certified = outcome.best, ray.entry(ray.x), is_any(outcome.status, Status.SUCCESS)
    distance, height = ray.sign * (at - origin), (best.value - ray.value) / ray.rise
    slope = ray.sign * ray.entry(best.force) / ray.rise
    noise = jnp.fmax(_noise(problem, best), ray.noise) / ray.rise
    # Where the profile is all but a parabola, its slope resolves it better than f does.
    parabola = (distance / ray.width) ** 2
    cubic = (slope * distance + parabola) / 3
    smooth = certified & (jnp.abs(slope * distance - 2 * parabola) < 0.2 * parabola)
    smooth &= jnp.abs(height - cubic) <= noise
    height, noise = jnp.where(smooth, cubic, height), jnp.where(smooth, 0.0, noise)
    feasible = (best.violation <= problem.tol) & ~is_any(outcome.status, Status.INFEASIBLE)
    # A sample whose side of Δ is hidden by noise is worth no more than a failed solve.
    clear = (noise <= _RESOLVED) | (jnp.abs(height - 1) > noise + _RESOLVED)
    certified, feasible = clear & certified, clear & (certified | feasible)
    return _Sample(distance, height, slope, noise, certified, feasible, at == ray.bound(problem))


def _noise(problem: Problem, best: Best) -> Array:
    """The rounding error of f at a point. Far along a profile, terms may cancel that did not."""
    model = LocalModel.of(expand(problem, best.x, best.duals, stored=True))
    units = model.expansion.units
    return model.noise if units is None else model.noise * units.residual * units.residual


def _advance(problem: Problem, ray: Ray, state: Search, outcome: Outcome, new: _Sample) -> Search:
    """Narrow the bracket by a sample, and end the search or choose the next distance."""
    stride, climb = new.distance - state.inner, new.height - state.inner_height
    # A profile that has risen and now falls has passed a ridge, or a pole, of unknown height.
    leapt = new.certified & (climb > 0) & (new.slope * stride < -_RIDGE - new.noise)
    inside = new.feasible & (new.height < 1) & ~leapt
    blocked = is_any(outcome.status, Status.INFEASIBLE)
    outside = (new.certified & (new.height >= 1)) | blocked
    drift = (outcome.best.x - state.inner_x) / (ray.sign * stride)
    inner = new.distance, outcome.best.x, new.height, climb / jnp.log(new.distance / state.inner)
    outer = jnp.where(inside & (new.distance >= state.outer), jnp.inf, state.outer)
    following = Search(
        state.end,
        state.solves + 1,
        state.distance,
        *select(inside, inner, (state.inner, state.inner_x, state.inner_height, state.gain)),
        *select(outside & (new.distance < outer), (new.distance, blocked), (outer, state.blocked)),
        jnp.where(new.certified & ~leapt & jnp.all(jnp.isfinite(drift)), drift, state.drift),
        outcome,
    )
    root = jnp.sqrt(jnp.maximum(new.height, 0.0))
    rising = new.certified & (new.slope > 0)
    newton = jnp.where(rising, new.distance + 2 * root * (1 - root) / new.slope, jnp.nan)
    level = inside & _levels_off(problem, ray, following, state.gain, new.noise)
    end = _ending(problem, ray, following, new, newton, level)
    distance = jnp.select(
        [is_any(end, End.CROSSING), is_any(end, End.CONSTRAINT), inside | outside],
        [
            jnp.where(
                jnp.abs(newton - new.distance) < _RESOLVED * new.distance, newton, new.distance
            ),
            following.inner,
            _next(following, new, newton),
        ],
        # A solve fails on a bound at which f is not defined, or else from too long a stride.
        state.inner + jnp.where(new.on_bound, 0.9, 0.5) * stride,
    )
    return following._replace(end=end, distance=distance)


def _next(state: Search, new: _Sample, newton: Array) -> Array:
    """Newton's distance if it is safe; else a longer stride, or the middle of the bracket."""
    inner, outer = state.inner, state.outer
    least = jnp.where(state.inner_height < 0.25, 1.5, 1.0) * inner
    onward = jnp.clip(jnp.where(jnp.isnan(newton), jnp.inf, newton), least, _GROWTH * inner)
    # Where the profile falls, a valley lies ahead. A long stride would pass over it.
    onward = jnp.where(new.slope * new.distance < -_RESOLVED, 1.25 * inner, onward)
    middle = jnp.where(inner > 0, jnp.sqrt(inner) * jnp.sqrt(outer), outer / _GROWTH)
    # What was outside may have been a poor local minimum, which a start from nearby avoids.
    doubted = (new.distance == inner) & (outer < 1.05 * inner) & ~state.blocked & (newton > outer)
    within = jnp.where((newton > inner) & (newton < outer), newton, middle)
    within = jnp.where(doubted, jnp.minimum(newton, 1.1 * inner), within)
    return jnp.where(jnp.isinf(outer), onward, within)


def _levels_off(problem: Problem, ray: Ray, state: Search, before: Array, noise: Array) -> Array:
    """Whether, far out, the gain is no more than `before`, and cannot reach Δ within the dtype."""
    far = state.inner > problem.eps**-0.4 * jnp.maximum(jnp.abs(ray.entry(ray.x)), ray.unit)
    gain, left = state.gain - noise, jnp.log(jnp.finfo(problem.dtype).max) - jnp.log(state.inner)
    slowing = (gain <= jnp.maximum(before, 0.0)) & (noise <= _RESOLVED)
    return far & jnp.isinf(state.outer) & slowing & (gain * left < 1 - state.inner_height)


def _ending(
    problem: Problem, ray: Ray, state: Search, new: _Sample, newton: Array, level: Array
) -> Array:
    tol, origin, miss = 3 * problem.eps**0.5, ray.entry(ray.x), jnp.abs(new.height - 1)
    spacing = 4 * problem.eps * (jnp.abs(origin) + new.distance)
    narrow = state.outer - state.inner <= tol * jnp.maximum(new.distance, ray.unit * tol) + spacing
    # Terms that cancel inside the function add noise that is not known, and only close the bracket.
    found = (miss <= tol + new.noise) | (narrow & (miss <= _RESOLVED))
    found |= (jnp.abs(newton - new.distance) <= spacing) & (miss <= 0.5)
    room = ray.sign * (ray.bound(problem) - origin) - state.inner
    return stop_if(
        (new.feasible & (new.height < -(_RESOLVED**2) - 4 * new.noise), End.IMPROVED),
        ((new.on_bound & (state.inner == new.distance)) | level, End.BOUND),
        (found & jnp.isfinite(newton), End.CROSSING),
        (jnp.isinf(state.outer) & (room <= tol * state.inner), End.BOUND),
        (narrow & state.blocked, End.CONSTRAINT),
        (narrow | (state.solves >= _MOST_SOLVES), End.FAILED),
    )
