"""The user's functions as records of their traces, so that a change is seen and little compiled.

Tracing a function takes milliseconds, and tracing and compiling a solve takes seconds. So a call
traces its functions, unless a snapshot shows that nothing they read has changed, and the solve is
compiled for the record of that trace. All records of one program are equal. Arrays of floats in a
record are data. Its other constants are part of the program until they have been seen to vary, and
data from then on, except those from which a large problem learns its sparsity.
"""

import abc
import collections
import dataclasses
import functools
import operator
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from jaxopt_nl.api import cache
from jaxopt_nl.api.cache import Static, is_dynamic, unwrap, wrap
from jaxopt_nl.api.columns import is_coarse, unwrapped
from jaxopt_nl.api.functions import call_user, precisely
from jaxopt_nl.api.integers import subtracted
from jaxopt_nl.api.snapshots import Snapshot
from jaxopt_nl.tracing.fingerprints import Incomparable, Program, Same, fingerprint
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, inputs_of, trace
from jaxopt_nl.tracing.references import without_references

UNKNOWN = set[Any]()
"""A version without a hash, so that a call compiled for it is not kept."""

_steady: collections.OrderedDict[Hashable, list[Hashable]] = collections.OrderedDict()
"""For each program, the constants that have always been the same; None for the others."""

_latest: collections.OrderedDict[Hashable, "_Memo"] = collections.OrderedDict()
"""For each function and the types of its arguments, the last attempt to trace it."""

_lock = threading.RLock()

_settings = jax.jit(lambda: Static(object()))
"""Its result is new for each state of those settings of JAX on which a trace depends."""


