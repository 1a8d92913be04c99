"""`nl.batch`: answers, placement, derivatives and streaming."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxopt_nl as nl

COLLECTIVE = re.compile(r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


def cube_root(p, scale=1.0):
    return nl.root(lambda x: x**3 - scale * p, 1.0)


def plain(row, weights):
    total = jax.lax.scan(lambda carry, entry: (carry + entry, None), 0.0, row * weights)[0]
    return {"total": total, "constant": jnp.ones(2)}


def test_each_device_solves_its_share_without_communication():
    p = np.arange(1.0, 13.0) ** 3
    compiled = jax.jit(nl.batch(cube_root)).lower(p).compile()
    solution = compiled(p)
    assert not COLLECTIVE.search(compiled.as_text())
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, np.arange(1, 13), rtol=1e-9)
    assert [shard.data.shape for shard in solution.x.addressable_shards] == [(3,)] * 4


@pytest.mark.parametrize("chunk_size", [None, 4])
def test_gradient_ignores_padding_and_failed_members(chunk_size):
    p = jnp.array([1.0, 8.0, jnp.nan, 27.0, 64.0])

    def total(p, scale):
        solution = nl.batch(cube_root, (0, None), chunk_size=chunk_size)(p, scale)
        return jnp.sum(jnp.where(solution.success, solution.x, 0.0))

    by_p, by_scale = jax.grad(total, (0, 1))(p, 1.0)
    np.testing.assert_allclose(by_p, [1 / 3, 1 / 12, 0, 1 / 27, 1 / 48], rtol=1e-8)
    np.testing.assert_allclose(by_scale, 10 / 3, rtol=1e-8)


MESHES = {
    "default": lambda: None,
    "one": lambda: Mesh(np.array(jax.devices()[2:3]), ("a",)),
    "automatic": lambda: Mesh(np.array(jax.devices()).reshape(2, 2), ("a", "b")),
    "explicit": lambda: jax.make_mesh((2, 2), ("a", "b")),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("chunk_size", [None, 3])
@pytest.mark.parametrize("size", [0, 1, 7, 8])
def test_it_equals_vmap_at_any_size(mesh, chunk_size, size):
    rows, weights = np.arange(3.0 * size).reshape(3, size), jnp.array([1.0, 2.0, 3.0])
    batched = nl.batch(plain, [1, None], mesh=MESHES[mesh](), chunk_size=chunk_size)
    result = batched(rows, weights)
    np.testing.assert_array_equal(result["total"], np.asarray(weights) @ rows)
    np.testing.assert_array_equal(result["constant"], np.ones((size, 2)))


@pytest.mark.parametrize("mesh", ["automatic", "explicit"])
@pytest.mark.parametrize("chunk_size", [None, 4])
def test_it_takes_the_mesh_in_force_or_that_of_its_arguments(mesh, chunk_size):
    mesh = MESHES[mesh]()
    p = jax.device_put(np.arange(6.0), NamedSharding(mesh, P("a")))
    square = nl.batch(jnp.square, chunk_size=chunk_size)
    np.testing.assert_array_equal(square(p), np.arange(6.0) ** 2)
    with jax.set_mesh(mesh):
        np.testing.assert_array_equal(square(p), np.arange(6.0) ** 2)
        np.testing.assert_array_equal(jax.jit(jax.grad(lambda p: square(p).sum()))(p), 2 * p)


def test_keywords_keys_nesting_and_arrays_tied_to_one_device():
    keys = jax.random.split(jax.random.key(0), 6)
    shift = jax.device_put(jnp.arange(6.0), jax.devices()[1])
    draw = lambda key, shift: jax.random.normal(key) + shift
    expected = jax.vmap(draw)(keys, shift)
    np.testing.assert_allclose(nl.batch(draw)(keys, shift=shift), expected)
    np.testing.assert_allclose(nl.batch(draw, chunk_size=4)(keys, shift), expected)
    slope = jax.grad(lambda shift: nl.batch(draw)(keys, shift).sum())(shift)
    np.testing.assert_array_equal(slope, np.ones(6))
    grid = np.arange(15.0).reshape(5, 3)
    np.testing.assert_array_equal(nl.batch(nl.batch(jnp.square))(grid), grid**2)
    np.testing.assert_array_equal(jax.vmap(nl.batch(jnp.square))(grid), grid**2)


def test_a_memory_map_is_streamed_with_one_trace_and_a_bar(tmp_path, capsys):
    np.save(tmp_path / "p.npy", np.arange(1.0, 104.0) ** 3)
    p, traces, live = np.load(tmp_path / "p.npy", mmap_mode="r"), [], []

    def member(p):
        traces.append(p.shape)
        return cube_root(p)

    class Watched(np.ndarray):
        def __getitem__(self, at):
            live.append(len(rows := np.asarray(self)[at]))
            return rows

    stream = nl.batch(member, chunk_size=16, progress=True)
    solution = stream(p)
    assert "103/103" in capsys.readouterr().err
    assert isinstance(solution.x, np.ndarray) and solution.success.all()
    np.testing.assert_allclose(solution.x, np.arange(1, 104), rtol=1e-9)
    stream(p[:50].view(Watched))
    assert len(traces) == 1 and live == [16] * 4


def test_streaming_keeps_private_changes_to_a_memory_map(tmp_path):
    np.save(tmp_path / "p.npy", np.zeros(5000))
    p = np.load(tmp_path / "p.npy", mmap_mode="c")
    p[:] = 3.0
    assert (nl.batch(jnp.square, chunk_size=1000)(p) == 9).all() and (p == 3).all()


def test_chunks_are_differentiable_in_a_closure_and_report_under_jit(capsys):
    def total(scale):
        return nl.batch(lambda p: scale * p, chunk_size=4, progress=True)(np.arange(10.0)).sum()

    assert jax.jit(jax.grad(total))(2.0) == 45
    jax.effects_barrier()
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: nl.batch(3), "f must be a function"),
        (lambda: nl.batch(jnp.sin, chunk_size=0), "chunk_size"),
        (lambda: nl.batch(jnp.sin, mesh=jax.devices()), "mesh must be"),
        (lambda: nl.batch(jnp.sin, None)(np.ones(2)), "at least one"),
        (lambda: nl.batch(jnp.sin, (0, 0))(np.ones(2)), "does not match"),
        (lambda: nl.batch(jnp.add)(np.ones(2), 1.0), "give None"),
        (lambda: nl.batch(jnp.add)(np.ones(2), np.ones(3)), "one batch size"),
    ],
)
def test_misuse_is_named(misuse, words):
    with pytest.raises((TypeError, ValueError), match=words):
        misuse()
