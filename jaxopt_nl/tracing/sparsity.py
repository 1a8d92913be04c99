"""Which entries of a Jacobian can be other than zero, read off the program of its products.

Each entry of each tangent carries the set of unknowns that it depends on, as the bits of a Python
integer, and NumPy moves those sets as the program moves the entries. Integer constants are followed
too, for use as indices. Whatever is not understood depends on everything that went into it, so the
pattern may be too full but never too empty.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.tracing.programs import CALLS, interpret

_LARGEST = 2**17  # Entries of one array, beyond which following them takes too long.

_ELEMENTWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "copy", "pvary"}
_ELEMENTWISE |= {"convert_element_type", "complex", "conj", "real", "imag"}


class _TooLarge(Exception):
    """The program holds an array of more than `_LARGEST` entries."""


def jacobian_pattern(function: Callable[[Array], Array], x: Array, m: int) -> np.ndarray:
    """An m by n mask, true wherever the Jacobian of a function of vectors may not be zero."""
    closed = jax.make_jaxpr(lambda v: jax.jvp(function, (x,), (v,))[1])(x)
    unknowns = np.array([1 << j for j in range(x.size)], object)
    try:
        (rows,) = interpret(closed.jaxpr, [*closed.consts, unknowns], _follow)
    except _TooLarge:
        return np.ones((m, x.size), bool)
    packed = b"".join(bits.to_bytes(-(-x.size // 8), "little") for bits in _sets(rows, (m,)))
    octets = np.frombuffer(packed, np.uint8).reshape(m, -1)
    return np.unpackbits(octets, axis=1, count=x.size, bitorder="little").astype(bool)


def _follow(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """For each result: its sets if it is a tangent, its value if a known integer, else None."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        called = params[CALLS[name]]
        return interpret(called.jaxpr, [*called.consts, *inputs], _follow)
    if not any(map(_is_tangent, inputs)):
        return _constants(equation, inputs)
    before, after = ([v.aval.shape for v in side] for side in (equation.invars, equation.outvars))
    if max(map(np.prod, before + after)) > _LARGEST:
        raise _TooLarge
    sets = list(map(_sets, inputs, before))
    indices = [_known(value) for value in inputs if not _is_tangent(value)]
    result = None
    if name in _ELEMENTWISE:
        result = np.bitwise_or.reduce(np.broadcast_arrays(*sets))
    elif name in _MOVES:
        result = _MOVES[name](params, after[0], *sets)
    elif name == "reduce_sum":
        result = _union(sets[0], params["axes"])
    elif name == "dot_general":
        result = _product(params["dimension_numbers"], *sets)
    elif name == "dynamic_slice" and all(index is not None for index in indices):
        result = sets[0][_window(indices, before[0], after[0])]
    elif name in ("gather", "scatter", "scatter-add") and _known(inputs[1]) is not None:
        result = _indexed(params, after[0], _known(inputs[1]), sets)
    if result is None:
        everything = np.bitwise_or.reduce([_union(array, None) for array in sets], dtype=object)
        return [np.full(shape, everything, object) for shape in after]
    return [np.asarray(array, object) for array in (result if type(result) is list else [result])]


