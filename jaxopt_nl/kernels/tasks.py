"""The work of a scope, as tasks: nests of loops that each compute one array.

A node that is read once is computed where it is read. The others are roots, and have tasks.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.affine import ZERO, Affine, Index
from jaxopt_nl.kernels.graph import FACTORS, WHOLE, Node, Scope, Window
from jaxopt_nl.kernels.liveness import Liveness

SMALL = 2
"""An array of up to this many entries needs no loop."""

_LONG, _SHORT = 16, 8  # Beside a long axis, such as samples, a short one, of tangents, is unrolled.
_DEEPEST = 32  # The longest chain of nodes that is computed where it is read.
_OFTEN = 1000  # Stands for the reads of a node that is repeated along an axis.
_SCATTERED = 1 << 20  # Stands for the stride of an axis along which indices are looked up.
_ROOTS = WHOLE | {"input", "fold", "concatenate", "result"}
_LIGHT = frozenset({"abs", "neg", "not", "convert", "bitcast_convert_type"})
_CHEAP = _LIGHT | {"add", "sub", "mul", "and", "or", "select", "eq", "ne", "lt", "le", "gt", "ge"}


class Task:
    """The visit of each entry of `source`, to compute the root `node`, or a piece of it.

    Attributes:
        how: The arithmetic of a fold over the `reduced` axes, else None.
        corner: Where in `node` the piece begins.
        loops: The axes that are not unrolled. The first `outer` of them are not reduced.
        reads: For each root, the indices at which it is read, in terms of the axes of `source`.
        strides: The position in memory of each load and store.
        work: The number of nodes that it evaluates.
        spares: The roots that it might overwrite, if no other task still needs them.
    """

    def __init__(self, node: Node, source: Node, corner: Sequence[int] = ()) -> None:
        self.node, self.source, self.corner = node, source, tuple(corner)
        folding: Any = node.params if node.op == "fold" and source is not node else (None, ())
        self.how, self.reduced = folding
        shape = source.shape
        unrolled = _unrolled(shape)
        self.kept = [axis for axis in range(len(shape)) if axis not in self.reduced]
        self.loops = [axis for axis in self.kept if axis not in unrolled]
        self.outer = len(self.loops)
        self.loops += [axis for axis in self.reduced if axis not in unrolled]
        self.extents = tuple(shape[axis] for axis in self.loops)
        self.reads: dict[Node, list[Index | None]] = collections.defaultdict(list)
        self.strides: list[Affine] = []
        self.work = 0
        self.spares: set[Node] = set()

    @property
    def is_summing(self) -> bool:
        """Whether its results are known only once its inner loops have ended."""
        return self.outer < len(self.loops)

    def indices(
        self, position: Sequence[Affine], axes: Sequence[int], rest: Index | None = None
    ) -> Iterator[Index]:
        """The indices at one position of the loops, for all entries of the unrolled `axes`."""
        shape = self.source.shape
        index = list(rest or [ZERO] * len(shape))
        for axis, form in zip(self.loops, position, strict=False):
            index[axis] = form
        free = [axis for axis in axes if axis not in self.loops]
        for numbers in itertools.product(*(range(shape[axis]) for axis in free)):
            for axis, number in zip(free, numbers, strict=True):
                index[axis] = number, ()
            yield tuple(index)

    def target(self, index: Index) -> Index:
        """The entry of `node` to which an entry of `source` contributes."""
        if self.corner:
            return tuple(map(affine.shifted, index, self.corner))
        return tuple(index[axis] for axis in self.kept) if self.reduced else index


def _unrolled(shape: Sequence[int]) -> set[int]:
    budget, most = (_SHORT**2, _SHORT) if max(shape, default=0) >= _LONG else (SMALL, SMALL)
    found: set[int] = set()
    for axis in sorted(range(len(shape)), key=lambda axis: (shape[axis], -axis)):
        if shape[axis] <= most and shape[axis] * math.prod(shape[a] for a in found) <= budget:
            found.add(axis)
    return found


class Planner:
    """Finds the roots and the tasks of each scope, outer ones first."""

    def __init__(self, live: Liveness) -> None:
        self.live = live
        self.roots: set[Node] = set()

    def tasks(self, scope: Scope) -> list[Task]:
        """Those of the roots of a scope, in order."""
        self._choose_roots(scope)
        found = []
        for node in self.live.nodes[scope]:
            if node not in self.roots or node.op in ("input", "result"):
                continue
            if node.op == "concatenate" and node.size > SMALL:
                corner = [0] * len(node.shape)
                for piece in node.args:
                    found.append(self.copy(node, piece, corner))
                    corner[node.params] += piece.shape[node.params]
            elif node.op in WHOLE:
                found.append(self._whole(node))
            else:
                task = Task(node, node.args[0] if node.op == "fold" else node)
                found.append(self._with_reads(task, task.source, node.op != "fold"))
        return found

    def copy(self, node: Node, source: Node, corner: Sequence[int] = ()) -> Task:
        """The task that writes `source` into an array like `node`."""
        return self._with_reads(Task(node, source, corner), source, False)

    def scatter(self, node: Node) -> Task:
        """The task that visits the updates of a scatter. Its last stride is the target's."""
        task, own = Task(node, node.args[1]), affine.identity(node.args[1].shape)
        for arg in node.args[1:]:
            self._note_reads(task, arg, own, set())
        task.strides.append(
            affine.flattened(_looked_up(node.params[1], node.args[3:], own), node.shape)
        )
        return task

    def _operands(self, node: Node) -> list[Node]:
        if node.op != "loop":
            return list(node.args)
        return [node.params.firsts[k] for k in self.live.carried[node.params]]

    def _choose_roots(self, scope: Scope) -> None:
        nodes, demand = self.live.nodes[scope], collections.Counter[Node]()
        depths: dict[Node, int] = collections.defaultdict(int)
        costs = _rematerializable(nodes)
        demand.update({scope.outputs[k] for k in self.live.carried[scope]})
        for node in reversed(nodes):
            is_root = node.op in _ROOTS or (node in self.live.stored and node.op != "constant")
            if node.op in ("map", "gather") and not is_root:
                allowed = _OFTEN - 1 if node.op == "map" and node.params in _LIGHT else 1
                shared = demand[node] > allowed or depths[node] > _DEEPEST
                is_root = node.size <= SMALL or (shared and node not in costs)
            if is_root:
                self.roots.add(node)
            count, depth = (1, 0) if is_root else (demand[node], depths[node] + 1)
            for arg in dict.fromkeys(self._operands(node)):
                demand[arg] += _OFTEN if _repeats(node, arg) else min(count, _OFTEN)
                depths[arg] = max(depths[arg], depth)
            if node.op == "loop":
                demand.update(dict.fromkeys(self.live.captured[node.params], _OFTEN))

    def _whole(self, node: Node) -> Task:
        """A task that shares no loop with others."""
        task, operands = Task(node, node), self._operands(node)
        others = list(self.live.captured[node.params]) if node.op == "loop" else operands[1:]
        for arg in others:
            self._note_reads(task, arg, affine.identity(arg.shape), set())
        firsts = operands if node.op == "loop" else operands[:1]
        task.spares = {arg for arg in firsts if firsts.count(arg) == 1} - task.reads.keys()
        for arg in firsts:
            self._note_reads(task, arg, affine.identity(arg.shape), set())
        return task

    def _with_reads(self, task: Task, source: Node, own: bool) -> Task:
        index = affine.identity(source.shape)
        self._note_reads(task, source, index, set(), own)
        task.strides.append(affine.flattened(task.target(index), task.node.shape))
        return task

    def _note_reads(
        self, task: Task, node: Node, index: Index, seen: set, own: bool = False
    ) -> None:
        """Note what evaluating a node reads; if it is the task's `own` root, what defines it."""
        if (node, index) in seen:
            return
        seen.add((node, index))
        if (node in self.roots and not own) or node.op in ("constant", "input"):
            task.reads[node].append(index)
            task.strides.append(affine.flattened(index, node.shape))
        elif node.op == "flat":
            task.reads[node.args[0]].append(None)
            task.strides.append(index[0])
        elif node.op == "view":
            self._note_reads(task, node.args[0], affine.substituted(node.params, index), seen)
        else:
            task.work += 1
            for k, arg in enumerate(node.args):
                at = index
                if node.op == "gather" and k == 0:
                    at = _looked_up(node.params, node.args[1:], index)
                self._note_reads(
                    task, arg, affine.identity(arg.shape) if node.op == "concatenate" else at, seen
                )


