"""What the pictures of fits show."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_nl as nl

X = np.array([3.0, 0, 1, 2, 4])
Y = np.array([6.3, 0.2, 1.7, np.nan, 7.9])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.thorough
def test_the_band_and_residuals_of_a_line():
    line = lambda x, slope: slope * x
    fit = nl.curve_fit(line, X, Y, 1.0, nan_policy="omit")
    top, bottom = nl.plot.fit(line, X, Y, fit, level=0.9)
    highest = top.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(highest, 4 * (fit.x + scipy.stats.t.ppf(0.95, 3) * fit.std_error))
    assert_allclose(bottom.lines[1].get_ydata(), Y - fit.x * X)
    # A model that is tied to its samples is drawn at those alone.
    top = nl.plot.fit(lambda x, slope: slope * x / jnp.mean(x**2), X, Y, fit)[0]
    assert_allclose(top.lines[0].get_xdata(), np.sort(X))


@pytest.mark.thorough
def test_a_profile_follows_the_objective_up_to_its_bound():
    fun = lambda p: jnp.cosh(p["a"]) + p["b"] ** 2
    options = dict(bounds={"a": (-1, None)}, fixed="b")
    (ax,) = nl.plot.profile_interval(nl.minimize, fun, {"a": 1.0, "b": 1.0}, **options)
    a, height = ax.lines[0].get_xydata().T
    assert np.nanmin(a) > -1 and np.nanmax(a) > 1.8
    assert_allclose(2 * np.cosh(a) - 2, np.where(np.isnan(a), np.nan, height), atol=1e-7)
