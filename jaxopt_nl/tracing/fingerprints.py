"""A hashable description of a traced program: programs with equal descriptions compute alike."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_nl.tracing.programs import inputs_of, nested_programs

WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
"""Primitives whose rules of differentiation are not traced yet, and so are not described."""


def fingerprint(value: Any, inside: tuple[int, ...] = ()) -> Hashable:
    """Describe a program, or a parameter of one. What cannot be looked into stands for itself."""
    if id(value) in inside:
        return inside.index(id(value))
    describe = functools.partial(fingerprint, inside=(*inside, id(value)))
    if isinstance(value, tuple | list):
        return type(value), *map(describe, value)
    if isinstance(value, dict):
        return tuple((key, describe(item)) for key, item in value.items())
    if isinstance(value, float | complex):
        return repr(value)  # Unlike the numbers, these tell -0 from 0, and find NaN equal to NaN.
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _contents(value)
    if hasattr(value, "eqns"):
        return _program(getattr(value, "jaxpr", value)), describe(getattr(value, "consts", ()))
    if isinstance(value, types.FunctionType):
        cells = [_held(cell) for cell in value.__closure__ or ()]
        return value.__code__, describe((cells, value.__defaults__, value.__kwdefaults__))
    if isinstance(value, functools.partial):
        return describe((value.func, value.args, value.keywords))
    if callable(value) and dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value), *(describe(getattr(value, f.name)) for f in dataclasses.fields(value))
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _program(program: Any) -> Hashable:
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
        ruled = equation.primitive.name in WITH_RULES
        parameters = fingerprint(nested_programs(equation) if ruled else equation.params)
        line = equation.primitive, parameters, read(equation.invars), define(equation.outvars)
        lines.append(line)
    return *lines, read(program.outvars)


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that has not been assigned.
        return None
