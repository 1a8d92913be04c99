"""A hashable description of a traced program: programs with equal descriptions compute alike."""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxopt_nl.tracing.modes import REFUSALS, replaced
from jaxopt_nl.tracing.programs import Traced, apply, equations, inputs_of, trace

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

_jitted: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Incomparable(Exception):
    """A program holds a tracer, which must not be kept."""


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function that is equal to all with the same key. Without one it has no hash."""

    traced: Traced
    key: Hashable | None

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        if self.key is None:
            raise TypeError("This program cannot be compared with another.")
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key is not None and self.key == other.key


def fingerprint(value: Any, rules: bool = True) -> Hashable:
    """Describe a program, or a parameter of one, with or without its rules of differentiation."""
    if isinstance(value, tuple | list):
        return type(value), *(fingerprint(item, rules) for item in value)
    if isinstance(value, dict):
        return tuple((key, fingerprint(item, rules)) for key, item in value.items())
    if isinstance(value, float | complex):
        return repr(value)  # Unlike the numbers, these tell -0 from 0, and find NaN equal to NaN.
    if isinstance(value, jax.core.Tracer):
        raise Incomparable
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _contents(value)
    if hasattr(value, "eqns"):
        constants = fingerprint(list(getattr(value, "consts", ())))
        return _program(getattr(value, "jaxpr", value), rules), constants
    if callable(value) and not isinstance(value, type | jax.sharding.Mesh):
        return _HostFunction(value)
    return value if _is_hashable(value) else Same(value)


class Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class _HostFunction:
    """A Python function that a compiled program calls, and that reads its closure only then.

    One stands for another if, at the time of asking, they run one code on the same objects.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostFunction) and _held(self.function) == _held(other.function)


def _held(value: Any, inside: tuple[int, ...] = (), internal: bool = False) -> Any:
    """What a host function is made of. The lists and dictionaries that JAX made are `internal`."""
    if id(value) in inside:
        return inside.index(id(value))
    parts = functools.partial(_held, inside=(*inside, id(value)))
    if isinstance(value, tuple) or (internal and isinstance(value, list)):
        return type(value), *(parts(item, internal=internal) for item in value)
    if internal and isinstance(value, dict):
        return parts(tuple(value.items()))
    if isinstance(value, types.FunctionType) and not _rebinds(value.__code__):
        cells = tuple(map(cell_contents, value.__closure__ or ()))
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        own = _is_of_jax(value.__globals__.get("__name__", ""))
        return value.__code__, Same(value.__globals__), parts(cells, internal=own), parts(defaults)
    if isinstance(value, functools.partial):
        return parts((value.func, value.args, *value.keywords.items()))
    if callable(value) and _is_of_jax(type(value).__module__) and (fields := _fields(value)):
        return type(value), parts(fields, internal=True)
    if isinstance(value, float | complex):
        return repr(value)
    return (type(value), value) if _is_hashable(value) else Same(value)


def _fields(value: Any) -> tuple[Any, ...]:
    """The attributes of one of JAX's wrappers of a callback or of a rule."""
    if dataclasses.is_dataclass(value):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return () if hasattr(value, "__wrapped__") else tuple(getattr(value, "__dict__", {}).values())


def _is_of_jax(module: str) -> bool:
    return module.partition(".")[0] == "jax"


@functools.lru_cache(1024)
def _rebinds(code: types.CodeType) -> bool:
    """Whether a function, or one inside it, assigns to a variable of its closure."""
    steps = dis.get_instructions(code)
    inner = (item for item in code.co_consts if isinstance(item, types.CodeType))
    own = any(step.opname == "STORE_DEREF" and step.argval in code.co_freevars for step in steps)
    return own or any(map(_rebinds, inner))


def cell_contents(cell: types.CellType) -> Any:
    """The value of a variable in a closure, or None if it has none yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _program(program: Any, rules: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: list[Any]) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(variables: list[Any]) -> Hashable:
        return tuple(
            (v.aval, fingerprint(v.val)) if isinstance(v, Literal) else numbers[v]
            for v in variables
        )

    lines = [define(inputs_of(program))]
    for equation in program.eqns:
        operation = equation.primitive, equation.ctx, _parameters(equation, rules)
        lines.append((operation, read(equation.invars), define(equation.outvars)))
    return *lines, read(program.outvars)


def _parameters(equation: Any, rules: bool) -> Hashable:
    name, params = equation.primitive.name, equation.params
    if name in _WITH_RULES:
        called = fingerprint(params["call_jaxpr"], rules=False)
        return called, _rule(equation) if rules else None
    if name == "jit" and rules:
        others = {key: value for key, value in params.items() if key != "jaxpr"}
        return _of_jitted(params["jaxpr"]), fingerprint(others)
    return fingerprint(params, rules)


def _of_jitted(closed: Any) -> Hashable:
    """JAX keeps the programs of jitted functions, so each is described once.

    One with rules stands for itself: it may hold a whole solve, which is slow to differentiate.
    """
    if closed not in _jitted:
        ruled = any(equation.primitive.name in _WITH_RULES for equation in equations(closed.jaxpr))
        _jitted[closed] = object() if ruled else fingerprint(closed)
    return _jitted[closed]


def _rule(equation: Any) -> Hashable:
    """The derivative of a custom function, which may read other values than the function does."""
    kinds = [variable.aval for variable in equation.invars]
    moving = [i for i in range(equation.params["num_consts"], len(kinds)) if _is_smooth(kinds[i])]

    def derivative(*arrays: Any) -> Any:
        def function(*at: Any) -> list[Any]:
            return list(filter(_is_smooth, apply(equation, *replaced(arrays, moving, at))))

        at = [arrays[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, at, at)
        results, pull = jax.vjp(function, *at)
        return pull(results)

    try:
        with equation.ctx.manager:
            found = trace(derivative, *kinds)
    except REFUSALS:
        return object()
    return fingerprint((found.program, found.captured), rules=False)


def _contents(array: Any) -> Hashable:
    if not getattr(array, "is_fully_addressable", True):
        return Same(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return array.dtype, _contents(jax.random.key_data(array))
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()


def _is_smooth(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
