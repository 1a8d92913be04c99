"""LLVM IR, written one instruction at a time.

A register holds one number or a vector of them, and mixing the two widens the number. An
instruction without effects is written once (value numbering), and is hoisted out of the loops on
which it does not depend.
"""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxopt_nl.kernels.graph import BOOL, INDEX
from jaxopt_nl.kernels.registers import POINTER, Register, type_of


class Block:
    """Lines of code. A loop or a branch joins the lines around it only once it is complete.

    Attributes:
        label: That of the last basic block.
        floor: The depth of the outermost block into which instructions may be hoisted from here.
        keys: The entries of the function's `known` that go out of scope when this block ends.
    """

    def __init__(self, label: str, floor: int) -> None:
        self.label, self.floor = label, floor
        self.lines: list[Any] = []
        self.keys: list[Any] = []


class Function:
    """A function that is being written. `known` has the register of each value in scope."""

    def __init__(self) -> None:
        self.blocks, self.size = [Block("entry", 0)], 0
        self.known: dict[Any, Register] = {}


class Loop:
    """A counted loop. The results of its accumulators are in `totals` once it has ended."""

    def __init__(self, builder: "Builder", index: Register) -> None:
        self.builder, self.index = builder, index
        self.carried: list[tuple[Register, Register, Register]] = []
        self.totals: list[Register] = []

    def accumulate(self, first: Register, update: Callable[[Register], Register]) -> int:
        """Carry `total = update(total)` from a literal. The result is its place in `totals`."""
        total = self.builder.defined(first.dtype, first.width)
        self.carried.append((total, first, self.builder.widened(update(total), first.width)))
        return len(self.carried) - 1


