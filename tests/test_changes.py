"""What has changed since the last call is seen, and an equal trace compiles nothing."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import cache, replay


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
def compiled(monkeypatch):
    """A list that grows with each program that the library builds."""
    built, build = [], cache._Entry
    monkeypatch.setattr(cache, "_Entry", lambda *given: built.append(None) or build(*given))
    return built


@pytest.mark.parametrize(
    "solve",
    [
        lambda s: nl.root(gap, jnp.zeros(2), (s,)),
        lambda s: nl.root(lambda x, f: gap(x, f.inner), jnp.zeros(2), (Frozen(s),)),
        lambda s: nl.root(s, jnp.zeros(2)),
        lambda s: nl.root(s.gap, jnp.zeros(2)),
        lambda s: nl.root(functools.partial(gap, settings=s), jnp.zeros(2)),
        lambda s: nl.curve_fit(lambda s, p: gap(p, s), s, np.zeros(2), jnp.zeros(2)),
    ],
    ids=["args", "nested", "callable", "method", "partial", "curve_fit"],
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


@pytest.mark.thorough
def test_scipys_front_sees_globals_in_functions_derivatives_and_constraints(compiled):
    f, jac = lambda x: (x[0] - goal) ** 2, lambda x: 2 * (x - goal)
    below = {"type": "ineq", "fun": lambda x: limit - x[0]}
    for goal, limit in ((1.0, 9.0), (2.0, 1.5), (3.0, 2.5), (4.0, 9.0)):
        result = nl.scipy.minimize(f, [0.0], jac=jac, constraints=below)
        assert_allclose(result.x, min(goal, limit), rtol=1e-6)
    assert len(compiled) <= 4  # The solve and its fields, before and after the numbers varied.


def program(function):
    return jax.tree.structure(replay.record("fun", function, np.ones(2)))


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


def test_plain_calls_are_not_traced_again():
    steady = (
        gap,
        jnp.sin,
        jax.nn.relu,
        jax.jit(gap),
        functools.partial(gap, 1),
        Frozen("a"),
        jnp.float32,
    )
    assert not replay.may_change((steady, np.ones(2), 1.0, "name"))


@pytest.mark.thorough
def test_a_numpy_scalar_in_an_if_is_held_fixed():
    f = lambda x, a: x - (a if a > 0 else 0.0)
    assert_allclose([nl.root(f, 0.0, (a,)).x for a in (2.0, np.float64(3))], [2, 3])
