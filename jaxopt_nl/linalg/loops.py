"""Counted loops, and the slices that they read and write."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import T, fori_loop


def count_to(n: int, step: Callable[[Array, T], T], carry: T) -> T:
    """A loop over the 32-bit integers below n."""
    return fori_loop(jnp.int32(0), jnp.int32(n), step, carry)


def take(array: Array, i: Array, axis: int = 0) -> Array:
    """The slice at an index that is not negative."""
    return lax.dynamic_index_in_dim(array, i, axis, keepdims=False, allow_negative_indices=False)


def gather(array: Array, indices: Array) -> Array:
    """The rows at these indices, each moved into range."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, i: Array, part: Array, axis: int = 0) -> Array:
    """The array with that slice replaced."""
    return lax.dynamic_update_index_in_dim(array, part, i, axis, allow_negative_indices=False)