class Compound(abc.ABC):
    """A pytree of several of the user's functions, each of which is recorded on its own."""

    @abc.abstractmethod
    def recorded(self, record: Callable[[str, Any], "Replay"]) -> Any:
        """An equal callable, made of `record(name, function)` for each of its functions."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Replay:
    """The record of a function. Of the arguments that it is called with, it reads the arrays."""

    program: Program
    constants: list[Any]  # Those that are data; None for the others.
    own: list[Any]  # The arrays of a function that is a pytree.

    def __call__(self, *arguments: Any) -> Any:
        traced = self.program.traced
        pairs = zip(self.constants, traced.captured, strict=True)
        captured = [steady if given is None else given for given, steady in pairs]
        arrays = [*self.own, *arrays_of(arguments)]
        return unwrap(dataclasses.replace(traced, captured=captured)(arrays))


class FailedBefore(Exception):
    """A function could not be traced for such arguments, and has not changed since."""

    def forget(self) -> None:
        """Let the next attempt trace it, and so raise the error itself."""
        _latest.pop(self.args[0], None)


class _Memo(NamedTuple):
    values: list[Any]  # Those of the snapshot.
    record: Replay | None  # None if tracing failed.
    kept: list[Any]  # The snapshot's arrays, and what drops the memo when a function dies.


def record(name: str, function: Any, *arguments: Any, sparse: bool = False) -> Any:
    """What `function` does now with arguments of these types, as a pytree that can be called.

    If the problem may be `sparse`, indices, masks and zeros always remain part of the program.
    """

    def whole(name: str, function: Any) -> Replay:
        with precisely():
            return record_as_is(function, arguments, functools.partial(call_user, name), sparse)

    nodes, outer = jax.tree.flatten(function, is_leaf=lambda node: isinstance(node, Compound))
    if not any(isinstance(node, Compound) for node in nodes):
        return whole(name, function)
    # What is around them is the library's own.
    nodes = [node.recorded(whole) if isinstance(node, Compound) else node for node in nodes]
    return jax.tree.unflatten(outer, nodes)


def record_as_is(
    function: Any,
    arguments: tuple[Any, ...],
    call: Callable[..., Any] = operator.call,
    sparse: bool = False,
) -> Replay:
    """The record of `call(function, *arguments)`, whatever the function is made of."""
    leaves, structure = jax.tree.flatten((function, arguments))
    dynamic = [i for i, leaf in enumerate(leaves) if is_dynamic(leaf)]
    examples = [unwrapped(leaves[i]) for i in dynamic]
    coarse = [
        k for k, i in enumerate(dynamic) if examples[k] is not leaves[i] and is_coarse(leaves[i])
    ]
    kinds = *map(jax.typeof, examples), _settings.eval_shape(), sparse, *coarse

    def look() -> tuple[Snapshot | None, Hashable]:
        snapshot = Snapshot.of([structure, *replaced(leaves, dynamic, [...] * len(dynamic))])
        return snapshot, snapshot and (*map(id, snapshot.watched), hash(structure), *kinds)

    def run(arrays: list[Any]) -> Any:
        function, given = unwrap(jax.tree.unflatten(structure, replaced(leaves, dynamic, arrays)))
        return wrap(call(function, *given))

    snapshot, key = look()
    memo = _latest.get(key)
    if snapshot and memo and memo.values == snapshot.values:
        if (found := memo.record) is None:
            raise FailedBefore(key)
    else:
        found = None
        try:
            traced = without_references(trace(run, examples), examples)
            if coarse and subtracted(traced, len(examples)).intersection(coarse):
                raise ValueError(
                    "The data hold integers that need 64 bits, and float32 would round away their "
                    "differences: subtract their origin first, or enable jax_enable_x64."
                )
            found = _record(traced, sparse)
        finally:
            if snapshot:  # What the function itself changes, such as a count of calls, is no news.
                _remember(*look(), found)
    return Replay(found.program, found.constants, arrays_of(function))


def arrays_of(tree: Any) -> list[Any]:
    """The leaves that a `Replay` needs."""
    return list(filter(is_dynamic, jax.tree.leaves(tree)))


def version(records: Any) -> Any:
    """A leaf that is equal for two trees of records only if their programs and data are."""
    nodes = jax.tree.leaves(records, is_leaf=lambda node: isinstance(node, Replay))
    replays = [node for node in nodes if isinstance(node, Replay)]
    data = [value for replay in replays for value in replay.constants]
    if any(map(_has_tracer, replays)):
        return UNKNOWN
    marks = (Same(value) if isinstance(value, jax.Array) else fingerprint(value) for value in data)
    return frozenset(enumerate([*(replay.program for replay in replays), *marks]))


def _remember(snapshot: Snapshot | None, key: Hashable, record: Replay | None) -> None:
    if snapshot is None or (record and (record.program.key is None or _has_tracer(record))):
        return
    watchers = [weakref.ref(f, lambda _: _latest.pop(key, None)) for f in snapshot.watched]
    _store(_latest, key, _Memo(snapshot.values, record, [*snapshot.arrays, *watchers]))


def _has_tracer(record: Replay) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in record.constants)


def _store(table: collections.OrderedDict[Hashable, Any], key: Hashable, value: Any) -> None:
    with _lock:
        table.pop(key, None)
        table[key] = value
        while len(table) > cache.CAPACITY:
            table.popitem(last=False)


def _record(traced: Traced, sparse: bool) -> Replay:
    traced = _without_literals(traced)
    variables = inputs_of(traced.program)[: len(traced.captured)]
    # The user may later write into a NumPy array.
    constants = [
        value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
        for value, variable in zip(traced.captured, variables, strict=True)
    ]
    fixed = [sparse and _shapes_pattern(value) for value in constants]
    marks = [
        fingerprint(value) if own or not _is_data(value) else None
        for value, own in zip(constants, fixed, strict=True)
    ]
    try:
        shape = fingerprint(traced.program), len(constants), traced.results
    except Incomparable:
        key = None
    else:
        history = zip(marks, _steady.get(shape, marks), strict=True)
        steady = [now if now == before else None for now, before in history]
        _store(_steady, shape, steady)
        marks = [now if own else mark for now, own, mark in zip(marks, fixed, steady, strict=True)]
        key = shape, tuple(marks)
    pairs = list(zip(marks, constants, strict=True))
    kept = [None if mark is None else value for mark, value in pairs]
    data = [_movable(value) if mark is None else None for mark, value in pairs]
    return Replay(Program(dataclasses.replace(traced, captured=kept), key), data, [])


def _without_literals(traced: Traced) -> Traced:
    """The same function, with the numbers in its equations among its constants."""
    inputs, values = inputs_of(traced.program), list(traced.captured)
    variables, arguments = inputs[: len(values)], inputs[len(values) :]

    def named(operand: Any) -> Any:
        if not isinstance(operand, Literal):
            return operand
        variables.append(Var(operand.aval))
        values.append(operand.val)
        return variables[-1]

    lines = [line.replace(invars=list(map(named, line.invars))) for line in traced.program.eqns]
    program = traced.program.replace(constvars=variables, invars=arguments, eqns=lines)
    return Traced(values, program, traced.results)


def _movable(value: Any) -> Any:
    """A constant that, as an argument, still follows the other arguments to their devices."""
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    if not (concrete and value.committed and len(value.devices()) == 1 < jax.device_count()):
        return value
    with jax.ensure_compile_time_eval():
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            bits = _movable(jax.random.key_data(value))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(value))
        return jnp.asarray(np.asarray(value))


def _is_data(value: Any) -> bool:
    floats = value.ndim > 0 and jnp.issubdtype(value.dtype, jnp.inexact)
    return floats or isinstance(value, jax.core.Tracer)


def _shapes_pattern(value: Any) -> bool:
    """Whether a constant may be an index or a mask, or is an array of mostly zeros."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return False
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return getattr(value.dtype, "kind", "") in ("b", "i", "u")
    return value.ndim > 0 and 2 * np.count_nonzero(np.asarray(value)) <= value.size
