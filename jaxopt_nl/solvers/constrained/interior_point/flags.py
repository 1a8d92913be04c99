"""Decisions that are computed once."""

import jax.numpy as jnp
from jax import Array


def once(*flags: Array) -> list[Array]:
    """The same flags, passed through one reduction.

    XLA copies cheap scalar logic into every kernel that reads its result, but never a reduction.
    A decision that selects twenty arrays is thus compiled and run once instead of twenty times.
    """
    bits = jnp.left_shift(1, jnp.arange(len(flags), dtype=jnp.int32))
    code = jnp.sum(jnp.where(jnp.stack([*flags]), bits, 0), dtype=jnp.int32)
    return [(code & (1 << k)) > 0 for k in range(len(flags))]
