"""Keeping empty arrays from becoming operands of a `shard_map`, on which jaxlib 0.11.2 crashes.

A problem without constraints has empty multipliers. They would enter the `shard_map` of a sharded
batch, and that of a backward pass as values which the forward pass has saved. On other versions
these functions change nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, trace

T = TypeVar("T")

_CRASHES = jaxlib.__version__ == "0.11.2"
_SAVED = "jaxopt_nl outcome"


def uncaptured(function: Traced, *examples: Any) -> Traced:
    """The same function, which makes the empty arrays that it captured for itself."""
    if not _CRASHES:
        return function

    def call(*arguments: Any) -> Any:
        return dataclasses.replace(function, captured=_remade(function.captured))(*arguments)

    return trace(jax.jit(call), *examples)


def rematerialized(function: Callable[[Any], T], tree: Any) -> T:
    """`function(tree)`. Within `shard_map`, its backward pass keeps only what is `saved`."""
    if not _is_at_risk():
        return function(tree)
    found = []

    def arrays() -> list[Array]:
        leaves, structure = jax.tree.flatten(function(_remade(tree)))
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array)]
        found.append((leaves, structure, places))
        return [leaves[i] for i in places]

    results = jax.checkpoint(arrays, policy=jax.checkpoint_policies.save_only_these_names(_SAVED))()
    leaves, structure, places = found[0]
    return jax.tree.unflatten(structure, replaced(leaves, places, results))


def saved(outcome: T) -> T:
    """The outcome of a loop, marked so that a `rematerialized` call does not run the loop again."""
    if not _is_at_risk():
        return outcome
    return _remade(jax.tree.map(lambda leaf: checkpoint_name(leaf, _SAVED), outcome))


def _is_at_risk() -> bool:
    return _CRASHES and bool(jax.sharding.get_abstract_mesh().manual_axes)


def _remade(tree: T) -> T:
    """The tree, with a new array that depends on nothing for each empty one."""

    def remade(leaf: Any) -> Any:
        empty = isinstance(leaf, Array) and not leaf.size
        return vary(jnp.zeros_like(leaf), varying_axes(leaf)) if empty else leaf

    return jax.tree.map(remade, tree)