def _looked_up(windows: Sequence[Window], starts: Sequence[Node], index: Index) -> Index:
    """Placeholders for the indices of a gather, which depend on the same axes as the real ones."""
    found = []
    for window in windows:
        parts = [] if window.axis is None else [(index[window.axis], 1)]
        if window.start is not None:
            start = starts[window.start]
            forms = affine.substituted(start.params, index) if start.op == "view" else index
            axes = {axis for form in forms for axis, _ in form[1]}
            parts += [(affine.variable(axis), _SCATTERED) for axis in (-1, *axes)]
        found.append(affine.combined(parts))
    return tuple(found)


def _repeats(node: Node, arg: Node) -> bool:
    """Whether a node reads the entries of its argument many times each."""
    if node.op == "view":
        used = {axis for form in node.params for axis, _ in form[1]}
        return node.size > min(arg.size, math.prod(node.shape[axis] for axis in used))
    return node.op in FACTORS or (node.op == "gather" and node.size > arg.size)


def _rematerializable(nodes: Sequence[Node]) -> dict[Node, int]:
    """The nodes that are cheaper to recompute than to store, such as an identity matrix."""
    found: dict[Node, int] = {}
    for node in nodes:
        if node.op == "iota" or node.size <= SMALL:
            found[node] = 0
        elif node.op == "view" or (node.op == "map" and node.params in _CHEAP):
            costs = [0 if arg.size <= SMALL else found.get(arg, _OFTEN) for arg in node.args]
            cost = sum(costs) + (node.op == "map" and node.params != "convert")
            found.update({node: cost} if cost <= 2 else {})
    return found
