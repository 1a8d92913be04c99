"""Running a machine to its end: alone, or under `vmap` as a pool of lanes.

JAX would batch the loop by running every member until the slowest ends. A small problem runs as a
kernel instead. For the others, a CPU refills a fixed number of lanes from a queue, and an
accelerator narrows its pool as the members finish.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxopt_nl.engine.loop import Machine
from jaxopt_nl.engine.state import Outcome, Progress, State
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import batches, empties, narrowing, refilling, width
from jaxopt_nl.runtime.batches import Batch, Program
from jaxopt_nl.runtime.functions import with_scalar_loops
from jaxopt_nl.runtime.paths import Choice, largest_array
from jaxopt_nl.runtime.platforms import by_platform
from jaxopt_nl.runtime.primitives import has_host_effects
from jaxopt_nl.runtime.shards import batchable
from jaxopt_nl.runtime.tuning import tuned, with_stores
from jaxopt_nl.runtime.unrolling import unrolled
from jaxopt_nl.tracing.lapack import call_guarded
from jaxopt_nl.tracing.programs import Traced, trace, uncollected


def compile_machine(machine: Machine) -> Program:
    """Trace each function of the machine once. The jit makes replaying them cheap."""

    def traced(function: Callable[..., Any], *examples: Any) -> Traced:
        return empties.uncaptured(trace(jax.jit(function), *examples), *examples)

    with jax.default_matmul_precision("highest"), uncollected():
        init = traced(machine.init)
        tick = traced(machine.tick, init.shapes)
        return Program(init, tick, traced(machine.settle, init.shapes))


def run(machine: Machine) -> Outcome:
    """The outcome of a solve. It carries no derivative."""
    program = compile_machine(machine)
    # A callback, also one in the user's function, is called for one member at a time, and never
    # for an empty lane.
    serial = has_host_effects(program.tick.program)
    rows = functools.partial(_rows, largest_array(machine.problem))
    return empties.saved(batchable(rows, *Batch.of(program, serial)))


def _rows(largest: int, batch: Batch, arrays: Sequence[Array]) -> Outcome:
    program = batch.assemble(arrays)
    member = batch.member(arrays, lambda state: state.progress.outcome)
    choice = Choice("solve", member, batch.shape, largest)
    if batch.size == 0 or batch.serial:
        found = batches.in_turn(batch, arrays) if batch.size else batch.blank(arrays)
        leaves, structure = jax.tree.flatten(found)
        return jax.tree.unflatten(structure, choice.noted(leaves))
    cpu, other = (functools.partial(way, batch) for way in (_on_cpu, _on_accelerator))
    types = trace(lambda: vary(batch.blank(arrays), varying_axes(program.init.shapes))).shapes
    # An effect of the user's function must be declared before lowering.
    effects = any(stage.program.effects for stage in program)
    return by_platform(choice, cpu, other, arrays, types, eager=effects)


def _on_accelerator(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    return narrowing.solve(
        batch.changed(arrays, lambda program: with_stores(unrolled(program))), arrays
    )


def _on_cpu(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    batch = batch.changed(arrays, lambda program: with_scalar_loops(tuned(unrolled(program))))
    program = batch.assemble(arrays)
    shared = [array for array, axes in zip(arrays, batch.axes, strict=True) if not any(axes)]
    lanes = width.choose(program.tick, batch.member_bytes(arrays), shared, batch.size)
    if lanes == 1:
        return call_guarded(batches.in_turn, batch, arrays)
    return refilling.solve(batch, arrays, lanes)


def advance(program: Program, state: State, going: Callable[[Progress], Any]) -> State:
    """Tick and settle one solve for as long as it runs and `going` holds. It may be batched."""
    return call_guarded(batches.advance, program, state, going)
