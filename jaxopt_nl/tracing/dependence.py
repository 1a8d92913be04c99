"""What each entry of a primitive's result depends on, given the same for its operands.

A value is a `Tangent`, a NumPy array if it is a known constant, or None. Each rule gives an array
of set numbers that broadcasts to its result, or None if it does not apply.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nl.tracing.rearranging import pad, places, spread, window
from jaxopt_nl.tracing.sets import Sets

_LARGEST_PRODUCT = 2**23  # The most terms of a product with a constant that are looked at singly.
_WIDEST_WINDOW = 2**10


class Tangent(NamedTuple):
    """For each entry of an array, the number of the set of unknowns that it depends on."""

    numbers: np.ndarray


class Operation(NamedTuple):
    """One equation, with the values of its operands and their set numbers."""

    sets: Sets
    name: str
    params: Any
    shape: tuple[int, ...]
    values: Sequence[Any]
    numbers: Sequence[np.ndarray]


def is_known(value: Any) -> bool:
    """Whether a value is a constant."""
    return isinstance(value, np.ndarray)


def _elementwise(op: Operation) -> np.ndarray:
    result = op.numbers[0]
    for numbers in op.numbers[1:]:
        result = op.sets.union(result, numbers)
    return result


def _multiply(op: Operation) -> np.ndarray:
    for factor, numbers in zip(op.values, op.numbers[::-1], strict=True):
        if is_known(factor):
            return numbers if factor.all() else np.where(factor != 0, numbers, 0)
    return _elementwise(op)


def _select(op: Operation) -> np.ndarray:
    if is_known(op.values[0]):
        return np.choose(op.values[0], op.numbers[1:], mode="clip")
    return _elementwise(op)


def _along(axes: Callable[[Operation], Sequence[int]]) -> Callable[[Operation], np.ndarray]:
    """The rule of a primitive that mixes entries along some axes only."""
    return lambda op: op.sets.reduce(op.numbers[0], axes(op))


def _sum(op: Operation) -> np.ndarray:
    return op.sets.reduce(op.numbers[0], op.params["axes"]).reshape(op.shape)


def _matrices(op: Operation) -> np.ndarray:
    """A batch of solves, each of which mixes the entries of its own matrices."""
    last = range(len(op.shape) - 2, len(op.shape))
    return op.sets.union(*(op.sets.reduce(numbers, last) for numbers in op.numbers))


def _product(op: Operation) -> np.ndarray:
    """An entry of a matrix product depends on a row of one factor and a column of the other."""

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        summed, paired = (list(axes[side]) for axes in op.params["dimension_numbers"])
        own = [axis for axis in range(array.ndim) if axis not in summed + paired]
        sizes = [int(np.prod([array.shape[a] for a in axes])) for axes in (paired, summed, own)]
        return array.transpose(paired + summed + own).reshape(sizes)

    def terms(side: int) -> np.ndarray:
        """By batch, this factor's own entries, and the other's."""
        if not isinstance(op.values[side], Tangent):
            return np.zeros((1, 1, 1), np.int32)
        numbers, other = arranged(op.numbers[side], side), op.values[1 - side]
        batch, _, own = numbers.shape
        filled = np.count_nonzero(other) if is_known(other) else np.inf
        if filled * own > _LARGEST_PRODUCT or filled == other.size:
            return op.sets.reduce(numbers, [1]).reshape(batch, own, 1)
        other = arranged(other, 1 - side)
        b, k, j = np.nonzero(other)
        shape = batch, own, other.shape[2]
        groups = (b[:, None] * own + np.arange(own)) * shape[2] + j[:, None]
        return op.sets.merge(numbers[b, k], groups, int(np.prod(shape))).reshape(shape)

    left, right = (arranged(numbers, side).shape for side, numbers in enumerate(op.numbers))
    both = op.sets.union(terms(0), terms(1).swapaxes(1, 2))
    return np.broadcast_to(both, (left[0], left[2], right[2])).reshape(op.shape)


def _stored_product(op: Operation) -> np.ndarray | None:
    """A product with a plain matrix of `jax.experimental.sparse`, in either of its formats."""
    data, *indices, _ = op.values
    ((summed, along), (paired, _)), shape = op.params["dimension_numbers"], op.params["lhs_spinfo"]
    plain = len(shape.shape) == 2 and op.numbers[0].ndim == 1 and len(summed) == 1 and not paired
    if not plain or isinstance(data, Tangent) or not all(map(is_known, indices)):
        return None
    if len(indices) == 1:
        at = indices[0].T
    else:
        at = np.stack(
            [np.searchsorted(indices[1], range(indices[0].size), "right") - 1, indices[0]]
        )
    if at.min(initial=0) < 0:
        return None
    at, factor = at[:, np.less(at.T, shape.shape).all(1)], np.moveaxis(op.numbers[-1], along[0], 0)
    factor = factor.reshape(len(factor), -1)
    groups = at[1 - summed[0], :, None] * factor.shape[1] + np.arange(factor.shape[1])
    return op.sets.merge(factor[at[summed[0]]], groups, int(np.prod(op.shape))).reshape(op.shape)


def _dynamic_slice(op: Operation) -> np.ndarray:
    """Along an axis whose start is unknown, any entry may be read."""
    starts = op.values[1:]
    unknown = [axis for axis, start in enumerate(starts) if not is_known(start)]
    at = window(
        [start if is_known(start) else 0 for start in starts], op.numbers[0].shape, op.shape
    )
    part = op.numbers[0][tuple(slice(None) if k in unknown else s for k, s in enumerate(at))]
    return op.sets.reduce(part, unknown) if unknown else part


def _dynamic_update(op: Operation) -> np.ndarray:
    (whole, part, *_), starts = op.numbers, op.values[2:]
    unknown = [axis for axis, start in enumerate(starts) if not is_known(start)]
    at = window([start if is_known(start) else 0 for start in starts], op.shape, part.shape)
    at, result = tuple(slice(None) if k in unknown else s for k, s in enumerate(at)), whole.copy()
    result[at] = op.sets.union(whole[at], op.sets.reduce(part, unknown)) if unknown else part
    return result


def _gather(op: Operation) -> np.ndarray:
    whole, indices, known = op.numbers[0], op.values[1], is_known(op.values[1])
    if not known:
        whole = op.sets.reduce(whole, op.params["dimension_numbers"].start_index_map)
        indices = np.zeros_like(op.numbers[1])
    flat, counts = places(op.params, whole.shape, op.shape, indices, gather=True)
    return np.where(counts, whole.ravel()[flat], 0) if whole.size else np.zeros((), np.int32)


def _scatter(op: Operation) -> np.ndarray:
    (whole, _, updates), indices, shape = op.numbers, op.values[1], op.shape
    if not is_known(indices):
        indexed = op.params["dimension_numbers"].scatter_dims_to_operand_dims
        shape = tuple(1 if axis in indexed else n for axis, n in enumerate(shape))
        indices = np.zeros_like(op.numbers[1])
    flat, counts = places(op.params, shape, updates.shape, indices, gather=False)
    if op.name == "scatter" and is_known(op.values[1]):
        whole = whole.copy()
        whole.reshape(-1)[flat[counts]] = 0
    added = op.sets.merge(updates[counts], flat[counts], int(np.prod(shape)))
    return op.sets.union(whole, added.reshape(shape))


def _slide(
    op: Operation,
    numbers: np.ndarray,
    padding: Sequence[tuple[int, int, int]],
    windows: Sequence[tuple[int, int, int, int]],
    taps: np.ndarray,
) -> np.ndarray | None:
    """The union over a sliding window, given (width, dilation, stride, results) for each axis."""
    if taps.size > _WIDEST_WINDOW:
        return None
    padded, result = pad(numbers, 0, padding), np.zeros((), np.int32)
    for offset in itertools.compress(np.ndindex(taps.shape), taps.ravel()):
        at = (
            slice(k * dilation, k * dilation + (count - 1) * stride + 1, stride)
            for k, (_, dilation, stride, count) in zip(offset, windows, strict=True)
        )
        result = op.sets.union(result, padded[tuple(at)])
    return result


def _window_sum(op: Operation) -> np.ndarray | None:
    p = op.params
    padding = [(*ends, gap - 1) for ends, gap in zip(p["padding"], p["base_dilation"], strict=True)]
    parts = p["window_dimensions"], p["window_dilation"], p["window_strides"], op.shape
    taps = np.ones(p["window_dimensions"], bool)
    return _slide(op, op.numbers[0], padding, list(zip(*parts, strict=True)), taps)


def _convolution(op: Operation) -> np.ndarray | None:
    """A stencil applied to a tangent. Its features are taken to mix."""
    p, (signal, kernel, result) = op.params, op.params["dimension_numbers"]
    if isinstance(op.values[1], Tangent) or p["batch_group_count"] > 1:
        return None
    weights = op.values[1] if is_known(op.values[1]) else np.ones(op.numbers[1].shape)
    taps = (weights != 0).transpose(kernel).any((0, 1), keepdims=True)
    numbers = op.sets.reduce(op.numbers[0].transpose(signal), [1])
    padding = [(*ends, gap - 1) for ends, gap in zip(p["padding"], p["lhs_dilation"], strict=True)]
    shape = [op.shape[axis] for axis in result]
    windows = zip(taps.shape[2:], p["rhs_dilation"], p["window_strides"], shape[2:], strict=True)
    whole = [(1, 1, 1, shape[0]), (1, 1, 1, 1)]
    found = _slide(op, numbers, [(0, 0, 0)] * 2 + padding, [*whole, *windows], taps)
    return None if found is None else spread(np.broadcast_to(found, shape), result, op.shape)


_ELEMENTWISE = """
    add add_any complex conj convert_element_type div imag neg real reduce_precision stop_gradient
    sub
"""

RULES: dict[str, Callable[[Operation], np.ndarray | None]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "scatter-mul"], _scatter),
    **dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], _stored_product),
    "conv_general_dilated": _convolution,
    "cumsum": _along(lambda op: [op.params["axis"]]),
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _along(lambda op: range(len(op.shape))[-len(op.params["fft_lengths"]) :]),
    "gather": _gather,
    "mul": _multiply,
    "reduce_sum": _sum,
    "reduce_window_sum": _window_sum,
    "select_n": _select,
    "triangular_solve": _matrices,
}

INDICES: dict[str, slice] = {
    **dict.fromkeys(
        ["gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul"], slice(1, 2)
    ),
    "cond": slice(1),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
"""The operands that say which entries, or which branch, a primitive takes."""
