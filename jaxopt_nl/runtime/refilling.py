"""A batch on a CPU: a fixed number of lanes, refilled from a queue.

All members tick until they wait, a few ticks at a time. Then all are settled. So either stage runs
on full lanes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.state import Outcome, Progress, State, is_running, is_waiting
from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.loops import gather
from jaxopt_nl.runtime import batches, width
from jaxopt_nl.runtime.batches import Batch, Program
from jaxopt_nl.tracing.lapack import call_guarded

Stage = Callable[[Program, State], State]


class _Pool(NamedTuple):
    states: State  # A row for each member.
    places: Array  # The place in the queue of each lane's member; past its end if it has none.
    following: Array  # The next place to hand out.


def solve(batch: Batch, arrays: Sequence[Array], lanes: int) -> Outcome:
    """The outcomes as rows."""
    most = width.queued(batch.assemble(arrays).tick, batch.member_bytes(arrays), lanes)
    return batches.in_chunks(batch, arrays, most, functools.partial(_solve_chunk, batch, lanes))


def _solve_chunk(batch: Batch, lanes: int, data: Sequence[Array], count: int) -> Outcome:
    flat = batch._replace(shape=(count,), axes=tuple((any(axes),) for axes in batch.axes))
    serve = functools.partial(_serve, flat, data, min(lanes, count))

    def one_round(states: State) -> State:
        return serve(batches.settle, is_waiting, serve(_burst, is_running, states))

    first = flat.each(functools.partial(call_guarded, batches.init), data, None, count)
    states = while_loop(lambda states: jnp.any(is_running(states.progress)), one_round, first)
    return states.progress.outcome


def _serve(
    batch: Batch,
    data: Sequence[Array],
    lanes: int,
    stage: Stage,
    wanted: Callable[[Progress], Array],
    states: State,
) -> State:
    """Apply a stage to each member for as long as it is `wanted`."""
    queue, rank = batches.listed(wanted(states.progress), batch.size)

    def cycle(pool: _Pool) -> _Pool:
        # An empty lane repeats the work of another, and so prolongs none of the inner loops.
        occupied = pool.places <= rank[-1]
        members = gather(queue, jnp.where(occupied, pool.places, jnp.min(pool.places)))
        taken = jax.tree.map(lambda leaf: gather(leaf, members), pool.states)
        found = batch.each(
            functools.partial(call_guarded, stage), batch.members(data, members), taken, lanes
        )
        rows = jnp.where(occupied, members, batch.size)
        states = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop", wrap_negative_indices=False),
            pool.states,
            found,
        )
        done = occupied & ~wanted(found.progress)
        order = jnp.cumsum(done, dtype=jnp.int32)
        places = jnp.where(done, pool.following + order - 1, pool.places)
        return _Pool(states, places, pool.following + order[-1])

    first = _Pool(states, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes))
    return while_loop(lambda pool: jnp.min(pool.places) <= rank[-1], cycle, first).states


def _burst(program: Program, state: State) -> State:
    return fori_loop(0, width.BURST, lambda _, state: batches.tick(program, state), state)
