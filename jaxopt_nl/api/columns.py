"""Columns of data as they come from lists, data frames and databases."""

from typing import Any

import jax
import numpy as np

NUMPY = (np.ndarray, np.generic)


def is_column(leaf: Any) -> bool:
    """Whether a leaf stands for an array, but is not one that JAX takes."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype == object
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic | type)


def as_numbers(column: Any) -> np.ndarray:
    """An array. Objects that are numbers become numbers, and None becomes NaN."""
    array = np.asarray(column)
    if array.dtype != object or any(isinstance(item, str | bytes) for item in array.flat):
        return array
    plain = np.array(array.tolist()) if all(map(np.isscalar, array.flat)) else array
    if plain.dtype != object:
        return plain
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        return array


def unwrapped(leaf: Any) -> Any:
    """The leaf, or floats if it holds integers that JAX would wrap into a narrower type."""
    if isinstance(leaf, NUMPY) and leaf.dtype.kind in "iu" and leaf.size:
        kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if kept.bits < 8 * leaf.itemsize and (leaf.min() < kept.min or leaf.max() > kept.max):
            return leaf.astype(float)
    return leaf
