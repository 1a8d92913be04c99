"""Where arrays are kept, and the loads and stores of their entries.

An array that differs by lane has a vector for each entry. Within one member, a vector instead spans
neighbouring entries: its index holds the `ramp`, and the `tail` marks the lanes that exist.
"""

import collections
import dataclasses
import hashlib

import numpy as np

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.affine import Affine
from jaxopt_nl.kernels.arithmetic import apply, convert
from jaxopt_nl.kernels.builder import Builder
from jaxopt_nl.kernels.graph import BOOL
from jaxopt_nl.kernels.registers import POINTER, Register, suffix, type_of

_BYTE = np.dtype(np.uint8)


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array whose entry k begins at `base + offset + k * step`, and has so many `lanes`.

    Attributes:
        room: The bytes that return to the pool when it is released; zero if none do.
        writable: Whether its last reader may update it in place.
        pins: How many loops carry it now.
        guarded: Whether stores must be masked, since a lane that is switched off needs its values.
    """

    base: Register
    offset: int
    step: int
    dtype: np.dtype
    lanes: int = 1
    room: int = 0
    writable: bool = False
    pins: int = 0
    guarded: bool = False


@dataclasses.dataclass(eq=False)
class Table:
    """A short array in registers. Its `copy` in memory serves indices that are not constant."""

    registers: list[Register]
    copy: Buffer | None = None


class Memory:
    """The scratch of one thread. On a GPU, those of all `threads` are interleaved."""

    def __init__(self, builder: Builder) -> None:
        self.b, self.threads = builder, 1
        self.thread = builder.literal(0, np.dtype(np.int64))
        self.ramp: Register | None = None
        self.tail: Register | None = None
        self.pool: dict[int, list[int]] = collections.defaultdict(list)

    def allocate(self, size: int, dtype: np.dtype, lanes: int, fresh: bool = False) -> Buffer:
        """Room for an array. If `fresh`, nothing has used it or ever will."""
        b, step = self.b, lanes * dtype.itemsize
        if b.cuda and size == 1:
            text = f"alloca {type_of(_BYTE if dtype == BOOL else dtype)}, align 8"
            return Buffer(b.defined(POINTER, 1, text, 0), 0, step, dtype, writable=True)
        room = size * step if size * step < 8 else -(-size * step // 8) * 8
        room = room if room < 64 else -(-room // 64) * 64
        first = self.pool[room].pop() if self.pool[room] and not fresh else b.reserve(room)
        base = self.stepped(b.scratch, self.thread, dtype.itemsize)
        return Buffer(base, first * self.threads, step * self.threads, dtype, lanes, room, True)

    def release(self, place: Buffer | Table) -> None:
        """Let other arrays have the room of one that nothing reads any more."""
        if isinstance(place, Buffer) and place.room and not place.pins:
            self.pool[place.room].append(place.offset // self.threads)

    def constant(self, array: np.ndarray, position: Affine) -> Register:
        """An entry of a known array."""
        if not position[1]:
            return self.b.literal(array.flat[position[0]], array.dtype)
        data = array.tobytes()
        name = "@c" + hashlib.sha256(data).hexdigest()[:32]
        if name not in self.b.definitions:
            text = "\\" + data.hex("\\")
            self.b.definitions[name] = (
                f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
            )
        return self.load(
            Buffer(self.b.named(name, POINTER), 0, array.itemsize, array.dtype), position
        )

    def load(self, place: Buffer | Table, position: Affine, hoists: bool = True) -> Register:
        """An entry. Unless the load `hoists`, it stays among the stores around it."""
        if isinstance(place, Table):
            return (
                self.load(self._spilled(place), position)
                if position[1]
                else place.registers[position[0]]
            )
        b, dtype = self.b, _BYTE if place.dtype == BOOL else place.dtype
        pointer, width, mask = self._address(place, position)
        kind, align = type_of(dtype, width), dtype.itemsize
        if mask is None:
            found = b.run(
                dtype, width, f"load {kind}, {{0.typed}}, align {align}", pointer, hoists=hoists
            )
        else:
            name = self._masked("load", "gather", dtype, width, pointer)
            call = b.declared(
                name, kind, type_of(POINTER, pointer.width), "i32", type_of(BOOL, width), kind
            )
            form = f"{call}({{0.typed}}, i32 {align}, {{1.typed}}, {kind} zeroinitializer)"
            found = b.run(dtype, width, form, pointer, mask, hoists=hoists)
        return convert(b, found, place.dtype)

    def store(
        self,
        buffer: Buffer,
        position: Affine,
        value: Register,
        wanted: Register | None = None,
        depth: int = -1,
    ) -> None:
        """Write an entry, in the lanes where that is `wanted`."""
        b, dtype = self.b, _BYTE if buffer.dtype == BOOL else buffer.dtype
        pointer, width, mask = self._address(buffer, position)
        if wanted is not None and mask is not None:
            mask = b.widened(apply(b, "and", mask, wanted), width)
        elif wanted is not None and not wanted.value:
            value = apply(b, "select", wanted, value, self.load(buffer, position, hoists=False))
        value, align = b.widened(convert(b, value, dtype), width), dtype.itemsize
        if value.width != width:
            raise TypeError("A value that differs by lane has met an array that does not.")
        if mask is None:
            return b.effect(
                f"store {{0.typed}}, {{1.typed}}, align {align}", value, pointer, depth=depth
            )
        name = self._masked("store", "scatter", dtype, width, pointer)
        kinds = type_of(dtype, width), type_of(POINTER, pointer.width), "i32", type_of(BOOL, width)
        form = (
            b.declared(name, "void", *kinds)
            + f"({{0.typed}}, {{1.typed}}, i32 {align}, {{2.typed}})"
        )
        return b.effect(form, value, pointer, mask)

    def stepped(self, pointer: Register, count: Register, size: int) -> Register:
        """A pointer `count` times `size` bytes further."""
        if count.value is not None:
            return self.b.offset(pointer, int(count.value) * size)
        count = count if size > 0 else apply(self.b, "neg", count)
        form = f"getelementptr [{abs(size)} x i8], {{0.typed}}, {{1.typed}}"
        return self.b.pure(POINTER, max(pointer.width, count.width), form, pointer, count)

    def _address(self, buffer: Buffer, position: Affine) -> tuple[Register, int, Register | None]:
        """The pointer or vector of pointers, the width of the access, and its mask if any."""
        b, pointer, spread = self.b, buffer.base, []
        for count, factor in position[1]:
            if count.width > 1:
                spread.append((count, factor * buffer.step))
            else:
                pointer = self.stepped(pointer, count, factor * buffer.step)
        pointer = b.offset(pointer, buffer.offset + position[0] * buffer.step)
        if not spread:
            return pointer, buffer.lanes, None
        if spread == [(self.ramp, buffer.dtype.itemsize)]:
            return pointer, b.width, self.tail
        for count, size in spread + [(b.ramp(), buffer.dtype.itemsize)] * (buffer.lanes > 1):
            pointer = self.stepped(pointer, count, size)
        return pointer, b.width, self.tail or b.literal(True, BOOL, b.width)

    def _masked(self, near: str, far: str, dtype: np.dtype, width: int, pointer: Register) -> str:
        how, pointers = (near, "p0") if pointer.width == 1 else (far, f"v{width}p0")
        return f"llvm.masked.{how}.{suffix(dtype, width)}.{pointers}"

    def _spilled(self, table: Table) -> Buffer:
        """The copy of a table, written before the loops that are open now."""
        b, registers = self.b, table.registers
        if table.copy is None:
            lanes = max(register.width for register in registers)
            table.copy = self.allocate(len(registers), registers[0].dtype, lanes, fresh=True)
        if table not in b.function.known:
            for k, register in enumerate(registers):
                self.store(table.copy, affine.fixed(k), register, depth=b.depth_of(()))
            b.remember(table, b.scratch)
        return table.copy
