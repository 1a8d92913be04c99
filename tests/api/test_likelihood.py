"""`maximum_likelihood` and `propagate`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl

DATA = np.random.default_rng(0).gamma(2.0, 1.5, 40)
COUNTS = np.array([12.0, 30, 58])


def normal(p, data):
    return -jnp.log(p["sd"]) - ((data - p["mean"]) / p["sd"]) ** 2 / 2


def shares(counts):
    return nl.maximum_likelihood(
        lambda p, n: n @ jnp.log(p),
        np.full(3, 1 / 3),
        (counts,),
        bounds=(0, None),
        eq=lambda p, _: jnp.sum(p) - 1,
    )


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-7), (False, 1e-3)])
def test_the_sandwich_has_the_moments_of_the_data_in_any_units(x64, rtol):
    units = np.array([1e-6, 1, 1e6])

    def fit(unit):
        start, data = {"mean": unit, "sd": unit}, unit * jnp.asarray(DATA)
        options = dict(covariance="sandwich", bounds={"sd": (0, None)})
        return nl.maximum_likelihood(normal, start, (data,), **options)

    with jax.enable_x64(x64):
        fits = jax.device_get(jax.vmap(fit)(units))
    m2, m3, m4 = (np.mean((DATA - DATA.mean()) ** k) for k in (2, 3, 4))
    expected = np.array([[m2, m3 / 2 / m2**0.5], [m3 / 2 / m2**0.5, (m4 - m2**2) / 4 / m2]]) / 40
    assert fits.success.all()
    assert_allclose(fits.covariance / units[:, None, None] ** 2, [expected] * 3, rtol=rtol)


@pytest.mark.thorough
@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-7), (False, 1e-4)])
def test_shares_that_sum_to_one_have_the_multinomial_covariance(x64, rtol):
    with jax.enable_x64(x64):
        fit = shares(COUNTS)
        total, error = nl.propagate(jnp.sum, fit)
    p = COUNTS / 100
    assert_allclose(fit.covariance, (np.diag(p) - np.outer(p, p)) / 100, rtol=rtol)
    assert abs(float(total) - 1) < rtol and error < rtol * 0.01 and fit.dof == -1


@pytest.mark.thorough
def test_two_derivatives_of_the_errors_along_a_curved_equality():
    """The direction of a mean on the unit circle has the variance 1/|pull|."""

    def found(pull):
        circle = lambda p, _: p @ p - 1
        return nl.maximum_likelihood(jnp.dot, np.array([1.0, 0]), (pull,), eq=circle).std_error

    def exact(pull):
        return pull[::-1] / jnp.linalg.norm(pull) ** 1.5

    def twice(f):
        once = lambda at: jax.jvp(f, (at,), (jnp.array([1.0, -2.0]),))
        return jax.jvp(once, (jnp.array([3.0, 4.0]),), (jnp.array([0.5, 1.0]),))

    assert_allclose(twice(found), twice(exact), rtol=1e-6)


@pytest.mark.thorough
def test_the_error_is_differentiable_beside_a_failure():
    def total(scale):
        def fit(data):
            return nl.maximum_likelihood(lambda tau: -jnp.log(tau) - scale * data / tau, 1.0)

        fits = jax.vmap(fit)(np.stack([DATA, DATA * np.nan]))
        return jnp.sum(jnp.where(fits.success, fits.std_error, 0))

    assert_allclose(jax.grad(total)(2.0), DATA.mean() / 40**0.5, rtol=1e-7)


@pytest.mark.thorough
def test_a_likelihood_without_a_maximum_says_so():
    x = np.array([-2.0, -1, 1, 3])
    separable = nl.maximum_likelihood(lambda w: jax.nn.log_sigmoid(w * np.abs(x)), 0.0)
    spike = nl.maximum_likelihood(normal, {"mean": 0.0, "sd": 1.0}, (np.zeros(3),))
    assert not separable.success and "No maximum" in repr(separable)
    assert not spike.success and np.isnan(spike.covariance).all()


def test_misuse_is_named():
    start = {"mean": 0.0, "sd": 1.0}
    with pytest.raises(ValueError, match="for each sample"):
        nl.maximum_likelihood(lambda p: normal(p, DATA).sum(), start, covariance="sandwich")
    with pytest.raises(ValueError, match="'observed' or 'sandwich'"):
        nl.maximum_likelihood(normal, start, (DATA,), covariance="robust")
    with pytest.raises(TypeError, match="log_likelihood must return"):
        nl.maximum_likelihood(lambda p: None, start)
    with pytest.raises(TypeError, match="has a covariance"):
        nl.propagate(jnp.sum, start)


def test_a_band_keeps_its_digits_where_the_covariance_has_none():
    """In float32, intercept and slope of these lines have a correlation of -1."""
    x = 5000 + np.linspace(-1, 1, 21, dtype=np.float32)
    y = np.random.default_rng(0).normal(size=(2, 21))
    line = lambda x, p: p[0] + p[1] * x
    with jax.enable_x64(False):
        fit = lambda y: nl.curve_fit(line, x, y, np.zeros(2), absolute_sigma=True)
        band = nl.propagate(lambda p, at: line(at, p), jax.vmap(fit)(y), (x,))[1]
    d = x - x.mean(dtype=float)
    assert_allclose(band, [np.sqrt(1 / 21 + d**2 / (d @ d))] * 2, rtol=5e-3)


@pytest.mark.thorough
def test_a_product_is_determined_where_its_factors_are_not():
    x = np.arange(1.0, 41)
    fit = nl.curve_fit(lambda x, p: p[0] * p[1] * x, x, DATA, np.ones(2), absolute_sigma=True)
    errors = nl.propagate(lambda p: {"product": p[0] * p[1], "ratio": p[0] / p[1]}, fit)[1]
    assert_allclose([errors["product"], errors["ratio"]], [(x @ x) ** -0.5, np.inf])
    assert repr(fit).count("not determined") == 2
