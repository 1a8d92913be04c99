"""A jit for arguments of any kind, whose cache is bounded and lets go of dead functions."""

import collections
import dataclasses
import inspect
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxopt_nl.api import debugging
from jaxopt_nl.api.columns import NUMPY, unwrapped
from jaxopt_nl.runtime import paths
from jaxopt_nl.runtime.shards import entering, mesh_of
from jaxopt_nl.tracing.fingerprints import SOLVE

CAPACITY = 128
"""How many distinct calls (functions, structures and options) stay compiled."""

_entries: collections.OrderedDict[Any, "_Entry"] = collections.OrderedDict()
_lock = threading.RLock()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """A value that passes through transformations as part of the tree's structure."""

    value: Any

    def __hash__(self) -> int:
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and _identity(self.value) == _identity(other.value)


def _identity(value: Any) -> tuple[Any, ...]:
    """What tells 2 from 2.0 and 0.0 from -0.0, which Python finds equal and a trace does not."""
    return type(value), repr(value) if isinstance(value, float | complex | np.inexact) else value


def clear() -> None:
    """Forget every compiled call."""
    _entries.clear()


def is_dynamic(leaf: Any) -> bool:
    """Whether `jax.jit` can and should trace this leaf."""
    if isinstance(leaf, NUMPY):
        return leaf.dtype.kind not in "OSUMm"
    return type(leaf) in (int, float, complex) or isinstance(leaf, jax.Array)


def wrap(tree: Any, which: Callable[[Any], bool] = lambda leaf: not is_dynamic(leaf)) -> Any:
    """The tree with the chosen leaves, by default those that are no arrays, made `Static`."""
    return jax.tree.map(lambda leaf: Static(leaf) if which(leaf) else leaf, tree)


def unwrap(tree: Any) -> Any:
    """The inverse of `wrap`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


def call_compiled(function: Callable[[Any], Any], readings: Iterable[Any]) -> Any:
    """`function(reading)` under jit, for the first of the `readings` that can be traced.

    Arrays and Python numbers in a reading are traced; all else identifies the compiled program.
    If no reading works, the last error is raised.
    """
    if debugging.is_active():
        variant = _Variant(function, debugging.checks_nans())
        return debugging.run(lambda: _call(variant, readings))
    return _call(function, readings)


@dataclasses.dataclass(frozen=True)
class _Variant:
    """A function that is traced under the caller's `jax.debug_nans`, though it is run without."""

    function: Callable[[Any], Any]
    debug_nans: bool

    def __call__(self, reading: Any) -> Any:
        with jax.debug_nans(self.debug_nans):
            return self.function(reading)


def _call(function: Callable[[Any], Any], readings: Iterable[Any]) -> Any:
    error: Exception | None = None
    for reading in readings:
        try:
            entry, arrays = _find(function, reading)
            result = entry.compiled(*arrays)
        except Exception as problem:
            error = problem
        else:
            return unwrap(result) if entry.returns_static else result
    assert error is not None
    raise error


class _Handle:
    """A hashable stand-in for a leaf that is not traced. It holds functions weakly."""

    def __init__(self, leaf: Any) -> None:
        self.identity: Any = _identity(leaf)
        self.get: Callable[[], Any] = lambda: leaf
        self.owner = leaf.__self__ if inspect.ismethod(leaf) else leaf
        if callable(leaf):
            try:
                self.get = (weakref.WeakMethod if inspect.ismethod(leaf) else weakref.ref)(leaf)
            except TypeError:
                pass
            else:
                self.identity = (id(self.owner), getattr(leaf, "__func__", None))
                return
        self.owner = None


class _Entry:
    """One compiled call."""

    def __init__(self, function: Callable[[Any], Any], structure: Any, getters: list[Any]) -> None:
        self.returns_static = False
        self.watchers: list[Any] = []
        this = weakref.proxy(self)

        def solve(*arrays: Any) -> Any:
            supply = iter(arrays)
            leaves = [next(supply) if get is None else get() for get in getters]
            result = entering(mesh_of(arrays), function, unwrap(structure.unflatten(leaves)))
            nodes = jax.tree.leaves(wrap(result), is_leaf=lambda node: isinstance(node, Static))
            this.returns_static |= any(isinstance(node, Static) for node in nodes)
            return wrap(result)

        solve.__name__ = SOLVE
        self.compiled = jax.jit(solve)


def _find(function: Callable[[Any], Any], reading: Any) -> tuple[_Entry, list[Any]]:
    """The entry of a reading, and its arrays."""
    leaves, structure = jax.tree.flatten(reading)
    handles = [None if is_dynamic(leaf) else _Handle(leaf) for leaf in leaves]
    arrays = [unwrapped(leaf) for leaf, own in zip(leaves, handles, strict=True) if own is None]
    identities = tuple(handle and handle.identity for handle in handles)
    key = function, structure, identities, paths.enabled()
    if debugging.wants_values():
        return _Entry(function, structure, [handle and handle.get for handle in handles]), arrays
    with _lock:
        try:
            if key in _entries:
                _entries.move_to_end(key)
                return _entries[key], arrays
            cacheable = True
        except (TypeError, ValueError):
            cacheable = False
    entry = _Entry(function, structure, [handle and handle.get for handle in handles])
    if cacheable:
        owners = [handle.owner for handle in handles if handle and handle.owner is not None]
        entry.watchers = [weakref.ref(o, lambda _: _entries.pop(key, None)) for o in owners]
        with _lock:
            _entries[key] = entry
            while len(_entries) > CAPACITY:
                _entries.popitem(last=False)
    return entry, arrays
