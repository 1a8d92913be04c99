"""Machine code for this processor: compiling it, keeping it, and loading it for XLA.

A kernel's object code is a constant of the XLA program that calls it, so it lives as long as that
does. The handler finds it among a fixed number of loaded kernels, or has it loaded again.
"""

import ctypes
import functools
import hashlib
import itertools
import os
import tempfile
import threading
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

TARGET = "jaxopt_nl_kernel"
SHAPE = 6
"""The word of a header at which the shape of the batch begins."""

_SLOTS = 256  # As in handler.ll.

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
_PROCESSOR = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_bytes() -> int:
    """The size of the widest vector registers. Arm's NEON has the 16 bytes of SSE."""
    features = _PROCESSOR[1].split(",")
    return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16


def header(text: str, scratch: int, threads: int, shape: tuple[int, ...]) -> np.ndarray:
    """The first operand of a call to the kernel with this text. It is compiled and loaded now."""
    digest = hashlib.sha256(repr((_PROCESSOR, llvm.llvm_version_info, text)).encode())
    key, code = int.from_bytes(digest.digest()[:7]) + 1, _cached(text, digest.hexdigest())
    _LOADED.load(key, code)
    words = [key, scratch, np.prod(shape, dtype=int), threads, len(code), len(shape), *shape]
    return np.frombuffer(np.array(words, np.int64).tobytes() + code, np.uint8)


@functools.lru_cache(16)
def _cached(text: str, digest: str) -> bytes:
    """Object code, by way of the folder of JAX's persistent cache if that is a local one."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in folder:
        return _compiled(text)
    path = Path(folder, f"{TARGET}-{digest}.o")
    if path.exists():
        return path.read_bytes()
    code = _compiled(text)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(code)
        os.replace(file.name, path)
    except OSError:  # Like JAX, a solve goes on if the cache cannot be written.
        pass
    return code


def _compiled(text: str) -> bytes:
    """No pass runs before the code generator: the text is already free of repeated work."""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*_PROCESSOR, opt=1, reloc="pic", codemodel="small")
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


class _Loaded:
    """The handler, and the kernels in its slots. The oldest that is not running makes room."""

    def __init__(self) -> None:
        self.lock, self.names = threading.RLock(), itertools.count()
        self.turns = itertools.cycle(range(_SLOTS))
        self.slots: dict[int, tuple[int, Any]] = {}
        self.jit = llvm.create_lljit_compiler(use_jit_link=True)
        text = resources.files(__package__).joinpath("handler.ll").read_text()
        text = text.replace("sched_yield", "SwitchToThread") if os.name == "nt" else text
        self.handler = self._linked(_compiled(text), "handler", "evict", "publish", "loader")
        word, pointer = ctypes.c_int64, ctypes.c_void_p
        self.evict = ctypes.CFUNCTYPE(ctypes.c_uint8, word)(self.handler["evict"])
        self.publish = ctypes.CFUNCTYPE(None, word, word, pointer)(self.handler["publish"])
        self.loader = ctypes.CFUNCTYPE(word, pointer)(self._load_again)
        pointer.from_address(self.handler["loader"]).value = ctypes.cast(self.loader, pointer).value
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(self.handler["handler"]))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        # A solve may still be running while Python shuts down, so nothing here is ever unloaded.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def load(self, key: int, code: bytes) -> None:
        """Put a kernel in a slot, unless it has one."""
        with self.lock:
            if any(key == held for held, _ in self.slots.values()):
                return
            library = self._linked(code, "work")
            slot = next(slot for slot in self.turns if self.evict(slot) & 1)
            self.publish(slot, key, library["work"])
            self.slots[slot] = key, library

    def _load_again(self, header: int) -> int:
        key, *_, size, rank = (ctypes.c_int64 * SHAPE).from_address(header)
        self.load(key, ctypes.string_at(header + 8 * (SHAPE + rank), size))
        return key

    def _linked(self, code: bytes, *symbols: str) -> Any:
        library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for symbol in symbols:
            library.export_symbol(symbol)
        return library.link(self.jit, f"kernel{next(self.names)}")


_LOADED = _Loaded()
