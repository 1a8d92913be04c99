"""The simplex method of Nelder and Mead."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.direct_loop import resolution, typical_sizes, value_or_inf
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.engine.solver import DirectSearch, Report, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import divide

_VERTEX, _REFLECTION, _EXPANSION, _OUTSIDE, _INSIDE = map(np.int32, range(5))
_RADIUS = 0.1


class _State(NamedTuple):
    vertices: Array
    values: Array
    trial: Array  # The point to evaluate next.
    move: Array  # What kind of point that is.
    row: Array  # Which vertex, if it is one.
    reflected: Array  # The last reflection, and f there.
    reflected_value: Array
    typical: Array
    first_value: Array
    age: Array  # Steps since the simplex was built.


@dataclasses.dataclass(frozen=True)
class NelderMead(DirectSearch):
    """Move the highest of n + 1 points through the centroid of the others, by values of f alone.

    With c the centroid and w the highest vertex, a step tries c + t(c - w): first t = 1, then
    t = 1 + 2/n if that is the lowest point yet, or t = ±(3/4 - 1/(2n)) if it is still the highest.
    If that fails too, the simplex shrinks by 1 - 1/n towards its lowest vertex. These are the
    coefficients of Gao and Han (2012). Trial points are moved into the bounds, and NaN counts as
    infinity. A simplex that collapses short of a minimum, as it may on a kink, is built anew at
    the lower point that the test for `SUCCESS` has found.

    It suits up to about 20 unknowns, and functions with kinks, steps, or no derivative at all.
    Constraints enter by the method of multipliers, which takes several searches.

    Attributes:
        radius: The first edge along each unknown: a number, or a flat array. By default a tenth
            of the start, or 0.1 for a zero.
        simplex: The first n + 1 vertices as flat rows, in place of `x0` and `radius`.
        adaptive: If False, the coefficients are the classical ones, those of n = 2.
        period: The most steps before the simplex is tested and built anew; by default 200n.
        max_evals: The most evaluations of f, those of the test for `SUCCESS` included.

    Examples:
        >>> kinked = lambda x: jnp.abs(x[0] - 1) + 10 * jnp.abs(x[0] + x[1] - 3)
        >>> print(nl.minimize(kinked, jnp.zeros(2), solver=nl.NelderMead()).x.round(5))
        [1. 2.]
    """

    radius: float | Array | None = None
    simplex: Array | None = None
    adaptive: bool = True
    period: int | None = None

    def validate(self) -> None:
        super().validate()
        counted = self.period is None or (isinstance(self.period, int) and self.period > 0)
        self.require(counted, "period", "a positive integer or None")
        if self.radius is not None:
            self.require(self.simplex is None, "radius", "None if simplex is given")
            number = isinstance(self.radius, int | float | np.number | np.ndarray | Array)
            self.require(number and np.ndim(self.radius) <= 1, "radius", "a number or a flat array")
            self.require(np.all(self.radius > 0), "radius", "positive")
        if self.simplex is not None:
            shape = self.simplex.shape if isinstance(self.simplex, np.ndarray | Array) else ()
            self.require(
                len(shape) == 2 and shape[0] == shape[1] + 1, "simplex", "an n + 1 by n array"
            )

    def default_max_steps(self, problem: Problem) -> int:
        return min((12000 if problem.constrained else 4000) * problem.n, 2**30)

    def init(self, problem: Problem, start: Start) -> _State:
        x, n = start.x, problem.n
        problem.require_dense(n + 1, n, self, "LBFGS")
        typical = typical_sizes(problem, x)
        if self.simplex is not None:
            self.require(self.simplex.shape[1] == n, "simplex", f"{n + 1} by {n}, to match x0")
            vertices = _within(problem, jnp.asarray(self.simplex, x.dtype))
        else:
            edges = _RADIUS * typical if self.radius is None else jnp.asarray(self.radius, x.dtype)
            self.require(edges.size in (1, n), "radius", f"one number or {n}, to match x0")
            vertices = _around(problem, x, jnp.diag(jnp.where(x < 0, -edges, edges)))
        values, zero = jnp.full(n + 1, jnp.inf, x.dtype), jnp.int32(0)
        unknown = values[0]
        return _State(
            vertices, values, vertices[0], zero + _VERTEX, zero, x, unknown, typical, unknown, zero
        )

    def resume(self, problem: Problem, state: _State, x: Array, edges: Array) -> _State:
        vertices, zero = _around(problem, x, edges), jnp.zeros_like(state.row)
        return state._replace(vertices=vertices, trial=x, move=zero + _VERTEX, row=zero, age=zero)

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        n, x, move = problem.n, state.trial, state.move
        m = max(n, 2) if self.adaptive else 2
        value, rows = value_or_inf(problem, x), jnp.arange(n + 1, dtype=jnp.int32)
        worst = jnp.argmax(state.values).astype(jnp.int32)
        lowest, highest = jnp.min(state.values), jnp.max(state.values)
        second = jnp.max(jnp.where(rows == worst, -jnp.inf, state.values))

        # Where the point goes, if anywhere.
        filling, reflecting = move == _VERTEX, move == _REFLECTION
        expands, contracts = reflecting & (value < lowest), reflecting & (value >= second)
        shrinks = (move == _OUTSIDE) & ~((value <= state.reflected_value) & (value < highest))
        shrinks |= (move == _INSIDE) & (value >= highest)
        reflected = state.reflected, state.reflected_value
        kept = select((move == _EXPANSION) & (value >= reflected[1]), reflected, (x, value))
        place = (rows == jnp.where(filling, state.row, worst)) & ~(expands | contracts | shrinks)
        vertices = jnp.where(place[:, None], kept[0][None], state.vertices)
        values = jnp.where(place, kept[1], state.values)

        # A simplex that shrinks has its lowest vertex first, and the others are evaluated in turn.
        best = jnp.argmin(values).astype(jnp.int32)
        centre, bottom = vertices[best], values[best]
        swapped = jnp.where((rows == best)[:, None], vertices[:1], vertices).at[0].set(centre)
        shrunk = centre[None] + (1 - 1 / m) * (swapped - centre[None])
        vertices, values = select(shrinks, (shrunk, values.at[0].set(bottom)), (vertices, values))
        index = jnp.where(shrinks, 1, state.row + filling.astype(jnp.int32))
        following = jnp.where(contracts, jnp.where(value < highest, _OUTSIDE, _INSIDE), _REFLECTION)
        following = jnp.where(index <= n, _VERTEX, jnp.where(expands, _EXPANSION, following))

        away = vertices[jnp.argmax(values)]
        way = jnp.sum(vertices - away[None], 0) / n
        inwards = 0.75 - 0.5 / m
        stride = jnp.asarray([0, 1, 1 + 2 / m, inwards, -inwards], x.dtype)[following]
        trial = jnp.where(index <= n, vertices[jnp.minimum(index, n)], away + (1 + stride) * way)
        whole = following == _REFLECTION
        first_value = jnp.where(state.first_value < jnp.inf, state.first_value, value)
        state = state._replace(
            vertices=vertices,
            values=values,
            trial=problem.project(trial),
            move=following,
            row=index,
            reflected=jnp.where(reflecting, x, state.reflected),
            reflected_value=jnp.where(reflecting, value, state.reflected_value),
            first_value=first_value,
            age=state.age + whole.astype(jnp.int32),
        )
        spread = jnp.where(bottom < jnp.inf, jnp.max(values) - bottom, jnp.inf)
        stop = stop_if(
            (whole & (bottom == jnp.inf), Status.NOT_FINITE),
            (whole & _has_collapsed(problem, state, centre, bottom, spread), Status.STALLED),
            (state.age > (200 * n if self.period is None else self.period), Status.STALLED),
        )
        return state, Report(Point(x, value), whole, stop, spread=spread)


def _has_collapsed(problem: Problem, state: _State, x: Array, value: Array, spread: Array) -> Array:
    """Whether the vertices agree to `tol` in both x and f, or to rounding in either."""
    widths, eps = jnp.max(jnp.abs(state.vertices - x[None]), 0), problem.eps
    size, least = jnp.abs(value), resolution(problem, x, state.typical) / 4
    drop = jnp.maximum(size, state.first_value - value)
    small = jnp.all(widths <= least) & (spread <= problem.tol * drop)
    # An unknown may seem to vanish only because it is tiny, unless f shows that it does not matter.
    vanished = widths <= jnp.maximum(least, problem.tol**1.5 * state.typical)
    small |= jnp.all(vanished) & (spread <= problem.tol * size)
    rounded = jnp.all(widths <= eps * (2 * problem.n * jnp.abs(x) + eps * state.typical))
    return small | rounded | (spread <= 2 * eps * size)


def _around(problem: Problem, x: Array, edges: Array) -> Array:
    """x and the end of each edge, which points back if a bound leaves much more room there."""
    ahead, behind = (_within(problem, x[None] + sign * edges) for sign in (1, -1))
    kept, other = (jnp.sum(divide(end - x[None], edges) ** 2, 1) for end in (ahead, behind))
    return jnp.concatenate([x[None], jnp.where((2 * kept >= other)[:, None], ahead, behind)])


def _within(problem: Problem, vertices: Array) -> Array:
    return jnp.clip(vertices, problem.lower[None], problem.upper[None])
