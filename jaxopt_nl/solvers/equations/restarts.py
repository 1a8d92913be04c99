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

_UNDAMPED_TICKS = 50  # At the start of attempts 2, 4, and so on.
_WINDOW, _CRAWL = 200, 0.9  # An attempt ends if so many ticks leave this share of |F|².


class Attempt(NamedTuple):
    """One attempt. Number 0 is the plain method."""

    start: Array  # The user's.
    number: Array
    ticks: Array
    weights: Array  # Of the equations.
    mark: Array  # The merit when the window began.

    @property
    def undamped(self) -> Array:
        """Whether to take the full step whatever it does to |F|."""
        return (self.number > 0) & (self.number % 2 == 0) & (self.ticks < _UNDAMPED_TICKS)


def first_attempt(problem: Problem, x: Array) -> Attempt:
    """The plain method, from x."""
    weights, mark = jnp.ones(problem.m_residual, x.dtype), jnp.full((), jnp.inf, x.dtype)
    return Attempt(x, jnp.int32(0), jnp.int32(0), weights, mark)


def equilibrate(attempt: Attempt, sizes: Array) -> Attempt:
    """As a further attempt begins, weigh each equation by the inverse of the size of its terms."""
    wanted = (attempt.number > 0) & (attempt.ticks == 0) & jnp.isfinite(sizes)
    return attempt._replace(weights=jnp.where(wanted, divide(1.0, sizes, 1.0), attempt.weights))


def advance(
    problem: Problem, attempt: Attempt, merit: Array, stalled: Array, limit: int
) -> tuple[Attempt, Array, Array]:
    """Count a tick. Gives the attempt, whether it is a new one, and the point where that begins."""
    ticks, number = attempt.ticks + 1, attempt.number + 1
    due = ticks % _WINDOW == _WINDOW // 2
    again = (stalled | (due & (merit > _CRAWL * attempt.mark))) & (number <= limit)
    going = attempt._replace(ticks=ticks, mark=jnp.where(due, merit, attempt.mark))
    fresh = first_attempt(problem, attempt.start)._replace(number=number)

    x = attempt.start
    spread = jnp.where(number > 2, 1.0, jnp.where(number > 1, 0.1, 0.0))
    shift = spread * jnp.where(x == 0, 1.0, jnp.abs(x)) * generic_vector(x, number)
    return select(again, fresh, going), again, problem.project(x + shift)
