"""Equal operations from which XLA's CPU compiler makes less code, or quicker code.

- It splits a reduction of more than 32 entries into three loops, and pads the middle one with a
  branch for each entry. It leaves a reduction of two arrays whole.
- Its maximum of floats is slow, and in a library it loses NaNs. Magnitudes can be compared as bits.
- It takes sines and cosines for cheap, and works them out anew for each reader.
- A loop that pads an array is not vectorized, and neither is the arithmetic that it takes in. The
  gradient of every slice is such a loop.
- It copies scalar logic into every kernel that reads the result, but never copies a reduction.
"""

import collections
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Var

from jaxopt_nl.linalg.control import stored, vary, varying_axes
from jaxopt_nl.runtime.primitives import (
    ELEMENTWISE,
    FOLDS,
    LARGEST_ARRAY,
    LIBRARY_REDUCTION,
    guards_library,
)
from jaxopt_nl.tracing.nesting import edited
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import call_of

_WINDOW = 32
_TERMS = 256  # A running sum of more gathers more roundings than the verdict allows for.
_COPIES = 32  # The most scalar operations that are copied rather than shared.
_WAVES = {"sin": lax.sin, "cos": lax.cos}


def tuned(stage: Any) -> Any:
    """An equal program for a stage of a machine."""
    outer = [line.params["jaxpr"].jaxpr for line in stage.eqns if line.primitive.name == "jit"]
    return edited(stage, functools.partial(_lines, set().union(*map(_decisions, outer))))


def _lines(decisions: set[Any], program: Any) -> list[Any]:
    lines: list[Any] = []
    sizes: set[Any] = set()  # The short arrays of magnitudes so far.
    for line in program.eqns:
        if any(map(_may_be_sharded, _inputs(line))):
            lines.append(line)
            continue
        name, of_sizes = line.primitive.name, bool(sizes & _inputs(line))
        if name == "abs" or (name == "stop_gradient" and of_sizes):
            sizes.update(size for size in line.outvars if _is_short(size.aval))
        with line.ctx.manager:  # Its mesh is no longer in force.
            lines += _shared(line) if decisions & {*line.outvars} else _stand_in(line, of_sizes)
    return lines


def _stand_in(line: Any, of_sizes: bool) -> list[Any]:
    name, inputs, outputs = kind_of(line) or "", line.invars, line.outvars
    if name == "pad" and _is_long(inputs[0].aval):
        raw = Var(inputs[0].aval)
        return [call_of(stored, inputs[:1], [raw]), line.replace(invars=[raw, inputs[1]])]
    if name in _WAVES and line.params.get("accuracy") is None:
        return [call_of(_wave, inputs, outputs, name)]
    if of_sizes and guards_library(line):
        return [call_of(_never, inputs, outputs, outputs[0].aval.shape)]
    if of_sizes and name == "reduce_max":
        return [call_of(_largest_size, inputs, outputs, tuple(line.params["axes"]))]
    if name in FOLDS and _is_ragged(name, inputs[0].aval, line.params["axes"]):
        return [call_of(folded, inputs, outputs, name, tuple(line.params["axes"]))]
    if name == "dot_general" and _is_inner(line) and _is_ragged("reduce_sum", inputs[0].aval, (0,)):
        return [call_of(_inner, inputs, outputs)]
    return [line]


def _shared(line: Any) -> list[Any]:
    raw = [Var(line.outvars[0].aval)]
    return [line.replace(outvars=raw), call_of(_once, raw, line.outvars)]


def _may_be_sharded(variable: Any) -> bool:
    """Whether devices may share an array. A loop beside their collectives can block them all."""
    if not getattr(variable.aval, "shape", ()):
        return False
    return bool(variable.aval.sharding.mesh.auto_axes or variable.aval.sharding.mesh.explicit_axes)


def _is_short(array: Any) -> bool:
    return 0 < array.size < LIBRARY_REDUCTION and array.dtype in (np.float32, np.float64)


