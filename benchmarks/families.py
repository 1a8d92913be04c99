"""More small fits and minimizations, to check that the lead is not peculiar to `workloads`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.workloads import Workload


def _fit(
    model: Callable[[Array], Array], low: list[float], high: list[float], noise: float, size: int
) -> Workload:
    """Noisy curves with parameters from a box, each fitted from the centre of that box."""
    rng = np.random.default_rng(0)
    clean = np.asarray(jax.vmap(model)(rng.uniform(low, high, (size, len(low)))))
    x0 = np.tile(np.add(low, high) / 2, (size, 1))

    def residual(x: Array, y: Any) -> Array:
        return model(x) - y

    y = clean + rng.normal(0, noise, clean.shape)
    return Workload(x0, y, lambda x, y: 0.5 * jnp.sum(residual(x, y) ** 2), residual)


def decay(size: int = 8192) -> Workload:
    """An exponential on a background: 3 parameters, 32 samples."""
    t = np.linspace(0, 4, 32)
    return _fit(lambda x: x[0] * jnp.exp(-x[1] * t) + x[2], [1, 0.5, 0], [5, 3, 1], 0.05, size)


def dose(size: int = 8192) -> Workload:
    """A logistic response to a dose: 4 parameters, 24 samples."""
    t = np.linspace(-3, 3, 24)

    def model(x: Array) -> Array:
        return x[0] + x[1] / (1 + jnp.exp(-x[2] * (t - x[3])))

    return _fit(model, [0, 1, 1, -1], [1, 4, 3, 1], 0.05, size)


def ring(size: int = 4096) -> Workload:
    """A damped oscillation: 5 parameters, 100 samples."""
    t = np.linspace(0, 5, 100)

    def model(x: Array) -> Array:
        return x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4]

    return _fit(model, [1, 0.2, 2.7, -0.5, -1], [3, 0.8, 3.3, 0.5, 1], 0.05, size)


def median(size: int = 8192) -> Workload:
    """The smoothed geometric median of 20 points in space."""
    points = np.random.default_rng(0).standard_t(3, (size, 20, 3))

    def fun(x: Array, points: Any) -> Array:
        return jnp.sum(jnp.sqrt(jnp.sum((points - x[None]) ** 2, axis=1) + 1e-2))

    return Workload(np.ones((size, 3)), points, fun)


def weibull(size: int = 8192) -> Workload:
    """The most likely log shape and log scale of 50 lifetimes."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0.5, 5, (size, 1)) * rng.weibull(rng.uniform(0.7, 4, (size, 1)), (size, 50))

    def fun(x: Array, logs: Any) -> Array:
        z = jnp.exp(x[0]) * (logs - x[1])
        return jnp.mean(jnp.exp(z) - z) - x[0]

    return Workload(np.zeros((size, 2)), np.log(times), fun)


def counts(size: int = 4096) -> Workload:
    """Poisson regression with 8 weights and 64 samples, on one design."""
    rng = np.random.default_rng(0)
    design = rng.normal(0, 0.5, (64, 8))
    observed = rng.poisson(np.exp(rng.normal(0, 0.7, (size, 8)) @ design.T)).astype(float)

    def fun(x: Array, observed: Any) -> Array:
        return jnp.mean(jnp.exp(design @ x) - observed * (design @ x)) + 5e-3 * x @ x

    return Workload(np.zeros((size, 8)), observed, fun)


ALL = {make.__name__: make for make in (decay, dose, ring, median, weibull, counts)}
