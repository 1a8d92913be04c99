"""Integers in a user's data are numbers: they do not wrap, and 2 ** -k is a fraction.

A traced integer has a fixed width. So the function's program is read for integer arithmetic that
can leave that range and whose result is then used as a real number, and that arithmetic is widened.
Only where it cannot be, as for an exponent, is the argument passed as a float instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.api.columns import is_coarse
from jaxopt_nl.tracing.dataflow import REARRANGING, Graph, Marks, Step
from jaxopt_nl.tracing.modes import replaced
from jaxopt_nl.tracing.nesting import can_rebuild
from jaxopt_nl.tracing.programs import Traced, equations, inputs_of, nested_programs, trace
from jaxopt_nl.tracing.widening import (
    ACCUMULATIONS,
    EXTREMES,
    FOLLOWED,
    PRODUCTS,
    SUMS,
    data_operands,
    is_integer,
    widened,
)

_MODULAR = {"rem", "and", "or", "xor", "shift_right_logical", "shift_right_arithmetic"}
_REFUSALS = (TypeError, ValueError, IndexError)

# What is marked on a value, together with the position of an argument:
_SOURCE = "it comes from that argument"
_WRAPPED = "through that argument it may have wrapped"
_LOST = "and has done so where widening does not follow"


def call_on_numbers(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with floats for the integer leaves that it uses as real numbers."""
    leaves, structure = jax.tree.flatten((function, arguments))
    integers = {i for i, leaf in enumerate(leaves) if _is_traced_integer(leaf)}
    if not integers:
        return function(*arguments)

    def attempt(floats: set[int]) -> Traced:
        def run(*converted: Any) -> Any:
            given = replaced(leaves, sorted(floats), converted)
            function, arguments = jax.tree.unflatten(structure, given)
            return wrap(function(*arguments))

        originals = [leaves[i] for i in sorted(floats)]
        traced = trace(run, *map(_as_float, originals))
        risky = subtracted(traced, len(floats))
        converted = [_as_float(leaf, k in risky) for k, leaf in enumerate(originals)]
        return Traced([*traced.captured, *converted], _closed(traced.program), traced.results)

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
    positions = {id(leaves[i]): i for i in integers}
    try:
        traced = attempt(set())
    except TypeError as error:  # Such as that for x ** -1.
        rescued = None if type(error) is not TypeError else with_most_floats(arrays)[0]
        if rescued is None:
            raise
        return unwrap(_without_wrapping(rescued, positions)())

    wanted = _beyond_widening(*_marked(traced, positions))
    exact, floats = with_most_floats(wanted)
    if wanted - floats - arrays:
        raise TypeError("An integer in args is both an index and a real number: hold it fixed.")
    traced = exact or traced
    if _truncations(traced):  # As in full_like(x, p), where the data lend their dtype.
        exact = with_most_floats(arrays | floats)[0]
        traced = exact if exact and _truncations(exact) < _truncations(traced) else traced
    return unwrap(_without_wrapping(traced, positions)())


def subtracted(traced: Traced, count: int) -> set[int]:
    """Which of a function's last `count` inputs enter a difference, where last digits matter."""
    if not count:
        return set()
    graph = Graph(traced.program, can_rebuild)
    keeping = REARRANGING | EXTREMES | {"convert_element_type", "div", "mul"}
    ends = [v for step in graph.steps if step.name in ("sub", "rem") for v in step.inputs]
    reaching = graph.upstream(ends, lambda step: _data(step) if step.name in keeping else ())
    return {k for k, value in enumerate(graph.inputs[-count:]) if value in reaching}


def _without_wrapping(traced: Traced, positions: dict[int, int]) -> Traced:
    graph, marks = _marked(traced, positions)
    wanted = {(_SOURCE, i) for i in _used_as_reals(graph, marks, _WRAPPED)}

    def is_at_risk(step: Step) -> bool:
        sourced = any(wanted & marks.get(value, frozenset()) for value in _data(step))
        whole = step.name == "dot_general" or all(is_integer(value.aval) for value in _data(step))
        return sourced and whole and step.equation is not None and step.name in FOLLOWED

    places = [step.place for step in graph.steps if is_at_risk(step)]
    return widened(traced, places) if places else traced


