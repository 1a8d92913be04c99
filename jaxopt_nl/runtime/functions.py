"""A function of one member as a kernel: a derivative, a covariance, or a loop over scalars."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.kernels import support
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import paths
from jaxopt_nl.runtime.batches import Batch, blank
from jaxopt_nl.runtime.platforms import by_platform
from jaxopt_nl.runtime.primitives import has_host_effects
from jaxopt_nl.runtime.shards import batchable
from jaxopt_nl.runtime.tuning import with_stores
from jaxopt_nl.runtime.unrolling import unrolled
from jaxopt_nl.tracing.lapack import call_guarded
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.nesting import edited
from jaxopt_nl.tracing.programs import Traced, apply, call_of, trace

T = TypeVar("T")

_FEW = 16  # The most entries of any operation in a loop over scalars.
_UPDATES = frozenset({"dynamic_update_slice", "jit", "scan", "while"})


class _Function(NamedTuple):
    """A `Program` that has no steps."""

    init: Traced


def compiled(problem: Problem, function: Traced) -> Any:
    """`function()`, a part of the derivative of a problem. It is not differentiated in turn."""
    if run := _runner("derivative", paths.largest_array(problem), function):
        return run(function)
    program = with_scalar_loops(with_stores(unrolled(function.program)))
    return call_guarded(dataclasses.replace(function, program=program))


def call_as_kernel(part: str, function: Callable[[], T]) -> T:
    """`function()`, as a kernel where it can be one. XLA computes its derivative."""
    whole = trace(function)
    if (run := _runner(part, support.LARGEST_ARRAY, whole)) is None:
        return whole()
    structure = jax.tree.structure(whole)

    @jax.custom_jvp
    def value(*arrays: Any) -> T:
        return run(jax.tree.unflatten(structure, arrays))

    def rule(arrays: Sequence[Any], tangents: Sequence[Any]) -> tuple[T, T]:
        moving = moving_indices(tangents)

        def plain(data: list[Any]) -> T:
            return jax.tree.unflatten(structure, replaced(arrays, moving, data))()

        return jax.jvp(plain, ([arrays[i] for i in moving],), ([tangents[i] for i in moving],))

    value.defjvp(rule, symbolic_zeros=True)
    return value(*whole.captured)


def _runner(part: str, largest: int, function: Traced) -> Callable[[Traced], Any] | None:
    """What runs a batch of this function; None if it is left to `vmap` and XLA."""
    if has_host_effects(function.program):  # JAX cannot batch a loop that calls the host.
        return lambda given: batchable(_in_turn, *Batch.of(_Function(given), serial=True))
    obstacles = (support.obstacle(function.program, name, largest) for name in paths.enabled())
    return functools.partial(as_kernel, part, largest) if None in obstacles else None


def with_scalar_loops(program: Any) -> Any:
    """An equal program, whose loops over the single entries of long arrays are kernels.

    XLA dispatches each operation of such a loop on its own. A sparse factorization is one.
    """
    if "cpu" not in paths.enabled():
        return program
    return edited(program, _loops_as_kernels, stop=_is_scalar_loop)


def _loops_as_kernels(program: Any) -> list[Any]:
    return [
        call_of(functools.partial(_loop, line), line.invars, line.outvars)
        if _is_scalar_loop(line)
        else line
        for line in program.eqns
    ]


def _is_scalar_loop(equation: Any) -> bool:
    def longest(line: Any) -> float:
        return max((getattr(result.aval, "size", math.inf) for result in line.outvars), default=0)

    if equation.primitive.name not in ("scan", "while") or longest(equation) <= _FEW:
        return False
    body = equation.params.get("body_jaxpr") or equation.params["jaxpr"]
    lines = (path[-1] for path in support.equations(body, "cpu"))
    scalar = all(line.primitive.name in _UPDATES or longest(line) <= _FEW for line in lines)
    return scalar and support.obstacle(body, "cpu", math.inf) is None


def _loop(equation: Any, *arrays: Array) -> list[Array]:
    return as_kernel("loop over scalars", math.inf, trace(lambda: apply(equation, *arrays)))


def as_kernel(part: str, largest: float, function: Traced) -> Any:
    """The results of a function without arguments, whose arrays may have the `largest` size."""
    solve = functools.partial(_rows, part, largest)
    return batchable(solve, *Batch.of(_Function(function), serial=False))


def _in_turn(batch: Batch, arrays: Sequence[Array]) -> Any:
    def one(number: Array) -> Any:
        return call_guarded(batch.assemble(batch.members(arrays, number)).init)

    return lax.map(one, jnp.arange(batch.size, dtype=jnp.int32))


def _rows(part: str, largest: float, batch: Batch, arrays: Sequence[Array]) -> Any:
    shapes = batch.assemble(arrays).init.shapes

    def by_vmap(arrays: Sequence[Array]) -> Any:
        assemble = batch.changed(arrays, unrolled).assemble
        one: Callable[..., Any] = lambda *at: call_guarded(assemble(at).init)  # noqa: E731
        for k, length in reversed(list(enumerate(batch.shape))):
            one = jax.vmap(
                one, tuple(0 if axes[k] else None for axes in batch.axes), axis_size=length
            )
        rank = len(batch.shape)
        return jax.tree.map(lambda a: a.reshape(batch.size, *a.shape[rank:]), one(*arrays))

    choice = paths.Choice(part, batch.member(arrays, lambda state: state), batch.shape, largest)
    types = trace(lambda: vary(blank(shapes, batch.size), varying_axes(shapes))).shapes
    return by_platform(choice, by_vmap, by_vmap, arrays, types, eager=False)
