"""Differential evolution, with rates that adapt as in JADE."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import value_or_inf
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.engine.solver import DirectSearch, Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.parts.sampling import latin_hypercube, sampling_box, uniform
from jaxopt_nl.solvers.direct.nelder_mead import NelderMead

_ELITE = 0.15  # The share of the population that others move towards.
_LEARNING = 0.2  # The weight of one generation in the means of F and CR.
_GATHERED = 1e-3  # Of the size of x.
_PATIENCE = 50  # Generations for which a population goes on while all its values are equal.


class _State(NamedTuple):
    members: Array
    values: Array
    means: Array  # Of F and of CR.
    generation: Array
    level: Array  # The median of the finite values, when they first differed.


@dataclasses.dataclass(frozen=True)
class DifferentialEvolution(DirectSearch):
    """Look for the global minimum with a population, which is evaluated as one batch.

    In a step each member x gets the mutant x + F(e - x) + F(a - b), with e from the best 15% and
    a and b from all. A trial takes each entry from the mutant with probability CR, and replaces x
    unless it is higher. F and CR are drawn around means that follow the trials which succeed
    (Zhang and Sanderson's JADE, 2009).

    The first population is `x0` and a Latin hypercube in the bounds. An infinite side counts as
    lying 2 max(|x0|, 1) from `x0`, and may be passed later. Once the population has gathered, a
    local solve finishes its best point: the default solver if f has derivatives, and `NelderMead`
    if it has none or that solve fails. `SUCCESS` says that x is a local minimum, and that no
    member was lower. Under constraints the population is ranked with a stiff penalty.

    Attributes:
        population: The number of members, by default 5n and at least 25; or the first members
            themselves as flat rows, in place of `x0`.
        key: A `jax.random` key. With None, every solve draws the same numbers.
        mutation: F, or the pair between which it is drawn. None adapts it.
        crossover: CR. None adapts it.
        polish: Whether the local solve may use derivatives.
        max_evals: The most evaluations of f. A fifth is kept for the local solve.

    Examples:
        >>> ripples = lambda x: jnp.sum((x - 1) ** 2 - 10 * jnp.cos(6 * (x - 1)))
        >>> solver = nl.DifferentialEvolution(key=jax.random.key(0))
        >>> print(nl.minimize(ripples, jnp.full(3, 4.0), bounds=(-5, 5), solver=solver).x.round(6))
        [1. 1. 1.]
    """

    population: int | Array | None = None
    key: Array | None = None
    mutation: float | tuple[float, float] | None = None
    crossover: float | None = None
    polish: bool = True

    def validate(self) -> None:
        super().validate()
        given, key = self.population, self.key
        if isinstance(given, np.ndarray | Array):
            self.require(given.ndim == 2 and len(given) >= 4, "population", "at least 4 rows")
        elif given is not None:
            counted = isinstance(given, numbers.Integral) and given >= 4
            self.require(counted, "population", "an integer of at least 4, or an array of members")
        if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            object.__setattr__(self, "key", key := jax.random.key_data(key))
        raw = isinstance(key, np.ndarray | Array) and key.dtype == np.uint32 and key.ndim == 1
        self.require(key is None or raw, "key", "one random key, such as jax.random.key(0)")
        pair = isinstance(self.mutation, tuple) and len(self.mutation) == 2
        for rate in self.mutation if pair else (self.mutation,):  # type: ignore[union-attr]
            self.require(_is_rate(rate, 2), "mutation", "in [0, 2], or a pair of such numbers")
        self.require(_is_rate(self.crossover, 1), "crossover", "in [0, 1]")

    def default_max_steps(self, problem: Problem) -> int:
        return 1000 + 100 * problem.n

    def finishers(self, problem: Problem) -> tuple[Solver | None, ...]:
        return (None, NelderMead()) if self.polish else (NelderMead(),)

    def init(self, problem: Problem, start: Start) -> _State:
        x, given = start.x, self.population
        if isinstance(given, np.ndarray | Array):
            self.require(given.shape[1] == problem.n, "population", f"rows of {problem.n} numbers")
            members = jnp.asarray(given, x.dtype)
        else:
            size = max(5 * problem.n, 25) if given is None else given
            problem.require_dense(size, problem.n, self, "LBFGS, or a smaller population,")
            draws = uniform(self.key, jnp.int32(0), (2, size - 1, problem.n), x.dtype)
            members = jnp.concatenate([x[None], latin_hypercube(*sampling_box(problem, x), draws)])
        if isinstance(self.max_evals, numbers.Integral):
            enough = self.max_evals >= len(members)
            self.require(enough, "max_evals", f"at least the population of {len(members)}")
        members = jnp.clip(members, problem.lower[None], problem.upper[None])
        values = jnp.full(len(members), jnp.inf, x.dtype)
        return _State(members, values, jnp.full(2, 0.5, x.dtype), jnp.int32(0), values[0])

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        trials, rates = self._trials(problem, state)
        trials = jnp.where(state.generation == 0, state.members, trials)
        found = _all_at_once(lambda x: value_or_inf(problem, x), trials)
        members = jnp.where((found <= state.values)[:, None], trials, state.members)
        values = jnp.minimum(found, state.values)

        gains = ((found < state.values) & (state.generation > 0)).astype(found.dtype)
        (f, cr), count = rates, jnp.sum(gains)
        learnt = jnp.stack([divide(gains @ f**2, gains @ f), divide(gains @ cr, count)])
        means = jnp.where(count > 0, state.means + _LEARNING * (learnt - state.means), state.means)

        ranked, finite = jnp.sort(values), jnp.sum(values < jnp.inf, dtype=jnp.int32)
        lowest, middle = ranked[0], ranked[finite // 2]
        level = jnp.where((state.level == jnp.inf) & (middle > lowest), middle, state.level)
        spread = jnp.where(lowest < jnp.inf, ranked[-1] - lowest, jnp.inf)
        best, patient = jnp.argmin(values), state.generation < _PATIENCE
        drop = jnp.where(level < jnp.inf, level - lowest, 0.0)
        even = spread <= jnp.maximum(problem.tol * drop, 4 * problem.eps * jnp.abs(lowest))
        even &= (lowest < jnp.inf) & ((drop > 0) | ~patient)
        stop = stop_if(
            ((lowest == jnp.inf) & ~patient, Status.NOT_FINITE),
            (even | _has_gathered(problem, members, members[best]), Status.STALLED),
        )
        report = Report(Point(members[best], lowest), True, stop, evals=len(members), spread=spread)
        return _State(members, values, means, state.generation + 1, level), report

    def _trials(self, problem: Problem, state: _State) -> tuple[Array, tuple[Array, Array]]:
        """A trial point for each member, and the F and CR that made it."""
        x, (size, n) = state.members, state.members.shape
        draws = uniform(self.key, state.generation + 1, (n + 7, size), x.dtype)
        own, rates = jnp.arange(size, dtype=jnp.int32), self._rates(state.means, draws[:3])

        def below(draw: Array, count: int) -> Array:
            return jnp.minimum((draw * count).astype(jnp.int32), count - 1)

        elite = jnp.argsort(state.values)[below(draws[3], max(round(_ELITE * size), 2))]
        ahead, further = 1 + below(draws[4], size - 1), 1 + below(draws[5], size - 2)
        further += (further >= ahead).astype(jnp.int32)
        way = x[elite] - x + x[(own + ahead) % size] - x[(own + further) % size]
        mutant = x + rates[0][:, None] * way
        if problem.bounded:  # Halfway to the bound, so that members do not pile up on it.
            inside = jnp.clip(mutant, problem.lower[None], problem.upper[None])
            mutant = jnp.where(inside == mutant, mutant, x + (inside - x) / 2)
        forced = below(draws[6], n)[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        return jnp.where(forced | (rates[1][:, None] > draws[7:].T), mutant, x), rates

    def _rates(self, means: Array, draws: Array) -> tuple[Array, Array]:
        """F has heavy tails about its mean, and CR light ones."""
        centred = 2 * draws[0] - 1
        f = jnp.clip(jnp.abs(means[0] + 0.1 * centred / (1.001 - jnp.abs(centred))), 0.05, 1.0)
        cr = jnp.clip(means[1] + 0.25 * (draws[1] - draws[2]), 0.0, 1.0)
        if self.mutation is not None:
            low, high = jnp.broadcast_to(jnp.asarray(self.mutation, f.dtype), (2,))
            f = low + (high - low) * draws[0]
        return f, cr if self.crossover is None else jnp.full_like(cr, self.crossover)


def _is_rate(rate: Any, most: int) -> Any:
    number = isinstance(rate, int | float | np.number | np.ndarray | Array) and np.ndim(rate) == 0
    return rate is None or (number and (rate >= 0) & (rate <= most))


def _has_gathered(problem: Problem, members: Array, best: Array) -> Array:
    """Whether the members are close beside both the size of each unknown and its bounds."""
    room = problem.upper - problem.lower
    floor = _GATHERED**2 * jnp.where(room < jnp.inf, room, 0.0)
    sizes = jnp.minimum(jnp.maximum(jnp.abs(best), floor), room)
    return jnp.all(jnp.abs(members - best[None]) <= _GATHERED * sizes[None])


def _all_at_once(function: Callable[[Array], Array], rows: Array) -> Array:
    try:
        return jax.vmap(function)(rows)
    except (NotImplementedError, ValueError):  # A callback may have no rule for vmap.
        return lax.map(function, rows)
