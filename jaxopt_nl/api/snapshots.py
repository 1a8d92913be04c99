"""The present state of everything that a Python function can read.

A function reads its arguments, its closure and its globals, and so do the functions and methods
that it finds there. While all of that is as it was, a new trace would equal the last one. Whatever
cannot be looked into, such as a file or a random generator, allows no snapshot.
"""

import collections
import dis
import enum
import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any, Generic

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding

from jaxopt_nl.tracing.fingerprints import cell_contents

_MOST_VALUES, _MOST_BYTES = 2000, 2**20  # Beyond these, tracing is as quick as comparing.

_LIBRARIES = set("diffrax equinox flax jax jaxlib jaxopt_nl lineax optax optimistix".split())  # noqa: SIM905
_STATELESS = _LIBRARIES | set(
    """_functools _operator abc builtins cmath collections dataclasses enum functools itertools math
    numpy operator typing""".split()  # noqa: SIM905
)
"""Packages whose code depends only on what it is given, but for the `_READERS`."""

_READERS = set(
    """DataSource __import__ eval exec fromfile fromregex genfromtxt globals input load loadtxt
    memmap open open_memmap""".split()  # noqa: SIM905
)
_BOOKKEEPING = set(
    """__abstractmethods__ __annotate_func__ __annotations__ __annotations_cache__
    __dataclass_fields__ __dataclass_params__ __dict__ __doc__ __orig_bases__ __parameters__
    __repr__ __weakref__ _abc_impl""".split()  # noqa: SIM905
)
"""Attributes of a class that take no part in arithmetic."""

_EXACT = {type(None), type(...), type(NotImplemented), bool, int, str, bytes, range, object}
_VALUES = (np.dtype, np.ufunc, AbstractMesh, Mesh, PartitionSpec, Sharding)
_CONTAINERS = {tuple, list, set, frozenset, dict, types.SimpleNamespace}
_CONTAINERS |= {collections.OrderedDict, collections.defaultdict, collections.Counter}
_PARTS: dict[type, tuple[str, ...]] = {
    classmethod: ("__func__",),
    enum.property: ("fget",),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    slice: ("start", "stop", "step"),
    staticmethod: ("__func__",),
    types.MethodType: ("__func__", "__self__"),
}
_JITTED = type(jax.jit(abs))
_NUMPY_FUNCTION = type(np.sum)
_TUPLE_FIELD = type(vars(collections.namedtuple("Pair", "first"))["first"])


class _Opaque(Exception):
    """A value may change unseen."""


