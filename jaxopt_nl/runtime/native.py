"""A small solve as one native kernel, on CPUs.

XLA's CPU runtime dispatches every fused operation separately, which costs more than the arithmetic
of a small problem, and compiles each separately too. It can also compile a whole call, loops
included, into one function. It does that unasked only for tiny loops; an attribute on the call
requests it. Such a function cannot use libraries, so a solve qualifies only if all of its
primitives are known to work there, or `looping` can turn them into ones that do.

The attribute is not a documented part of XLA. It is used only with the versions of jaxlib that
have been tested, and never if the environment variable JAXOPT_NL_NATIVE is 0.
"""

import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import looping
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, trace

T = TypeVar("T")

_TESTED_VERSIONS = ("0.10.", "0.12.")
_LARGEST_ARRAY = 2**15

_PLAIN = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp complex concatenate conj convert_element_type copy cos cosh digamma div
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
    nextafter not optimization_barrier or pad platform_index pow real rem reshape reshard rev
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
"""
_REDUCING = """
    argmax argmin cummax cummin cumprod cumsum reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
"""
_ALLOWED = frozenset(_PLAIN.split()) | looping.NESTING
_REDUCTIONS = frozenset(_REDUCING.split())


def suits(*functions: Traced) -> bool:
    """Whether a loop around these functions can, and should, be one kernel."""
    return (
        jax.default_backend() == "cpu"
        and jaxlib.__version__.startswith(_TESTED_VERSIONS)
        and os.environ.get("JAXOPT_NL_NATIVE") != "0"
        and all(obstacle(function.program) is None for function in functions)
    )


def obstacle(program: Any) -> Any:
    """The first equation that rules out a native kernel, or None."""
    return next(itertools.filterfalse(_fits, looping.cpu_equations(program)), None)


def run(function: Callable[[], T]) -> T:
    """`function()` as one kernel. Its first result must not be empty."""
    traced = trace(function)
    passed = [i for i, array in enumerate(traced.captured) if array.size]

    def kernel(never: Array, arrays: list[Array]) -> list[Array]:
        empty = [vary(jnp.zeros(a.shape, a.dtype), varying_axes(a)) for a in traced.captured]
        first, *others = looping.replay(traced.program, replaced(empty, passed, arrays))
        # XLA aborts on a kernel that ignores an argument, so every one of them is read.
        for array in arrays:
            never &= lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(()).astype(bool)
        return [jnp.where(never, jnp.zeros_like(first), first), *others]

    # The barrier keeps XLA from moving constants inside, which would leave them ignored too.
    arguments = lax.optimization_barrier((jnp.asarray(False), [traced.captured[i] for i in passed]))
    results = jax.jit(kernel)(*arguments)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(traced.results, results)


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    values = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(_is_small_and_whole(value) for value in values):
        return False
    if name in _REDUCTIONS and values[0].size < looping.LIBRARY_REDUCTION:
        return True
    return name in _ALLOWED or looping.handles(equation)


def _is_small_and_whole(value: Any) -> bool:
    if not hasattr(value, "sharding") or any(axis is not None for axis in value.sharding.spec):
        return False
    ordinary = getattr(value.dtype, "kind", "") in tuple("biufc")
    return ordinary and value.size <= _LARGEST_ARRAY
