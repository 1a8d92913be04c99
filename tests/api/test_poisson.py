"""`loss="poisson"` and losses of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine import losses

T = np.linspace(0, 6, 24)
GRID = np.stack(np.meshgrid(np.arange(7.0), np.arange(7.0)))


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t)


def spot(at, p):
    square = (at[0] - p[1]) ** 2 + (at[1] - p[2]) ** 2
    return p[0] / (2 * np.pi * p[3] ** 2) * jnp.exp(-square / (2 * p[3] ** 2)) + p[4]


def information(model, x, p):
    J = np.asarray(jax.jacfwd(model, 1)(x, p)).reshape(-1, len(p))
    return J.T @ (J / np.asarray(model(x, p)).reshape(-1, 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_deviance_keeps_its_digits_at_any_ratio(dtype):
    mean = np.array([1e-30, 1e-9, 0.5, 3, 1e6 + 1000, 1e20, 0, 2], dtype)
    counts = np.array([3, 1, 1, 3, 1e6, 1, 0, 0], dtype)
    for m, y in zip(mean[:, None], counts[:, None], strict=True):
        found = losses.cost(losses.Poisson.of(y), dtype(1), jnp.asarray(m))
        m, y = m.astype(np.longdouble)[0], y.astype(np.longdouble)[0]
        exact = m - y - y * np.log(m / y) if y else m
        assert abs(float(found) - exact) <= 4 * np.finfo(dtype).eps * (abs(m - y) + exact)


def test_a_decay_matches_the_moments_of_its_counts():
    """The total and the mean time are sufficient. The last counts lie where the mean is 1e-9."""
    counts = np.random.default_rng(0).poisson(decay(T, [9.0, 1.2]), (3, 24)).astype(float)
    counts[1, 5:9], counts[2] = np.nan, np.r_[1e7, 2e6, 4e5, np.zeros(20), 1]

    def fit(y):
        return nl.curve_fit(decay, T, y, np.array([5.0, 6]), loss="poisson", nan_policy="omit")

    fits = jax.vmap(fit)(counts)
    assert fits.success.all() and list(fits.dof) == [22, 18, 22]
    for k, y in enumerate(counts):
        t, y, p = T[~np.isnan(y)], y[~np.isnan(y)], fits.x[k]
        mean = np.asarray(decay(t, p))
        assert_allclose([mean.sum(), t @ mean], [y.sum(), t @ y], rtol=1e-8)
        assert_allclose(fits.covariance[k], np.linalg.inv(information(decay, t, p)), rtol=1e-7)
        assert_allclose(fits.fun[k], scipy.special.kl_div(y, mean).sum(), rtol=1e-9)
    assert_allclose(fits.residual[0], decay(T, fits.x[0]) - counts[0])


@pytest.mark.thorough
def test_the_derivative_in_the_counts_includes_empty_bins():
    exposure, counts = np.array([1.0, 2, 3, 4]), np.array([0.0, 3, 0, 5])

    def rate(counts):
        fit = nl.curve_fit(lambda x, rate: rate * x, exposure, counts, 1.0, loss="poisson")
        return jnp.stack([fit.x, fit.std_error])

    expected = np.array([[1 / 10], [0.5 / 8**0.5 / 10]]) * np.ones(4)
    assert_allclose(jax.jacrev(rate)(counts), expected, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("photons", "background"), [(150, 0.5), (40, 0.02), (300, 0), (1e6, 100)])
def test_spots_in_float32_are_maxima_of_the_likelihood(photons, background):
    truth = np.array([photons, 3.2, 2.9, 0.9, background])
    counts = np.random.default_rng(1).poisson(spot(GRID, truth), (1000, 7, 7))
    with jax.enable_x64(False):
        start = jnp.array([0.7 * photons, 3, 3, 1.3, 1])
        fit = lambda y: nl.curve_fit(spot, GRID, y, start, loss="poisson", bounds=(0, None))
        fits = jax.device_get(jax.vmap(fit)(counts))
    assert fits.success.all() and (background > 0.1 or fits.details.on_bound[:, 4].mean() > 0.2)

    def cost(p, y):
        return jnp.sum(spot(GRID, p) - y * jnp.log(spot(GRID, p)))

    x = fits.x.astype(float)
    slope = np.asarray(jax.vmap(jax.grad(cost))(x, counts.astype(float)))
    known = np.isfinite(fits.std_error)  # A faint spot may shrink to one pixel.
    misses = np.abs(np.where((x == 0) & (slope > 0), 0, slope))[known] * fits.std_error[known]
    assert known.mean() > 0.995 and misses.max() < 5e-3
    assert (slope[x == 0] > -1e-3).all()


def test_what_is_no_count_is_refused():
    fit = lambda y=T, **options: nl.curve_fit(decay, T, y, np.ones(2), loss="poisson", **options)
    for options, message in [
        (dict(y=T - 1), "negative"),
        (dict(sigma=1.0), "no sigma"),
        (dict(f_scale=2.0), "no f_scale"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**options)
    with pytest.raises(ValueError, match="in curve_fit 'poisson'"):
        nl.least_squares(jnp.sin, 1.0, loss="poisson")


@pytest.mark.thorough
def test_negative_traced_counts_and_negative_means_are_no_success():
    def level(x, p):
        return p + x

    x, counts = np.array([0.0, 1, 5]), np.array([[0.0, 0, 1], [1, -1, 6], [1, 2, 6]])
    fits = jax.vmap(lambda y: nl.curve_fit(level, x, y, 2.0, loss="poisson"))(counts)
    assert list(fits.success) == [False, False, True] and fits.x[0] >= 0


@pytest.mark.thorough
def test_a_callable_loss_is_differentiated_with_its_closure():
    y = np.array([0.1, -0.2, 0.3, 0.0, 9.0])

    def centre(width, named):
        own = dict(loss=lambda z: width**2 * jnp.log1p(z / width**2) + 7)
        options = dict(loss="cauchy", f_scale=width) if named else own
        fit = nl.curve_fit(lambda _, p: p, None, y, 0.0, **options)
        return jnp.stack([fit.x, fit.fun, fit.std_error])

    found, wanted = (jax.jvp(lambda w, n=n: centre(w, n), (0.5,), (1.0,)) for n in (False, True))
    assert_allclose(found, wanted, rtol=1e-7)
    with pytest.raises(TypeError, match="one squared residual"):
        nl.least_squares(jnp.sin, 1.0, loss=lambda z: jnp.stack([z, z, z]))


@pytest.mark.thorough
def test_a_change_in_a_callable_loss_is_seen():
    power = [1]
    loss = lambda z: z ** power[0]
    y = np.array([0.0, 0, 3])
    assert_allclose(nl.least_squares(lambda x: x - y, 0.5, loss=loss).x, 1)
    power[0] = 2
    assert_allclose(nl.least_squares(lambda x: x - y, 0.5, loss=loss).x, 3 / (1 + 2 ** (1 / 3)))