class Builder:
    """A module, and the place in it where instructions go.

    Attributes:
        width: The length of its vectors.
        reserved: The bytes of scratch that have been given out.
    """

    def __init__(self, width: int, cuda: bool) -> None:
        self.width, self.cuda, self.reserved = width, cuda, 0
        self.function, self.numbers = Function(), itertools.count()
        self.definitions: dict[str, Any] = {}
        self.literals: dict[Any, Register] = {}
        self.scratch = self.named("%scratch", POINTER)

    def named(self, name: str, dtype: np.dtype, width: int = 1) -> Register:
        """An argument, a global or a constant vector."""
        return Register(name, dtype, width, next(self.numbers))

    def literal(self, value: Any, dtype: np.dtype, width: int = 1) -> Register:
        """A number, in every lane."""
        value = np.asarray(value).astype(dtype)[()] if type(value) is not dtype.type else value
        key = value.tobytes(), dtype, width
        if key not in self.literals:
            text = str(value.item()).lower()
            if dtype.kind == "f":
                text = "0x" + struct.pack(">d", value).hex()
            text = text if width == 1 else f"splat ({type_of(dtype)} {text})"
            self.literals[key] = self.named(text, dtype, width)
            self.literals[key].value = value
        return self.literals[key]

    def ramp(self, dtype: np.dtype = INDEX) -> Register:
        """The number of each lane."""
        lanes = ", ".join(f"{type_of(dtype)} {k}" for k in range(self.width))
        return self.named(f"<{lanes}>", dtype, self.width)

    def defined(self, dtype: np.dtype, width: int, text: str = "", depth: int = -1) -> Register:
        """The result of an instruction that runs where it stands; with no text, of a phi."""
        number, function = next(self.numbers), self.function
        register = Register(f"%v{number}", dtype, width, number)
        lines = function.blocks[depth].lines
        register.function, register.depth = function, depth % len(function.blocks)
        register.spot = lines, len(lines)
        lines.append(text and f"%v{number} = {text}")
        function.size += 1
        return register

    def pure(self, dtype: np.dtype, width: int, form: str, *operands: Register) -> Register:
        """The result of `form.format(*operands)`, which depends on nothing else."""
        operands = self.locals(operands)
        text = form.format(*operands)
        key = text, dtype.kind
        found = self.function.known.get(key)
        if found is None:
            found = self.remember(key, self.defined(dtype, width, text, self.depth_of(operands)))
        return found

    def effect(self, form: str, *operands: Register, depth: int = -1) -> None:
        """An instruction without a result."""
        text = form.format(*self.locals(operands))
        self.function.blocks[depth].lines.append(text)
        self.function.size += 1

    def depth_of(self, operands: Any) -> int:
        """The depth of the outermost block in which an instruction on these operands may stand."""
        depth = self.function.blocks[-1].floor
        for operand in operands:
            if operand.depth > depth:
                depth = operand.depth
        return depth

    def remember(self, key: Any, register: Register) -> Register:
        """Let `function.known[key]` be a register for as long as that can be used."""
        (local,) = self.locals((register,))
        self.function.known[key] = local
        self.function.blocks[self.depth_of((local,))].keys.append(key)
        return local

    def locals(self, registers: Any) -> Any:
        """The registers, with those of other functions fetched through the scratch."""
        for register in registers:
            if register.function is not None and register.function is not self.function:
                return tuple(map(self._fetched, registers))
        return registers

    def _fetched(self, register: Register) -> Register:
        if register.function is None or register.function is self.function:
            return register
        if register.slot is None:
            register.slot = self.reserve(register.width * register.dtype.itemsize)
            lines, at = register.spot
            place = f"%s{register.number}"
            lines[at] += f"\n{place} = getelementptr i8, ptr %scratch, i64 {register.slot}"
            lines[at] += f"\nstore {register.typed}, ptr {place}, align 1"
        if register not in self.function.known:
            kind = register.dtype, register.width
            source = self.offset(self.scratch, register.slot)
            form = f"load {type_of(*kind)}, {{0.typed}}, align 1"
            self.remember(register, self.run(*kind, form, source, hoists=True))
        return self.function.known[register]

    def reserve(self, size: int) -> int:
        """The offset of scratch that nothing has used. It is aligned, up to a cache line."""
        alignment = min(1 << (size - 1).bit_length(), 8 if self.cuda else 64)
        first = -(-self.reserved // alignment) * alignment
        self.reserved = first + size
        return first

    def offset(self, pointer: Register, size: int) -> Register:
        """A pointer so many bytes further."""
        form = f"getelementptr i8, {{0.typed}}, i64 {size}"
        return self.pure(POINTER, pointer.width, form, pointer) if size else pointer

    def widened(self, register: Register, width: int) -> Register:
        """A register with this many lanes."""
        if register.width >= width:
            return register
        if register.value is not None:
            return self.literal(register.value, register.dtype, width)
        dtype, kind = register.dtype, type_of(register.dtype, width)
        one = self.pure(dtype, width, f"insertelement {kind} poison, {{0.typed}}, i32 0", register)
        form = f"shufflevector {{0.typed}}, {kind} poison, <{width} x i32> zeroinitializer"
        return self.pure(dtype, width, form, one)

    def declared(self, name: str, result: str, *arguments: str) -> str:
        """The text of a call to an outside function, up to its arguments."""
        self.definitions.setdefault(name, f"declare {result} @{name}({', '.join(arguments)})")
        return f"call {result} @{name}"

    def call(self, name: str, *operands: Register) -> Register:
        """A function without effects, whose result is typed like its first operand."""
        kinds = [type_of(operand.dtype, operand.width) for operand in operands]
        listed = ", ".join(f"{{{k}.typed}}" for k in range(len(operands)))
        form = f"{self.declared(name, kinds[0], *kinds)}({listed})"
        return self.pure(operands[0].dtype, operands[0].width, form, *operands)

    def run(
        self, dtype: np.dtype, width: int, form: str, *operands: Register, hoists: bool = False
    ) -> Register:
        """The result of a read of memory. It `hoists` out of loops if that memory cannot change."""
        operands = self.locals(operands)
        return self.defined(
            dtype, width, form.format(*operands), self.depth_of(operands) if hoists else -1
        )

    def bits(self, mask: Register) -> Register:
        """An integer with a bit for each lane."""
        packed = self.pure(INDEX, 1, f"bitcast {{0.typed}} to i{mask.width}", mask)
        return self.pure(INDEX, 1, f"zext i{mask.width} {{0.name}} to i64", packed)

    def any(self, mask: Register) -> Register:
        """Whether a flag is true in some lane."""
        if mask.width == 1:
            return mask
        return self.pure(BOOL, 1, "icmp ne {0.typed}, 0", self.bits(mask))

    def text(self) -> str:
        """The module. Until now, any function may still gain stores for others to read."""

        def joined(lines: Any) -> str:
            return "\n".join([line if type(line) is str else joined(line) for line in lines])

        # Without these attributes, LLVM splits the widest vectors in two.
        wide = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
        return joined([*self.definitions.values(), f"attributes #0 = {{ nounwind {wide} }}"])

    @contextlib.contextmanager
    def defining(self, name: str, header: str) -> Iterator[None]:
        """Write another function."""
        outer, self.function = self.function, Function()
        yield
        self.definitions[name] = [
            f"define {header} #0 {{",
            "entry:",
            self.function.blocks[0].lines,
            "}",
        ]
        self.function = outer

    @contextlib.contextmanager
    def outlined(self) -> Iterator[None]:
        """Put code in a function of its own. LLVM's time grows faster than a function's length."""
        name = f"part{next(self.numbers)}"
        with self.defining(name, f"internal void @{name}(ptr %scratch)"):
            yield
            self.effect("ret void")
        self.effect(f"call void @{name}(ptr %scratch)")

    @contextlib.contextmanager
    def _block(self, hoists: bool) -> Iterator[tuple[Block, str, str]]:
        """A new block, with its first label and the one that follows it."""
        blocks, number = self.function.blocks, next(self.numbers)
        block = Block(f"b{number}", blocks[-1].floor if hoists else len(blocks))
        blocks.append(block)
        yield block, block.label, f"a{number}"
        for key in blocks.pop().keys:
            self.function.known.pop(key, None)
        blocks[-1].label = f"a{number}"

    def _join(self, head: list[str], block: Block, tail: list[str]) -> None:
        """Add a finished block to the one around it."""
        self.function.blocks[-2].lines += [*head, block.lines, *tail]

    @contextlib.contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        """Code that runs if a scalar flag is true."""
        (condition,) = self.locals((condition,))
        with self._block(False) as (block, first, after):
            yield
            head = [f"br {condition.typed}, label %{first}, label %{after}", f"{first}:"]
            self._join(head, block, [f"br label %{after}", f"{after}:"])

    @contextlib.contextmanager
    def repeated(self) -> Iterator[Callable[[Register], None]]:
        """Code that runs again and again. It gets a function that leaves unless a flag is true."""
        with self._block(False) as (block, first, after):

            def only_if(going: Register) -> None:
                block.label = f"b{next(self.numbers)}"
                self.effect(f"br {{0.typed}}, label %{block.label}, label %{after}", going)
                self.effect(f"{block.label}:")

            yield only_if
            head, tail = [f"br label %{first}", f"{first}:"], [f"br label %{first}", f"{after}:"]
            self._join(head, block, tail)

    @contextlib.contextmanager
    def counted(self, start: Register, stop: Register, step: int, certain: bool) -> Iterator[Loop]:
        """A loop over a range. Loads are hoisted out only if it is `certain` to make a pass."""
        start, stop = self.locals((start, stop))
        passing = "icmp slt {0.typed}, {1.name}"
        entering = self.literal(True, BOOL) if certain else self.pure(BOOL, 1, passing, start, stop)
        with self._block(certain) as (block, first, after):
            loop = Loop(self, self.defined(INDEX, 1))
            yield loop
            following = self.defined(INDEX, 1, f"add nsw {loop.index.typed}, {step}")
            going = self.defined(BOOL, 1, passing.format(following, stop))
            before, last = self.function.blocks[-2].label, block.label

            def phi(old: Register, new: Register, entered: bool = True) -> str:
                edges = [f"[{old.name}, %{before}]"] * entered + [f"[{new.name}, %{last}]"]
                return f"phi {type_of(old.dtype, old.width)} {', '.join(edges)}"

            onward = f", label %{first}, label %{after}"
            head = [
                f"br label %{first}" if certain else f"br {entering.typed}{onward}",
                f"{first}:",
            ]
            carried = [(loop.index, start, following), *loop.carried]
            head += [f"{now.name} = {phi(old, new)}" for now, old, new in carried]
            self._join(head, block, [f"br {going.typed}{onward}", f"{after}:"])
        for _, old, new in loop.carried:
            loop.totals.append(self.defined(old.dtype, old.width, phi(old, new, not certain)))
        end = self.defined(BOOL, 1).spot  # Nothing may come between phis.
        for total in loop.totals:
            total.spot = end
