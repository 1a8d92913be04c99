"""Running a machine to its end: alone, or under `vmap` as a pool of lanes.

JAX would batch the loop by running every member until the slowest ends. A CPU instead refills a
fixed number of lanes from a queue, or runs a small problem as one native kernel. An accelerator
narrows its pool as the members finish.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_nl.engine.loop import Machine, Outcome, Progress, State
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import batches, empties, narrowing, native, refilling, tuning, width
from jaxopt_nl.runtime.batches import Batch, Program
from jaxopt_nl.runtime.platforms import by_platform
from jaxopt_nl.runtime.shards import per_shard
from jaxopt_nl.tracing.lapack import call_guarded
from jaxopt_nl.tracing.programs import Traced, equations, trace

_HOST_CALLS = ("debug_callback", "debug_print", "io_callback")


def compile_machine(machine: Machine) -> Program:
    """Trace each function of the machine once. The jit makes replaying them cheap."""

    def traced(function: Callable[..., Any], *examples: Any) -> Traced:
        return empties.uncaptured(trace(jax.jit(function), *examples), *examples)

    with jax.default_matmul_precision("highest"):
        init = traced(machine.init)
        tick = traced(machine.tick, init.shapes)
        return Program(init, tick, traced(machine.settle, init.shapes))


def run(machine: Machine) -> Outcome:
    """The outcome of a solve. It carries no derivative."""
    leaves, structure = jax.tree.flatten(compile_machine(machine))
    distinct = {id(leaf): leaf for leaf in leaves}
    positions = [list(distinct).index(id(leaf)) for leaf in leaves]

    def assemble(arrays: Sequence[Array]) -> Program:
        return jax.tree.unflatten(structure, [arrays[i] for i in positions])

    # A callback, also one in the user's function, hears from one member at a time, and never from
    # an empty lane.
    tick = equations(assemble(list(distinct.values())).tick.program)
    serial = any(line.effects and line.primitive.name in _HOST_CALLS for line in tick)
    batch = Batch(assemble, (), ((),) * len(distinct), serial)
    return empties.saved(_batchable(batch, lax.stop_gradient(list(distinct.values()))))


def _batchable(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    """Solve a batch. A further `vmap` adds an axis to the batch rather than copies of the pool."""

    @custom_vmap
    def solve(*arrays: Array) -> Outcome:
        return per_shard(_solve, batch, arrays)

    @solve.def_vmap
    def rule(size: int, mapped: Sequence[bool], *arrays: Array) -> tuple[Outcome, Any]:
        axes = tuple((new, *old) for new, old in zip(mapped, batch.axes, strict=True))
        outcome = _batchable(batch._replace(shape=(size, *batch.shape), axes=axes), arrays)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(*arrays)


def _solve(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    program = batch.assemble(arrays)
    if batch.size == 0:
        out = batch.blank(arrays)
    elif batch.serial:
        out = batches.in_turn(batch, arrays)
    else:
        cpu, other = (functools.partial(way, batch) for way in (_on_cpu, narrowing.solve))
        shapes = program.init.shapes
        types = trace(lambda: vary(batch.blank(arrays), varying_axes(shapes))).shapes
        # An effect of the user's function must be declared before lowering.
        effects = any(stage.program.effects for stage in program)
        out = by_platform(cpu, other, arrays, types, eager=effects)
    return jax.tree.map(lambda leaf: leaf.reshape((*batch.shape, *leaf.shape[1:])), out)


def _on_cpu(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    batch = batch.changed(arrays, tuning.tuned)
    program = batch.assemble(arrays)
    if native.suits(*program):
        return native.run(lambda: batches.in_turn(batch, arrays))
    shared = [array for array, axes in zip(arrays, batch.axes, strict=True) if not any(axes)]
    lanes = width.choose(program.tick, batch.member_bytes(arrays), shared, batch.size)
    if lanes == 1:
        return call_guarded(batches.in_turn, batch, arrays)
    return refilling.solve(batch, arrays, lanes)


def advance(program: Program, state: State, going: Callable[[Progress], Any]) -> State:
    """Tick and settle one solve for as long as it runs and `going` holds. It may be batched."""
    return call_guarded(batches.advance, program, state, going)
