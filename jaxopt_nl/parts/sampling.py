"""Random points in the bounds."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem


def uniform(key: Array | None, counter: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers in (0, 1) from a hash of the words of a key, a counter and their places.

    Unlike `jax.random`, this is a few integer operations, which a small solve's kernel can hold.
    """
    stream = _mixed(counter.astype(jnp.uint32) + jnp.uint32(0x9E3779B9))
    for word in () if key is None else jnp.asarray(key):
        stream = _mixed(stream ^ word) + jnp.uint32(0x9E3779B9)
    bits = _mixed(_mixed(jnp.arange(math.prod(shape), dtype=jnp.uint32) + stream) ^ stream)
    return (((bits >> 9).astype(dtype) + 0.5) / 2**23).reshape(shape)


def sampling_box(problem: Problem, x0: Array) -> tuple[Array, Array]:
    """The bounds, with each infinite side 2 max(|x0|, 1) from x0."""
    reach = 2 * jnp.maximum(jnp.abs(x0), 1.0)
    lower = jnp.where(jnp.isfinite(problem.lower), problem.lower, x0 - reach)
    return lower, jnp.where(jnp.isfinite(problem.upper), problem.upper, x0 + reach)


def latin_hypercube(lower: Array, upper: Array, draws: Array) -> Array:
    """Rows of which each entry visits each equal slice once, from two tables of uniform draws."""
    order, within = draws
    share = (jnp.argsort(order, axis=0).astype(draws.dtype) + within) / max(len(order), 1)
    return (1 - share) * lower[None] + share * upper[None]


def _mixed(bits: Array) -> Array:
    """The finalizer of MurmurHash3: each bit of the input flips half of the output."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return bits ^ (bits >> 16)
