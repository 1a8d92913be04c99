"""Functions that may have changed since the last call, traced anew without compiling anew.

Tracing the user's function takes milliseconds, and tracing and compiling the solve takes seconds.
So such a function is replaced by the record of its trace, which is equal to every other record of
the same program. Arrays of floats in it are data. Its other constants are part of the program
until they have been seen to vary, and data from then on.
"""

import abc
import collections
import dataclasses
import enum
import functools
import numbers
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from jaxopt_nl.api.cache import CAPACITY, Static, is_dynamic, unwrap, wrap
from jaxopt_nl.api.columns import unwrapped
from jaxopt_nl.api.functions import call_user
from jaxopt_nl.tracing.fingerprints import WITH_RULES, fingerprint
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, equations, inputs_of, trace

_IMMUTABLE = (str, bytes, range, slice, numbers.Number, enum.Enum, np.generic, np.dtype, np.ufunc)
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType)

_steady: collections.OrderedDict[Hashable, list[Hashable]] = collections.OrderedDict()
"""For each program, the constants that have always been the same; None for the others."""
_lock = threading.Lock()


class Live(abc.ABC):
    """A pytree of the user's functions that are traced on every call, globals and all."""

    @abc.abstractmethod
    def recorded(self, *arguments: Any) -> Any:
        """An equal callable, made of the records of its functions for such arguments."""


class _Program:
    """A program with its steady constants, which is known by its fingerprint."""

    def __init__(self, traced: Traced, key: Hashable) -> None:
        self.traced, self.key, self.hash = traced, key, hash(key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Replay:
    """The record of a function. Of the arguments that it is called with, it reads the arrays."""

    constants: list[Any]  # Those that are data; None for the others.
    own: list[Any]  # The leaves of a function that is a pytree.
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        traced = self.program.traced
        pairs = zip(self.constants, traced.captured, strict=True)
        captured = [steady if given is None else given for given, steady in pairs]
        arrays = [*self.own, *filter(is_dynamic, jax.tree.leaves(arguments))]
        return unwrap(dataclasses.replace(traced, captured=captured)(arrays))


def may_change(tree: Any) -> bool:
    """Whether a tree holds something that can differ from call to call behind the same identity.

    Plain functions are taken to be pure, as `jax.jit` takes them.
    """
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Live | Static))
    return any(_is_mutable(node) for node in nodes if not is_dynamic(node))


def record(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """What `function` does now with arguments of these shapes, as a pytree that can be called."""
    nodes, outer = jax.tree.flatten(function, is_leaf=lambda node: isinstance(node, Live))
    if any(isinstance(node, Live) for node in nodes):  # What is around them is the library's own.
        nodes = [node.recorded(*arguments) if isinstance(node, Live) else node for node in nodes]
        return jax.tree.unflatten(outer, nodes)
    return record_whole(name, function, *arguments)


def record_whole(name: str, function: Callable[..., Any], *arguments: Any) -> Replay:
    """The record of one function, whatever it is made of."""
    leaves, structure = jax.tree.flatten((function, arguments))
    dynamic = [i for i, leaf in enumerate(leaves) if is_dynamic(leaf)]

    def call(arrays: list[Any]) -> Any:
        function, given = unwrap(jax.tree.unflatten(structure, replaced(leaves, dynamic, arrays)))
        return wrap(call_user(name, function, *given))

    examples = [unwrapped(leaves[i]) for i in dynamic]
    traced = _without_literals(trace(call, examples))
    shape = fingerprint(traced.program), traced.results, _rules(traced, examples)
    steady = _steady_constants(shape, traced.captured)
    kept, data = [], []
    variables = inputs_of(traced.program)[: len(steady)]
    for mark, value, variable in zip(steady, traced.captured, variables, strict=True):
        # The user may later write into a NumPy array.
        value = value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
        kept.append(None if mark is None else value)
        data.append(value if mark is None else None)
    program = _Program(dataclasses.replace(traced, captured=kept), (shape, tuple(steady)))
    return Replay(data, list(filter(is_dynamic, jax.tree.leaves(function))), program)


def arrays_only(tree: Any) -> Any:
    """The tree with None for all that a `Replay` has no more need of."""
    return jax.tree.map(
        lambda leaf: leaf if is_dynamic(leaf) else None,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


def _is_mutable(value: Any) -> bool:
    if value is None or isinstance(value, (*_IMMUTABLE, *_FUNCTIONS, jax.Array)):
        return False
    if isinstance(value, types.MethodType):
        return _is_mutable(value.__self__)
    if isinstance(value, functools.partial):
        return _is_mutable((value.func, *value.args, *value.keywords.values()))
    if isinstance(value, tuple | frozenset):
        return any(map(_is_mutable, value))
    if isinstance(value, type):
        return value.__module__.partition(".")[0] not in ("builtins", "jax", "numpy")
    if dataclasses.is_dataclass(value) and not isinstance(value, Live):
        fields = (getattr(value, field.name, None) for field in dataclasses.fields(value))
        return not value.__dataclass_params__.frozen or any(map(_is_mutable, fields))  # type: ignore[union-attr]
    # What jit, custom_jvp and their like return.
    return not (callable(value) and type(value).__module__.partition(".")[0] in ("jax", "jaxlib"))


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


def _rules(traced: Traced, examples: list[Any]) -> Hashable:
    """A fingerprint of the custom rules of differentiation, which may read other values."""
    if not any(equation.primitive.name in WITH_RULES for equation in equations(traced.program)):
        return None

    def derivative(reverse: bool, captured: list[Any], arrays: list[Any]) -> Any:
        moving = [i for i, array in enumerate(arrays) if jnp.issubdtype(array.dtype, jnp.inexact)]

        def function(at: list[Any]) -> list[Any]:
            given = replaced(arrays, moving, at)
            results = jax.core.eval_jaxpr(traced.program, captured, *given)
            return [r for r in results if jnp.issubdtype(jax.typeof(r).dtype, jnp.inexact)]

        at = [arrays[i] for i in moving]
        if not reverse:
            return jax.jvp(function, (at,), (at,))
        results, pull = jax.vjp(function, at)
        return pull(results)

    for reverse in (False, True):
        try:
            found = trace(functools.partial(derivative, reverse), traced.captured, examples)
        except (TypeError, ValueError, NotImplementedError):
            continue
        if all(equation.primitive.name != "custom_lin" for equation in equations(found.program)):
            return fingerprint((found.program, found.captured))
    return object()


def _steady_constants(shape: Hashable, constants: list[Any]) -> list[Hashable]:
    marks = [None if _is_data(value) else fingerprint(value) for value in constants]
    with _lock:
        before = _steady.pop(shape, marks)
        _steady[shape] = [a if a == b else None for a, b in zip(marks, before, strict=True)]
        while len(_steady) > CAPACITY:
            _steady.popitem(last=False)
        return _steady[shape]


def _is_data(value: Any) -> bool:
    kind = jax.typeof(value)
    floats = kind.ndim > 0 and jnp.issubdtype(kind.dtype, jnp.inexact)
    return floats or isinstance(value, jax.core.Tracer)
