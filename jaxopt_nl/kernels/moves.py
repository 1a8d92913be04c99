"""The translation of JAX's primitives that rearrange, index, reduce or multiply arrays.

Each rule takes the graph, the shape of the result, the equation's parameters and its operands, and
returns the nodes of the results.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.graph import BOOL, INDEX, Graph, Node, Window, neutral

Shape = tuple[int, ...]


def _reshape(graph: Graph, shape: Shape, p: Any, source: Node) -> Node:
    order = p.get("dimensions") if "new_sizes" in p else None
    return graph.reshape(graph.transpose(source, order) if order else source, shape)


def _slice(graph: Graph, shape: Shape, p: Any, source: Node) -> Node:
    steps = p["strides"] or [1] * len(shape)
    forms = map(affine.variable, range(len(shape)), steps, p["start_indices"])
    return graph.view(source, shape, list(forms))


def _reverse(graph: Graph, shape: Shape, p: Any, source: Node) -> Node:
    for axis in p["dimensions"]:
        source = graph.cut(source, axis, shape[axis] - 1, shape[axis], -1)
    return source


def _split(graph: Graph, _: Shape, p: Any, source: Node) -> list[Node]:
    firsts = itertools.accumulate(p["sizes"], initial=0)
    return [
        graph.cut(source, p["axis"], a, int(n)) for n, a in zip(p["sizes"], firsts, strict=False)
    ]


def _unstack(graph: Graph, shape: Shape, p: Any, source: Node) -> list[Node]:
    rows = range(source.shape[p["axis"]])
    return [graph.reshape(graph.cut(source, p["axis"], k, 1), shape) for k in rows]


def stack(graph: Graph, pieces: Sequence[Node], axis: int) -> Node:
    """The pieces along a new axis."""
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return graph.concatenate([graph.reshape(piece, shape) for piece in pieces], axis)


def _tile(graph: Graph, shape: Shape, p: Any, source: Node) -> Node:
    pairs = [int(n) for pair in zip(p["reps"], source.shape, strict=True) for n in pair]
    return graph.reshape(graph.broadcast(source, pairs, range(1, len(pairs), 2)), shape)


def pad(graph: Graph, source: Node, value: Node, widths: Sequence[Sequence[int]]) -> Node:
    """The source with `value` before, after and between its entries. A negative width cuts."""

    def filler(axis: int, length: int) -> Node:
        shape = (*source.shape[:axis], max(length, 0), *source.shape[axis + 1 :])
        return graph.broadcast(value, shape, ())

    for axis, (low, high, between) in enumerate(map(int, width) for width in widths):
        before, n, after = source.shape[:axis], source.shape[axis], source.shape[axis + 1 :]
        if between and n > 1:
            source = graph.reshape(source, (*before, n, 1, *after))
            source = graph.concatenate([source, filler(axis + 1, between)], axis + 1)
            source = graph.reshape(source, (*before, n * (between + 1), *after))
            n, high = n * (between + 1), high - between
        if n == 1 and (low or high):  # The gradient of x[k] needs no array of its own.
            here = graph.map("eq", graph.iota(filler(axis, low + 1 + high).shape, axis), low)
            source = graph.where(here, source, value)
        elif low or high:
            source = graph.concatenate([filler(axis, low), source, filler(axis, high)], axis)
            source = graph.cut(source, axis, max(-low, 0), low + n + high)
    return source


def sliced(graph: Graph, source: Node, starts: Sequence[Node | None], shape: Shape) -> Node:
    """The block of this shape at these starts, each moved into range. None is zero."""
    if shape == source.shape:
        return source
    windows, given = _block(graph, source.shape, starts, shape)
    return graph.node("gather", shape, source.dtype, (source, *given), windows)


def updated(graph: Graph, target: Node, block: Node, starts: Sequence[Node | None]) -> Node:
    """The target with that block replaced."""
    if not block.size or block.shape == target.shape:
        return block if block.size else target
    windows, given = _block(graph, target.shape, starts, block.shape)
    args = target, block, graph.constant(True, BOOL, block.shape), *given
    return graph.node("scatter", target.shape, target.dtype, args, (None, windows))


def _block(
    graph: Graph, whole: Shape, starts: Sequence[Node | None], shape: Shape
) -> tuple[tuple[Window, ...], list[Node]]:
    windows, given = [], list[Node]()
    for axis, start in enumerate(starts):
        most = whole[axis] - shape[axis]
        windows.append(Window(len(given) if most and start else None, most, axis))
        given += [graph.broadcast(start, shape, ())] if most and start else []
    return tuple(windows), given


def _indexed(
    graph: Graph, whole: Shape, indices: Node, shape: Shape, numbers: Any
) -> tuple[tuple[Window, ...], list[Node], Node]:
    """The windows and starts of a gather to `shape`, or a scatter from it; and which are in range.

    The `numbers` of both are the same five lists under different names.
    """
    offsets, collapsed, targets, paired, paired_indices = numbers
    outer = [axis for axis in range(len(shape)) if axis not in offsets]
    axes = dict(zip(paired, (outer[k] for k in paired_indices), strict=True))
    sliding = [axis for axis in range(len(whole)) if axis not in (*collapsed, *paired)]
    axes |= dict(zip(sliding, offsets, strict=True))
    windows = tuple(
        Window(
            targets.index(axis) if axis in targets else None,
            length - (shape[axes[axis]] if axis in axes else 1),
            axes.get(axis),
        )
        for axis, length in enumerate(whole)
    )
    starts, valid = [], graph.constant(True, BOOL, indices.shape[:-1])
    for k, axis in enumerate(targets):
        start = graph.reshape(graph.cut(indices, len(outer), k, 1), indices.shape[:-1])
        unsigned = graph.convert(graph.convert(start, INDEX), np.uint64)
        valid = graph.map("and", valid, graph.map("le", unsigned, windows[axis].most))
        starts.append(graph.broadcast(start, shape, outer))
    return windows, starts, graph.broadcast(valid, shape, outer)


def _gather(graph: Graph, shape: Shape, p: Any, source: Node, indices: Node) -> Node:
    fill = graph.constant(p["fill_value"] or 0, source.dtype, shape)
    if not source.size or not fill.size:
        return fill
    windows, starts, valid = _indexed(graph, source.shape, indices, shape, p["dimension_numbers"])
    found = graph.node("gather", shape, source.dtype, (source, *starts), windows)
    return (
        graph.where(valid, found, fill)
        if p["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        else found
    )


def _scatter(arithmetic: str | None) -> Callable[..., Node]:
    def rule(graph: Graph, shape: Shape, p: Any, target: Node, indices: Node, new: Node) -> Node:
        if not new.size or not target.size:
            return target
        windows, starts, valid = _indexed(graph, shape, indices, new.shape, p["dimension_numbers"])
        if p["mode"] == lax.GatherScatterMode.CLIP:
            valid = graph.constant(True, BOOL, new.shape)
        args = target, new, valid, *starts
        return graph.node("scatter", shape, target.dtype, args, (arithmetic, windows))

    return rule


def _extreme(arithmetic: str) -> Callable[..., Node]:
    """The first place of the extreme, or of a NaN."""

    def rule(graph: Graph, _: Shape, p: Any, source: Node) -> Node:
        (axis,), shape = p["axes"], source.shape
        kept = [other for other in range(len(shape)) if other != axis]
        best = graph.broadcast(graph.fold(arithmetic, source, (axis,)), shape, kept)
        here = graph.map("or", graph.map("eq", source, best), graph.map("ne", source, source))
        places = graph.where(here, graph.iota(shape, axis, p["index_dtype"]), shape[axis] - 1)
        return graph.fold("min", places, (axis,))

    return rule


def product(graph: Graph, shape: Shape, p: Any, left: Node, right: Node) -> Node:
    """`dot_general`, as a sum over the last axes of one array of products."""
    (summed, paired), first = p["dimension_numbers"], len(p["dimension_numbers"][1][0])
    space, factors = (*shape, *(left.shape[axis] for axis in summed[0])), []
    for node, inner, batch in zip((left, right), summed, paired, strict=True):
        own = [axis for axis in range(len(node.shape)) if axis not in (*inner, *batch)]
        places = [
            *range(len(batch)),
            *range(first, first + len(own)),
            *range(len(shape), len(space)),
        ]
        at = dict(zip((*batch, *own, *inner), places, strict=True))
        factors.append(graph.broadcast(node, space, [at[axis] for axis in sorted(at)]))
        first += len(own)
    return graph.fold("add", graph.map("mul", *factors), range(len(shape), len(space)))


def convolution(graph: Graph, shape: Shape, p: Any, signal: Node, taps: Node) -> Node:
    """`conv_general_dilated` with one group, as a sum over the features and the taps."""
    (ins, kernel, outs), rank = p["dimension_numbers"], len(shape)
    signal, taps = graph.transpose(signal, ins), graph.transpose(taps, kernel)
    widths = [(*ends, gap - 1) for ends, gap in zip(p["padding"], p["lhs_dilation"], strict=True)]
    signal = pad(graph, signal, graph.constant(0, signal.dtype), [(0, 0, 0)] * 2 + widths)
    space = (*shape, *taps.shape[1:])
    slides = _slides(outs[2:], p["window_strides"], rank + 1, p["rhs_dilation"])
    signal = graph.view(signal, space, [affine.variable(outs[0]), affine.variable(rank), *slides])
    taps = graph.broadcast(taps, space, [outs[1], *range(rank, len(space))])
    return graph.fold("add", graph.map("mul", signal, taps), range(rank, len(space)))


def _window(arithmetic: str) -> Callable[..., Node]:
    def rule(graph: Graph, shape: Shape, p: Any, source: Node) -> Node:
        widths = [(*w, gap - 1) for w, gap in zip(p["padding"], p["base_dilation"], strict=True)]
        value = graph.constant(neutral(arithmetic, source.dtype), source.dtype)
        space, rank = (*shape, *p["window_dimensions"]), len(shape)
        slides = _slides(range(rank), p["window_strides"], rank, p["window_dilation"])
        windows = graph.view(pad(graph, source, value, widths), space, slides)
        return graph.fold(arithmetic, windows, range(rank, 2 * rank))

    return rule


def _slides(axes: Any, strides: Any, first: int, gaps: Any) -> list[affine.Affine]:
    """A window's stride times an axis of the result, plus its gap times one from `first` on."""
    return [
        affine.combined([(affine.variable(axis), stride), (affine.variable(first + k), gap)])
        for k, (axis, stride, gap) in enumerate(zip(axes, strides, gaps, strict=True))
    ]


