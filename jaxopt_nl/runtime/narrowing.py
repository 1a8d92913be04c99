"""A batch on an accelerator: all members at once, on fewer lanes as they finish.

An accelerator pays for kernel launches, for round trips to the host, and for bytes. So ticks run in
bursts of fixed length. Once few members still run, they are gathered into a narrower pool. All wait
until none runs, and are then settled together.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.state import Outcome, State, is_running, is_waiting
from jaxopt_nl.linalg.control import fori_loop, varying_axes, while_loop
from jaxopt_nl.runtime import batches, width
from jaxopt_nl.runtime.batches import Batch
from jaxopt_nl.runtime.fusing import Fuser, pack
from jaxopt_nl.runtime.primitives import KNOWN, is_small_and_whole
from jaxopt_nl.tracing.programs import Traced, equations, trace

_ENTRYWISE = 6000  # The most operations on entries in one stage. Each is compiled on its own.
_SHORT = 4000  # The cost of a tick that is worth compiling twice.
_FEW = 6  # With this many unknowns at most, even their matrices are taken apart.
_FLAGS = 8  # Arrays this short are taken apart in any problem.


def solve(batch: Batch, arrays: Sequence[Array]) -> Outcome:
    """The outcomes as rows. A batch too large to run at once runs in equal chunks."""
    lane = width.lane_bytes(batch.assemble(arrays).tick, batch.member_bytes(arrays))
    most = min(width.widest(lane), batch.size)
    if most == 1:
        return batches.in_turn(batch, arrays)
    return batches.in_chunks(batch, arrays, most, _Pool(batch, arrays, lane).solve)


class _Pool:
    """The stages of a machine on any number of lanes.

    Its state is a `State` whose leaves are what a `Fuser` carries. A program that is large or
    sharded, or has an unknown primitive, is batched by `vmap` instead, with the lanes on the first
    axis.
    """

    def __init__(self, batch: Batch, arrays: Sequence[Array], lane: int) -> None:
        program = batch.assemble(arrays)
        self.kinds, self.structure = jax.tree.flatten(program.init.shapes)
        self.own, self.lane, self.batch = list(map(any, batch.axes)), lane, batch
        mesh = jax.sharding.get_abstract_mesh()
        self.fused = not (mesh.explicit_axes or varying_axes(self.kinds)) and all(
            _can_fuse(equation) for stage in program for equation in equations(stage.program)
        )
        self.axis = -1 if self.fused else 0
        # Two ticks in a pass save the copies and the counter of one, but are compiled twice.
        n = program.init.shapes.progress.outcome.best.x.size
        self.short = (
            self.fused and n > _FEW and Fuser(1, _FLAGS).cost(program.tick.program) < _SHORT
        )
        if not self.fused:
            return
        pairs = zip(arrays, batch.axes, strict=True)
        self.data = [jax.core.ShapedArray(a.shape[sum(axes) :], a.dtype) for a, axes in pairs]
        self.programs: dict[Any, Traced] = {}
        self.tiny = _tiny(program.tick, _FEW**2 if n <= _FEW else _FLAGS)

    def solve(self, data: Sequence[Array], count: int) -> Outcome:
        """The outcomes of members whose own data have `count` rows."""
        data = [
            jnp.moveaxis(a, 0, self.axis) if own else a
            for a, own in zip(data, self.own, strict=True)
        ]

        def one_round(state: Any) -> Any:
            state = self._run(data, state, width.narrowed(count, self.lane))
            return self._pack(self._each(batches.settle, data, self._unpack(state), count))

        def unfinished(state: Any) -> Array:
            progress = self._whole(self._unpack(state), count).progress
            return jnp.any(is_running(progress) | is_waiting(progress))

        state = while_loop(
            unfinished, one_round, self._pack(self._each(batches.init, data, None, count))
        )
        outcome = self._whole(self._unpack(state), count).progress.outcome
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.axis, 0), outcome)

    def _run(self, data: Sequence[Array], state: Any, counts: list[int]) -> Any:
        """Tick until no lane runs, on each number of lanes in turn."""
        count, narrower = counts[0], (*counts, 0)[1]

        def running(state: Any) -> Array:
            return is_running(self._whole(state, count).progress)

        def tick(state: Any) -> Any:
            return self._each(batches.tick, data, state, count)

        def burst(state: Any) -> Any:
            length = width.burst(count, self.lane)
            if length == 1:
                return tick(state)
            if self.short:
                return fori_loop(0, length // 2, lambda _, state: tick(tick(state)), state)
            return fori_loop(0, length, lambda _, state: tick(state), state)

        state = while_loop(
            lambda s: jnp.sum(running(s), dtype=jnp.int32) > narrower, burst, self._unpack(state)
        )
        chosen, state = running(state), self._pack(state)
        if not narrower:
            return state
        lanes, place = batches.listed(chosen, narrower)

        def take(array: Array, index: Array) -> Array:
            return jnp.take(array, index, self.axis, mode="clip")

        def restore(new: Array, old: Array) -> Array:
            mask = lax.broadcast_in_dim(chosen, old.shape, [self.axis % old.ndim])
            return lax.select(mask, take(new, place), old)

        few = jax.tree.map(lambda leaf: take(leaf, lanes), state)
        data = [take(a, lanes) if own else a for a, own in zip(data, self.own, strict=True)]
        return jax.tree.map(restore, self._run(data, few, counts[1:]), state)

    def _each(
        self, stage: Callable[..., State], data: Sequence[Array], state: Any, count: int
    ) -> Any:
        """`stage(program, state)` in every lane."""
        if not self.fused:
            return self.batch.each(stage, data, state, count)
        carrier, given = Fuser(count, self.tiny), [] if state is None else self.kinds
        if stage not in self.programs:
            example = None if state is None else jax.tree.unflatten(self.structure, self.kinds)
            self.programs[stage] = trace(
                lambda a, s: stage(self.batch.assemble(a), s), self.data, example
            )
        traced = self.programs[stage]
        values = [*traced.captured, *data, *carrier.values(state or [], given)]
        fuser = Fuser(count, _tiny(traced, self.tiny))
        return carrier.carried(fuser.run(traced.program, values), self.kinds)

    def _pack(self, state: Any) -> Any:
        return pack(state) if self.fused else state

    def _unpack(self, state: Any) -> Any:
        return Fuser(0, self.tiny).unpack(state, self.kinds) if self.fused else state

    def _whole(self, state: Any, count: int) -> State:
        """The state with an array for each leaf. XLA drops the leaves that are not read."""
        if not self.fused:
            return state
        fuser = Fuser(count, self.tiny)
        values = fuser.values(state, self.kinds)
        return jax.tree.unflatten(self.structure, map(fuser.whole, values, self.kinds))


def _can_fuse(equation: Any) -> bool:
    known = equation.primitive.name in KNOWN
    return known and is_small_and_whole(equation) and not equation.effects


def _tiny(stage: Traced, wanted: int) -> int:
    """The size up to which arrays are taken apart: the one wanted, if that is affordable."""
    sizes = (size for size in (wanted, _FLAGS) if size <= wanted)
    return next((s for s in sizes if Fuser(1, s).cost(stage.program, 0) <= _ENTRYWISE), 1)
