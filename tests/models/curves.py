"""Noisy curves of each model, in random units and offsets, and the judge of their fits."""

import jax
import numpy as np

import jaxopt_nl as nl
from jaxopt_nl import models

SAMPLES = 100


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def peak(rng, low, span, height, centres=(0.1, 0.9), widths=(0.015, 0.2)):
    centre, width = low + span * rng.uniform(*centres), span * log_uniform(rng, *widths)
    return dict(height=height, centre=centre, width=width)


def spot(rng, low, span, height, shape=()):
    centre, width = low + span * rng.uniform(0.2, 0.8, 2), span * rng.uniform(0.09, 0.2, shape)
    return dict(height=height, centre=centre, width=width)


def decay(rng, low, span, height, rates=(1.5, 25)):
    return dict(height=height, rate=log_uniform(rng, *rates) / span, origin=low)


def step(rng, low, span, height):
    centre, rate = low + span * rng.uniform(0.2, 0.8), log_uniform(rng, 8, 60) / span
    return dict(height=height, centre=centre, rate=rate)


def dose(rng, low, span, height):
    midpoint = span * log_uniform(rng, 3e-3, 0.1)
    return dict(height=height, midpoint=midpoint, exponent=rng.uniform(0.7, 4))


def wave(rng, low, span, height):
    own = dict(frequency=log_uniform(rng, 1, 30) / span, phase=rng.uniform(-3, 3))
    return decay(rng, low, span, height, (0.1, 6)) | own


def powers(rng, low, span, height, count=4):
    coefficients = height * rng.normal(size=count) / (span / 2) ** np.arange(count)
    return dict(coefficients=coefficients, origin=low + span / 2)


def _with(draw, *more, **options):
    return lambda *given: draw(*given, *more) | {k: f(given[0]) for k, f in options.items()}


FAMILIES = {
    "gaussian": [(models.Gaussian(), peak)],
    "lorentzian": [(models.Lorentzian(), peak)],
    "pseudo_voigt": [(models.PseudoVoigt(), _with(peak, fraction=lambda rng: rng.uniform()))],
    "spot": [(models.Gaussian2D(), spot)],
    "ellipse": [(models.Gaussian2D(elliptical=True), _with(spot, 2))],
    "exponential": [(models.Exponential(), decay)],
    "logistic": [(models.Logistic(), step)],
    "hill": [(models.Hill(), dose)],
    "damped_sine": [(models.DampedSine(), wave)],
    "cubic": [(models.Polynomial(3), powers)],
    "peak_on_slope": [(models.Gaussian(), peak), (models.Polynomial(1), _with(powers, 2))],
    "two_peaks": [
        (models.Gaussian(), _with(peak, (0.15, 0.4), (0.02, 0.08))),
        (models.Gaussian(), _with(peak, (0.6, 0.85), (0.02, 0.08))),
    ],
    "two_decays": [
        (models.Exponential(), _with(decay, (2, 4))),
        (models.Exponential(), _with(decay, (20, 40))),
    ],
}


def draw(name, rng):
    """Inputs, true parameters and the noise. Half of the inputs are uneven and out of order."""
    span, height = log_uniform(rng, 1e-4, 1e4), log_uniform(rng, 1e-6, 1e6) * rng.choice([-1, 1])
    low = span * log_uniform(rng, 0.1, 300) * rng.choice([-1, 0, 1])
    u = np.linspace(0, 1, SAMPLES)
    if rng.uniform() < 0.5:
        u = rng.permutation(u + np.r_[0, rng.uniform(-0.5, 0.5, SAMPLES - 2), 0] / SAMPLES)
    x = low + span * (np.indices((10, 10)) / 9 if name in ("spot", "ellipse") else u)
    x = np.where(u > 0, span * 10 ** (4 * u - 4), 0) if name == "hill" else x
    terms = [own(rng, low, span, height * rng.uniform(0.7, 1)) for _, own in FAMILIES[name]]
    terms.append(dict(level=height * rng.uniform(-30, 30)))
    return x, terms, abs(height) * log_uniform(rng, 0.003, 0.03 if name == "two_decays" else 0.1)


def share_solved(name, count, x64, seed=0):
    """The share of fits from the model's guess that succeed, and are no worse than the truth."""
    shapes, rng = [shape for shape, _ in FAMILIES[name]], np.random.default_rng(seed)
    shapes += [models.Constant()] * (not isinstance(shapes[-1], models.Polynomial))
    drawn = [draw(name, rng) for _ in range(count)]
    x, terms, noise = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    x = x if x64 else x.astype(np.float32).astype(float)
    with jax.enable_x64(True):
        clean = jax.vmap(lambda x, terms: sum(s(x, p) for s, p in zip(shapes, terms)))(x, terms)  # noqa: B905
    errors = (noise * rng.normal(size=clean.shape[::-1])).T
    model, y = sum(shapes[1:], shapes[0]), np.asarray(clean) + errors
    with jax.enable_x64(x64):
        fits = jax.device_get(jax.vmap(lambda x, y: nl.curve_fit(model, x, y))(x, y))
    good = 2 * fits.fun <= np.sum(errors.reshape(count, -1) ** 2, axis=1) * 1.001
    return np.mean(fits.success & good), fits


if __name__ == "__main__":
    for family in FAMILIES:
        print(f"{family:15}{share_solved(family, 2000, x64=False)[0]:.2%}", flush=True)
