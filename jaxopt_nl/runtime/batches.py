"""A machine as traced programs, and a batch of members that run it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.state import Outcome, Progress, State, is_running
from jaxopt_nl.kernels.members import Member, Stage
from jaxopt_nl.linalg.control import fori_loop, select, while_loop
from jaxopt_nl.tracing.programs import Traced, trace


class Program(NamedTuple):
    """A machine whose data are explicit leaves, so that lanes can be given different data."""

    init: Traced
    tick: Traced
    settle: Traced


class Batch(NamedTuple):
    """Members that run one program on different data.

    Attributes:
        assemble: Makes the program of one member from that member's arrays.
        shape: That of the batch.
        axes: For each array, which axes of the batch it has in front of its own.
        serial: Whether the members must run one after another.
    """

    assemble: Callable[[Sequence[Array]], Any]
    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    serial: bool

    @classmethod
    def of(cls, program: Any, serial: bool) -> tuple["Batch", list[Array]]:
        """One member that runs a `Program`, or its `init` alone; and its arrays, each once."""
        leaves, structure = jax.tree.flatten(program)
        distinct = {id(leaf): leaf for leaf in leaves}
        positions = [list(distinct).index(id(leaf)) for leaf in leaves]

        def assemble(arrays: Sequence[Array]) -> Any:
            return jax.tree.unflatten(structure, [arrays[i] for i in positions])

        arrays = lax.stop_gradient(list(distinct.values()))
        return cls(assemble, (), ((),) * len(distinct), serial), arrays

    def member(self, arrays: Sequence[Array], results: Callable[[Any], Any]) -> Member:
        """What a kernel does for each member. It gives these `results` of the last state."""
        program, numbers = self.assemble(arrays), self.assemble(range(len(arrays)))  # type: ignore[arg-type]
        start, *steps = (
            Stage(stage.program, tuple(numbered.captured))
            for stage, numbered in zip(program, numbers, strict=True)
        )
        if steps:
            going = trace(lambda state: is_running(state.progress), program.init.shapes)
            steps.insert(0, Stage(going.program, ()))
        kinds = (
            jax.ShapeDtypeStruct(jnp.shape(array)[sum(axes) :], jnp.result_type(array))
            for array, axes in zip(arrays, self.axes, strict=True)
        )
        leaves = program.init.results.unflatten(range(program.init.results.num_leaves))
        return Member(
            tuple(kinds), self.axes, start, tuple(steps), (*jax.tree.leaves(results(leaves)),)
        )

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def members(self, arrays: Sequence[Array], index: Array) -> list[Array]:
        """The data of the members at `index`. Arrays that all members share are passed through."""
        along = [index] if self.shape else []
        for length in reversed(self.shape[1:]):
            along[:1] = lax.div(along[0], jnp.int32(length)), lax.rem(along[0], jnp.int32(length))
        taken = []
        for array, axes in zip(arrays, self.axes, strict=True):
            at = tuple(i for i, mapped in zip(along, axes, strict=True) if mapped)
            taken.append(
                array.at[at].get(mode="clip", wrap_negative_indices=False) if at else array
            )
        return taken

    def each(
        self, stage: Callable[[Program, Any], State], data: Sequence[Array], states: Any, count: int
    ) -> State:
        """A stage for `count` members, whose states and own data have a row each."""
        axes = [0 if any(own) else None for own in self.axes]
        lanes = jax.vmap(
            lambda a, state: stage(self.assemble(a), state), (axes, 0), axis_size=count
        )
        return lanes(list(data), states)

    def member_bytes(self, arrays: Sequence[Array]) -> int:
        """The size of the data that each member has for itself."""
        ranks = zip(arrays, map(sum, self.axes), strict=True)
        return sum(math.prod(a.shape[rank:]) * a.dtype.itemsize for a, rank in ranks if rank)

    def changed(self, arrays: Sequence[Array], change: Callable[[Any], Any]) -> "Batch":
        """The batch with the equal program `change(program)` in each stage."""
        programs = [change(stage.program) for stage in self.assemble(arrays)]

        def assemble(arrays: Sequence[Array]) -> Any:
            pairs = zip(stages := self.assemble(arrays), programs, strict=True)
            return stages._make(dataclasses.replace(old, program=new) for old, new in pairs)

        return self._replace(assemble=assemble)

    def blank(self, arrays: Sequence[Array]) -> Outcome:
        """A row of zeros for each member's outcome."""
        return blank(self.assemble(arrays).init.shapes.progress.outcome, self.size)


def blank(shapes: Any, count: int) -> Any:
    """`count` rows of zeros of each shape."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def init(program: Program, _: Any) -> State:
    """The first state, as a stage like `tick` and `settle`."""
    return program.init()


def settle(program: Program, state: State) -> State:
    """The state with its candidate certified, if it has one."""
    return program.settle(state)


def tick(program: Program, state: State) -> State:
    """A tick that leaves a lane as it is unless its solve is running."""
    return select(is_running(state.progress), program.tick(state), state)


def advance(program: Program, state: State, going: Callable[[Progress], Any]) -> State:
    """Tick and settle one solve for as long as it runs and `going` holds."""

    def wanted(state: State) -> Array:
        return is_running(state.progress) & going(state.progress)

    def until_settled(state: State) -> State:
        return settle(program, while_loop(wanted, program.tick, state))

    return while_loop(wanted, until_settled, state)


def in_turn(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    """The outcomes, as rows, of solving one member after another."""

    def solve(arrays: Sequence[Array]) -> Outcome:
        program = batch.assemble(arrays)
        return advance(program, program.init(), lambda _: True).progress.outcome

    def solve_one(index: Array, out: Outcome) -> Outcome:
        outcome = solve(batch.members(arrays, index))
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), out, outcome
        )

    if not batch.shape:
        return jax.tree.map(lambda leaf: leaf[None], solve(arrays))
    return fori_loop(jnp.int32(0), jnp.int32(batch.size), solve_one, batch.blank(arrays))


def in_chunks(
    batch: Batch,
    arrays: Sequence[Array],
    most: int,
    solve: Callable[[Sequence[Array], int], Outcome],
) -> Outcome:
    """The outcomes, as rows, of `solve(data, count)` on equal chunks of at `most` members."""
    size = batch.size
    chunks = -(-size // most)
    count = -(-size // chunks)
    if chunks == 1 and len(batch.shape) == 1:
        return solve(arrays, count)

    def solve_chunk(k: Array, out: Outcome) -> Outcome:
        first = jnp.minimum(k * count, size - count)
        found = solve(batch.members(arrays, first + jnp.arange(count, dtype=jnp.int32)), count)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), out, found
        )

    return fori_loop(jnp.int32(0), jnp.int32(chunks), solve_chunk, batch.blank(arrays))


def listed(chosen: Array, length: int) -> tuple[Array, Array]:
    """The first indices that are chosen, padded with the very first, and the rank of each index."""
    rank = jnp.cumsum(chosen, dtype=jnp.int32) - 1
    places = jnp.zeros(length, jnp.int32).at[jnp.where(chosen, rank, length)]
    indices = places.set(jnp.arange(chosen.size, dtype=jnp.int32), mode="drop")
    return jnp.where(jnp.arange(length, dtype=jnp.int32) <= rank[-1], indices, indices[0]), rank
