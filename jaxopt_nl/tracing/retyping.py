"""Traced programs moved to the mesh now in force, with types that differ by device."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import ManualAxisType, NamedSharding

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.tracing.nesting import called, map_programs, run
from jaxopt_nl.tracing.programs import Traced, apply, inputs_of, interpret, trace


def varying_like(function: Traced, argument: Array) -> Traced:
    """An equal function of one array, all of whose captured values vary as that does.

    Within `shard_map`, `custom_linear_solve` types them so, and does not trace its solver again.
    """
    axes = varying_axes(argument)
    if not axes or varying_axes(function.captured) - axes:
        return function
    moved = retraced(function.program, axes)
    captured = [*moved.captured, *function.captured]
    if moved.captured:  # Those that inlining has brought to light do not vary yet.
        return varying_like(Traced(captured, moved.program, function.results), argument)
    return Traced(vary(captured, axes), moved.program, function.results)


def retraced(program: Jaxpr, axes: frozenset[str], known: Sequence[Any] = ()) -> Traced:
    """A like program whose types name the mesh now in force and vary over `axes`.

    Its first constants keep their types: the `known` values of the old ones, and those found in the
    calls that it inlined. The other old ones follow.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def example(kind: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            kind.shape,
            kind.dtype,
            sharding=NamedSharding(mesh, kind.sharding.spec),
            weak_type=kind.weak_type,
            manual_axis_type=ManualAxisType(varying=axes),
        )

    def replay(*values: Array) -> list[Any]:
        return vary(interpret(program, [*known, *values], functools.partial(_moved, axes)), axes)

    inputs = [example(variable.aval) for variable in inputs_of(program)]
    traced = trace(replay, *inputs[len(known) :])
    variables = inputs_of(traced.program)
    split = len(variables) - len(program.invars)
    new = traced.program.replace(
        constvars=variables[:split], invars=variables[split:], debug_info=program.debug_info
    )
    return Traced(traced.captured, new, traced.results)


def _moved(axes: frozenset[str], equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of an equation on the mesh now in force."""
    if equation.primitive.name == "pvary":
        return inputs
    if (program := called(equation)) is not None:
        return run(program, inputs, functools.partial(_moved, axes))
    params = {key: _parameter(value, axes) for key, value in equation.params.items()}
    return apply(equation, *vary(inputs, axes), **params)


def _parameter(value: Any, axes: frozenset[str]) -> Any:
    """A parameter of an equation, with the programs and shardings in it moved to the new mesh."""

    def moved(program: Any) -> Any:
        if not isinstance(program, ClosedJaxpr):
            return retraced(program, axes).program
        found = retraced(program.jaxpr, axes, program.consts)
        return ClosedJaxpr(found.program, found.captured)

    if isinstance(value, NamedSharding):
        return NamedSharding(jax.sharding.get_abstract_mesh(), value.spec)
    return map_programs(moved, value)
