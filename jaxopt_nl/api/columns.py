"""Columns of data as they come from lists, data frames and databases."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NUMPY = (np.ndarray, np.generic)


def is_column(leaf: Any) -> bool:
    """Whether a leaf stands for an array, but is not one that JAX takes."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype == object or isinstance(leaf, np.ma.MaskedArray)
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic | type)


def as_numbers(column: Any) -> np.ndarray:
    """An array. Objects that are numbers become numbers, and None or a masked entry becomes NaN."""
    array = np.asarray(_map_masked(_filled, column))
    if array.dtype != object or any(isinstance(item, str | bytes) for item in array.flat):
        return array
    plain = np.array(array.tolist()) if all(map(np.isscalar, array.flat)) else array
    if plain.dtype != object:
        return plain
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        return array


def unmasked(name: str, tree: Any) -> Any:
    """The tree with plain arrays for masked ones, none of whose entries may be masked."""

    def plain(array: np.ma.MaskedArray) -> np.ndarray:
        if np.ma.is_masked(array):
            raise ValueError(
                f"{name} has masked entries, and JAX has no masks: pass array.filled(np.nan), "
                "which curve_fit can omit, or pass the mask as an array of its own."
            )
        return array.data

    return _map_masked(plain, tree)


def _map_masked(function: Callable[[np.ma.MaskedArray], np.ndarray], tree: Any) -> Any:
    if not any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda v: function(v) if isinstance(v, np.ma.MaskedArray) else v, tree)


def _filled(array: np.ma.MaskedArray) -> np.ndarray:
    return np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else array.data


def is_coarse(integers: Any) -> Any:
    """Whether floats would round away the differences between these integers, as of timestamps."""
    xp = np if isinstance(integers, NUMPY) else jnp
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    if not integers.size:
        return False
    largest, spread = xp.abs(integers * 1.0).max(), integers.max() * 1.0 - integers.min() * 1.0
    return (eps * largest > 2) & (eps * largest > 1e-4 * spread)


def unwrapped(leaf: Any) -> Any:
    """The leaf, or floats if it holds integers that JAX would wrap into a narrower type."""
    if isinstance(leaf, NUMPY) and leaf.dtype.kind in "iu" and leaf.size:
        kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if kept.bits < 8 * leaf.itemsize and (leaf.min() < kept.min or leaf.max() > kept.max):
            return leaf.astype(float)
    return leaf
