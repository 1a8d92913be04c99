"""A small solve as one native kernel, on CPUs.

XLA's CPU runtime dispatches every fused operation separately, which costs more than the arithmetic
of a small problem, and compiles each separately too. It can also compile a whole call, loops
included, into one function. It does that unasked only for tiny loops; `linalg/kernel.py`
requests it. Such a function cannot use libraries, so a solve qualifies only if all of its
primitives are known to work there, or `looping` can turn them into ones that do.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg import kernel
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import looping
from jaxopt_nl.runtime.primitives import (
    ELEMENTWISE,
    LIBRARY_REDUCTION,
    MOVING,
    NESTING,
    REDUCTIONS,
    is_small_and_whole,
)
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, trace

T = TypeVar("T")

_ALLOWED = ELEMENTWISE | MOVING

# The time to compile one function grows with the square of its loops, and is a minute by here.
_MOST_LOOPS = 6000
_FEW = 4


def suits(*functions: Traced) -> bool:
    """Whether a loop around these functions can, and should, be one kernel on a CPU."""
    programs = [function.program for function in functions]
    short = sum(map(_is_loop, looping.cpu_equations(*programs))) <= _MOST_LOOPS
    return kernel.is_available() and short and all(obstacle(p) is None for p in programs)


def obstacle(program: Any) -> Any:
    """The first equation that rules out a native kernel, or None."""
    return next(itertools.filterfalse(_fits, looping.cpu_equations(program)), None)


def run(function: Callable[[], T]) -> T:
    """`function()` as one kernel. Its first result must not be empty."""
    traced = trace(function)
    passed = [i for i, array in enumerate(traced.captured) if array.size]

    def whole(never: Array, arrays: list[Array]) -> list[Array]:
        empty = [vary(jnp.zeros(a.shape, a.dtype), varying_axes(a)) for a in traced.captured]
        first, *others = looping.replay(traced.program, replaced(empty, passed, arrays))
        # XLA aborts on a kernel that ignores an argument, so every one of them is read.
        for array in arrays:
            never &= lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(()).astype(bool)
        return [jnp.where(never, jnp.zeros_like(first), first), *others]

    results = kernel.call(whole, jnp.asarray(False), [traced.captured[i] for i in passed])
    return jax.tree.unflatten(traced.results, results)


def _is_loop(equation: Any) -> bool:
    """Whether an operation is on more than a few entries. Others compile fastest in one kernel."""
    long = any(getattr(result.aval, "size", 0) > _FEW for result in equation.outvars)
    return long and equation.primitive.name not in NESTING


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if not is_small_and_whole(equation):
        return False
    if name in REDUCTIONS and equation.invars[0].aval.size < LIBRARY_REDUCTION:
        return True
    return name in _ALLOWED or looping.handles(equation)
