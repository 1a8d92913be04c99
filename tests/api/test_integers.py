"""Integers and objects in the data are numbers, while indices remain indices."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import describe, readings
from jaxopt_nl.api.prepare import prepare

BIG, TIMES = np.array([3, 70_000, 90_000]), 1_700_000_001 + np.arange(3)


class Column:
    """What a data frame hands out."""

    def __init__(self, values):
        self.values = np.array(values, object)

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.fixture(autouse=True)
def defaults_of_jax():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def first_residual(call):
    return prepare(call).machine.problem.residual(jnp.ones(3))


def residual(function, *args):
    """The function at x = 1, as a solver sees it."""
    call = describe(nl.Kind.ROOT, function, np.ones(3), args)
    return call_compiled(first_residual, readings(call))


@pytest.mark.parametrize(
    ("function", "data", "expected"),
    [
        (lambda x, k: x * 2**-k, 2, 0.25),
        (lambda x, k: x * 10**k, 12, 1e12),
        (lambda x, k: x * (k * (k + 1) / 2), 100_000, 5000050000),
        (lambda x, k: x[k] * x * 2**-k, 2, 0.25),
        (lambda x, k: x * 2**-k, np.int64(3), 0.125),
        (lambda x, t: x * t**2, BIG, BIG**2),
        (lambda x, t: x * t**-1, BIG, 1 / BIG),
        (lambda x, t: x * (t @ t), BIG, BIG @ BIG),
        (lambda x, t: x * t, BIG * 10**8, BIG * 1e8),
        (lambda x, t: x * (t - t[0]), TIMES, [0, 1, 2]),
        (lambda x, t: x * (t - t[0]) ** 2, TIMES, [0, 1, 4]),
        (lambda x, t: x * (t % 1000 * (t // 7 - t[0] // 7 + 1)), TIMES, [1, 2, 3]),
        (lambda x, t: x * (t + t - 2 * t[0]), TIMES, [0, 2, 4]),
        (lambda x, t: x * (t * (t + 1) // 2), BIG, BIG * (BIG + 1) // 2),
        (lambda x, t: x * jnp.where(t * t > 5, t * t, 0), BIG, BIG**2),
        (lambda x, t: x[t % 3] * t**2, BIG, BIG**2),
        (lambda x, t: x * (t**2 @ x), BIG, BIG @ BIG),
        (lambda x, t: x * jnp.zeros_like(t).at[::-1].set(t**2), BIG, BIG[::-1] ** 2),
        (lambda x, t: x * 2 ** -(t - t[0]), TIMES, np.nan),
        (lambda x, t: x * (t[0] + t) / 2, TIMES, TIMES),
        (lambda x, t: x * (t - t[2]), np.uint8([1, 2, 3]), [-2, -1, 0]),
        (lambda x, t: jnp.full_like(t, x[0] / 2), BIG, 0.5),
        (lambda x, t: x * (t * 20_001 % 7), BIG, BIG * 20_001 % 7),
        (lambda x, d: x[d[0] * 1] * d[1] ** 2, (np.arange(3), BIG), BIG**2),
        (lambda x, t: jax.lax.map(lambda v: x[0] * v**2, t), BIG, BIG**2),
        (lambda x, t: x * t**2, Column(BIG), BIG**2),
        (lambda x, t: x * t, np.array([decimal.Decimal("0.5"), 2, 1.5], object), [0.5, 2, 1.5]),
    ],
)
def test_arithmetic_is_that_of_numbers(function, data, expected):
    assert_allclose(residual(function, data), np.broadcast_to(expected, 3), rtol=1e-5)


WRAPPERS = [
    lambda f: f,
    jax.jit,
    jax.checkpoint,
    lambda f: lambda t: jax.lax.map(f, t[None])[0],
    lambda f: lambda t: jax.lax.fori_loop(0, 1, lambda _, v: f(v), t),
    lambda f: lambda t: jax.lax.cond(t[0] == t[0], f, jnp.negative, t),
    lambda f: (
        lambda t: jax.lax.while_loop(lambda c: c[0], lambda c: (False, f(c[1])), (True, t))[1]
    ),
]
STEPS = [lambda t: t * t, lambda t: t.cumsum() * 3, lambda t: t[::-1] * 40_000 + t, lambda t: t]


@pytest.mark.parametrize("seed", range(len(WRAPPERS)))
def test_generated_integer_programs_agree_with_integers_that_cannot_wrap(seed):
    rng = np.random.default_rng(seed)
    steps = [lambda t: t - t[0], STEPS[seed % 3], STEPS[rng.integers(1, 4)]]
    wrappers = [WRAPPERS[k] for k in (rng.integers(7), seed, rng.integers(7))]
    times = 1_700_000_001 + np.array([0, 1, rng.integers(50_000, 90_000)])

    def function(x, t):
        for step, wrap in zip(steps, wrappers, strict=True):
            t = wrap(step)(t)
        return x * t

    expected = steps[2](steps[1](steps[0](times)))
    assert_allclose(residual(function, times), expected, rtol=1e-6)


def test_timestamps_that_float32_cannot_tell_apart_are_refused():
    with pytest.raises(ValueError, match="subtract their origin"):
        residual(lambda x, t: x * (t - t[0]), 1000 * TIMES)


def test_an_integer_that_the_caller_traces_may_be_an_index_and_a_factor():
    assert_allclose(jax.jit(lambda k: residual(lambda x, k: x[k] * x * (k * k), k))(2), 4)


def test_new_integers_compile_nothing():
    traces = []

    def function(x, k):
        traces.append(k)
        return x * 2**-k

    residual(function, 1)
    count = len(traces)
    assert_allclose(residual(function, 3), 0.125)
    assert len(traces) == count


def test_a_fit_to_columns_of_labels_and_of_objects():
    t, group = np.arange(0, 100_000, 5000), np.arange(20) % 2
    y = 3e-9 * t**2 + np.array([2, 5])[group]
    x, y = {"t": Column(t), "group": group}, Column([None, *y[1:]])
    model = lambda x, p: p[2] * x["t"] ** 2 + p[x["group"]]
    fit = nl.curve_fit(model, x, y, np.ones(3), nan_policy="omit")
    assert_allclose(fit.x, [2, 5, 3e-9], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_singular_sigma_is_named(unit):
    sigma = np.cov(unit * np.random.default_rng(0).normal(size=(8, 8)))
    with pytest.raises(ValueError, match="^sigma is a singular"):
        nl.scipy.curve_fit(lambda t, a: a * t, np.arange(8), np.arange(8), sigma=sigma)
