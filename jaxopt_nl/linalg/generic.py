"""Fixed directions for probing, which need no random key."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import vary, varying_axes


def generic_vector(like: Array, index: Array | int = 0) -> Array:
    """A vector with no pattern that a problem is likely to share; one for each index.

    Its entries have either sign, and magnitudes from ½ to 1.
    """
    count = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    bits = count + jnp.asarray(index).astype(jnp.uint32) * jnp.uint32(7919)
    for factor, shift in ((0x9E3779B1, 15), (0x85EBCA6B, 13)):
        bits = bits * jnp.uint32(factor)
        bits = bits ^ (bits >> shift)
    uniform = (bits >> 8).astype(like.dtype) / 2**24
    return vary(jnp.where(uniform < 0.5, uniform - 1, uniform), varying_axes(like))
