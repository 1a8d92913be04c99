"""Further attempts at a root, after |F| has come to rest at a value that is not zero.

Minimizing |F| can fail where a root exists. Each attempt begins near the start again and removes
one cause: equations on very different scales; a valley that leads away from the root, which
undamped Newton steps jump out of; a start on a symmetry or in the wrong basin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.solvers.equations.watchdog import Watchdog

_UNDAMPED_TICKS = 50  # At the start of attempts 2, 4, and so on.
_WINDOW, _SLOW = 200, 0.9  # An attempt ends if so many ticks leave this share of |F|².


class Attempt(NamedTuple):
    """One attempt. Number 0 is the plain method."""

    start: Array  # The user's.
    number: Array
    ticks: Array
    weights: Array  # Of the equations.
    mark: Array  # The merit when the window began.
    watchdog: Watchdog

    @property
    def undamped(self) -> Array:
        """Whether to take the full step whatever it does to |F|."""
        opening = (self.number > 0) & (self.number % 2 == 0) & (self.ticks < _UNDAMPED_TICKS)
        return opening | self.watchdog.active

    def merit(self, residual: Array) -> Array:
        """½|F|² with this attempt's weights."""
        return 0.5 * jnp.sum((self.weights * residual) ** 2)


def first_attempt(problem: Problem, x: Array) -> Attempt:
    """The plain method, from x."""
    weights, mark = jnp.ones(problem.m_residual, x.dtype), jnp.full((), jnp.inf, x.dtype)
    return Attempt(x, jnp.int32(0), jnp.int32(0), weights, mark, Watchdog.first(x))


def equilibrate(attempt: Attempt, sizes: Array) -> Attempt:
    """As a further attempt begins, weigh each equation by the inverse of the size of its terms."""
    wanted = (attempt.number > 0) & (attempt.ticks == 0) & jnp.isfinite(sizes)
    return attempt._replace(weights=jnp.where(wanted, divide(1.0, sizes, 1.0), attempt.weights))


def advance(
    problem: Problem, attempt: Attempt, x: Array, merit: Array, stalled: Array, limit: int
) -> tuple[Attempt, Array, Array]:
    """Count a tick, after which the iterate is x.

    Returns:
        The attempt, whether the method is to begin anew, and the point where it then begins.
    """
    ticks, number, watched = attempt.ticks + 1, attempt.number + 1, attempt.watchdog.active
    watchdog = attempt.watchdog.after(ticks, x, merit, stalled)
    merit, stalled = select(watched, (watchdog.merit, jnp.asarray(False)), (merit, stalled))
    due = ticks % _WINDOW == _WINDOW // 2
    again = (stalled | (due & (merit > _SLOW * attempt.mark))) & (number <= limit)
    mark = jnp.where(due, merit, attempt.mark)
    going = attempt._replace(ticks=ticks, mark=mark, watchdog=watchdog)
    fresh = first_attempt(problem, attempt.start)._replace(number=number)

    start = attempt.start
    spread = jnp.where(number > 2, 1.0, jnp.where(number > 1, 0.1, 0.0))
    shift = spread * jnp.where(start == 0, 1.0, jnp.abs(start)) * generic_vector(start, number)
    x = jnp.where(again, problem.project(start + shift), jnp.where(watched, watchdog.x, x))
    return select(again, fresh, going), again | (attempt.undamped & ~going.undamped), x