class Snapshot:
    """What was found, in the order of finding it.

    Attributes:
        values: Equal lists mean that nothing has changed.
        watched: The user's functions, and tracers. The list of values does not keep them alive.
        arrays: The JAX arrays, which are known by identity and so must be kept alive.
    """

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.watched: list[Any] = []
        self.arrays: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._bytes = 0

    @classmethod
    def of(cls, values: Iterable[Any]) -> "Snapshot | None":
        """The snapshot of some values, or None if one of them may change unseen."""
        snapshot = cls()
        try:
            snapshot._add_all(values)
        except (_Opaque, RecursionError):
            return None
        return snapshot

    def _add_all(self, values: Iterable[Any]) -> None:
        for value in values:
            self._add(value)
        self.values.append(_Opaque)  # It marks the end of a sequence.

    def _add(self, value: Any) -> None:
        kind, note = type(value), self.values.append
        if len(self.values) > _MOST_VALUES:
            raise _Opaque
        if kind in _EXACT:
            note((kind, value))
        elif kind is float or kind is complex:
            note((kind, repr(value)))
        elif id(value) in self._seen:
            note(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            note(kind)
            self._add_contents(value, kind)

    def _add_contents(self, value: Any, kind: type) -> None:
        if kind is types.FunctionType:
            self._add_function(value)
        elif kind is np.ndarray or isinstance(value, np.generic):
            self._bytes += value.nbytes
            if value.dtype.hasobject or self._bytes > _MOST_BYTES:
                raise _Opaque
            self.values.append((value.shape, value.dtype, value.tobytes()))
        elif kind is jax.tree_util.PyTreeDef:
            self._add_all(_nodes(value))
        elif isinstance(value, jax.Ref):
            raise _Opaque
        elif kind is _JITTED or isinstance(value, jax.core.Tracer):
            self.watched.append(value)  # JAX itself keeps the first trace of a jitted function.
            self.values.append(id(value))
        elif isinstance(value, jax.Array):
            self.arrays.append(value)
            self.values.append(id(value))
        elif kind in _PARTS:
            self._add_all([getattr(value, name) for name in _PARTS[kind]])
        elif isinstance(value, type):
            self._add_class(value)
        elif kind is types.BuiltinFunctionType and _is_bound(value):
            self._add_all((value.__name__, value.__self__))
        elif _is_constant(value, kind):
            self.values.append(value)
        elif kind is not _TUPLE_FIELD:
            self._add_instance(value, kind)

    def _add_function(self, function: types.FunctionType) -> None:
        self.values.append(function.__code__)
        self._add_all(map(cell_contents, function.__closure__ or ()))
        if _is_stateless(function):
            return
        self.watched.append(function)
        self._add_all((function.__defaults__, function.__kwdefaults__, vars(function) or None))
        spaces = function.__globals__, function.__builtins__  # type: ignore[attr-defined]
        self._add_all([_resolve(path, *spaces) for path in _global_paths(function.__code__)])

    def _add_class(self, cls: type) -> None:
        self.values.append(cls)
        for base in cls.__mro__:
            if not _is_stateless(base):
                self._add_all([v for name, v in vars(base).items() if name not in _BOOKKEEPING])

    def _add_instance(self, value: Any, kind: type) -> None:
        if isinstance(value, enum.Enum):
            self._add_all((kind, value.name, value.value))
            return
        foreign = [base for base in kind.__mro__[:-1] if _is_stateless(base)]
        for base in foreign:
            plain = base in _CONTAINERS or base is Generic or vars(base).get("__slots__") == ()
            if not plain and not (_package(base) in _LIBRARIES and _has_only_dict(base, value)):
                raise _Opaque
        if kind not in _CONTAINERS:
            self._add(kind)
        if isinstance(value, dict):
            self._add_all(dict.keys(value))
            self._add_all(dict.values(value))
            self._add(getattr(value, "default_factory", None) if kind in _CONTAINERS else None)
        elif isinstance(value, tuple | list | set | frozenset):
            self._add_all(value)
        elif not hasattr(value, "__dict__"):
            raise _Opaque
        attributes = getattr(value, "__dict__", None)
        if attributes and "__wrapped__" in attributes and _package(kind) in _LIBRARIES:
            # A wrapper such as `custom_jvp` copies the private attributes of what it wraps.
            attributes = {name: v for name, v in attributes.items() if not name.startswith("_")}
        self._add(attributes)


def _nodes(structure: Any) -> Iterator[Any]:
    """The class of each node of a pytree, and what it keeps beside its leaves."""
    children = structure.children()
    yield from (*(structure.node_data() or ()), len(children))
    for child in children:
        yield from _nodes(child)


@functools.lru_cache(1024)
def _global_paths(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """Each global that the code reads, with the attributes that it then takes: a.b.c."""
    paths: list[list[str]] = []
    following = False
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            paths.append([step.argval])
            following = True
        elif following and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            following = False
            paths += [["__import__"]] if step.opname == "IMPORT_NAME" else []
    inner = (_global_paths(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return tuple(dict.fromkeys([*map(tuple, paths), *(path for found in inner for path in found)]))


def _resolve(path: tuple[str, ...], globals_: dict[str, Any], builtins: dict[str, Any]) -> Any:
    """The value of a global. Of a module, only the attribute that is read counts."""
    value = globals_[path[0]] if path[0] in globals_ else builtins.get(path[0])
    for name in path[1:]:
        if type(value) is not types.ModuleType:
            break
        if _is_stateless_module(value) and _READERS.isdisjoint(path):
            break
        if name not in vars(value):
            raise _Opaque
        value = vars(value)[name]
    return value


def _is_constant(value: Any, kind: type) -> bool:
    if kind in (types.BuiltinFunctionType, _NUMPY_FUNCTION):
        return _is_stateless(value)
    if kind in (types.WrapperDescriptorType, types.MethodDescriptorType):
        return _is_stateless(value.__objclass__)
    return _is_stateless_module(value) if kind is types.ModuleType else isinstance(value, _VALUES)


def _is_bound(function: Any) -> bool:
    return not isinstance(function.__self__, types.ModuleType | None)


def _has_only_dict(base: type, value: Any) -> bool:
    return hasattr(value, "__dict__") and not vars(base).get("__slots__")


def _module(code: Any) -> str:
    plain = type(code) is types.FunctionType  # A decorator may have changed its `__module__`.
    return str(code.__globals__.get("__name__") if plain else code.__module__)


def _package(code: Any) -> str:
    return _module(code).partition(".")[0]


def _is_stateless(code: Any) -> bool:
    """Whether a function or a class is one of a package that keeps no state."""
    package = _package(code)
    if package in ("builtins", "numpy", "jax") and code.__name__ in _READERS:
        raise _Opaque
    return package in _STATELESS and not _module(code).startswith("numpy.random")


def _is_stateless_module(module: types.ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    return package in _STATELESS and package not in ("builtins", "numpy")
