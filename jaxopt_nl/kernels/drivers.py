"""The loop over the members of a batch: one after another, or a member in each lane."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nl.kernels import affine, scopes
from jaxopt_nl.kernels.affine import ZERO, Affine
from jaxopt_nl.kernels.arithmetic import apply
from jaxopt_nl.kernels.entries import Entries
from jaxopt_nl.kernels.graph import BOOL, INDEX
from jaxopt_nl.kernels.members import Member, Stage, layout
from jaxopt_nl.kernels.memory import Buffer, Memory
from jaxopt_nl.kernels.registers import Register
from jaxopt_nl.kernels.tasks import SMALL


class Rows(NamedTuple):
    """A batch in XLA's memory.

    Attributes:
        pointers: To the arrays, then to the results.
        shape: That of the batch.
        claim: Takes this many members that no thread has yet, and gives the number of the first.
    """

    pointers: Sequence[Register]
    shape: Sequence[Register]
    size: Register
    claim: Callable[[Register], Register]


class _Driver:
    def __init__(self, memory: Memory, member: Member, rows: Rows) -> None:
        self.memory, self.b, self.member, self.rows = memory, memory.b, member, rows
        self.own = [k for k, axes in enumerate(member.axes) if any(axes)]

    def op(self, name: str, *values: Any) -> Register:
        return apply(self.b, name, *values)

    def _row(self, pointer: Register, kind: Any, row: Register) -> Buffer:
        size, dtype = layout(kind)
        base = self.memory.stepped(pointer, row, size * dtype.itemsize) if size else pointer
        return Buffer(base, 0, dtype.itemsize, dtype)

    def data(self, k: int, number: Register) -> Buffer:
        """What array k holds for a member."""
        along, row = [number], self.b.literal(0, INDEX)
        for length in reversed(self.rows.shape[1:] if k in self.own else ()):
            along[:1] = self.op("div", along[0], length), self.op("rem", along[0], length)
        for place, length, mapped in zip(along, self.rows.shape, self.member.axes[k], strict=False):
            row = self.op("add", self.op("mul", row, length), place) if mapped else row
        return self._row(self.rows.pointers[k], self.member.arrays[k], row)

    def results(self, number: Register) -> list[Buffer]:
        """Where the results of a member go."""
        pairs = zip(self.rows.pointers[len(self.member.arrays) :], self.member.results, strict=True)
        return [self._row(pointer, self.member.state[k], number) for pointer, k in pairs]

    def each(self, size: int, body: Callable[[Affine], Any]) -> None:
        if size > SMALL:
            Entries(self.memory, 1).each(ZERO, affine.fixed(size), lambda at: body(at[0]))
        for k in range(size if size <= SMALL else 0):
            body(affine.fixed(k))

    def copy(self, source: Buffer, target: Buffer, kind: Any) -> Buffer:
        load, store = self.memory.load, self.memory.store
        self.each(layout(kind)[0], lambda at: store(target, at, load(source, at, hoists=False)))
        return target


def in_turn(memory: Memory, member: Member, rows: Rows) -> None:
    """Write a loop that takes one member at a time, and runs it to its end."""
    b, driver = memory.b, _Driver(memory, member, rows)
    with b.repeated() as only_if:
        number = rows.claim(b.literal(1, INDEX))
        only_if(apply(b, "lt", number, rows.size))
        data = [driver.data(k, number) for k in range(len(member.arrays))]
        # A GPU copies a member's own data to the scratch, where the reads of threads coalesce.
        for k in driver.own if b.cuda else ():
            size, dtype = layout(member.arrays[k])
            data[k] = driver.copy(data[k], memory.allocate(size, dtype, 1), member.arrays[k])
        graph = member.whole("cuda" if b.cuda else "cpu")
        scopes.emit(memory, graph, data, driver.results(number), b.literal(True, BOOL))


@dataclasses.dataclass
class _Group:
    """A member for each lane.

    Attributes:
        going: Whether the member's next stage is a tick.
        held: Whether the lane has a member.
        number: That of the member in the batch.
        regions: All of these buffers, as one block for each size of number, for swapping lanes.
    """

    data: dict[int, Buffer]
    state: list[Buffer]
    going: Buffer
    held: Buffer
    number: Buffer
    regions: list[tuple[Buffer, int]]


class Lanes(_Driver):
    """Two groups of lanes: one only ticks, and the other only settles and starts members.

    A member that stops ticking swaps places with one of the other group that is going. When none
    is left there, all its lanes have stopped. They settle together, and new members take the
    lanes of those that have ended. So each stage runs on full lanes.
    """

    def emit(self) -> None:
        """Write the loop."""
        b, memory, op = self.b, self.memory, self.op
        ticking, waiting = self._group(), self._group()
        self.more = memory.allocate(1, BOOL, 1, fresh=True)
        memory.store(self.more, ZERO, b.literal(True, BOOL))
        every = (1 << b.width) - 1
        with b.repeated() as only_if:
            (held, going), (other_held, other_going) = (
                (b.bits(self._flag(group.held)), b.bits(self._going(group)))
                for group in (ticking, waiting)
            )
            stopped, idle, empty = (
                op("xor", held, going),
                op("xor", going, every),
                op("xor", other_held, every),
            )
            some = lambda bits: op("ne", bits, 0)  # noqa: E731
            more = self._flag(self.more)
            only_if(op("or", more, some(op("or", held, other_held))))
            swaps = op("and", some(idle), some(other_going))
            swaps = op("or", swaps, op("and", some(stopped), some(empty)))
            serves = op(
                "or", some(stopped), op("or", op("and", some(idle), more), op("eq", going, 0))
            )
            with b.when(swaps):
                first = op("select", some(stopped), stopped, idle)
                self._swap_lanes(
                    ticking, first, waiting, op("select", some(other_going), other_going, empty)
                )
            with b.when(op("and", op("not", swaps), serves)):
                self._serve(waiting)
            if self.member.steps:
                with b.when(op("not", op("or", swaps, serves))):
                    self._stage(self.member.steps[1], ticking, self._flag(ticking.held))

    def _group(self) -> _Group:
        b, member = self.b, self.member
        kinds = [layout(kind) for kind in (*(member.arrays[k] for k in self.own), *member.state)]
        kinds += [(1, BOOL), (1, BOOL), (1, INDEX)]
        buffers, regions = {}, []
        order = sorted(range(len(kinds)), key=lambda k: kinds[k][1].itemsize)
        for itemsize, same in itertools.groupby(order, lambda k: kinds[k][1].itemsize):
            sizes, step = {k: kinds[k][0] for k in same}, itemsize * b.width
            first = b.reserve(max(step * sum(sizes.values()), 1))
            regions.append(
                (Buffer(b.scratch, first, step, np.dtype(f"u{itemsize}")), sum(sizes.values()))
            )
            for k, size in sizes.items():
                buffers[k] = Buffer(b.scratch, first, step, kinds[k][1], b.width)
                first += size * step
        *rest, going, held, number = (buffers[k] for k in range(len(kinds)))
        data, state = dict(zip(self.own, rest, strict=False)), rest[len(self.own) :]
        for buffer in state:
            buffer.writable = True
        for flags in (going, held):
            self.memory.store(flags, ZERO, b.literal(False, BOOL))
        return _Group(data, state, going, held, number, regions)

    def _flag(self, buffer: Buffer) -> Register:
        return self.memory.load(buffer, ZERO, hoists=False)

    def _going(self, group: _Group) -> Register:
        return self.op("and", self._flag(group.held), self._flag(group.going))

    def _lane(self, buffer: Buffer, lane: Register) -> Buffer:
        base = self.memory.stepped(buffer.base, lane, buffer.dtype.itemsize)
        return dataclasses.replace(buffer, base=base, lanes=1)

    def _lowest(self, bits: Register) -> Register:
        return self.b.call("llvm.cttz.i64", bits, self.b.literal(False, BOOL))

    def _count(self, bits: Register) -> Register:
        return self.b.call("llvm.ctpop.i64", bits)

    def _swap_lanes(self, one: _Group, lanes: Register, other: _Group, others: Register) -> None:
        """Swap the members in the first of `lanes` and the first of `others`."""
        memory, lane, other_lane = self.memory, self._lowest(lanes), self._lowest(others)
        for (region, size), (other_region, _) in zip(one.regions, other.regions, strict=True):
            pair = self._lane(region, lane), self._lane(other_region, other_lane)

            def swap(at: Affine, pair: tuple[Buffer, Buffer] = pair) -> None:
                values = [memory.load(buffer, at, hoists=False) for buffer in pair]
                for buffer, value in zip(pair, values[::-1], strict=True):
                    memory.store(buffer, at, value)

            self.each(size, swap)

    def _for_lanes(self, mask: Register, body: Callable[[Register, Register], None]) -> None:
        """`body(lane, rank)` for each lane of a mask."""
        b, op, bits = self.b, self.op, self.b.bits(mask)
        with b.counted(b.literal(0, INDEX), b.literal(b.width, INDEX), 1, False) as loop:
            bit = op("shift_left", 1, loop.index)
            with b.when(op("ne", op("and", bits, bit), 0)):
                body(loop.index, self._count(op("and", bits, op("sub", bit, 1))))

    def _serve(self, group: _Group) -> None:
        """Settle a group, write the results of those that have ended, and start new members."""
        b, memory, op, member = self.b, self.memory, self.op, self.member
        held = self._flag(group.held)
        if member.steps:
            with b.when(b.any(held)):
                self._stage(member.steps[2], group, held)
        kept = self._going(group)

        def unload(lane: Register, _: Register) -> None:
            targets = self.results(self._flag(self._lane(group.number, lane)))
            for k, target in zip(member.results, targets, strict=True):
                self.copy(self._lane(group.state[k], lane), target, member.state[k])

        self._for_lanes(op("xor", held, kept), unload)
        memory.store(group.held, ZERO, kept)
        wanted = self._count(b.bits(op("not", kept)))
        first = self.rows.claim(wanted)
        memory.store(self.more, ZERO, op("lt", op("add", first, wanted), self.rows.size))

        def load(lane: Register, rank: Register) -> None:
            number = op("add", first, rank)
            with b.when(op("lt", number, self.rows.size)):
                memory.store(self._lane(group.number, lane), ZERO, number)
                memory.store(self._lane(group.held, lane), ZERO, b.literal(True, BOOL))
                for k, buffer in group.data.items():
                    self.copy(self.data(k, number), self._lane(buffer, lane), member.arrays[k])

        self._for_lanes(op("not", kept), load)
        new = op("xor", self._flag(group.held), kept)
        with b.when(b.any(new)):
            self._stage(member.start, group, new)

    def _stage(self, stage: Stage, group: _Group, mask: Register) -> None:
        member, zero = self.member, self.b.literal(0, INDEX)
        starts = stage is member.start
        with self.b.outlined():
            data = [group.data.get(k) or self.data(k, zero) for k in range(len(member.arrays))]
            outputs = [*group.state, group.going]
            for buffer in outputs:
                buffer.guarded = starts and bool(member.steps)
            scopes.emit(
                self.memory, member.stage(stage), data + group.state * (not starts), outputs, mask
            )
