"""Parameters by name: "tau", "peak.width", "weights[2]", or an index into a plain array."""

import itertools
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_nl.engine.layout import Layout, is_numeric

_LISTED = 30


class Place(NamedTuple):
    """What a name selects in one numeric leaf.

    Attributes:
        leaf: The position of the leaf among the numeric ones.
        at: The index into its first axes; empty for all of it.
    """

    leaf: int
    at: tuple[int, ...]


def find(argument: str, name: Any, tree: Any) -> list[Place]:
    """What `name` stands for: a path from the root, or else the only path that ends with it."""
    wanted, leaves = _words(argument, name), _leaves(tree)
    depth = max((len(path) for path, _ in leaves), default=1)
    found: dict[tuple[str, ...], list[Place]] = {}
    for start in range(max(depth, 1) if wanted else 0):
        for position, (path, shape) in enumerate(leaves):
            rest, extra = path[start:], wanted[len(path) - start :]
            if (rest or not start) and rest[: len(wanted)] == wanted[: len(rest)]:
                index = _index(extra, shape)
                if index is not None:
                    found.setdefault(path[:start], []).append(Place(position, index))
        if () in found:
            break
    if len(found) == 1:
        return next(iter(found.values()))
    if found:
        options = " or ".join(repr(".".join((*prefix, *wanted))) for prefix in found)
        raise ValueError(f"{argument} names {name!r}, which is ambiguous: write {options}.")
    known = [_described(path, shape) for path, shape in leaves]
    shown = ", ".join(known[:_LISTED] + ["..."] * (len(known) > _LISTED))
    raise ValueError(f"{argument} names {name!r}, which is no parameter: choose from {shown}.")


def listed(argument: str, names: Any) -> list[Any]:
    """A list for None, one name, or a collection of names."""
    if names is None or isinstance(names, str | numbers.Integral):
        return [] if names is None else [names]
    if isinstance(names, Mapping) or not np.iterable(names):
        raise TypeError(f"{argument} must be a list of names or indices, not {names!r}.")
    return list(names)


def chosen(argument: str, names: Any, tree: Any) -> np.ndarray:
    """Which entries of the flattened tree are named."""
    slots = Layout.of(tree).numeric
    masks = [np.zeros(slot.shape, bool) for slot in slots]
    for name in listed(argument, names):
        for leaf, index in find(argument, name, tree):
            masks[leaf][index] = True
    copies = (2 if slot.dtype.kind == "c" else 1 for slot in slots)
    parts = (np.tile(mask.ravel(), count) for mask, count in zip(masks, copies, strict=True))
    return np.concatenate([np.zeros(0, bool), *parts])


def labels(tree: Any) -> Iterator[str]:
    """The name of each entry of the flattened tree."""
    for (path, shape), slot in zip(_leaves(tree), Layout.of(tree).numeric, strict=True):
        parts = (".real", ".imag") if slot.dtype.kind == "c" else ("",)
        for part, index in itertools.product(parts, np.ndindex(shape)):
            yield f"{'.'.join(path) or 'x'}{list(index) or ''}{part}"


def _leaves(tree: Any) -> list[tuple[tuple[str, ...], tuple[int, ...]]]:
    """The words of the path, and the shape, of each numeric leaf."""
    pairs = jax.tree.leaves_with_path(tree)
    paths = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in pairs)
    return [
        (_split(path), np.shape(leaf))
        for path, (_, leaf) in zip(paths, pairs, strict=True)
        if is_numeric(leaf)
    ]


def _words(argument: str, name: Any) -> tuple[str, ...]:
    if isinstance(name, tuple):
        return tuple(word for part in name for word in _words(argument, part))
    if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
        raise TypeError(f"{argument} takes names or indices, known before tracing; not {name!r}.")
    return _split(str(name))


def _split(name: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, re.split(r"[.\[\],]", name))))


def _index(words: tuple[str, ...], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The words as an index into an array of this shape, if they are one."""
    if len(words) > len(shape) or not all(re.fullmatch(r"-?\d+", word) for word in words):
        return None
    index = tuple(map(int, words))
    return index if all(-size <= i < size for i, size in zip(index, shape, strict=False)) else None


def _described(path: tuple[str, ...], shape: tuple[int, ...]) -> str:
    if path:
        return repr(".".join(path))
    return f"the indices 0 to {math.prod(shape[:1]) - 1}" if shape else "none, as it is one number"
