"""Single operations on tiny arrays, entry by entry.

An array is held as a NumPy array of objects. Each is a constant, a scalar that all members share,
or a vector with one lane for each member. Rearranging them is then free, and all arithmetic has
one shape, so XLA fuses long stretches of it into one kernel, with a thread for each member.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_nl.runtime.lanes import spread
from jaxopt_nl.runtime.primitives import ELEMENTWISE, FOLDS, product_axes, product_sizes
from jaxopt_nl.tracing.parameters import is_understood
from jaxopt_nl.tracing.programs import apply
from jaxopt_nl.tracing.rearranging import EXACT, INTEGER, MOVES

# How many of the first inputs hold the entries that are moved. The others say where.
_INDEXED = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}
_BROADCASTING = {
    "add",
    "and",
    "div",
    "eq",
    "ge",
    "gt",
    "le",
    "lt",
    "max",
    "min",
    "mul",
    "ne",
    "or",
    "sub",
}


def is_split(value: Any) -> bool:
    """Whether a value is held entry by entry."""
    return isinstance(value, np.ndarray) and value.dtype == object


def is_known(entry: Any) -> bool:
    """Whether an entry is a constant."""
    return not isinstance(entry, jax.core.Tracer)


def held(entries: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    """The array of these entries."""
    array = np.empty(math.prod(shape), object)
    for position, entry in enumerate(entries):
        array[position] = entry
    return array.reshape(shape)


def split(value: Any, kind: Any) -> np.ndarray:
    """A value of this type, entry by entry."""
    if is_split(value):
        return value
    if is_known(value):
        return held(np.asarray(value, kind.dtype).ravel(), kind.shape)
    if not kind.shape or not kind.size:
        return held([value][: kind.size], kind.shape)
    return held(jnp.unstack(value.reshape(kind.size, *value.shape[kind.ndim :])), kind.shape)


def join(value: Any, kind: Any, lanes: int) -> Any:
    """A value of this type as one array."""
    if not is_split(value):
        return value
    entries = list(value.flat)
    if all(map(is_known, entries)):
        return np.array(entries, kind.dtype).reshape(kind.shape)
    if not kind.shape:
        return entries[0]
    entries = _alike(entries, lanes)
    return jnp.stack(entries).reshape(*kind.shape, *jnp.shape(entries[0]))


def cost(equation: Any) -> int:
    """How many operations on entries an equation comes to."""
    name = equation.primitive.name
    if name == "dot_general":
        return 2 * math.prod(product_sizes(equation))
    return 0 if name in MOVES else max(v.aval.size for v in (*equation.invars, *equation.outvars))


def results(equation: Any, inputs: Sequence[Any], lanes: int) -> list[Any] | None:
    """The results of an equation, or None if it has no rule here."""
    name, params, kind = equation.primitive.name, equation.params, equation.outvars[0].aval

    def parts() -> list[np.ndarray]:
        return [
            split(v, variable.aval) for v, variable in zip(inputs, equation.invars, strict=True)
        ]

    if name not in ELEMENTWISE and not is_understood(equation):
        return None
    if name == "iota":
        return [EXACT[name](params, kind.shape).astype(kind.dtype)]
    if name in ELEMENTWISE or (name == "bitcast_convert_type" and _keeps_shape(equation)):
        groups = zip(*(part.flat for part in np.broadcast_arrays(*parts())), strict=True)
        return [held((_entry(equation, group, lanes) for group in groups), kind.shape)]
    if name in MOVES or name in _INDEXED:
        return _moved(equation, parts(), lanes)
    if not all(variable.aval.size for variable in equation.invars):
        return None
    if name in FOLDS or name in ("argmax", "argmin"):
        axes = params["axes"]
        rows = np.moveaxis(parts()[0], axes, range(len(axes))).reshape(-1, kind.size)
        fold = FOLDS.get(name)
        columns = (_alike(column, lanes) for column in rows.T)
        folded = (functools.reduce(fold, c) if fold else _extreme(equation, c) for c in columns)
        return [held(folded, kind.shape)]
    if name == "dot_general" and all(v.aval.dtype == kind.dtype for v in equation.invars):
        return [_product(equation, parts(), lanes)] if kind.dtype != bool else None
    return None


def _keeps_shape(equation: Any) -> bool:
    return equation.invars[0].aval.shape == equation.outvars[0].aval.shape


def _alike(entries: Iterable[Any], lanes: int) -> list[Any]:
    """The entries, all with lanes if any has them."""
    entries = list(entries)
    return [spread(e, (), lanes) for e in entries] if any(map(jnp.ndim, entries)) else entries


def _entry(equation: Any, entries: Sequence[Any], lanes: int) -> Any:
    """One entry of an elementwise operation. Masks and indices are worked out at once."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "select_n" and is_known(entries[0]):
        return entries[1 + int(entries[0])]
    if name == "select_n" and all(entry is entries[1] for entry in entries[2:]):
        return entries[1]
    if all(map(is_known, entries)) and is_understood(equation):
        whole = all(variable.aval.dtype.kind in "biu" for variable in equation.invars)
        rule = INTEGER.get(name) if whole and name in INTEGER else EXACT.get(name)
        value = rule and rule(equation.params, (), *map(np.asarray, entries))
        if value is not None:
            return np.asarray(value[0] if isinstance(value, list) else value).astype(dtype)[()]
    return apply(equation, *(entries if name in _BROADCASTING else _alike(entries, lanes)))[0]


def _moved(equation: Any, parts: list[np.ndarray], lanes: int) -> list[Any] | None:
    """A rearrangement, done on the entries' numbers."""
    name = equation.primitive.name
    count = _INDEXED.get(name, len(parts))
    if not all(is_known(index) for part in parts[count:] for index in part.flat):
        return None
    entries = [entry for part in parts[:count] for entry in part.flat]
    starts = np.cumsum([0, *(part.size for part in parts[:count])])
    numbers = [
        np.arange(p.size).reshape(p.shape) + s for p, s in zip(parts, starts[:-1], strict=False)
    ]
    indices = [
        join(p, v.aval, lanes) for p, v in zip(parts[count:], equation.invars[count:], strict=True)
    ]
    shape = equation.outvars[0].aval.shape
    found = EXACT[name](equation.params, shape, *map(np.asarray, numbers), *indices)
    if found is None:
        return None
    arrays = map(np.asarray, found if isinstance(found, list) else [found])
    return [held((entries[k] for k in array.flat), array.shape) for array in arrays]


def _extreme(equation: Any, entries: list[Any]) -> Any:
    """The place of the first NaN, or else of the first largest or least entry."""
    beats = lax.gt if equation.primitive.name == "argmax" else lax.lt
    best, place = entries[0], jnp.zeros_like(entries[0], equation.outvars[0].aval.dtype)
    for k, entry in enumerate(entries[1:], 1):
        wins = beats(entry, best) | (lax.ne(entry, entry) & lax.eq(best, best))
        best, place = lax.select(wins, entry, best), jnp.where(wins, k, place)
    return place


def _product(equation: Any, parts: list[np.ndarray], lanes: int) -> np.ndarray:
    batch, rows, inner, columns = product_sizes(equation)
    left, right = (
        part.transpose(sum(axes, [])).reshape(batch, own, inner)
        for part, axes, own in zip(parts, product_axes(equation), (rows, columns), strict=True)
    )
    sums = (
        functools.reduce(lax.add, map(lax.mul, left[k, i], right[k, j]))
        for k, i, j in np.ndindex(batch, rows, columns)
    )
    return held(sums, equation.outvars[0].aval.shape)