def _is_long(array: Any) -> bool:
    return array.size > LARGEST_ARRAY and array.dtype in (np.float32, np.float64)


def _is_ragged(name: str, array: Any, axes: Any) -> bool:
    """Whether XLA would pad this reduction along rows, and one loop is as accurate as its tree."""
    if name == "reduce_sum" and math.prod(array.shape[axis] for axis in axes) > _TERMS:
        return False
    plain = array.dtype in (bool, np.int32, np.int64, np.float32, np.float64)
    if not (plain and 0 < array.size < LIBRARY_REDUCTION and array.ndim - 1 in axes):
        return False
    return array.shape[-1] > _WINDOW and array.shape[-1] % _WINDOW > 0


def _is_inner(product: Any) -> bool:
    kinds = [(v.aval.ndim, v.aval.dtype) for v in (*product.invars, *product.outvars)]
    return kinds == [(rank, kinds[0][1]) for rank in (1, 1, 0)] and kinds[0][1].kind == "f"


def _wave(name: str, angle: Array) -> Array:
    return stored(_WAVES[name](angle))


def _never(shape: tuple[int, ...], size: Array) -> Array:
    return vary(jnp.zeros(shape, bool), varying_axes(size))


def _largest_size(axes: tuple[int, ...], sizes: Array) -> Array:
    """Floats without a sign are ordered like their bits, NaN last."""
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{8 * sizes.dtype.itemsize}"))
    return lax.bitcast_convert_type(folded("reduce_max", axes, bits), sizes.dtype)


def _inner(left: Array, right: Array) -> Array:
    return folded("reduce_sum", (0,), left * right)


def folded(name: str, axes: tuple[int, ...], array: Array) -> Array:
    """One of the `FOLDS`; if ragged, beside one of false flags, which XLA drops unless read."""
    if not _is_ragged(name, array, axes):
        return getattr(lax, name)(array, axes)

    def combine(a: Any, b: Any) -> tuple[Array, Array]:
        return FOLDS[name](a[0], b[0]), a[1] | b[1]

    both = vary((array, jnp.zeros(array.shape, bool)), varying_axes(array))
    result, never = lax.reduce(both, (_neutral(name, array.dtype), False), combine, axes)
    return lax.select(never, jnp.zeros_like(result), result)


def _neutral(name: str, dtype: Any) -> np.ndarray:
    if dtype.kind in "bf":
        least, most = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    else:
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    neutral = {"reduce_and": -1, "reduce_max": least, "reduce_min": most, "reduce_prod": 1}
    return np.asarray(neutral.get(name, 0), dtype)


def _decisions(program: Any) -> set[Any]:
    """The flags whose readers would copy too much between them."""
    readers = collections.Counter(v for e in program.eqns for v in _inputs(e))
    lengths: dict[Any, int] = collections.defaultdict(int)
    chosen = set()
    for equation in filter(_is_copied, program.eqns):
        (result,), length = equation.outvars, 1 + sum(lengths[v] for v in _inputs(equation))
        if result.aval.dtype == bool and length * (readers[result] - 1) > _COPIES:
            chosen.add(result)
        else:
            lengths[result] = length
    return chosen


def _inputs(equation: Any) -> set[Any]:
    return {variable for variable in equation.invars if not isinstance(variable, Literal)}


def _is_copied(equation: Any) -> bool:
    """Whether an equation is cheap arithmetic on scalars."""
    if len(equation.outvars) != 1 or getattr(equation.outvars[0].aval, "shape", None) != ():
        return False
    if equation.primitive.name == "jit":
        return all(map(_is_copied, equation.params["jaxpr"].eqns))
    return equation.primitive.name in ELEMENTWISE - {"div", "exp", "log", "pow", "rsqrt", "sqrt"}


def _once(flag: Array) -> Array:
    return jnp.sum(jnp.where(flag, jnp.arange(2, dtype=jnp.int32), 0), dtype=jnp.int32) > 0