def _marked(traced: Traced, positions: dict[int, int]) -> tuple[Graph, Marks]:
    graph = Graph(traced.program, can_rebuild)
    pairs = zip(graph.inputs, map(positions.get, map(id, traced.captured)), strict=True)
    starts = {value: frozenset([(_SOURCE, i)]) for value, i in pairs if i is not None}
    return graph, graph.forward(starts, _passed)


def _passed(step: Step, given: list[frozenset[Any]]) -> frozenset[Any]:
    """The marks of a step's results. Booleans have sources too: a power selects by its bits."""
    lookup = step.name in ("gather", "dynamic_slice")
    marks = frozenset().union(*given[: 1 if lookup else None])
    kinds = [value.aval for value in step.outputs]
    sources = {mark for mark in marks if mark[0] == _SOURCE}
    if not marks or all(map(_is_real, kinds)):
        return frozenset()
    if step.name in _MODULAR or not any(map(is_integer, kinds)):
        return frozenset(sources)
    if step.equation and (_can_wrap(step.equation, all(given)) or _wraps_inside(step)):
        marks |= {(_WRAPPED, i) for _, i in sources}
    if step.name not in FOLLOWED:
        marks |= {(_LOST, i) for tag, i in marks if tag == _WRAPPED}
    return marks


def _beyond_widening(graph: Graph, marks: Marks) -> set[int]:
    """The arguments to pass as floats: exponents, whose bits a power shifts, and those lost."""
    shifted = (step.inputs[0] for step in graph.steps if step.name == "shift_right_logical")
    exponents = {i for value in shifted for _, i in marks.get(value, ())}
    wrapped = _used_as_reals(graph, marks, _WRAPPED)
    return (wrapped & exponents) | _used_as_reals(graph, marks, _LOST)


def _used_as_reals(graph: Graph, marks: Marks, wanted: str) -> set[int]:
    """The arguments with this mark on an integer from which a real number is computed."""
    found = set()
    for step in graph.steps:
        indexed = (step.name or "").startswith("scatter")
        if not indexed and any(_is_real(value.aval) for value in step.outputs):
            held = {mark for value in _data(step) for mark in marks.get(value, ())}
            found |= {i for tag, i in held if tag == wanted}
            if step.name not in FOLLOWED:
                found |= {i for tag, i in held if tag == _WRAPPED or _wraps_inside(step)}
    return found


def _data(step: Step) -> Sequence[Any]:
    return [step.inputs[i] for i in data_operands(step.name or "", step.inputs)]


def _wraps_inside(step: Step) -> bool:
    programs = nested_programs(step.equation)
    return any(_can_wrap(line, False) for program in programs for line in equations(program))


def _can_wrap(equation: Any, all_from_data: bool) -> bool:
    name = equation.primitive.name
    if not equation.outvars or not is_integer(result := equation.outvars[0].aval):
        return False
    if name in SUMS and np.iinfo(result.dtype).min > -(2**31):
        return True
    return (name == "add" and all_from_data) or name in PRODUCTS or name in ACCUMULATIONS


def _truncations(traced: Traced) -> int:
    casts = (e for e in equations(traced.program) if e.primitive.name == "convert_element_type")
    return sum(_is_real(e.invars[0].aval) and is_integer(e.outvars[0].aval) for e in casts)


def _closed(program: Any) -> Any:
    """A program whose arguments count as constants."""
    return program.replace(constvars=inputs_of(program), invars=[])


def _as_float(leaf: Any, subtracted: bool = False) -> Any:
    """A weakly typed float, which like an integer takes the precision of its partner.

    If it is `subtracted` from its like but has lost the digits in which they differ, it is NaN.
    """
    with jax.numpy_dtype_promotion("standard"):
        return leaf * (jnp.where(is_coarse(leaf), jnp.nan, 1.0) if subtracted else 1.0)


def _is_traced_integer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and is_integer(leaf)


def _is_python_number(leaf: Any) -> bool:
    return leaf.ndim == 0 and jax.typeof(leaf).weak_type


def _is_real(value: Any) -> bool:
    return hasattr(value, "dtype") and bool(jnp.issubdtype(value.dtype, jnp.inexact))
