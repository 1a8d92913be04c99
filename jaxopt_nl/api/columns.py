"""Data as they come from lists, data frames, databases and files, made into what JAX takes."""

import collections
import dataclasses
import datetime
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NUMPY = (np.ndarray, np.generic)


def is_column(leaf: Any) -> bool:
    """Whether a leaf stands for an array, but is not one that JAX takes."""
    if isinstance(leaf, NUMPY):
        odd = leaf.dtype.kind in "Om" or not leaf.dtype.isnative
        return odd or isinstance(leaf, np.ma.MaskedArray)
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)


def as_numbers(column: Any) -> np.ndarray:
    """An array in the machine's byte order, with numbers for the objects that are numbers.

    A time difference counts its own unit. None, NaT and a masked entry become NaN.
    """
    array = native(np.asarray(_map_masked(_filled, column)))
    if array.dtype == object and any(isinstance(item, datetime.timedelta) for item in array.flat):
        array = array.astype("timedelta64")
    if array.dtype.kind == "m":
        return np.where(np.isnat(array), np.nan, array.astype(float))
    if array.dtype != object or any(isinstance(item, str | bytes) for item in array.flat):
        return array
    plain = np.array(array.tolist()) if all(map(np.isscalar, array.flat)) else array
    if plain.dtype != object:
        return plain
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        return array


def native(leaf: Any) -> Any:
    """The leaf, or a copy of it if it has numbers in a foreign byte order, as FITS files do."""
    foreign = isinstance(leaf, NUMPY) and leaf.dtype.kind != "V" and not leaf.dtype.isnative
    return leaf.astype(leaf.dtype.newbyteorder("=")) if foreign else leaf


def refuse_dates(name: str, tree: Any) -> None:
    """Dates have no origin or unit that a model could assume."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, NUMPY):
            objects = leaf.flat if leaf.dtype == object else ()
            dated = next((item for item in objects if isinstance(item, datetime.date)), None)
            found = leaf.dtype if leaf.dtype.kind == "M" else dated and type(dated).__name__
            if found is not None:
                raise TypeError(
                    f"{name} holds dates ({found}): subtract an origin and divide by a unit, as "
                    "in (t - t.min()) / np.timedelta64(1, 'D')."
                )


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


def as_parameters(name: str, tree: Any) -> Any:
    """A start or its bounds with arrays for columns. A Series with labels becomes a dictionary."""
    tree = unmasked(name, tree)
    if not any(map(is_column, jax.tree.leaves(tree))):
        return tree
    if _are_names(getattr(tree, "index", None)) and np.ndim(tree) == 1:
        return collections.OrderedDict(zip(tree.index, as_numbers(tree), strict=True))
    return jax.tree.map(lambda leaf: as_numbers(leaf) if is_column(leaf) else leaf, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, which a model reads as `table["name"]`, `table.name` or `table[names]`."""

    _columns: dict[str, Any]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jnp.stack([self._columns[one] for one in name], axis=-1)
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self._columns[name]
        except KeyError:
            raise AttributeError(name) from None


def column_names(frame: Any) -> list[str] | None:
    """Those of a data frame or a structured array, if they are distinct strings."""
    names = getattr(getattr(frame, "dtype", None), "names", None)
    names = getattr(frame, "columns", None) if names is None else names
    return list(names) if _are_names(names) else None  # type: ignore[arg-type]


def as_table(frame: Any, use: Callable[[Table], Any]) -> Table | None:
    """The columns that `use` reads by name. None if it does not, and so must want one array.

    The other columns may hold anything, and their gaps omit no sample.
    """
    names, read = column_names(frame) or [], {}

    class Reader(dict[str, Any]):
        def __missing__(self, name: Any) -> Any:
            if not isinstance(name, str) or name not in names:
                raise KeyError(name)
            read[name] = as_numbers(frame[name])
            return jnp.asarray(read[name]) if read[name].dtype.kind in "biufc" else read[name]

    try:
        jax.eval_shape(lambda: (use(Table(Reader())), None)[1])
    except Exception as error:
        if isinstance(error, KeyError) and isinstance(error.args[0], str) and not read:
            error.add_note(f"The columns of x are {', '.join(map(repr, names))}.")
            raise
        # With some columns read, the fault is the model's, and shows when it is traced.
    return Table(read) if read else None


def _are_names(labels: Any) -> bool:
    if not isinstance(labels, Collection):
        return False
    return all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels) > 0


def _map_masked(function: Callable[[np.ma.MaskedArray], np.ndarray], tree: Any) -> Any:
    if not any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda v: function(v) if isinstance(v, np.ma.MaskedArray) else v, tree)


def _filled(array: np.ma.MaskedArray) -> np.ndarray:
    if not np.ma.is_masked(array):
        return array.data
    return np.where(array.mask, np.nan, as_numbers(array.data))


def is_coarse(integers: Any) -> Any:
    """Whether floats would round away the differences between these integers, as of timestamps."""
    xp = np if isinstance(integers, NUMPY) else jnp
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    if not integers.size or integers.dtype.kind not in "iu":
        return False
    largest, spread = xp.abs(integers * 1.0).max(), integers.max() * 1.0 - integers.min() * 1.0
    return (eps * largest > 2) & (eps * largest > 1e-4 * spread)


def unwrapped(leaf: Any) -> Any:
    """The leaf as JAX can take it: `native`, and as floats if a narrower integer would wrap."""
    leaf = native(leaf)
    if isinstance(leaf, NUMPY) and leaf.dtype.kind in "iu" and leaf.size:
        kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if kept.bits < 8 * leaf.itemsize and (leaf.min() < kept.min or leaf.max() > kept.max):
            return leaf.astype(float)
    return leaf
