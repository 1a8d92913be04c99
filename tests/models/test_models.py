"""`nl.models`: formulas, names, and fits from the models' own guesses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl import models
from tests.models import curves

PEAK = dict(height=4.0, centre=1.0, width=2.0)


@pytest.mark.parametrize(
    ("model", "x", "params", "value"),
    [
        (models.Gaussian(), 3.0, PEAK, 4 * np.exp(-0.5)),
        (models.Lorentzian(), 3.0, PEAK, 2),
        (models.PseudoVoigt(), [3.0, 5], PEAK | dict(fraction=0.25), [2, 1 / 5 + 3 / 16]),
        (models.Gaussian2D(), [3.0, 2], PEAK | dict(centre=[1.0, 0]), 4 / np.e),
        (models.Exponential(origin=1), 3.0, dict(height=4, rate=0.5), 4 / np.e),
        (models.Logistic(), 2.0, dict(height=4, centre=1, rate=np.log(3)), 3),
        (models.Hill(), [0.0, 6], dict(height=5, midpoint=3, exponent=2), [0, 4]),
        (models.Hill(), [0.0, 6], dict(height=5, midpoint=3, exponent=-2), [5, 1]),
        (models.Polynomial(2), 3.0, dict(coefficients=[1, 2, 3], origin=1), 17),
        (
            models.DampedSine(),
            3.0,
            dict(height=4, rate=0.5, frequency=1 / 6, phase=np.pi / 6, origin=1),
            2 / np.e,
        ),
    ],
)
def test_formulas(model, x, params, value):
    assert_allclose(model(x, params), value)


def test_sums_name_their_terms():
    model = (
        models.Gaussian() + models.Gaussian() + models.DampedSine() + models.Constant(name="dark")
    )
    assert list(model.bounds(counts=True)) == ["gaussian1.width", "gaussian2.width", "dark.level"]
    assert model.fixed == ["damped_sine.origin"]
    with pytest.raises(ValueError, match="same name"):
        models.Gaussian(name="a") + models.Constant(name="a")
    with pytest.raises(ValueError, match=r"needs x of shape \(2, 3, 3\)"):
        models.Gaussian2D().guess(np.ones((3, 3, 2)), np.ones((3, 3)))
    with pytest.raises(TypeError, match="needs p0"):
        nl.curve_fit(jnp.add, [1.0], [1.0])


@pytest.mark.thorough
def test_counts_with_gaps_are_fitted_from_the_guess():
    x, model = np.linspace(400, 700, 61), models.Gaussian() + models.Constant()
    y = np.random.default_rng(0).poisson(0.05 + 9 * np.exp(-(((x - 600) / 12) ** 2) / 2), (200, 61))
    y = np.where(np.arange(61) % 7 == 3, np.nan, y)
    options = dict(loss="poisson", nan_policy="omit", bounds={"width": (5, None)})
    with jax.enable_x64(False):
        fits = jax.device_get(jax.vmap(lambda y: nl.curve_fit(model, x, y, **options))(y))
    pulls = (fits.x["gaussian"]["centre"] - 600) / fits.std_error["gaussian"]["centre"]
    assert fits.success.all() and abs(pulls.std() - 1) < 0.15


@pytest.mark.thorough
def test_a_guess_refers_to_the_origin_that_is_given():
    model = models.DampedSine(origin=-1.0) + models.Polynomial(2, origin=7.0)
    wave = dict(height=3.0, rate=0.2, frequency=1.3, phase=1.0)
    x = np.linspace(0, 8, 90)
    y = model(x, {"damped_sine": wave, "polynomial": {"coefficients": np.array([2, 0.5, 0.1])}})
    assert np.std(model(x, model.guess(x, y)) - y) < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", sorted(curves.FAMILIES.keys() - {"gaussian", "spot", "two_decays"})
)
def test_fits_from_the_guess_succeed_in_any_units(name):
    assert curves.share_solved(name, 500, x64=False)[0] >= 0.99
