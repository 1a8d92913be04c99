"""A batch as one launch on an NVIDIA GPU, with a thread for each member.

Scalars and tiny arrays stay in registers. The others lie in a buffer that XLA provides, with the
threads on the last axis, so that neighbours read together.
"""

import functools
import importlib.util
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import llvmlite.binding as llvm
import numpy as np
from jax import Array

from jaxopt_nl.kernels import affine, drivers
from jaxopt_nl.kernels.arithmetic import apply, convert
from jaxopt_nl.kernels.builder import Builder
from jaxopt_nl.kernels.graph import INDEX
from jaxopt_nl.kernels.members import Member
from jaxopt_nl.kernels.memory import Memory
from jaxopt_nl.kernels.registers import POINTER, Register

LARGEST_MEMBER = 2**12
"""The most bytes of state and data for which one thread should run a member."""

_BLOCK, _THREADS = 32, 2**15  # Beyond so many threads, each takes several members.
_PASSES = "always_inliner global_dead_code_eliminate sroa instruction_combine simplify_cfg"


def obstacle(member: Member) -> str | None:
    """Why a member is left to XLA on a GPU although a kernel knows its operations; or None."""
    if member.own_bytes > LARGEST_MEMBER:
        return f"a member holds {member.own_bytes} bytes, and a thread at most {LARGEST_MEMBER}"
    return None if library() else "CUDA's libdevice.10.bc was not found: set CUDA_HOME"


def call(member: Member, shape: tuple[int, ...], arrays: Sequence[Array]) -> list[Array]:
    """The results of a batch of this shape, with a row for each member."""
    text, threads, scratch = module(member, shape)
    results = [*member.rows(shape), jax.ShapeDtypeStruct((scratch,), np.uint8)]
    sizes = dict(grid_x=threads // _BLOCK, grid_y=1, grid_z=1, block_x=_BLOCK, block_y=1, block_z=1)
    launch = {key: np.int32(value) for key, value in (sizes | {"shared_mem_bytes": 0}).items()}
    function = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, vmap_method="sequential")
    filled = [array for array in arrays if array.size]
    return list(
        function(*filled, name="solve", kernel_type="ptx", kernel_data=ptx(text), **launch)
    )[:-1]


def module(member: Member, shape: tuple[int, ...]) -> tuple[str, int, int]:
    """LLVM IR of the kernel `solve`, its number of threads, and their bytes of scratch."""
    b, count = Builder(1, cuda=True), math.prod(shape)
    memory = Memory(b)
    memory.threads = min(-(-count // _BLOCK) * _BLOCK, _THREADS)
    given = [kind.size > 0 for kind in member.arrays] + [True] * len(member.results)
    pointers = [
        b.named(f"%a{k}" if is_given else "null", POINTER) for k, is_given in enumerate(given)
    ]
    listed = "".join(
        f"ptr noalias {p.name}, " for p, is_given in zip(pointers, given, strict=True) if is_given
    )

    def special(name: str) -> Register:
        form = b.declared(f"llvm.nvvm.read.ptx.sreg.{name}.x", "i32") + "()"
        return convert(b, b.pure(np.dtype(np.uint32), 1, form), INDEX)

    def claim(_: Register) -> Register:
        number = memory.load(following, affine.ZERO, hoists=False)
        memory.store(following, affine.ZERO, apply(b, "add", number, memory.threads))
        return number

    with b.defining("solve", f"ptx_kernel void @solve({listed}ptr noalias %scratch)"):
        memory.thread = apply(b, "add", apply(b, "mul", special("ctaid"), _BLOCK), special("tid"))
        following = memory.allocate(1, INDEX, 1)
        memory.store(following, affine.ZERO, memory.thread)
        lengths = [b.literal(length, INDEX) for length in shape]
        drivers.in_turn(
            memory, member, drivers.Rows(pointers, lengths, b.literal(count, INDEX), claim)
        )
        b.effect("ret void")
    return b.text(), memory.threads, max(b.reserved, 8) * memory.threads


@functools.lru_cache(16)
def ptx(text: str) -> str:
    """The module for any GPU from Turing on. Its driver, or XLA, assembles that."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine("sm_75", opt=2)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        with llvm.parse_bitcode(library()[0].read_bytes(), context) as functions:
            functions.triple, functions.data_layout = module.triple, module.data_layout
            module.link_in(functions, preserve=True)
        for function in module.functions:
            if function.name != "solve" and not function.is_declaration:
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()
        for name in _PASSES.split():
            getattr(passes, f"add_{name}_pass")()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return machine.emit_assembly(module)


@functools.cache
def library() -> list[Path]:
    """CUDA's mathematical functions, from where JAX's own installation has them."""
    packages = importlib.util.find_spec("nvidia")
    folders = [*(packages and packages.submodule_search_locations or ())]
    folders.append(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
    return [
        path for folder in folders for path in Path(folder).glob("**/libdevice/libdevice.10.bc")
    ]
