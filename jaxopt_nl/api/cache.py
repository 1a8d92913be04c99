"""A jit for arguments of any kind, whose cache is bounded and lets go of dead functions."""

import abc
import collections
import dataclasses
import inspect
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxopt_nl.api import debugging
from jaxopt_nl.api.columns import NUMPY, unwrapped
from jaxopt_nl.runtime.shards import entering, mesh_of

CAPACITY = 128
"""How many distinct calls (functions, structures and options) stay compiled."""

_entries: collections.OrderedDict[Any, "_Entry"] = collections.OrderedDict()
_lock = threading.RLock()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A value that passes through transformations as part of the tree's structure."""

    value: Any


class Changeable(abc.ABC):
    """A node of a reading whose functions may behave otherwise than when they were last traced."""

    @abc.abstractmethod
    def may_change(self) -> bool:
        """Whether the identities of the leaves fail to identify the program."""

    @abc.abstractmethod
    def recorded(self) -> Any:
        """An equal node that does not change, or None if there is none."""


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
    failed: list[_Entry] = []
    error: Exception | None = None
    for entry, arrays in _candidates(function, readings):
        if isinstance(entry, Exception):
            error = entry
            continue
        try:
            result = entry.compiled(*arrays)
        except Exception as problem:
            error = problem
            failed.append(entry)
            continue
        for loser in failed:
            loser.superseded = True
        entry.superseded = False
        return unwrap(result) if entry.returns_static else result
    assert error is not None
    raise error


def _candidates(
    function: Callable[[Any], Any], readings: Iterable[Any]
) -> Iterator[tuple["_Entry | Exception", list[Any]]]:
    """Each reading's entry and arrays, or why it has none. Those that once failed come last."""
    doubtful = []
    for reading in readings:
        try:
            entry, arrays = _find(function, reading)
        except Exception as problem:
            yield problem, []
            continue
        if entry.superseded:
            doubtful.append((entry, arrays))
        else:
            yield entry, arrays
    yield from doubtful


class _Handle:
    """A hashable stand-in for a leaf that is not traced. It holds functions weakly."""

    def __init__(self, leaf: Any) -> None:
        self.identity: Any = (type(leaf), leaf)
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
        self.superseded = False  # Whether tracing failed, while a later reading worked.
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

        self.compiled = jax.jit(solve)


def _find(function: Callable[[Any], Any], reading: Any) -> tuple[_Entry, list[Any]]:
    """The entry of a reading, and its arrays. Only a reading that cannot change is ever stored."""
    leaves, structure = jax.tree.flatten(reading)
    handles = [None if is_dynamic(leaf) else _Handle(leaf) for leaf in leaves]
    arrays = [unwrapped(leaf) for leaf, own in zip(leaves, handles, strict=True) if own is None]
    key = (function, structure, tuple(handle and handle.identity for handle in handles))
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
    nodes, outer = jax.tree.flatten(reading, is_leaf=lambda node: isinstance(node, Changeable))
    changing = [isinstance(node, Changeable) and node.may_change() for node in nodes]
    if any(changing):
        steady = [n.recorded() if own else n for n, own in zip(nodes, changing, strict=True)]
        if all(node is not None for node in steady):
            return _find(function, jax.tree.unflatten(outer, steady))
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
