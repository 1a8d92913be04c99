"""NumPy's versions of the primitives that move entries about, or work out indices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

Shape = tuple[int, ...]


def spread(array: np.ndarray, axes: Sequence[int], shape: Shape) -> np.ndarray:
    """An array broadcast to a shape, its own axes becoming the given ones, in any order."""
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(axes)), others), shape)


def pad(array: np.ndarray, filler: Any, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """`lax.pad`, whose negative widths crop."""
    shape, inner, kept = [], [], []
    for n, (low, high, gap) in zip(array.shape, config, strict=True):
        start, length = max(low, 0), n + max(n - 1, 0) * gap
        shape.append(start + length + max(high, 0))
        inner.append(slice(start, start + length, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    padded = np.full(shape, filler, array.dtype)
    padded[tuple(inner)] = array
    return padded[tuple(kept)]


def window(starts: Sequence[Any], whole: Shape, part: Shape) -> tuple[slice, ...]:
    """The slices of a dynamic slice, moved inside as XLA moves them."""
    first = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, whole, part, strict=True)]
    return tuple(slice(i, i + k) for i, k in zip(first, part, strict=True))


class Places(NamedTuple):
    """Where in its operand each entry of a gather's result, or of a scatter's updates, belongs.

    Attributes:
        flat: The position in the flattened operand, once its window has been moved inside.
        counts: False where the window lay outside, and the operation's mode drops it.
    """

    flat: np.ndarray
    counts: np.ndarray


def places(params: Any, whole: Shape, part: Shape, indices: np.ndarray, gather: bool) -> Places:
    """The places of a gather or scatter. Along an axis of length 1, everything lands on 0."""
    windows, dropped, indexed, batched, batched_indices = params["dimension_numbers"]
    grid = np.indices(part, sparse=True)
    scattered = [axis for axis in range(len(part)) if axis not in windows]
    sliced = [axis for axis in range(len(whole)) if axis not in (*dropped, *batched)]
    at: list[Any] = [0] * len(whole)
    extent, inside = [1] * len(whole), np.ones((), bool)
    for axis, source in zip(sliced, windows, strict=True):
        at[axis], extent[axis] = grid[source], part[source]
    for axis, source in zip(batched, batched_indices, strict=True):
        at[axis] = grid[scattered[source]]
    for k, axis in enumerate(indexed):
        wanted = spread(indices[..., k].astype(np.int64), scattered, part)
        start = np.clip(wanted, 0, max(whole[axis] - extent[axis], 0))
        at[axis], inside = at[axis] + start, inside & (start == wanted)
    flat = np.zeros(part, np.int64)
    for position, n in zip(at, whole, strict=True):
        flat = flat * n + np.minimum(position, n - 1)
    mode = lax.GatherScatterMode
    moved = params["mode"] == mode.CLIP or (gather and params["mode"] == mode.PROMISE_IN_BOUNDS)
    return Places(flat, np.broadcast_to(inside | moved, part))


def _slice(params: Any, shape: Shape, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda p, shape, a: spread(a, p["broadcast_dimensions"], shape),
    "concatenate": lambda p, shape, *parts: np.concatenate(parts, p["dimension"]),
    "pad": lambda p, shape, a, filler: pad(a, filler, p["padding_config"]),
    "reshape": lambda p, shape, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(shape),
    "rev": lambda p, shape, a: np.flip(a, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, shape, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, shape, a: a.reshape(shape),
    "stack": lambda p, shape, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, shape, a: np.tile(a, p["reps"]),
    "transpose": lambda p, shape, a: a.transpose(p["permutation"]),
    "unstack": lambda p, shape, a: list(np.moveaxis(a, p["axis"], 0)),
    **dict.fromkeys(
        ["copy", "device_put", "optimization_barrier", "pvary", "reshard", "sharding_constraint"],
        lambda p, shape, *arrays: list(arrays),
    ),
}
"""Primitives that only rearrange, as functions of (parameters, the result's shape, *arrays)."""


def _gather(params: Any, shape: Shape, array: np.ndarray, indices: np.ndarray) -> Any:
    flat, counts = places(params, array.shape, shape, indices, gather=True)
    return array.ravel()[flat] if array.size and counts.all() else None


def _scatter(add: bool) -> Callable[..., Any]:
    def rule(params: Any, shape: Shape, array: np.ndarray, indices: Any, updates: Any) -> Any:
        flat, counts = places(params, shape, updates.shape, indices, gather=False)
        flat, updates, result = flat[counts], updates[counts], array.flatten()
        if add:
            np.add.at(result, flat, updates)
        else:
            result[flat] = updates
        # Which of several updates stays in one place is up to the compiler.
        return result.reshape(shape) if add or np.array_equal(result[flat], updates) else None

    return rule


def _update(params: Any, shape: Shape, array: np.ndarray, part: np.ndarray, *starts: Any) -> Any:
    result = array.copy()
    result[window(starts, shape, part.shape)] = part
    return result


def _convert(params: Any, shape: Shape, array: np.ndarray) -> Any:
    """A conversion, unless NumPy and XLA may disagree on it."""
    wanted = np.dtype(params["new_dtype"])
    if array.dtype.kind == "c":
        return array if wanted.kind == "c" else None
    if array.dtype.kind == "f" and wanted.kind in "biu":
        return array if np.array_equal(array.astype(wanted), array) else None
    return array


def _sort(params: Any, shape: Shape, *arrays: np.ndarray) -> Any:
    if len(arrays) > params["num_keys"] and not params["is_stable"]:
        return None
    order = np.lexsort(arrays[: params["num_keys"]][::-1], params["dimension"])
    return [np.take_along_axis(array, order, params["dimension"]) for array in arrays]


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda params, shape, *arrays: function(*arrays)


EXACT: dict[str, Callable[..., Any]] = MOVES | {
    "convert_element_type": _convert,
    "dynamic_slice": lambda p, shape, a, *starts: a[window(starts, a.shape, shape)],
    "dynamic_update_slice": _update,
    "gather": _gather,
    "iota": lambda p, shape: spread(np.arange(shape[p["dimension"]]), [p["dimension"]], shape),
    "neg": _plain(np.negative),
    "scatter": _scatter(add=False),
    "select_n": lambda p, shape, which, *cases: np.choose(which, cases, mode="clip"),
    "stop_gradient": _plain(np.asarray),
}
"""Rules that round nothing, and so hold for any dtype. They give None where they cannot tell."""

INTEGER: dict[str, Callable[..., Any]] = {
    "abs": _plain(np.abs),
    "add": _plain(np.add),
    "and": _plain(np.bitwise_and),
    "clamp": _plain(lambda low, a, high: np.minimum(np.maximum(a, low), high)),
    "cumsum": lambda p, shape, a: None if p["reverse"] else np.cumsum(a, p["axis"]),
    "div": _plain(lambda a, b: (a - np.fmod(a, b)) // b if b.all() else None),
    "eq": _plain(np.equal),
    "ge": _plain(np.greater_equal),
    "gt": _plain(np.greater),
    "le": _plain(np.less_equal),
    "lt": _plain(np.less),
    "max": _plain(np.maximum),
    "min": _plain(np.minimum),
    "mul": _plain(np.multiply),
    "ne": _plain(np.not_equal),
    "not": _plain(np.invert),
    "or": _plain(np.bitwise_or),
    "reduce_and": lambda p, shape, a: np.bitwise_and.reduce(a, tuple(p["axes"])),
    "reduce_or": lambda p, shape, a: np.bitwise_or.reduce(a, tuple(p["axes"])),
    "reduce_sum": lambda p, shape, a: a.sum(tuple(p["axes"])),
    "rem": _plain(lambda a, b: np.fmod(a, b) if b.all() else None),
    "scatter-add": _scatter(add=True),
    "sign": _plain(np.sign),
    "sort": _sort,
    "sub": _plain(np.subtract),
    "xor": _plain(np.bitwise_xor),
}
"""Rules that hold for integers and booleans."""
