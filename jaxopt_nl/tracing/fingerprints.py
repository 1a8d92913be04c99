"""A hashable description of a traced program: programs with equal descriptions compute alike."""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.programs import Traced, apply, inputs_of, is_inexact, nested_programs, trace

SOLVE = "jaxopt_nl_solve"
"""The name of a compiled call of this library."""

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

_jitted: weakref.WeakKeyDictionary[Any, dict[Hashable, Hashable]] = weakref.WeakKeyDictionary()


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

    lines, reached = [define(inputs_of(program))], set(program.invars)
    for equation in program.eqns:
        moving = [not isinstance(v, Literal) and v in reached for v in equation.invars]
        reached.update(equation.outvars if any(moving) else ())
        operation = equation.primitive, equation.ctx, _operation(equation, moving, rules)
        lines.append((operation, read(equation.invars), define(equation.outvars)))
    return *lines, read(program.outvars)


def _operation(equation: Any, moving: list[bool], rules: bool) -> Hashable:
    """JAX keeps the programs of jitted functions, so each is described once.

    A nested solve stands for itself: its rule is slow to trace, and equal ones are one object.
    """
    if equation.primitive.name != "jit":
        return _parameters(equation, moving, rules)
    known, solve = _jitted.setdefault(equation.params["jaxpr"], {}), _is_solve(equation)
    others = fingerprint({key: value for key, value in equation.params.items() if key != "jaxpr"})
    key = (others,) if solve else (others, rules, *moving)
    if key not in known:
        known[key] = object() if solve else _parameters(equation, moving, rules)
    return known[key]


def _parameters(equation: Any, moving: list[bool], rules: bool) -> Hashable:
    own = equation.primitive.name in _WITH_RULES
    params = equation.params["call_jaxpr"] if own else equation.params
    names = set(_outside_solves(equation)) if rules else set()
    if names.isdisjoint(_WITH_RULES) or (SOLVE in names and not own):
        return fingerprint(params, rules and SOLVE in names)
    reverse = "custom_vjp_call" in names
    return fingerprint(params, rules=False), _derivative(equation, moving, reverse)


def _is_solve(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == SOLVE


def _outside_solves(equation: Any) -> Iterator[str]:
    """The names of an equation and of those within it, with `SOLVE` for the whole of a solve."""
    yield SOLVE if _is_solve(equation) else equation.primitive.name
    for program in () if _is_solve(equation) else nested_programs(equation):
        for inner in program.eqns:
            yield from _outside_solves(inner)


def _derivative(equation: Any, moving: list[bool], reverse: bool) -> Hashable:
    """The derivative by custom rules, which may read other values than their functions do."""
    kinds = [variable.aval for variable in equation.invars]
    first = equation.params["num_consts"] if equation.primitive.name in _WITH_RULES else 0
    smooth = [i for i in range(first, len(kinds)) if is_inexact(kinds[i])]
    chosen = [i for i in smooth if moving[i]] or smooth

    def derivative(*arrays: Any) -> Any:
        def function(*at: Any) -> list[Any]:
            return list(filter(is_inexact, apply(equation, *replaced(arrays, chosen, at))))

        at = [arrays[i] for i in chosen]
        if not reverse:
            return jax.jvp(function, at, at)
        results, pull = jax.vjp(function, *at)
        return pull(results)

    try:
        with equation.ctx.manager:
            found = trace(derivative, *kinds)
    except Exception:  # A rule may refuse in any way. The program is then equal to no other.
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


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