def _is_tangent(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _sets(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    return value if _is_tangent(value) else np.zeros(shape, object)


def _union(sets: np.ndarray, axes: Any) -> np.ndarray:
    """The union along some axes, or all."""
    for axis in sorted(range(sets.ndim) if axes is None else axes, reverse=True):
        sets = np.asarray(np.bitwise_or.reduce(sets, axis, initial=0), object)
    return sets


def _known(value: Any) -> np.ndarray | None:
    """An integer or boolean constant as a NumPy array."""
    if value is None or isinstance(value, jax.core.Tracer) or _is_tangent(value):
        return None
    return np.asarray(value) if getattr(jnp.result_type(value), "kind", "") in ("b", "i") else None


def _constants(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """The integer arithmetic that JAX's indexing produces."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    rule = _MOVES.get(name) or _ARITHMETIC.get(name)
    if (
        rule is None
        or getattr(result.dtype, "kind", "") not in ("b", "i")
        or result.size > _LARGEST
    ):
        return [None] * len(equation.outvars)
    values = list(map(_known, inputs))
    if any(value is None for value in values):
        return [None] * len(equation.outvars)
    found = rule(equation.params, result.shape, *values)
    if found is None:
        return [None]
    return found if type(found) is list else [np.asarray(found).astype(result.dtype)]


def _spread(array: np.ndarray, axes: Sequence[int], shape: tuple[int, ...]) -> np.ndarray:
    """An array broadcast to a shape, its own axes becoming the given, ascending ones."""
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(array, others), shape)


def _pad(params: Any, shape: tuple[int, ...], array: np.ndarray, filler: np.ndarray) -> Any:
    config = params["padding_config"]
    if min(map(min, config), default=0) < 0:
        return None
    padded = np.full(shape, filler, array.dtype)
    pairs = zip(config, shape, strict=True)
    padded[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in pairs)] = array
    return padded


def _slice(params: Any, shape: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda p, shape, a: _spread(a, p["broadcast_dimensions"], shape),
    "concatenate": lambda p, shape, *parts: np.concatenate(parts, p["dimension"]),
    "pad": _pad,
    "reshape": lambda p, shape, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(shape),
    "rev": lambda p, shape, a: np.flip(a, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, shape, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, shape, a: a.reshape(shape),
    "stack": lambda p, shape, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, shape, a: np.tile(a, p["reps"]),
    "transpose": lambda p, shape, a: a.transpose(p["permutation"]),
    "unstack": lambda p, shape, a: list(np.moveaxis(a, p["axis"], 0)),
}
"""Primitives that only rearrange, as functions of (parameters, the result's shape, *arrays)."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda p, shape, a, b: a + b,
    "convert_element_type": lambda p, shape, a: a,
    "iota": lambda p, shape: np.indices(shape)[p["dimension"]],
    "lt": lambda p, shape, a, b: a < b,
    "mul": lambda p, shape, a, b: a * b,
    "select_n": lambda p, shape, which, *cases: np.choose(which, cases, mode="clip"),
    "sub": lambda p, shape, a, b: a - b,
}


def _product(numbers: Any, *factors: np.ndarray) -> np.ndarray:
    """An entry of a matrix product depends on a row of one factor and a column of the other."""
    sides = []
    for sets, summed, paired in zip(factors, *numbers, strict=True):
        own = [axis for axis in range(sets.ndim) if axis not in (*summed, *paired)]
        sides.append(_union(sets.transpose([*summed, *paired, *own]), range(len(summed))))
    (left, right), batch = sides, len(numbers[1][0])
    shape = left.shape + right.shape[batch:]
    columns = [*range(batch), *range(left.ndim, len(shape))]
    return _spread(left, range(left.ndim), shape) | _spread(right, columns, shape)


def _window(starts: Sequence[Any], whole: Sequence[int], part: Sequence[int]) -> tuple[slice, ...]:
    first = np.clip(starts, 0, np.subtract(whole, part))
    return tuple(map(slice, first, first + part))


def _indexed(params: Any, shape: tuple[int, ...], indices: Any, sets: list[np.ndarray]) -> Any:
    """A gather, or a scatter taken as adding. None if it is batched or an index is out of range."""
    windows, dropped, indexed, batched, _ = params["dimension_numbers"]
    whole, gathering = sets[0], len(sets) == 2
    grid = np.indices(shape if gathering else sets[2].shape)
    starts = indices[tuple(np.delete(grid, windows, 0))]
    places = np.zeros((whole.ndim, *grid.shape[1:]), int)
    if batched or not places.size:
        return None
    places[[axis for axis in range(whole.ndim) if axis not in dropped]] = grid[list(windows)]
    for k, axis in enumerate(indexed):
        places[axis] += starts[..., k]
    if any(at.min() < 0 or at.max() >= n for at, n in zip(places, whole.shape, strict=True)):
        return None
    if gathering:
        return whole[tuple(places)]
    whole = whole.copy()
    np.bitwise_or.at(whole, tuple(places), sets[2])
    return whole
