"""`blank_solution`: a warm start for the first of a series of solves."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.status import Status

S = TypeVar("S", bound=Solution)


def blank_solution(front: Callable[..., S], /, *arguments: Any, **keywords: Any) -> S:
    """A solution shaped like that of `front(*arguments, **keywords)`, without solving anything.

    Its numbers are NaN and its status is `RUNNING`. As a `warm_start` it means `x0`, with no
    multipliers. So it can be the first carry of a `lax.scan`, which then holds the only solve.

    Args:
        front: A call such as `minimize`, or a function of your own that returns a `Solution`.
        *arguments: Its arguments.
        **keywords: Its keywords.

    Examples:
        >>> def track(previous, goal):
        ...     found = nl.minimize(lambda x: jnp.cosh(x - goal), 0.0, warm_start=previous)
        ...     return found, found.x
        >>> blank = nl.blank_solution(nl.minimize, jnp.cosh, 0.0)
        >>> print(jax.lax.scan(track, blank, jnp.array([1.0, 1.5]))[1].round(6))
        [1.  1.5]
    """
    checks.function("front", front, optional=False)
    shapes = jax.eval_shape(lambda: wrap(front(*arguments, **keywords)))
    if not isinstance(shapes, Solution):
        raise TypeError(f"front must return a Solution, not a {type(shapes).__name__}.")

    def blank(leaf: jax.ShapeDtypeStruct) -> jax.Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.asarray(np.full(leaf.shape, np.nan, leaf.dtype))
        return jnp.zeros(leaf.shape, leaf.dtype)

    solution = unwrap(jax.tree.map(blank, shapes))
    return dataclasses.replace(solution, status=jnp.full_like(solution.status, int(Status.RUNNING)))
