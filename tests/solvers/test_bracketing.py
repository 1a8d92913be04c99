"""A scalar root with a change of sign between its bounds is found; a pole or a jump is not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl

INF = np.inf


def call_price(vol):
    d, cdf = (
        (-0.6931471805599453 + (0.03 + vol**2 / 2) * 0.1) / vol / 0.1**0.5,
        jax.scipy.stats.norm.cdf,
    )
    return 100 * cdf(d) - 200 * 0.997004495503373 * cdf(d - vol * 0.1**0.5)


# F, the start, the bounds, and the root if there is one.
CASES = {
    "flat start": (lambda x: call_price(x) - 0.10054824767880355, 0.2, 1e-4, 5, 0.9),
    "step": (lambda x: jnp.tanh(1e3 * (x - 3)), 0, -10, 10, 3),
    "plateaus": (lambda x: jnp.clip(x - 700, -1, 1), 0, 0, 1e4, 700),
    "huge": (lambda x: jnp.tanh(x - 3), -1e20, -3e38, 3e38, 3),
    "tiny": (lambda x: jnp.tanh(1e30 * x - 50), 0, 0, 1e-27, 5e-29),
    "tiny root": (lambda x: jnp.tanh(jnp.log(x) + 60), 0.5, 0, 1, np.exp(-60)),
    "half infinite": (lambda x: jnp.tanh(x / 1e10 - 50), 1, 0, INF, 5e11),
    "stride on the root": (lambda x: jnp.tanh(99 * (x - 3)), 1, 0, INF, 3),
    "before underflow": (
        lambda x: jnp.tanh(99 * (x - 17)) * jnp.exp(-(jnp.maximum(x - 20, 0) ** 2)),
        1,
        0,
        INF,
        17,
    ),
    "negative": (lambda x: jnp.tanh(x + 500), 0, -INF, 0, -500),
    "small values": (lambda x: 1e-25 * jnp.tanh(x - 50), 0, 0, 100, 50),
    "square overflows": (lambda x: jnp.exp(x) - 5, 80, -100, 100, np.log(5)),
    "start overflows": (lambda x: jnp.sinh(x - 5e3), 1, 0, 1e6, 5e3),
    "NaN slope": (lambda x: jnp.sqrt(x * x) - 2, 0, 0, 5, 2),
    "NaN slope all over": (lambda x: x - 2 + 0 * jnp.sqrt(x - x), 0, 0, 5, 2),
    "NaN start": (lambda x: jnp.sin(x) / x + x - 1.8414709848078965, 0, -1, 2, 1),
    "NaN bound": (lambda x: jnp.tanh(40 * (jnp.log(x) + 3)), 5, -1, 9, np.exp(-3)),
    "hole": (lambda x: jnp.tanh(99 * (x - 1)) * x / x, -5, -5, 5, 1),
    "false minimum": (lambda x: x**3 - 2 * x + 2, 0.8, -1e3, 1e3, -1.7692923542386314),
    "root at the bound": (lambda x: jnp.tanh(99 * (x - 4)), 0, 0, 4, 4),
    "root at zero": (lambda x: jnp.tanh(99 * x), 3, -1, 7, 0),
    "pole": (lambda x: 1 / (x - 1.1), 0, 0, 3, None),
    "jump": (lambda x: jnp.where(x < 1.1, x - 2, x), 0, 0, 3, None),
    "one sign": (lambda x: x**2 + 1, 1, -3, INF, None),
    "NaN all over": (lambda x: jnp.log(-1 - x**2), 1, -3, 3, None),
}
LOCAL = {
    "nearest of many": (jnp.sin, 3, 0.5, 10, np.pi),
    "double root": (lambda x: (x - 1) ** 2, 3, -4, 9, 1),
    "two roots": (lambda x: x**2 - 1, 0, -4, 9, 1),
}
ALL = CASES | LOCAL


def any_function(x, index):
    return jax.lax.switch(index, [case[0] for case in ALL.values()], x)


@functools.cache
def solved(dtype, solver):
    @jax.jit
    def solve(index, x0, lower, upper):
        return nl.root(any_function, x0, (index,), bounds=(lower, upper), solver=solver)

    rows = enumerate(ALL.items())
    with jax.enable_x64(dtype == "float64"):
        return {name: solve(k, *np.array(case[1:4], dtype)) for k, (name, case) in rows}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        pytest.param(None, "float32", id="default-float32"),
        pytest.param(None, "float64", id="default-float64", marks=pytest.mark.thorough),
        pytest.param(nl.Bracketing(), "float64", id="plain-float64", marks=pytest.mark.thorough),
    ],
)
def test_a_change_of_sign_is_found_unless_it_is_no_root(solver, dtype, name):
    solution, root = solved(dtype, solver)[name], CASES[name][-1]
    assert solution.success == (root is not None) and np.isfinite(solution.x)
    if root is not None:
        assert_allclose(solution.x, root, rtol=1e-4, atol=0 if root else 1e-6)
        assert solution.evals < 150


@pytest.mark.thorough
@pytest.mark.parametrize("name", LOCAL)
def test_the_default_is_as_good_as_its_local_method(name):
    solution = solved("float64", None)[name]
    assert solution.success
    assert_allclose(abs(solution.x), LOCAL[name][-1], rtol=1e-4)


@pytest.mark.thorough
def test_bisection_halves_and_interpolation_is_superlinear():
    def path(**options):
        solver, F = nl.Bracketing(**options), lambda x: x**2 - 2
        return nl.root(F, 1.0, bounds=(1, 2), solver=solver, history=True, max_steps=60)

    halving, fast = path(interpolate=False), path()
    assert_allclose(halving.history.x[1:4], [1.5, 1.375, 1.4375])
    assert halving.evals > 30 and fast.evals <= 10
    assert_allclose([halving.x, fast.x], 2**0.5, rtol=1e-10)


@pytest.mark.thorough
def test_a_batch_and_its_derivatives():
    def volatility(price):
        return nl.root(lambda vol: call_price(vol) - price, 0.2, bounds=(1e-4, 5.0)).x

    vols = jnp.linspace(0.5, 4, 9)
    prices, vegas = jax.vmap(jax.value_and_grad(call_price))(vols)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(volatility)))(prices)
    assert_allclose([found, slopes], [vols, 1 / vegas], rtol=1e-5)


def test_a_system_is_refused():
    with pytest.raises(ValueError, match="one equation in one real unknown"):
        nl.root(lambda x: x, jnp.ones(2), solver=nl.Bracketing())
