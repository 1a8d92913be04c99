"""A batch as one call of a kernel on a CPU."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.kernels import affine, drivers, host
from jaxopt_nl.kernels.builder import Builder
from jaxopt_nl.kernels.graph import INDEX
from jaxopt_nl.kernels.members import Member
from jaxopt_nl.kernels.memory import Buffer, Memory
from jaxopt_nl.kernels.registers import POINTER, Register

_CACHE = 2**18  # The most bytes of state and data in one group of lanes.


def width(member: Member) -> int:
    """How many of a member's widest floats fill a vector."""
    floats = [
        kind.dtype
        for kind in (*member.arrays, *member.state)
        if kind.dtype.kind in "fc" and kind.ndim
    ]
    return host.vector_bytes() // max((jnp.finfo(dtype).bits // 8 for dtype in floats), default=8)


def lanes(member: Member, shape: tuple[int, ...]) -> int:
    """How many members of a batch run side by side. If one, vectors span its own arrays.

    Lanes read a shared matrix once for all, which is worth leaving the cache for.
    """
    pairs = zip(member.arrays, member.axes, strict=True)
    shared = [k.size * k.dtype.itemsize for k, axes in pairs if k.ndim > 1 and not any(axes)]
    fits = member.own_bytes * width(member) <= _CACHE * (8 if sum(shared) > member.own_bytes else 1)
    return width(member) if math.prod(shape) > 1 and fits else 1


def call(member: Member, shape: tuple[int, ...], arrays: Sequence[Array]) -> list[Array]:
    """The results of a batch of this shape, with a row for each member."""
    count, side_by_side = math.prod(shape), lanes(member, shape)
    text, scratch = module(member, len(shape), side_by_side)
    first = host.header(text, scratch, -(-count // side_by_side), shape)
    return list(
        jax.ffi.ffi_call(host.TARGET, member.rows(shape), vmap_method="sequential")(first, *arrays)
    )


def module(member: Member, rank: int, side_by_side: int) -> tuple[str, int]:
    """LLVM IR of a kernel, and the bytes of scratch that each of its threads needs."""
    b = Builder(width(member), cuda=False)
    memory = Memory(b)

    def word(base: Register, k: int, dtype: np.dtype) -> Register:
        return memory.load(Buffer(base, 0, 8, dtype), affine.fixed(k))

    def claim(count: Register) -> Register:
        return b.run(INDEX, 1, "atomicrmw add ptr %next, {0.typed} seq_cst", count)

    with b.defining("work", "void @work(ptr %scratch, ptr %buffers, ptr %next)"):
        buffers = range(1 + len(member.arrays) + len(member.results))
        header, *pointers = (word(b.named("%buffers", POINTER), k, POINTER) for k in buffers)
        shape = [word(header, host.SHAPE + k, INDEX) for k in range(rank)]
        rows = drivers.Rows(pointers, shape, word(header, 2, INDEX), claim)
        if side_by_side > 1:
            drivers.Lanes(memory, member, rows).emit()
        else:
            drivers.in_turn(memory, member, rows)
        b.effect("ret void")
    return b.text(), b.reserved
