"""Solves under `jax.disable_jit` and `jax.debug_nans`.

A solve is a loop over a traced function, so it is compiled even under `disable_jit`. It then notes
every point that it evaluates, and the user's function is called again on each, with plain values.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.tracing.modes import replaced

T = TypeVar("T")

_calls: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("calls", default=None)


def is_active() -> bool:
    """Whether one of the two tools is on."""
    return _is_eager() or checks_nans()


def checks_nans() -> bool:
    """Whether `jax.debug_nans` is on."""
    return bool(jax.debug_nans.value)


def wants_values() -> bool:
    """Whether functions are to be called on values, so that no earlier trace will do."""
    return _is_eager() or _calls.get() is not None


def run(solve: Callable[[], T]) -> T:
    """`solve()`, whose rejected trials and placeholders may be NaN. Only its answer may not."""
    calls: list[Any] = []
    token = _calls.set(calls if _is_eager() else None)
    try:
        with jax.disable_jit(False), jax.debug_nans(False):
            result = solve()
            jax.effects_barrier()
    finally:
        _calls.reset(token)
    for function, arguments in calls:
        function(*arguments)
    if isinstance(result, Solution) and checks_nans():
        try:
            jnp.negative(result.fun)
        except FloatingPointError:
            raise FloatingPointError(
                "The solve ended where its function is NaN: add jax.disable_jit to see why."
            ) from None
    return result


def noted(call: Callable[..., T], function: Callable[..., Any], *arguments: Any) -> T:
    """`call(function, *arguments)` in a trace, noting the values of each run if they are wanted."""
    calls = _calls.get()
    if calls is None:
        return call(function, *arguments)
    leaves, structure = jax.tree.flatten((function, arguments))
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    last: list[Any] = []

    def note(*values: Any) -> None:
        if not last or not all(map(_same, values, last)):
            last[:] = values
            calls.append(jax.tree.unflatten(structure, replaced(leaves, traced, values)))

    jax.debug.callback(note, *(leaves[i] for i in traced))
    token = _calls.set(None)  # A solve within the function is seen when that is called again.
    try:
        return call(function, *arguments)
    finally:
        _calls.reset(token)


def without_padding(history: Iterate, steps: Any) -> Iterate:
    """The history with the last iterate in place of the NaN that follow it."""
    rows = jnp.minimum(jnp.arange(len(history.step), dtype=steps.dtype), steps)
    repeated = jax.tree.map(lambda column: column[rows], history)
    return repeated._replace(step=history.step, evals=history.evals)


def _is_eager() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def _same(a: Any, b: Any) -> bool:
    keys = jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    return keys or np.array_equal(a, b)
