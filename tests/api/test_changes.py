"""What has changed since the last call is seen, and an equal trace compiles nothing."""

import dataclasses
import functools
import types
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import cache, replay
from jaxopt_nl.api.snapshots import Snapshot


class Settings:
    def __init__(self, goal):
        self.goal = goal

    def __call__(self, x):
        return x - self.goal

    def gap(self, x):
        return x - self.goal


@dataclasses.dataclass(frozen=True)
class Frozen:
    inner: object


def gap(x, settings):
    return x - settings.goal


@pytest.fixture
def compiled():
    """A list that grows with each program that the library builds."""
    built, build = [], cache._Entry
    with mock.patch.object(cache, "_Entry", lambda *given: built.append(None) or build(*given)):
        yield built


@pytest.mark.parametrize(
    "solve",
    [
        lambda s: nl.root(gap, jnp.zeros(2), (s,)),
        lambda s: nl.root(lambda x, f: gap(x, f.inner), jnp.zeros(2), (Frozen(s),)),
        lambda s: nl.root(s, jnp.zeros(2)),
        lambda s: nl.root(s.gap, jnp.zeros(2)),
        lambda s: nl.root(Partial(s.gap), jnp.zeros(2)),
        lambda s: nl.root(lambda x: x - s.goal, jnp.zeros(2)),
        lambda s: nl.root(functools.partial(gap, settings=s), jnp.zeros(2)),
        lambda s: nl.curve_fit(lambda s, p: gap(p, s), s, np.zeros(2), jnp.zeros(2)),
    ],
    ids=["args", "nested", "callable", "method", "jax partial", "closure", "partial", "curve_fit"],
)
def test_an_array_that_is_written_into_is_seen_without_compiling(solve, compiled):
    settings = Settings(np.ones(2))
    assert_allclose(solve(settings).x, 1)
    compiled.clear()
    settings.goal[1] = 5
    assert_allclose(solve(settings).x, [1, 5])
    assert not compiled


def test_a_number_becomes_data_once_it_has_varied(compiled):
    settings = types.SimpleNamespace()
    for settings.goal in (1.0, 1.0, 2.0, 3.0, 1.0):
        assert_allclose(nl.root(gap, 0.0, (settings,)).x, settings.goal)
    assert len(compiled) <= 2
    slope = jax.grad(lambda goal: nl.root(gap, 0.0, (Settings(2 * goal),)).x)
    assert_allclose([slope(1.0), slope(3.0)], 2)


def test_an_unknown_and_a_constant_in_one_place_are_told_apart():
    a, start = jnp.array([1.0, 2.0]), jnp.zeros(())
    both = nl.least_squares(lambda p: a * p[1] + p[0] - a, (start, start))
    one = nl.least_squares(lambda x: a * x + 3.0 - a, start)
    assert_allclose([*both.x, one.x], [0, 1, -0.8], atol=1e-5)


@pytest.mark.thorough
def test_scipys_front_sees_globals_in_functions_derivatives_and_constraints(compiled):
    f, jac = lambda x: (x[0] - goal) ** 2, lambda x: 2 * (x - goal)
    below = {"type": "ineq", "fun": lambda x: limit - x[0]}
    for goal, limit in ((1.0, 9.0), (2.0, 1.5), (3.0, 2.5), (4.0, 9.0)):
        result = nl.scipy.minimize(f, [0.0], jac=jac, constraints=below)
        assert_allclose(result.x, min(goal, limit), rtol=1e-6)
    assert len(compiled) <= 4  # The solve and its fields, before and after the numbers varied.


def program(function):
    return replay.record("fun", function, np.ones(2)).program


def test_records_differ_when_anything_in_the_program_does():
    def ruled(slope):
        f = jax.custom_vjp(jnp.sin)
        f.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (slope * g,))
        return f

    def hosted(shift):
        return lambda x: jax.pure_callback(lambda v: v + shift, jax.typeof(x), x)

    families = [
        ruled,
        hosted,
        lambda k: lambda x: jax.nn.relu(x) ** int(k),
        lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, v: k * v, x),
        lambda k: lambda x: (x, f"label {k}"),
    ]
    for family in families:
        assert program(family(2.0)) == program(family(2.0)) != program(family(3.0))


GOAL = np.ones(2)
CONFIG = types.ModuleType("config")


class Pair(NamedTuple):
    weight: float

    def gap(self, x):
        return x - GOAL


class Slotted:
    __slots__ = ("goal",)


def reads_global(x):
    return x - GOAL


def reads_module(x):
    return x - CONFIG.goal


def reads_globals_by_name(x):
    return x - globals()["GOAL"]


def ways_to_read(folder):
    """Functions x - goal, each with a way to set its goal."""
    table, slotted, cls = {"goals": [None]}, Slotted(), type("Shared", (), {})
    array, path, rebound = np.ones(2), folder / "goal.npy", None
    set_global = lambda goal: globals().update(GOAL=goal)

    def default(x, goal=None):
        return x - goal

    def rebind(goal):
        nonlocal rebound
        rebound = jnp.asarray(goal)

    return {
        "global": (reads_global, set_global),
        "helper": (
            jax.vmap(lambda x: [reads_global(x) for _ in "a"][0], None, axis_size=1),
            set_global,
        ),
        "method of a pytree": (Partial(Pair.gap, Pair(1.0)), set_global),
        "by name": (reads_globals_by_name, set_global),
        "module": (reads_module, lambda goal: setattr(CONFIG, "goal", goal)),
        "cell": (lambda x: x - rebound, rebind),
        "in place": (lambda x: x - array, lambda goal: np.copyto(array, goal)),
        "container": (lambda x: x - table["goals"][0], lambda g: table["goals"].insert(0, g)),
        "slot": (lambda x: x - slotted.goal, lambda goal: setattr(slotted, "goal", goal)),
        "class": (lambda x: x - cls().goal, lambda goal: setattr(cls, "goal", goal)),
        "default": (default, lambda goal: setattr(default, "__defaults__", (goal,))),
        "file": (lambda x: x - np.load(path), lambda goal: np.save(path, goal)),
    }


