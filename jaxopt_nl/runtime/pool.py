"""Running a machine to its end: alone, or under `vmap` as a pool of lanes.

JAX would batch the loop by running every member until the slowest ends. The pool keeps a fixed
number of lanes instead: it ticks them a few times, writes out the finished ones, and refills those
from the queue. On a CPU, a problem small enough to be one native kernel runs in a single lane.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_nl.engine.loop import Machine, Outcome, Progress, State, is_running, is_waiting
from jaxopt_nl.linalg.control import fori_loop, rarely, select, while_loop
from jaxopt_nl.runtime import native, width
from jaxopt_nl.runtime.shards import per_shard
from jaxopt_nl.tracing.lapack import call_guarded
from jaxopt_nl.tracing.programs import Traced, equations, trace

_HOST_CALLS = ("debug_callback", "debug_print", "io_callback")


class Program(NamedTuple):
    """A machine whose data are explicit leaves, so that lanes can be given different data."""

    init: Traced
    tick: Traced
    settle: Traced


class Batch(NamedTuple):
    """Members indexed by `shape`. Array i has, in front, the batch axes that `axes[i]` marks."""

    assemble: Callable[[Sequence[Array]], Program]
    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    serial: bool


def compile_machine(machine: Machine) -> Program:
    """Trace each function of the machine once. The jit makes replaying them cheap."""
    with jax.default_matmul_precision("highest"):
        init = trace(jax.jit(machine.init))
        tick = trace(jax.jit(machine.tick), init.shapes)
        return Program(init, tick, trace(jax.jit(machine.settle), init.shapes.progress))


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
    return _batchable(batch, lax.stop_gradient(list(distinct.values())))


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
    size, program = math.prod(batch.shape), batch.assemble(arrays)
    whole = native.suits(*program)
    execute = native.run if whole else lambda function: function()
    if not batch.shape:
        return execute(lambda: _solve_alone(program))
    own = [(array, sum(axes)) for array, axes in zip(arrays, batch.axes, strict=True) if any(axes)]
    data = sum(math.prod(array.shape[rank:]) * array.dtype.itemsize for array, rank in own)
    lanes = 1 if whole or batch.serial else width.choose(program.tick, data, size)

    def solve_all() -> Outcome:
        out = _blank(program.init.shapes.progress.outcome, size)
        if size == 0:
            return out
        if lanes == 1:
            return _solve_in_turn(batch, arrays, out)
        return _drain(batch, arrays, out, lanes)

    out = execute(solve_all) if size else solve_all()
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), out)


def _blank(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def advance(program: Program, state: State, going: Callable[[Progress], Any]) -> State:
    """Tick and audit one solve for as long as it runs and `going` holds. It may be batched."""
    return call_guarded(_advance, program, state, going)


def _advance(program: Program, state: State, going: Callable[[Progress], Any]) -> State:
    def wanted(state: State) -> Array:
        return is_running(state.progress) & going(state.progress)

    def until_audited(state: State) -> State:
        state = while_loop(wanted, program.tick, state)
        return state._replace(progress=program.settle(state.progress))

    return while_loop(wanted, until_audited, state)


def _solve_alone(program: Program) -> Outcome:
    return _advance(program, program.init(), lambda _: True).progress.outcome


def _members(batch: Batch, arrays: Sequence[Array], index: Array) -> list[Array]:
    """The data of the members at `index`. Arrays that all members share are passed through."""
    along = [index]
    for length in reversed(batch.shape[1:]):
        along[:1] = lax.div(along[0], jnp.int32(length)), lax.rem(along[0], jnp.int32(length))
    taken = []
    for array, axes in zip(arrays, batch.axes, strict=True):
        at = tuple(i for i, mapped in zip(along, axes, strict=True) if mapped)
        taken.append(array.at[at].get(mode="clip", wrap_negative_indices=False) if at else array)
    return taken


def _solve_in_turn(batch: Batch, arrays: Sequence[Array], out: Outcome) -> Outcome:
    def solve_one(index: Array, out: Outcome) -> Outcome:
        outcome = _solve_alone(batch.assemble(_members(batch, arrays, index)))
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), out, outcome
        )

    return fori_loop(jnp.int32(0), jnp.int32(out.status.size), solve_one, out)


class _Pool(NamedTuple):
    lanes: State
    member: Array  # Which member each lane holds; past the end of the batch if none.
    fresh: Array  # Which lanes have just been given a member.
    queue: Array  # The next member to hand out.
    out: Outcome


def _drain(batch: Batch, arrays: Sequence[Array], out: Outcome, lanes: int) -> Outcome:
    size = out.status.size
    in_axes = [0 if any(axes) else None for axes in batch.axes]

    def cycle(pool: _Pool) -> _Pool:
        data = _members(batch, arrays, pool.member)
        occupied = pool.member < size

        def each(function: Callable[..., Any], *per_lane: Any) -> Any:
            def lane(data: list[Array], *values: Any) -> Any:
                return call_guarded(function, batch.assemble(data), *values)

            return jax.vmap(lane, (in_axes, *[0] * len(per_lane)))(data, *per_lane)

        state = each(_refill, pool.lanes, pool.fresh)
        state = fori_loop(0, width.BURST, lambda _, state: each(_tick, state), state)

        # An audit costs every lane a few evaluations, so it waits until enough lanes need one.
        waiting, running = jnp.sum(is_waiting(state.progress)), jnp.sum(is_running(state.progress))
        progress = rarely(3 * waiting > running, lambda p: each(_settle, p), state.progress)

        done = occupied & ~is_running(progress) & ~is_waiting(progress)
        row = jnp.where(done, pool.member, size)
        out = jax.tree.map(
            lambda rows, new: rows.at[row].set(new, mode="drop", wrap_negative_indices=False),
            pool.out,
            progress.outcome,
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        member = jnp.where(done, pool.queue + rank - 1, pool.member)
        fresh = done & (member < size)
        return _Pool(state._replace(progress=progress), member, fresh, pool.queue + rank[-1], out)

    empty = _blank(batch.assemble(arrays).init.shapes, lanes)
    first = _Pool(
        empty, jnp.arange(lanes, dtype=jnp.int32), jnp.ones(lanes, bool), jnp.int32(lanes), out
    )
    return while_loop(lambda pool: jnp.min(pool.member) < size, cycle, first).out


def _refill(program: Program, state: State, fresh: Array) -> State:
    return select(fresh, program.init(), state)


def _tick(program: Program, state: State) -> State:
    return select(is_running(state.progress), program.tick(state), state)


def _settle(program: Program, progress: Progress) -> Progress:
    return program.settle(progress)
