"""Solves as kernels: which take that path, and that nothing but their own data decides them."""

import concurrent.futures
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_nl as nl
from benchmarks import workloads
from jaxopt_nl.kernels import host
from tests.kernels.programs import BIG, RNG
from tests.kernels.running import as_kernel


def bowl(p):
    return nl.minimize(lambda x: jnp.sum(jnp.cosh(x - p)), jnp.zeros(3)).x


def has_kernel(function, *arguments):
    return host.TARGET in jax.jit(lambda *at: function(*at)).lower(*arguments).as_text()


def test_a_sum_of_squares_written_as_a_long_inner_product():
    A = RNG.normal(size=(5000, 3))

    def squares(x):
        error = A @ (x - np.array([1.0, 2.0, 3.0]))
        return error @ error

    np.testing.assert_allclose(nl.minimize(squares, jnp.zeros(3)).x, [1, 2, 3], rtol=1e-7)


def test_large_constants_and_unused_arguments_in_a_solve():
    on_device, target = jnp.asarray(BIG), RNG.normal(size=60)

    def fun(x, unused, empty):
        wasted = 0 * jnp.sum(unused.astype(int)).astype(float) + jnp.sum(empty)
        return jnp.sum((x - target) ** 2) + jnp.sum((on_device @ x - BIG @ target) ** 2) + wasted

    def solve(unused):
        return nl.minimize(fun, jnp.zeros(60), (unused, jnp.zeros(0)), solver=nl.LBFGS()).x

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(jnp.ones((2, 3)))[1], target, atol=1e-7)


@pytest.mark.thorough
def test_kernels_can_be_switched_off(monkeypatch):
    assert has_kernel(bowl, 1.0)
    with nl.use_kernels(cpu=False):
        assert not has_kernel(jax.jacobian(bowl), 1.0)
    monkeypatch.setenv("JAXOPT_NL_NATIVE", "0")
    assert not has_kernel(bowl, 1.0)
    with nl.use_kernels():
        assert has_kernel(bowl, 1.0)


def test_an_exported_program_has_no_kernel():
    exported = jax.export.export(jax.jit(jax.vmap(jax.jacobian(bowl))))(jnp.ones(2))
    assert host.TARGET not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(jnp.ones(2)), 1, rtol=1e-7)


def test_explain_lists_each_part_with_its_batch():
    batch = jax.vmap(jax.vmap(jax.jacrev(bowl)))
    paths = nl.explain(batch, jnp.ones((5, 7)))
    assert [(p.part, p.shape, p.kernel) for p in paths] == [
        ("solve", (5, 7), True),
        ("derivative", (5, 7), True),
        ("derivative", (5, 7, 3), True),
    ]
    assert paths[0].lanes == host.vector_bytes() // 8 and "kernel" in str(paths[0])
    assert nl.explain(bowl, 1.0)[0].lanes == 1
    assert "no kernels for tpu" in str(*nl.explain(bowl, 1.0, platform="tpu"))
    np.testing.assert_allclose(batch(RNG.normal(size=(5, 7))), 1, rtol=1e-7)


@pytest.mark.thorough
def test_explain_names_the_operation_and_its_line():
    def fun(x):
        return jnp.sum(jnp.abs(jnp.fft.fft(x - 1)) ** 2)

    (path,) = nl.explain(lambda x: nl.minimize(fun, x).x, jnp.zeros(4))
    assert not path.kernel and path.reason.startswith("fft at ")
    assert f"test_paths.py:{fun.__code__.co_firstlineno + 1}" in path.reason
    np.testing.assert_allclose(nl.minimize(fun, jnp.zeros(4)).x, 1, rtol=1e-7)


@pytest.mark.parametrize("name", ["valley", "peak"])
def test_a_member_does_not_depend_on_its_place_or_its_company(name):
    work = workloads.ALL[name](301)
    solve = jax.jit(jax.vmap(lambda x0, p: work.answer(x0, p)[0]))
    x0, p = np.array(work.x0), np.array(work.p)
    p[::17] = np.nan
    whole = np.asarray(solve(x0, p))
    for picks in (RNG.permutation(301), RNG.integers(0, 301, 301), np.arange(5, 8)):
        np.testing.assert_array_equal(solve(x0[picks], p[picks]), whole[picks])


def test_nested_batches_with_shared_arguments():
    solve = lambda a, b, c: nl.root(lambda x: x**3 - a * b - c, 1.0).x
    a, b, c = np.arange(1.0, 4), np.arange(1.0, 6), np.arange(14.0).reshape(2, 7)[:, :5]
    nested = jax.vmap(jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None)), (None, None, 0))
    np.testing.assert_allclose(nested(a, b, c), np.cbrt(a[:, None] * b + c[:, None]), rtol=1e-9)


def test_every_thread_treats_tiny_numbers_alike():
    shrink = as_kernel(lambda x: lax.fori_loop(0, 1040, lambda _, v: v / 2, x))
    assert np.unique(jax.jit(jax.vmap(shrink))(np.ones(100_000))).size == 1


def test_threads_may_solve_at_once():
    solve = jax.jit(jax.vmap(bowl))
    targets = RNG.normal(size=(24, 500))
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda p: np.asarray(solve(p)), targets))
    np.testing.assert_allclose(np.array(found)[..., 0], targets, atol=1e-7)


def test_a_kernel_that_had_to_make_room_is_loaded_again(monkeypatch):
    monkeypatch.setattr(host._LOADED, "turns", itertools.cycle(range(2)))
    functions = [jax.jit(as_kernel(lambda x, k=k: x * (k + 0.123))) for k in range(5)]
    before = len(host._LOADED.slots)
    for k in [*range(5)] * 2:
        assert functions[k](2.0) == 2 * (k + 0.123)
    assert len(host._LOADED.slots) <= max(before, 2)


def test_the_handler_has_the_offsets_of_this_jaxlib():
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    names = re.findall(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header)
    wanted = ["Error_Create", "Error_Destroy", "ThreadPool_Schedule", "ThreadPool_NumThreads"]
    assert [48 + 8 * names.index(name) for name in wanted] == [48, 64, 136, 144]


SCRIPT = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np
from benchmarks import workloads
work = workloads.ALL["peak"](5000)
print(hashlib.sha256(np.asarray(jax.jit(jax.vmap(work.answer))(work.x0, work.p)[0])).hexdigest())
"""


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It limits the cores.")
def test_results_do_not_depend_on_the_number_of_cores():
    root = Path(__file__).parents[2]
    one, many = (subprocess.check_output([sys.executable, "-c", SCRIPT, n], cwd=root) for n in "18")
    assert one == many
