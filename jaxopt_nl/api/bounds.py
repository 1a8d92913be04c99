"""From `bounds`, as the tuple (lower, upper) or by name, to two trees shaped like `x0`."""

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api.checks import is_concrete
from jaxopt_nl.api.columns import as_parameters
from jaxopt_nl.api.names import find, labels
from jaxopt_nl.engine.layout import is_numeric

Sides = tuple[list[Any], list[Any]]
"""The lower and the upper bound of each numeric leaf of `x0`, each broadcastable to that leaf."""

_PAIRS = "for SciPy's (low, high) pairs, write bounds=tuple(zip(*pairs))"


def read_bounds(bounds: Any, x0: Any, names: tuple[str, str] | None = None) -> Sides | None:
    """Match each side to the leaves of `x0`, and refuse bounds that are known to cross."""
    if bounds is None:
        return None
    bounds = (
        _by_name(bounds, x0) if isinstance(bounds, Mapping) else as_parameters("bounds", bounds)
    )
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be the tuple (lower, upper), or a dictionary by name; {_PAIRS}."
        )
    if isinstance(bounds, list) and all(_is_pair(side) for side in bounds):
        raise ValueError(
            f"bounds is a list of two pairs, which is ambiguous: pass the tuple (lower, upper); "
            f"{_PAIRS}."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    names = names or ("the lower side of bounds", "the upper side of bounds")
    lower = _spread(bounds[0], x0, -np.inf, names[0])
    upper = _spread(bounds[1], x0, np.inf, names[1])
    paths = [path for path, leaf in jax.tree.leaves_with_path(x0) if is_numeric(leaf)]
    for path, low, high in zip(paths, lower, upper, strict=True):
        if is_concrete(low) and is_concrete(high):
            _check_order(np.asarray(low), np.asarray(high), jax.tree_util.keystr(path), names)
    return lower, upper


def check_fixed(fixed: np.ndarray, sides: Sides | None, x0: Any) -> None:
    """Refuse to hold a parameter at a value that is known to be outside its bounds."""
    leaves = list(filter(is_numeric, jax.tree.leaves(x0)))
    if sides is None or not all(map(is_concrete, [*leaves, *sides[0], *sides[1]])):
        return
    outside = []
    for leaf, low, high in zip(leaves, *sides, strict=True):
        leaf = np.asarray(leaf)
        for part in (leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,):
            outside.append(np.ravel((part < np.asarray(low)) | (part > np.asarray(high))))
    for name in itertools.compress(labels(x0), fixed & np.concatenate(outside)):
        raise ValueError(f"fixed holds {name} outside its bounds: change its start or its bounds.")


def is_number_list(tree: Any) -> bool:
    """Whether a tree is a plain sequence of scalars, or a Series, and so may stand for a vector."""
    if type(tree) is collections.OrderedDict:
        tree = list(tree.values())
    scalars = type(tree) in (list, tuple) and all(is_numeric(v) and not np.ndim(v) for v in tree)
    return scalars and len(tree) > 0


def _by_name(bounds: Mapping[Any, Any], x0: Any) -> tuple[Any, Any]:
    """The two sides, as whole trees. Of two entries for one parameter, the later counts."""
    leaves, structure = jax.tree.flatten(x0)
    numeric = [i for i, leaf in enumerate(leaves) if is_numeric(leaf)]
    sides = [[absent if is_numeric(v) else None for v in leaves] for absent in (-np.inf, np.inf)]
    for name, pair in _entries(bounds):
        for position, index in find("bounds", name, x0):
            i = numeric[position]
            for side, bound, absent in zip(sides, pair, (-np.inf, np.inf), strict=True):
                part = np.broadcast_to(0.0, np.shape(leaves[i])[len(index) :])
                (bound,) = _spread(bound, part, absent, f"bounds[{name!r}]")
                side[i] = _with_entry(side[i], np.shape(leaves[i]), index, bound)
    return (*(jax.tree.unflatten(structure, side) for side in sides),) if bounds else (None, None)


def _entries(bounds: Mapping[Any, Any], *prefix: Any) -> Iterator[tuple[Any, Any]]:
    for key, value in bounds.items():
        name = (*prefix, key) if prefix else key
        if isinstance(value, Mapping):
            yield from _entries(value, *prefix, key)
        elif _is_pair(value) or np.shape(value)[:1] == (2,):
            yield name, as_parameters("bounds", tuple(value))
        else:
            raise ValueError(
                f"bounds[{name!r}] must be a pair (low, high), with None for no bound, not "
                f"{value!r}; to hold a parameter at its start, name it in fixed."
            )


def _with_entry(side: Any, shape: tuple[int, ...], index: tuple[int, ...], bound: Any) -> Any:
    if not index:
        return bound
    chosen = np.zeros(shape, bool)
    chosen[index] = True
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return (np if is_concrete(side) and is_concrete(bound) else jnp).where(chosen, bound, side)


def _is_pair(side: Any) -> bool:
    return isinstance(side, tuple | list) and len(side) == 2


def _spread(side: Any, node: Any, absent: float, name: str) -> list[Any]:
    """The bound of each numeric leaf of `node`, for a `side` that is a prefix of it."""
    if side is None or is_numeric(side):
        leaves = list(filter(is_numeric, jax.tree.leaves(node)))
        if is_number_list(node) and np.shape(side) == (len(node),):
            return _spread(list(side), leaves, absent, name)
        return [_fit(absent if side is None else side, leaf, name) for leaf in leaves]
    if isinstance(side, list | tuple) and is_number_list(node):
        node = jax.tree.leaves(node)
    if isinstance(side, list | tuple) and is_numeric(node):
        filled = jax.tree.map(lambda v: absent if v is None else v, side, is_leaf=_is_none)
        concrete = all(map(is_concrete, jax.tree.leaves(filled)))
        return [_fit(np.asarray(filled, float) if concrete else jnp.asarray(filled), node, name)]
    (sides, side_type), (nodes, node_type) = _children(side), _children(node)
    if side_type.num_nodes == node_type.num_nodes == 1 and not is_numeric(node):
        return []
    sequences = isinstance(side, list | tuple) and isinstance(node, list | tuple)
    if side_type != node_type and not (sequences and len(sides) == len(nodes)):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(side)}, but must be None, a number or "
            f"a prefix of x0's {jax.tree.structure(node)}."
        )
    pairs = zip(sides, nodes, strict=True)
    return [bound for pair in pairs for bound in _spread(*pair, absent, name)]


def _is_none(value: Any) -> bool:
    return value is None


def _children(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def _fit(bound: Any, leaf: Any, name: str) -> Any:
    if np.iscomplexobj(bound) or (np.iscomplexobj(leaf) and not _is_absent(bound)):
        raise TypeError(f"{name} involves complex numbers: bound real and imaginary parts apart.")
    shape, wanted = np.shape(bound), np.shape(leaf)
    if len(shape) > len(wanted) or any(
        have not in (1, want) for have, want in zip(shape[::-1], wanted[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to x's {wanted}.")
    return float(bound) if isinstance(bound, int) else bound


def _is_absent(bound: Any) -> bool:
    return is_concrete(bound) and bool(np.all(np.isinf(bound)))


def _check_order(low: np.ndarray, high: np.ndarray, path: str, names: tuple[str, str]) -> None:
    wrong = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        low, high = np.broadcast_arrays(low, high)
        raise ValueError(
            f"The bounds leave no room for x{path}{list(index) or ''}: {names[0]} is {low[index]} "
            f"and {names[1]} is {high[index]}; make lower <= upper."
        )