@pytest.mark.parametrize("x64", [False, True])
def test_a_record_follows_whatever_a_function_reads(x64, tmp_path):
    with jax.enable_x64(x64):
        x = jnp.zeros(2)
        for name, (function, change) in ways_to_read(tmp_path).items():
            records = []
            for goal in (2.0, 2.0, 5.0):
                change(np.full(2, goal))
                records.append(replay.record("fun", function, x))
                assert_allclose(records[-1](x), -goal, err_msg=name)
            assert records[0].program == records[2].program, name


def test_functions_that_cannot_have_changed_are_not_traced_again():
    steady = gap, jnp.sin, jax.nn.relu, jax.jit(gap), jax.grad(reads_global), reads_global, np.sum
    assert Snapshot.of([*steady, functools.partial(gap, 1), Frozen("a"), Pair(1.0), Settings(1)])
    rng = np.random.default_rng(0)
    for function in (lambda: rng.normal(), lambda: np.random.normal(), lambda: open("data")):  # noqa: SIM115
        assert Snapshot.of([function]) is None


def test_a_module_that_is_updated_in_place_is_seen():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It lags behind new JAX.
    layer = nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))
    function = lambda x: x - layer(jnp.ones(2))
    for _ in range(2):
        layer.bias[...] += 5
        assert_allclose(nl.root(function, jnp.zeros(2)).x, layer(jnp.ones(2)))


def test_a_record_belongs_to_the_settings_of_jax():
    function, x = lambda x: x * jnp.arange(2), np.ones(2)
    with jax.numpy_dtype_promotion("standard"):
        replay.record("fun", function, x)
    with pytest.raises(ValueError, match="strict"):
        replay.record("fun", function, x)


def test_a_rule_within_a_function_that_is_jitted_anew_is_compared():
    def function(slope):
        ruled = jax.custom_jvp(jnp.sin)
        ruled.defjvps(lambda change, *_: slope * change)
        return lambda x: jax.jit(lambda v: jax.lax.map(ruled, v))(x)

    assert program(function(2.0)) == program(function(2.0)) != program(function(3.0))


@pytest.mark.cpu
def test_an_array_in_a_closure_follows_the_arguments_to_their_devices():
    goal, start = (jax.device_put(jnp.full(2, k, float), jax.devices()[k]) for k in (1, 2))
    found = nl.root(lambda x: x - goal, start).x
    assert found.devices() == start.devices()
    assert_allclose(found, 1)
    assert_allclose(nl.batch(lambda p: p * goal)(np.arange(4.0))[:, 0], np.arange(4))


def test_a_host_function_reads_its_own_data():
    def function(data):
        return lambda x: jax.pure_callback(lambda v: v - data, jax.typeof(x), x)

    data = np.ones(2)
    assert program(function(data)) == program(function(data)) != program(function(data.copy()))


def test_numbers_that_python_finds_equal_are_told_apart():
    function = lambda x, k: (
        x - jnp.result_type(k).itemsize * jnp.copysign(1.0, k * 1.0) - len(str(k))
    )
    for k in (0, 0.0, -0.0, False):
        record = replay.record("fun", function, 0.0, cache.Static(k))
        assert record(0.0) == function(0.0, k)
    assert cache.Static(2) != cache.Static(2.0)


def test_indices_and_zeros_that_vary_keep_a_large_problem_sparse():
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(200)
        matrix = np.eye(200)[order]
        report = nl.find_sparsity(nl.root, lambda x: x[order] ** 3 + matrix @ x, np.ones(200))  # noqa: B023
        assert (report.patterns["residual"].toarray() == matrix).all()


def test_a_batch_sees_a_change_and_compiles_nothing_for_it(caplog):
    rng = np.random.default_rng(0)  # Since it may change unseen, every call is traced.
    each = nl.batch(lambda p: nl.root(lambda x: x - p * goal, jnp.zeros(2)).x if rng else None)
    goal, p = np.ones(2), np.arange(4.0)
    assert_allclose(each(p), np.outer(p, goal))
    goal = np.array([2.0, 3.0])
    with jax.log_compiles():
        assert_allclose(each(p), np.outer(p, goal))
    assert not any("ompil" in line.message for line in caplog.records)


@pytest.mark.thorough
@pytest.mark.cpu
def test_minibatches_and_meshes_see_a_change(compiled):
    def loss(x, rows):
        return jnp.mean((x - goal[0] - rows) ** 2)

    def solve():
        sampling = nl.StochasticGradient(batch_size=2, key=jax.random.key(0))
        with jax.set_mesh(jax.make_mesh((4,), ("d",))):
            placed = nl.minimize(loss, 0.0, (np.zeros(4),)).x
        return placed, nl.minimize(loss, 0.0, (np.zeros(4),), solver=sampling).x

    for goal in (np.ones(1), np.full(1, 2.0)):
        assert_allclose(solve(), goal[0], rtol=1e-3)
    compiled.clear()
    solve()
    assert not compiled


def test_an_error_in_a_function_is_raised_each_time():
    for _ in range(2):
        with pytest.raises(AttributeError, match="goal"):
            nl.root(gap, 0.0, (None,))


@pytest.mark.thorough
def test_a_numpy_scalar_in_an_if_is_held_fixed():
    f = lambda x, a: x - (a if a > 0 else 0.0)
    assert_allclose([nl.root(f, 0.0, (a,)).x for a in (2.0, np.float64(3))], [2, 3])
