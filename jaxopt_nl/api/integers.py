"""Integers in a user's data are numbers: they do not wrap, and 2 ** -k is a fraction.

A traced integer has a fixed width. So the function's program is read for integer arithmetic that
can leave that range and whose result is then used as a real number. The arguments that feed it are
passed as floats instead. Indices, labels, keys and exact differences remain integers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.tracing.programs import CALLS, Traced, equations, interpret, nested_programs, trace

_PRODUCTS = {"mul", "square", "integer_pow", "pow", "shift_left", "dot_general"}
_ACCUMULATIONS = {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_MODULAR = {"rem", "and", "or", "xor", "shift_right_logical", "shift_right_arithmetic"}
_LOOKUPS = {"gather": 1, "dynamic_slice": 1}  # The operands from this one on are indices.
_REFUSALS = (TypeError, ValueError, IndexError)


class _Origin(NamedTuple):
    """The arguments that an integer comes from, and those through which it may have wrapped."""

    sources: frozenset[int] = frozenset()
    wrapped: frozenset[int] = frozenset()


def call_on_numbers(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with floats for the integer leaves that it uses as real numbers."""
    leaves, structure = jax.tree.flatten((function, arguments))
    integers = {i for i, leaf in enumerate(leaves) if _is_traced_integer(leaf)}
    if not integers:
        return function(*arguments)

    def attempt(floats: set[int]) -> Traced:
        def run() -> Any:
            given = [_as_float(leaf) if i in floats else leaf for i, leaf in enumerate(leaves)]
            function, arguments = jax.tree.unflatten(structure, given)
            return wrap(function(*arguments))

        return trace(run)

    def with_most_floats(wanted: set[int]) -> tuple[Traced | None, set[int]]:
        traced, floats = None, set[int]()
        for more in (wanted, *({i} for i in sorted(wanted) if len(wanted) > 1)):
            if not more <= floats:
                try:
                    traced, floats = attempt(floats | more), floats | more
                except _REFUSALS:
                    continue
        return traced, floats

    arrays = {i for i in integers if not _is_python_number(leaves[i])}
    try:
        traced = attempt(set())
    except TypeError as error:  # Such as that for x ** -1.
        rescued = None if type(error) is not TypeError else with_most_floats(arrays)[0]
        if rescued is None:
            raise
        return unwrap(rescued())

    wanted = _used_as_reals(traced, {id(leaves[i]): i for i in integers})
    exact, floats = with_most_floats(wanted)
    if wanted - floats - arrays:
        raise TypeError("An integer in args is both an index and a real number: hold it fixed.")
    traced = exact or traced
    if _truncations(traced):  # As in full_like(x, p), where the data lend their dtype.
        exact = with_most_floats(arrays | floats)[0]
        traced = exact if exact and _truncations(exact) < _truncations(traced) else traced
    return unwrap(traced())


def _used_as_reals(traced: Traced, positions: dict[int, int]) -> set[int]:
    """The arguments from which an integer that may have wrapped reaches a float."""
    found: set[int] = set()

    def rule(equation: Any, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        origins = [value if isinstance(value, _Origin) else _Origin() for value in inputs]
        if name in CALLS:
            inner = nested_programs(equation)[0]
            return interpret(inner, [_Origin()] * len(inner.constvars) + origins, rule)
        origins = origins[: _LOOKUPS.get(name)]
        sources = frozenset().union(*(origin.sources for origin in origins))
        wrapped = frozenset().union(*(origin.wrapped for origin in origins))
        inside = [e for program in nested_programs(equation) for e in equations(program)]
        if _can_wrap(equation, origins) or any(_can_wrap(e, []) for e in inside):
            wrapped = sources
        results = [variable.aval for variable in equation.outvars]
        if not name.startswith(("scatter", "dynamic_update")) and any(map(_is_real, results)):
            found.update(wrapped)
        # Comparisons pass on their sources, since an integer power selects by its exponent's bits.
        exact = name in _MODULAR or not any(map(_is_integer, results))
        origin = _Origin(sources, frozenset() if exact else wrapped)
        return [_Origin() if _is_real(result) else origin for result in results]

    captured = [positions.get(id(value)) for value in traced.captured]
    starts = [_Origin(frozenset(() if i is None else (i,))) for i in captured]
    interpret(traced.program, starts, rule)
    return found


def _can_wrap(equation: Any, origins: list[_Origin]) -> bool:
    name = equation.primitive.name
    if not equation.outvars or not _is_integer(result := equation.outvars[0].aval):
        return False
    if name in ("add", "sub", "neg") and np.iinfo(result.dtype).min > -(2**31):
        return True
    both = name == "add" and bool(origins) and all(origin.sources for origin in origins)
    return both or name in _PRODUCTS or name in _ACCUMULATIONS


def _truncations(traced: Traced) -> int:
    casts = (e for e in equations(traced.program) if e.primitive.name == "convert_element_type")
    return sum(_is_real(e.invars[0].aval) and _is_integer(e.outvars[0].aval) for e in casts)


def _as_float(leaf: Any) -> Any:
    """A weakly typed float, which like an integer takes the precision of its partner."""
    with jax.numpy_dtype_promotion("standard"):
        return leaf * 1.0


def _is_traced_integer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and _is_integer(leaf)


def _is_python_number(leaf: Any) -> bool:
    return leaf.ndim == 0 and jax.typeof(leaf).weak_type


def _is_integer(value: Any) -> bool:
    return hasattr(value, "dtype") and bool(jnp.issubdtype(value.dtype, jnp.integer))


def _is_real(value: Any) -> bool:
    return hasattr(value, "dtype") and bool(jnp.issubdtype(value.dtype, jnp.inexact))
