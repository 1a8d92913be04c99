"""A function that uses `jax.new_ref`, as an equal one of arrays alone.

JAX cannot remove references from within a batching rule, and a solve lies in one.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.tracing.nesting import can_rebuild, loop_parts, rebuilt, rewritten, unchanged
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import Traced, equations, nested_programs, source_line


@dataclasses.dataclass(eq=False)
class _Cell:
    """The present value of a reference."""

    value: Array
    writable: bool = True


def without_references(function: Traced, *examples: Any) -> Traced:
    """An equal function of arguments like `examples`. References that it captured are read now."""
    outer = [isinstance(value, jax.Ref) for value in function.captured]
    if not any(outer) and not _creates(function.program):
        return function
    pairs = zip(function.captured, outer, strict=True)
    captured = [_Cell(value[...], writable=False) if own else value for value, own in pairs]
    return rewritten(dataclasses.replace(function, captured=captured), _results, *examples)


def _creates(program: Any) -> bool:
    return any(equation.primitive.name == "new_ref" for equation in equations(program))


def _results(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, cells = kind_of(equation), [value for value in inputs if isinstance(value, _Cell)]
    if name == "new_ref":
        return [_Cell(jnp.asarray(inputs[0]))]
    if name == "freeze" and cells:
        return [cells[0].value]
    if name in ("get", "swap", "addupdate") and cells:
        return _accessed(equation, cells[0], inputs[1:])
    if not cells and not any(map(_creates, nested_programs(equation))):
        return unchanged(equation, inputs)
    rows = loop_parts(equation, inputs).rows if name == "scan" else []
    if can_rebuild(equation) and not any(isinstance(row, _Cell) for row in rows):
        return rebuilt(equation, inputs, _results, cells=[c for c in cells if c.writable])
    if not cells:
        return unchanged(equation, inputs)
    raise TypeError(
        f"A reference is handed to {equation.primitive.name}{source_line(equation)}, which a "
        "solve cannot follow: pass its value instead."
    )


def _accessed(equation: Any, cell: _Cell, operands: list[Any]) -> list[Array]:
    """The results of reading a reference, of writing to it, or of adding to it."""
    name, old = equation.primitive.name, cell.value
    if name != "get" and not cell.writable:
        raise TypeError(
            f"A function writes to a reference from outside{source_line(equation)}, but a solve "
            "evaluates it many times: return the value through has_aux instead."
        )
    places = jnp.arange(old.size).reshape(old.shape)
    for indexer in jax.tree.unflatten(equation.params["tree"], operands[name != "get" :]):
        places = _indexed(places, indexer)
    flat = old.ravel()
    if name != "get":
        at = flat.at[places]
        cell.value = (at.set if name == "swap" else at.add)(operands[0]).reshape(old.shape)
    return [] if name == "addupdate" else [flat[places]]


def _indexed(places: Array, indexer: Any) -> Array:
    """The entries that one subscript takes: for each axis a slice, or integers."""
    if not hasattr(indexer, "indices"):
        raise TypeError("A solve cannot follow a reshaped or recast reference: index it instead.")
    subscript = []
    for axis, index in enumerate(indexer.indices):
        if hasattr(index, "stride"):
            taken = index.start + index.stride * jnp.arange(index.size)
            places, index = jnp.take(places, taken, axis, mode="clip"), slice(None)
        subscript.append(index)
    return places[tuple(subscript)]
