"""`curve_fit`: certified errors, weights, gaps, undetermined parameters and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_nl as nl

T, START = np.linspace(0.2, 4, 12), np.ones(2)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=12)
SIGMA = np.linspace(0.05, 0.2, 12)
CORRELATED = np.outer(SIGMA, SIGMA) * np.exp(-abs(T[:, None] - T))


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t)


def reference(t, y, **options):
    def model(t, a, b):
        return a * np.exp(-b * t)

    return scipy.optimize.curve_fit(model, t, y, START, ftol=1e-15, xtol=1e-15, **options)


def test_certified_values_of_nist_boxbod():
    def model(x, p):
        return p["height"] * (1 - jnp.exp(-p["rate"] * x))

    x, y = [1.0, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224]
    fit = nl.curve_fit(model, x, y, {"height": 1, "rate": 1})
    assert fit.success
    assert_allclose(jax.tree.leaves(fit.x), [2.1380940889e2, 5.4723748542e-1], rtol=1e-8)
    assert_allclose(jax.tree.leaves(fit.std_error), [1.2354515176e1, 1.0455993237e-1], rtol=1e-7)


@pytest.mark.parametrize(("sigma", "absolute"), [(SIGMA, False), (CORRELATED, True)])
def test_weights_and_gaps_agree_with_scipy(sigma, absolute):
    t, y = T.copy(), Y.copy()
    t[2] = y[7] = np.nan
    fit = nl.curve_fit(decay, t, y, START, sigma=sigma, absolute_sigma=absolute, nan_policy="omit")
    kept = np.isfinite(t + y)
    sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    x, covariance = reference(t[kept], y[kept], sigma=sigma, absolute_sigma=absolute)
    assert_allclose(fit.x, x, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


def test_undetermined_and_fixed_parameters():
    def model(t, p):
        return p[0] * p[1] * jnp.exp(-p[2] * t) + 0 * p[3] + p[4]

    lower, upper = np.r_[np.full(4, -np.inf), 0], np.r_[np.full(4, np.inf), 0]
    fit = nl.curve_fit(model, T, Y, np.array([1.0, 2, 1, 1, 0]), bounds=(lower, upper))
    rate = reference(T, Y)[1][1, 1] ** 0.5
    assert fit.success
    assert_allclose(fit.std_error, [np.inf, np.inf, rate, np.inf, 0], rtol=1e-5)


@pytest.mark.thorough
def test_ragged_batch_and_its_gradient():
    lengths = np.array([12, 7, 2, 0])
    padded = np.where(np.arange(12) < lengths[:, None], Y, np.nan)

    @jax.jit
    def total(gain):
        def fit(y):
            return nl.curve_fit(decay, gain * T, y, START, nan_policy="omit")

        fits = jax.vmap(fit)(padded)
        sums = jnp.sum(fits.x + fits.std_error, 1, where=jnp.isfinite(fits.std_error))
        return jnp.sum(sums), fits

    gradient, fits = jax.grad(total, has_aux=True)(1.0)
    assert list(fits.status) == [nl.Status.SUCCESS] * 3 + [nl.Status.NOT_FINITE]
    assert_allclose(fits.covariance[1], reference(T[:7], Y[:7])[1], rtol=1e-5)
    assert np.isinf(fits.std_error[2]).all() and np.isnan(fits.std_error[3]).all()
    # The rate and its error are inversely proportional to the gain.
    assert_allclose(gradient, -np.sum((fits.x + fits.std_error)[:2, 1]), rtol=1e-6)


def test_compiles_once_and_reports_traced_nan():
    traces = []

    def model(t, p):
        traces.append(None)
        return decay(t, p)

    for shift in (0.0, 0.1, 0.2):
        assert nl.curve_fit(model, T, Y + shift, START).success
    status = jax.jit(lambda y: nl.curve_fit(model, T, y, START).status)(np.r_[np.nan, Y[1:]])
    assert status == nl.Status.NOT_FINITE and len(traces) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(y=np.r_[np.nan, Y[1:]]), "y holds NaN"),
        (dict(x=np.r_[np.nan, T[1:]]), "x holds NaN"),
        (dict(y=np.r_[np.inf, Y[1:]], nan_policy="omit"), "infinite"),
        (dict(y=Y[:, None]), "shaped like y"),
        (dict(y=[]), "no measurements"),
        (dict(sigma=np.ones(5)), "sigma has shape"),
        (dict(sigma=0), "sigma must be positive"),
        (dict(nan_policy="propagate"), "nan_policy"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        nl.curve_fit(decay, **dict(x=T, y=Y, p0=START) | change)
