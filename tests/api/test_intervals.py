"""`profile_interval`, against closed forms and by its coverage."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import quantiles

Z = scipy.stats.norm.ppf(0.975)
WAITS = np.array([0.3, 2.1, 0.9, 4.4, 1.2])
X = np.arange(6.0)
Y = 1 + 0.5 * X + np.array([0.1, -0.3, 0.2, 0.4, -0.5, 0.1])
DESIGN = np.stack([np.ones(6), X], 1)
each_precision = pytest.mark.parametrize(
    ("x64", "rtol"), [(True, 1e-7), pytest.param(False, 2e-4, marks=pytest.mark.thorough)]
)


def line(x, p):
    return p[0] + p[1] * x


def lifetime(waits, start=1.0):
    exponential = lambda tau, waits: -jnp.log(tau) - waits / tau
    return nl.profile_interval(
        nl.maximum_likelihood, exponential, start, (waits,), bounds=(0, None)
    )


def lifetime_ratios(count):
    excess = lambda ratio: 2 * count * (np.log(ratio) + 1 / ratio - 1) - Z**2
    return np.array([scipy.optimize.brentq(excess, *ends) for ends in ((0.01, 1), (1, 100))])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 2e-5)])
def test_students_quantiles(dtype, rtol):
    grid = np.meshgrid([0.1, 0.6827, 0.95, 0.999, 1 - 2**-21], [1, 2, 3, 7, 30, 1e4, 1e9])
    level, dof = (side.ravel().astype(dtype) for side in grid)
    expected = scipy.stats.t.isf((1 - level.astype(float)) / 2, dof.astype(float))
    assert_allclose(jax.jit(jax.vmap(quantiles.student))(level, dof), expected, rtol=rtol)


@pytest.mark.thorough
def test_a_lifetime_has_its_asymmetric_interval_in_any_units_of_float32():
    units = np.array([1e-6, 1, 1e6])
    with jax.enable_x64(False):
        found = jax.device_get(jax.vmap(lifetime)(units[:, None] * WAITS, units))
    assert found.success.all() and "3 succeeded" in repr(found)
    expected = lifetime_ratios(5)[:, None] * WAITS.mean() * units
    assert_allclose([found.lower, found.upper], expected, rtol=2e-4)


@pytest.mark.thorough
@each_precision
def test_a_line_has_students_intervals_within_its_bounds(x64, rtol):
    """The members: plain, with gaps, with no spare sample, exact, bounded, and failed."""
    ys = np.stack([Y, Y, Y, 1 + 0.5 * X, Y, Y * np.nan])
    ys[1, 4:] = ys[2, 2:] = np.nan
    least = np.array([-np.inf] * 4 + [0.4, -np.inf])

    def profile(y, least):
        options = dict(nan_policy="omit", bounds={1: (least, None)})
        return nl.profile_interval(nl.curve_fit, line, X, y, np.ones(2), **options)

    with jax.enable_x64(x64):
        found = jax.device_get(jax.vmap(profile)(ys, least))
    assert list(found.success) == [True] * 5 + [False]
    for k, m in enumerate([6, 4]):
        best, (squares,), *_ = np.linalg.lstsq(DESIGN[:m], Y[:m])
        variance = np.diag(np.linalg.inv(DESIGN[:m].T @ DESIGN[:m])) * squares / (m - 2)
        half = scipy.stats.t.ppf(0.975, m - 2) * variance**0.5
        assert_allclose([best - found.lower[k], found.upper[k] - best], [half, half], rtol=rtol)
    assert (found.lower[2] == -np.inf).all() and (found.upper[2] == np.inf).all()
    assert_allclose([found.lower[3], found.upper[3]], [[1, 0.5]] * 2, rtol=rtol)
    # The bound on the slope also lowers the upper end of the intercept.
    rest, squares = Y - 0.4 * X, np.linalg.lstsq(DESIGN, Y)[1][0]
    spare = squares * (1 + scipy.stats.t.ppf(0.975, 4) ** 2 / 4) - 6 * rest.var()
    expected = [0.4, rest.mean() + (spare / 6) ** 0.5]
    assert_allclose([found.lower[4, 1], found.upper[4, 0]], expected, rtol=rtol)
    assert np.isnan(found.lower[5]).all()


@pytest.mark.thorough
@each_precision
def test_ends_that_are_infinite_or_improve_on_the_fit(x64, rtol):
    """f = height·x²/(1 + x²) levels off. Beside it, the third has a deeper well."""

    def profile(height, depth):
        def fun(x):
            return height * x**2 / (1 + x**2) - depth * jnp.exp(-(((x - 8) / 3) ** 2))

        return nl.profile_interval(nl.minimize, fun, 0.1)

    with jax.enable_x64(x64):
        found = jax.device_get(jax.vmap(profile)(np.array([1.9, 2, 1]), np.array([0.0, 0, 3])))
    assert list(found.success) == [True, True, False] and list(found.improved) == [0, 0, 1]
    end = (Z**2 / (4 - Z**2)) ** 0.5
    assert_allclose([-found.lower, found.upper], [[np.inf, end, np.nan]] * 2, rtol=10 * rtol)
    assert abs(found.best[2] - 8) < 3.2
    assert "better optimum" in repr(jax.tree.map(lambda leaf: leaf[2], found))


@pytest.mark.thorough
def test_two_derivatives_of_the_ends():
    def ends(gain):
        found = lifetime(gain**3 * WAITS)
        return jnp.stack([found.lower, found.upper])

    expected = lifetime_ratios(5) * WAITS.mean()
    assert_allclose(jax.jacfwd(jax.jacrev(ends))(1.0), 6 * expected, rtol=1e-6)


@pytest.mark.thorough
def test_the_gradient_counts_the_noise_and_survives_a_failure_and_a_bound():
    def total(y, least):
        def profile(y):
            options = dict(bounds={1: (least, None)}, parameters=[1])
            return nl.profile_interval(nl.curve_fit, line, X, y, np.ones(2), **options)

        found = jax.vmap(profile)(y[None] + jnp.array([[0.0], [np.nan]]))
        return jnp.sum(jnp.where(found.success, (found.upper + 3 * found.lower)[:, 1], 0))

    def exact(y, least):
        best = np.linalg.pinv(DESIGN) @ y
        error = jnp.linalg.norm(DESIGN @ best - y) / 2 / 17.5**0.5
        return best[1] + scipy.stats.t.ppf(0.975, 4) * error + 3 * least

    found, wanted = (jax.grad(f, (0, 1))(jnp.asarray(Y), 0.4) for f in (total, exact))
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-6)


@pytest.mark.thorough
@each_precision
def test_a_saturation_curve_whose_data_set_one_limit(x64, rtol):
    """As K grows, V/(K + x) tends to a line that still fits. The other parameters come in a sum."""
    x, y = X + 1, np.array([1.05, 1.9, 2.95, 3.8, 4.85, 5.6])
    model = lambda x, p: p["V"] * x / (p["K"] + x) + p["a"] + p["b"]
    start = {"V": 50.0, "K": 50.0, "a": 1.0, "b": -1.0}
    options = dict(sigma=0.2, absolute_sigma=True, bounds={"K": (0, None), "b": (-3, 5)})
    with jax.enable_x64(x64):
        found = jax.device_get(nl.profile_interval(nl.curve_fit, model, x, y, start, **options))

    def excess(K):
        squares = np.linalg.lstsq(np.stack([x / (K + x), x**0], 1), y)[1][0]
        return squares / 0.04 - 2 * float(found.fit.fun) - Z**2

    assert found.success and found.upper["K"] == found.upper["V"] == np.inf
    assert_allclose(found.lower["K"], scipy.optimize.brentq(excess, 1, 40), rtol=rtol)
    assert (found.lower["b"], found.upper["b"]) == (-3, 5) and 3 < found.upper["a"] < 4


@pytest.mark.thorough
def test_constraints_are_kept():
    """A multinomial share has the binomial interval, unless an inequality cuts that short."""
    counts = np.array([12.0, 30, 58])
    found = nl.profile_interval(
        nl.maximum_likelihood,
        lambda p: counts @ jnp.log(p),
        np.full(3, 1 / 3),
        eq=lambda p: jnp.sum(p) - 1,
        ineq=lambda p: 0.15 - p[0],
        bounds=(0, None),
        parameters=[0],
    )
    excess = lambda p: 12 * np.log(0.12 / p) + 88 * np.log(0.88 / (1 - p)) - Z**2 / 2
    assert found.success and np.isnan(found.lower[1:]).all()
    expected = [scipy.optimize.brentq(excess, 0.01, 0.12), 0.15]
    assert_allclose([found.lower[0], found.upper[0]], expected, rtol=1e-6)


@pytest.mark.thorough
def test_in_float32_many_samples_are_resolved_and_a_huge_constant_is_no_success():
    waits = np.random.default_rng(0).exponential(2.0, 300_000)

    def shifted(tau):
        return 1e9 + jnp.sum(jnp.log(tau) + WAITS.astype(tau.dtype) / tau)

    with jax.enable_x64(False):
        found = jax.device_get(lifetime(waits))
        assert not nl.profile_interval(nl.minimize, shifted, 1.78).success
    halves = (lifetime_ratios(300_000) - 1) * waits.mean()
    assert_allclose([found.lower - found.fit.x, found.upper - found.fit.x], halves, rtol=5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_coverage_in_float32(loss):
    t, truth, rng = np.linspace(0, 5, 10), np.array([30, 0.8]), np.random.default_rng(0)
    decay = lambda t, p: p[0] * jnp.exp(-p[1] * t)
    mean = np.broadcast_to(decay(t, truth), (4000, 10))
    data = rng.poisson(mean) if loss == "poisson" else rng.normal(mean, 2)
    profile = functools.partial(nl.profile_interval, nl.curve_fit, decay, t, p0=truth, loss=loss)
    with jax.enable_x64(False):
        found = jax.device_get(jax.vmap(profile)(data))
    assert found.success.all()
    covered = np.mean((found.lower < truth) & (truth < found.upper), axis=0)
    assert_allclose(covered, 0.95, atol=3 * (0.95 * 0.05 / 4000) ** 0.5)


def test_misuse_is_named():
    profile = functools.partial(nl.profile_interval, nl.maximum_likelihood, jnp.cos, {"a": 1.0})
    with pytest.raises(ValueError, match="level must be between"):
        profile(level=95)
    with pytest.raises(ValueError, match="choose from 'a'"):
        profile(parameters=["b"])
    with pytest.raises(ValueError, match="no sandwich"):
        profile(covariance="sandwich")
    with pytest.raises(TypeError, match=r"nl\.curve_fit"):
        nl.profile_interval(nl.root, jnp.sin, 1.0)
