"""Elementary functions beside values from a wider type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxopt_nl.kernels import elementary
from tests.kernels.running import at_both_widths

EXACT = {
    **{name: getattr(np, name) for name in elementary.NAMES if hasattr(np, name)},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}
WRITTEN = ["exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos"]
SPECIAL = [0.0, -0.0, 1, -1, 2, -2, np.inf, -np.inf, np.nan, 1e30, -1e30, 1e-30, -1e-30, 800, -800]
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def samples(dtype):
    rng, info, count = np.random.default_rng(0), np.finfo(dtype), 40_000
    top = np.log(float(info.max))
    parts = [rng.uniform(-limit, limit, count) for limit in (0.4, 1.2, 4, 40, 1.01 * top, 2e3)]
    parts += [
        np.exp(rng.uniform(-span, span, count)) * rng.choice([-1, 1], count)
        for span in (20, 0.98 * top)
    ]
    parts += [np.pi / 2 * rng.integers(-most, most, count) for most in (1200, 4 * 10**7)]
    return np.concatenate(parts).astype(dtype).reshape(-1, 100)


@each_dtype
@pytest.mark.parametrize("name", WRITTEN)
def test_the_error_is_within_two_ulp(name, dtype):
    if np.finfo(np.longdouble).nmant <= np.finfo(dtype).nmant:
        pytest.skip("This machine has no wider type.")
    x = samples(dtype)
    with np.errstate(all="ignore"):
        exact = EXACT[name](x.astype(np.longdouble))
        rounded = exact.astype(dtype)
    usual = np.isfinite(rounded) & (np.abs(rounded) > np.finfo(dtype).tiny)
    for found in map(np.asarray, at_both_widths(getattr(lax, name), x)):
        assert np.max(np.abs(found[usual] - exact[usual]) / np.spacing(np.abs(rounded[usual]))) <= 2
        np.testing.assert_allclose(found[~usual], rounded[~usual], atol=np.finfo(dtype).tiny)


@each_dtype
def test_special_values_and_their_signs(dtype):
    names, x = (
        sorted(EXACT.keys() - {"atan2", "log2", "nextafter", "pow"}),
        np.array(SPECIAL, dtype),
    )
    for results in at_both_widths(lambda x: [getattr(lax, name)(x) for name in names], x):
        for name, found in zip(names, results, strict=True):
            with np.errstate(all="ignore"):
                exact = EXACT[name](x.astype(np.longdouble)).astype(dtype)
            np.testing.assert_allclose(found, exact, rtol=2 * np.finfo(dtype).eps, err_msg=name)
            assert np.array_equal(np.signbit(found)[exact == 0], np.signbit(exact)[exact == 0]), (
                name
            )


@each_dtype
def test_functions_of_two_arguments(dtype):
    a, b = np.meshgrid(*[np.array([*SPECIAL, 0.3, -2.5], dtype)] * 2)
    for found in at_both_widths(lambda a, b: (a**b, jnp.arctan2(a, b)), a, b):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(
                found, [a**b, np.arctan2(a, b)], 2 * np.finfo(dtype).eps, np.finfo(dtype).tiny
            )


def test_special_functions():
    x = np.r_[np.geomspace(1e-6, 1e8, 60), -np.linspace(0.13, 40.13, 30)].reshape(9, 10)

    def program(x):
        return [
            lax.erf(x),
            lax.erfc(x),
            lax.lgamma(x),
            *(jax.scipy.special.polygamma(m, x) for m in range(4)),
            lax.digamma(x),
        ]

    exact = [
        special.erf(x),
        special.erfc(x),
        special.gammaln(x),
        *(special.polygamma(m, x) for m in range(4)),
    ]
    for found in at_both_widths(program, x):
        np.testing.assert_allclose(found, [*exact, exact[3]], rtol=1e-12, atol=1e-300)