def _fold(arithmetic: str) -> Callable[..., Node]:
    return lambda graph, _, p, source: graph.fold(arithmetic, source, p["axes"])


LINEAR: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda g, shape, p, x: g.broadcast(x, shape, p["broadcast_dimensions"]),
    "concatenate": lambda g, _, p, *pieces: g.concatenate(pieces, p["dimension"]),
    "dynamic_slice": lambda g, shape, _, x, *starts: sliced(g, x, starts, shape),
    "dynamic_update_slice": lambda g, _, p, x, block, *starts: updated(g, x, block, starts),
    "gather": _gather,
    "pad": lambda g, _, p, x, value: pad(g, x, value, p["padding_config"]),
    "reduce_sum": _fold("add"),
    "reduce_window_sum": _window("add"),
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": _scatter(None),
    "scatter-add": _scatter("add"),
    "scatter-sub": _scatter("sub"),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda g, _, p, *pieces: stack(g, pieces, p["axis"]),
    "tile": _tile,
    "transpose": lambda g, _, p, x: g.transpose(x, p["permutation"]),
    "unstack": _unstack,
}
"""The rules that serve a complex array part by part."""

BILINEAR: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": convolution,
    "dot_general": product,
}

RULES: dict[str, Callable[..., Any]] = {
    **LINEAR,
    **BILINEAR,
    **{f"arg{name}": _extreme(name) for name in ("max", "min")},
    **{f"reduce_{name}": _fold(name) for name in ("and", "max", "min", "or")},
    **{f"reduce_window_{name}": _window(name) for name in ("max", "min")},
    **{f"scatter-{name}": _scatter(name) for name in ("max", "min", "mul")},
    "reduce_prod": _fold("mul"),
}
