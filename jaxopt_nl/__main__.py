"""`python -m jaxopt_nl`: fit a batch of noisy peaks, and differentiate through one fit."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_nl as nl


def peak(parameters: Array) -> Array:
    """A Gaussian peak on a background, at 64 points."""
    height, centre, width, background = parameters
    t = jnp.linspace(-1, 1, 64, dtype=parameters.dtype)
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2) + background


def fit(curve: Array) -> nl.Solution:
    """The peak that fits one curve best."""
    return nl.least_squares(lambda x: peak(x) - curve, jnp.array([2.0, 0.0, 0.3, 0.5]))


def main() -> None:
    """Print the device, the throughput, the share solved and a derivative."""
    parser = argparse.ArgumentParser(prog="python -m jaxopt_nl", description=__doc__)
    parser.add_argument("--curves", type=int, default=20_000, help="how many curves to fit")
    count = parser.parse_args().curves
    if count < 1:
        parser.error("--curves must be at least 1")
    rng = np.random.default_rng(0)
    truth = jnp.asarray(rng.uniform([1, -0.3, 0.1, 0], [5, 0.3, 0.4, 1], (count, 4)))
    curves = jax.vmap(peak)(truth) + jnp.asarray(rng.normal(0, 0.1, (count, 64)))

    fit_all = jax.jit(jax.vmap(fit)).lower(curves).compile()
    start = time.perf_counter()
    fits = jax.block_until_ready(fit_all(curves))
    seconds = time.perf_counter() - start
    height, slope = jax.value_and_grad(lambda gain: fit(gain * curves[0]).x[0])(1.0)

    print(f"device      {jax.devices()[0].device_kind}, {curves.dtype}")
    print(f"throughput  {count / seconds:,.0f} fits a second ({count:,} curves, 4 parameters each)")
    print(f"solved      {np.mean(fits.success):.2%}")
    print(f"derivative  d(height)/d(gain) = {slope:.4f}; it should equal the height, {height:.4f}")


if __name__ == "__main__":
    main()
