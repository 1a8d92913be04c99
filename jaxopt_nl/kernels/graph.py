"""The program of one member, as a graph of a few operations on arrays.

| op | args | params |
| --- | --- | --- |
| constant, iota, unset, input | | the array of a constant |
| view | the source | for each of its axes, an affine form of the node's own |
| flat | the source, read row by row | |
| map | arrays of the node's shape | the name of the arithmetic |
| fold | the source | the arithmetic, and the axes that it removes |
| gather | the source, then starts | a `Window` for each axis of the source |
| scatter | the target, updates, which are valid, starts | the arithmetic or None, windows |
| concatenate | the pieces | the axis |
| cholesky, eliminate, substitute | the matrix, then right sides | see `factors` |
| loop | | its `Scope` |
| result | the loop | the number of a carried value |
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.affine import ZERO, Affine, Index

FACTORS = frozenset({"cholesky", "eliminate", "substitute"})
WHOLE = FACTORS | {"loop", "scatter"}
"""The operations that share their loops with no other."""

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
_FLAGS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})
_NUMBERS = itertools.count()


class Node:
    """An array. Numbers rise in the order of the program."""

    __slots__ = ("op", "shape", "dtype", "args", "params", "size", "scope", "number")

    def __init__(
        self, op: str, shape: Sequence[int], dtype: Any, args: Any, params: Any, scope: "Scope"
    ) -> None:
        self.op, self.shape, self.dtype, self.params = op, tuple(shape), dtype, params
        self.args: tuple[Node, ...] = tuple(args)
        self.size, self.scope, self.number = math.prod(shape), scope, next(_NUMBERS)


class Window(NamedTuple):
    """An index: start number `start`, moved into 0..`most`, plus the position along `axis`."""

    start: int | None
    most: int
    axis: int | None


class Scope:
    """A whole program, or the body of a loop, which may read the nodes of the scopes around it.

    A loop carries `inputs` from `firsts` through `outputs`, for as long as the first is true.
    """

    def __init__(self, parent: "Scope | None") -> None:
        self.parent = parent
        self.known: dict[Any, Node] = {}
        self.firsts: list[Node] = []
        self.inputs: list[Node] = []
        self.outputs: list[Node] = []


class Graph:
    """Makes nodes: each once in its scope, with views of views merged, and none that is empty."""

    def __init__(self) -> None:
        self.top = self.scope = Scope(None)

    def node(self, op: str, shape: Any, dtype: Any, args: Any = (), params: Any = None) -> Node:
        """The node with these parts."""
        shape, args = tuple(shape), tuple(args)
        if 0 in shape:
            return self.unset(shape, dtype)
        key = op, shape, dtype, args, params
        found = self.scope.known.get(key)
        if found is None:
            found = self.scope.known[key] = Node(op, shape, dtype, args, params, self.scope)
        return found

    def input(self, shape: Sequence[int], dtype: Any) -> Node:
        """A new input of the current scope."""
        self.scope.inputs.append(Node("input", shape, np.dtype(dtype), (), None, self.scope))
        return self.scope.inputs[-1]

    def unset(self, shape: Sequence[int], dtype: Any) -> Node:
        """An array whose entries are never read before they are written."""
        return Node("unset", shape, np.dtype(dtype), (), None, self.scope)

    def constant(self, value: Any, dtype: Any, shape: Sequence[int] | None = None) -> Node:
        """A known array, or a known number in every place of a `shape`."""
        array = np.asarray(value, dtype)
        if shape is not None:
            return self.broadcast(self.constant(array, dtype), shape, ())
        if not array.size:
            return self.unset(array.shape, dtype)
        data = array.tobytes()
        if array.ndim and data == data[: array.itemsize] * array.size:
            return self.constant(array.flat[0], dtype, array.shape)
        key = data, array.shape, array.dtype
        if key not in self.top.known:
            self.top.known[key] = Node("constant", array.shape, array.dtype, (), array, self.top)
        return self.top.known[key]

    def iota(self, shape: Sequence[int], axis: int, dtype: Any = INDEX) -> Node:
        """The position of each entry along an axis."""
        positions = self.broadcast(self.node("iota", (shape[axis],), INDEX), shape, (axis,))
        return self.convert(positions, dtype)

    def view(self, source: Node, shape: Sequence[int], forms: Sequence[Affine]) -> Node:
        """The array whose entry i is the entry `forms(i)` of the source."""
        shape, own = tuple(shape), affine.identity(shape)
        if 0 in shape:
            return self.unset(shape, source.dtype)
        index: Index = affine.substituted(tuple(forms), own) if 1 in shape else tuple(forms)
        if source.op == "view":
            source, index = source.args[0], affine.substituted(source.params, index)
        if shape == source.shape and index == own:
            return source
        ranges = [affine.extent(form, shape) for form in index]
        if not all(a >= 0 and b < n for (a, b), n in zip(ranges, source.shape, strict=True)):
            raise IndexError(f"A view reaches {ranges} of an array of shape {source.shape}.")
        if source.op == "concatenate":
            axis, first = source.params, 0
            for piece in source.args:
                if first <= ranges[axis][0] and ranges[axis][1] < first + piece.shape[axis]:
                    moved = affine.shifted(index[axis], -first)
                    return self.view(piece, shape, (*index[:axis], moved, *index[axis + 1 :]))
                first += piece.shape[axis]
        return self.node("view", shape, source.dtype, (source,), index)

    def broadcast(self, source: Node, shape: Sequence[int], axes: Sequence[int]) -> Node:
        """The source along these axes of a shape, and repeated along the others."""
        pairs = zip(axes, source.shape, strict=True)
        return self.view(source, shape, [affine.variable(a) if n > 1 else ZERO for a, n in pairs])

    def transpose(self, source: Node, order: Sequence[int]) -> Node:
        """The source with its axes in this order."""
        places = [list(order).index(axis) for axis in range(len(order))]
        return self.broadcast(source, [source.shape[axis] for axis in order], places)

    def cut(self, source: Node, axis: int, first: int, length: int, step: int = 1) -> Node:
        """A slice along one axis."""
        shape, forms = list(source.shape), list(affine.identity(source.shape))
        shape[axis], forms[axis] = length, affine.variable(axis, step, first)
        return self.view(source, shape, forms)

    def reshape(self, source: Node, shape: Sequence[int]) -> Node:
        """A view if axes are only split. To merge some, the source must be in memory."""
        if not source.size:
            return self.unset(shape, source.dtype)
        if source.op == "view" and source.args[0].size == 1:
            return self.view(source.args[0], shape, source.params)
        own, forms, first = affine.identity(shape), [], 0
        for length in source.shape:
            last = first
            while last < len(shape) and math.prod(shape[first:last]) < length:
                last += 1
            if math.prod(shape[first:last]) != length:
                flat = self.node("flat", (source.size,), source.dtype, (source,))
                return self.view(flat, shape, [affine.flattened(own, shape)])
            forms.append(affine.flattened(own[first:last], shape[first:last]))
            first = last
        return self.view(source, shape, forms)

    def map(self, name: str, *values: Any, dtype: Any = None) -> Node:
        """Arithmetic, entry by entry. Axes of length one repeat; a number takes a node's dtype."""
        nodes = [value for value in values if isinstance(value, Node)]
        shape, like = nodes[0].shape, nodes[-1].dtype
        if len(nodes) < len(values) or any(node.shape != shape for node in nodes):
            shape = np.broadcast_shapes(*(node.shape for node in nodes))
            nodes = [v if isinstance(v, Node) else self.constant(v, like) for v in values]
            nodes = [self.broadcast(node, shape, range(len(node.shape))) for node in nodes]
        dtype = (BOOL if name in _FLAGS else like) if dtype is None else dtype
        if shape and all(node.op == "view" and node.args[0].size == 1 for node in nodes):
            scalars = [self.reshape(node.args[0], ()) for node in nodes]
            return self.broadcast(self.node("map", (), dtype, scalars, name), shape, ())
        return self.node("map", shape, dtype, nodes, name)

    def convert(self, source: Node, dtype: Any) -> Node:
        """The source in another dtype."""
        dtype = np.dtype(dtype)
        return source if source.dtype == dtype else self.map("convert", source, dtype=dtype)

    def where(self, condition: Node, chosen: Node, otherwise: Any) -> Node:
        """`np.where`."""
        if chosen is otherwise:
            return chosen
        return self.map("select", condition, chosen, otherwise)

    def fold(self, name: str, source: Node, axes: Sequence[int]) -> Node:
        """A reduction by this arithmetic."""
        shape = [length for axis, length in enumerate(source.shape) if axis not in axes]
        if not source.size:
            return self.constant(neutral(name, source.dtype), source.dtype, shape)
        if source.size == math.prod(shape):
            return self.reshape(source, shape)
        return self.node("fold", shape, source.dtype, (source,), (name, tuple(sorted(axes))))

    def concatenate(self, pieces: Sequence[Node], axis: int) -> Node:
        """The pieces, one after another along an axis."""
        shape = list(pieces[0].shape)
        shape[axis] = sum(piece.shape[axis] for piece in pieces)
        kept = [piece for piece in pieces if piece.size]
        if len(kept) == 1:
            return kept[0]
        return self.node("concatenate", shape, pieces[0].dtype, kept, axis)

    def loop(self, firsts: Sequence[Node], body: Callable[..., Sequence[Node]]) -> list[Node]:
        """`values = body(*values)` for as long as the first value is true."""
        outer = self.scope
        self.scope = inner = Scope(outer)
        inner.firsts = list(firsts)
        inner.outputs = list(body(*[self.input(first.shape, first.dtype) for first in firsts]))
        self.scope = outer
        loop = Node("loop", (), BOOL, (), inner, outer)
        return [
            first
            if inner.outputs[k] is inner.inputs[k]
            else self.node("result", first.shape, first.dtype, (loop,), k)
            for k, first in enumerate(firsts)
        ]


def neutral(name: str, dtype: np.dtype) -> Any:
    """What a reduction gives for no entries."""
    least: Any
    most: Any
    if dtype.kind in "bf":
        least, most = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    else:
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return {"and": -1 if dtype.kind == "i" else most, "max": least, "min": most, "mul": 1}.get(
        name, 0
    )
