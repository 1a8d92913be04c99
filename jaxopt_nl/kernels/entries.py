"""The code for one entry of a node, and the loops over entries."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxopt_nl.kernels import affine, elementary
from jaxopt_nl.kernels.affine import Affine, Index
from jaxopt_nl.kernels.arithmetic import across, apply, convert, reinterpret
from jaxopt_nl.kernels.builder import Loop
from jaxopt_nl.kernels.graph import INDEX, Node, Window, neutral
from jaxopt_nl.kernels.memory import Buffer, Memory, Table
from jaxopt_nl.kernels.registers import Register

Terms = list[tuple[str, Register]]
"""Values, each with the arithmetic that sums it."""

_RUN = 64  # A long sum adds up runs of so many terms, so that its roundings do not pile up.


class Entries:
    """Evaluates nodes, given the `places` of the roots.

    Attributes:
        width: The entries of one member that a vector may span; one if its lanes are members.
    """

    def __init__(self, memory: Memory, width: int) -> None:
        self.memory, self.b, self.width = memory, memory.b, width
        self.places: dict[Node, Buffer | Table] = {}

    def entry(self, node: Node, index: Index) -> Register:
        """The value of a node at an index."""
        while node.op == "view" and node not in self.places:
            node, index = node.args[0], affine.substituted(node.params, index)
        found = self.b.function.known.get((node, index))
        if found is not None:
            return found
        if node in self.places or node.op == "constant":
            found = self._read(node, affine.flattened(index, node.shape))
        else:
            found = self.evaluate(node, index)
        return self.b.remember((node, index), found)

    def evaluate(self, node: Node, index: Index) -> Register:
        """The value of a node by its definition."""
        b, args = self.b, node.args
        match node.op:
            case "map":
                return self._arithmetic(node, [self.entry(arg, index) for arg in args], index)
            case "view":
                return self.entry(args[0], affine.substituted(node.params, index))
            case "flat":
                return self._read(args[0], index[0])
            case "iota":
                return self.number(index[0])
            case "unset":
                return b.literal(0, node.dtype)
            case "gather":
                return self.entry(args[0], self.looked_up(node.params, args[1:], index))
            case "concatenate":
                axis, (place, _) = node.params, index[node.params]
                for piece in args:
                    if place < piece.shape[axis]:
                        return self.entry(piece, (*index[:axis], (place, ()), *index[axis + 1 :]))
                    place -= piece.shape[axis]
        raise LookupError(f"A node {node.op} is read before it is computed.")

    def _read(self, node: Node, position: Affine) -> Register:
        if node.op == "constant":
            return self.memory.constant(node.params, position)
        return self.memory.load(self.places[node], position)

    def _arithmetic(self, node: Node, xs: list[Register], index: Index) -> Register:
        if node.params == "convert":
            return convert(self.b, xs[0], node.dtype)
        if node.params == "bitcast_convert_type":
            return reinterpret(self.b, xs[0], node.dtype)
        if node.params in elementary.NAMES:
            return elementary.evaluate(self.b, node.params, xs, any(form[1] for form in index))
        return apply(self.b, node.params, *xs)

    def looked_up(self, windows: Sequence[Window], starts: Sequence[Node], index: Index) -> Index:
        """The index of a gather or a scatter. This is what keeps them within their arrays."""
        b, found = self.b, []
        for start, most, axis in windows:
            form = affine.ZERO if axis is None else index[axis]
            if start is not None and most:
                first = self.entry(starts[start], index)
                signed = first.dtype.kind == "i"
                first = apply(b, "max", first, 0) if signed else first
                if most < np.iinfo(first.dtype).max:
                    first = apply(b, "min", first, most)
                form = affine.combined([(form, 1), (self.form(convert(b, first, INDEX)), 1)])
            found.append(form)
        return tuple(found)

    def form(self, number: Register) -> Affine:
        """An integer as an index."""
        return affine.variable(number) if number.value is None else affine.fixed(number.value)

    def number(self, form: Affine) -> Register:
        """An index as an integer."""
        total = self.b.literal(form[0], INDEX)
        for register, factor in form[1]:
            total = apply(self.b, "add", total, apply(self.b, "mul", register, factor))
        return total

    def each(
        self,
        start: Affine,
        stop: Affine,
        body: Callable[[list[Affine]], None],
        vector: bool = False,
        tile: int = 1,
    ) -> None:
        """Visit a range, `tile` positions in a pass. The last pass may repeat a position."""
        with self._passes(start, stop, vector, tile) as (_, first):
            span = affine.combined([(stop, 1), (start, -1)])
            positions = [affine.shifted(first, k) for k in range(tile)]
            if tile > 1 and (span[1] or span[0] % tile):
                last = self.number(affine.shifted(stop, -1))
                positions[1:] = (
                    self.form(apply(self.b, "min", self.number(p), last)) for p in positions[1:]
                )
            body(positions)

    def summed(
        self, start: Affine, stop: Affine, terms: Callable[[Affine], Terms], vector: bool = False
    ) -> Terms:
        """The totals of several terms over a range."""
        run = _RUN * (self.width if vector else 1)
        if start[1] or stop[1] or stop[0] - start[0] <= 2 * run:
            found = self._summed(start, stop, terms, vector)
        else:

            def one_run(first: Affine) -> Terms:
                end = affine.shifted(first, run)
                if (stop[0] - start[0]) % run:
                    end = self.form(apply(self.b, "min", self.number(end), stop[0]))
                return self._summed(first, end, terms, vector, certain=True)

            found = self._summed(start, stop, one_run, False, run)
        return [(how, across(self.b, how, total)) for how, total in found] if vector else found

    def _summed(
        self,
        start: Affine,
        stop: Affine,
        terms: Callable[[Affine], Terms],
        vector: bool,
        step: int = 1,
        certain: bool = False,
    ) -> Terms:
        b, places = self.b, dict[Any, Any]()
        with self._passes(start, stop, vector, step, certain) as (loop, position):
            found, tail = terms(position), self.memory.tail if vector else None
            for how, term in dict.fromkeys(found):  # The two halves of J'J are the same terms.

                def update(total: Register, how: str = how, term: Register = term) -> Register:
                    new = apply(b, how, total, term)
                    return new if tail is None else apply(b, "select", tail, new, total)

                width = self.width if vector else term.width
                first = b.literal(neutral(how, term.dtype), term.dtype, width)
                places[how, term] = (
                    loop.accumulate(first, update) if loop else b.widened(update(first), width)
                )
        return [(key[0], loop.totals[places[key]] if loop else places[key]) for key in found]

    @contextlib.contextmanager
    def _passes(
        self, start: Affine, stop: Affine, vector: bool, step: int, certain: bool = False
    ) -> Iterator[tuple[Loop | None, Affine]]:
        """A loop, or None if it would make just one pass; and the position in it."""
        b, memory, step = self.b, self.memory, self.width if vector else step
        span, loop = affine.combined([(stop, 1), (start, -1)]), None
        with contextlib.ExitStack() as stack:
            position = start
            if span[1] or not 0 < span[0] <= step:
                certain |= not span[1] and span[0] > 0
                loop = stack.enter_context(
                    b.counted(self.number(start), self.number(stop), step, certain)
                )
                position = affine.variable(loop.index)
            if vector:
                memory.ramp = b.ramp()
                if span[1] or span[0] % step:
                    left = self.number(affine.combined([(stop, 1), (position, -1)]))
                    memory.tail = apply(b, "lt", memory.ramp, left)
                position = affine.combined([(position, 1), (affine.variable(memory.ramp), 1)])
            yield loop, position
            if vector:
                memory.ramp = memory.tail = None
