"""What the ways of replaying a program need to know about its primitives."""

import math
from typing import Any

from jax import lax

from jaxopt_nl.tracing.lapack import ROUTINES
from jaxopt_nl.tracing.programs import CALLS, equations

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne
    neg nextafter not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())

_MOVING = """
    bitcast_convert_type broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota
    optimization_barrier pad platform_index pvary reshape reshard rev scatter scatter-add
    scatter-max scatter-min scatter-mul scatter-sub slice split squeeze stack tile transpose unstack
"""
_REDUCING = """
    argmax argmin cummax cummin cumprod cumsum reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
"""
_CONTROL = "cond custom_linear_solve scan while"
_OTHERS = """
    bessel_i0e bessel_i1e clz conv_general_dilated cumlogsumexp dot_general fft igamma igammac
    lu_pivots_to_permutation name polygamma population_count reduce_precision reduce_window_max
    reduce_window_min reduce_window_sum regularized_incomplete_beta sort top_k zeta
"""
KNOWN = ELEMENTWISE.union(CALLS, ROUTINES, *map(str.split, (_MOVING, _REDUCING, _CONTROL, _OTHERS)))
"""Primitives whose batching rule treats each member on its own.

Those of other libraries need not: Equinox has some that reduce over a batch, or refuse one.
"""

FOLDS: dict[str, Any] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
"""The plain reductions, and the operation that each repeats."""

SMALL_ARRAY = 2**15
"""The most entries in any array of a problem that counts as small."""


def has_host_effects(program: Any) -> bool:
    """Whether a program prints, or has a callback that is not pure."""
    names = ("debug_callback", "debug_print", "io_callback")
    lines = equations(program) if program.effects else ()
    return any(line.effects and line.primitive.name in names for line in lines)


def is_small_and_whole(equation: Any) -> bool:
    """Whether an equation takes and gives only small arrays of numbers, on one device."""

    def fits(value: Any) -> bool:
        if not hasattr(value, "sharding") or any(axis is not None for axis in value.sharding.spec):
            return False
        return getattr(value.dtype, "kind", "") in tuple("biufc") and value.size <= SMALL_ARRAY

    return all(fits(variable.aval) for variable in (*equation.invars, *equation.outvars))


def product_axes(equation: Any) -> list[tuple[list[int], list[int], list[int]]]:
    """For each factor of a `dot_general`: its batch axes, its own axes and its summed axes."""
    summed, paired = equation.params["dimension_numbers"]
    ranks = [len(variable.aval.shape) for variable in equation.invars]
    own = [[a for a in range(ranks[k]) if a not in (*summed[k], *paired[k])] for k in (0, 1)]
    return [(list(paired[k]), own[k], list(summed[k])) for k in (0, 1)]


def product_sizes(equation: Any) -> tuple[int, int, int, int]:
    """The number of matrices, and the rows, inner length and columns of their products."""
    (batch, rows, inner), (_, columns, _) = (
        [math.prod(variable.aval.shape[a] for a in group) for group in axes]
        for variable, axes in zip(equation.invars, product_axes(equation), strict=True)
    )
    return batch, rows, inner, columns
