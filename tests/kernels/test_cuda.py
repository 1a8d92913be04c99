"""The kernel for a GPU: its code run on the CPU, thread by thread, and lowered for CUDA."""

import ctypes

import jax
import numpy as np
import pytest

import jaxopt_nl as nl
from benchmarks import workloads
from jaxopt_nl.kernels import cuda, host
from jaxopt_nl.runtime import paths

# The two special registers become variables, which the test sets for each thread.
REGISTERS = """
@{0} = global i32 0
define i32 @read.{0}.x() {{
  %value = load i32, ptr @{0}
  ret i32 %value
}}"""


def launch_on_cpu(choice, _, arrays):
    member, (text, threads, scratch) = choice.member, cuda.module(choice.member, choice.shape)
    text = "\n".join(line for line in text.splitlines() if "declare i32 @llvm.nvvm" not in line)
    text = text.replace("llvm.nvvm.read.ptx.sreg", "read").replace("ptx_kernel", "")
    text = text.replace("__nv_", "") + "".join(map(REGISTERS.format, ("ctaid", "tid")))
    code = host._LOADED._linked(host._compiled(text), "solve", "ctaid", "tid")

    def launch(*arrays):
        results = [np.empty(kind.shape, kind.dtype) for kind in member.rows(choice.shape)]
        buffers = [np.array(array, order="C") for array in arrays if array.size] + results
        buffers.append(np.full(scratch + 64, 0xAB, np.uint8))
        solve = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))(code["solve"])
        for thread in np.random.default_rng(0).permutation(threads):
            for name, value in zip(("ctaid", "tid"), divmod(thread, 32), strict=True):
                ctypes.c_int32.from_address(code[name]).value = value
            solve(*(buffer.ctypes.data for buffer in buffers))
        assert (buffers[-1][scratch:] == 0xAB).all()
        return results

    return jax.pure_callback(launch, member.rows(choice.shape), *arrays)


@pytest.mark.parametrize(
    "name", ["peak", "valley", pytest.param("hs71", marks=pytest.mark.thorough)]
)
def test_the_threads_give_the_answers_of_the_cpu(name, monkeypatch):
    work = workloads.ALL[name](75)
    expected, _ = jax.jit(jax.vmap(work.answer))(work.x0, work.p)
    monkeypatch.setattr(cuda, "_THREADS", 64)
    monkeypatch.setattr(paths.Choice, "run", launch_on_cpu)
    with nl.use_kernels(cuda=True):
        found, success = jax.jit(jax.vmap(work.answer))(work.x0, work.p)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert success.all()


def for_cuda(work):
    traced = jax.jit(jax.vmap(work.answer)).trace(work.x0, work.p)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.skipif(not cuda.library(), reason="It needs CUDA's libdevice.")
def test_a_batch_is_one_launch_once_that_is_asked_for():
    work = workloads.ALL["peak"](64)
    with nl.use_kernels(cuda=True):
        text = for_cuda(work)
    assert text.count("xla.gpu.ptx") == 1 and "stablehlo.while" not in text
    (path,) = nl.explain(jax.vmap(work.answer), work.x0, work.p, platform="cuda")
    assert path.reason == "kernels are switched off for cuda"


def test_a_large_member_is_left_to_xla():
    work = workloads.ALL["qp"](4)
    with nl.use_kernels(cuda=True):
        (path,) = nl.explain(jax.vmap(work.answer), work.x0, work.p, platform="cuda")
    assert not path.kernel and "bytes" in path.reason
