"""What a kernel does for one member, as programs and as graphs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_nl.kernels import moves
from jaxopt_nl.kernels.graph import BOOL, Graph, Node, Scope
from jaxopt_nl.kernels.pairs import Pair
from jaxopt_nl.kernels.translation import Translator, Value, real_dtype


class Stage(NamedTuple):
    """A traced program, and for each of its constants the number of an array, or a known array."""

    program: Any
    captured: tuple[Any, ...]

    def run(
        self, translator: Translator, data: Sequence[Value], state: Sequence[Value]
    ) -> list[Any]:
        """The nodes of its results."""
        known = (
            data[k] if type(k) is int else translator.constant(k, k.dtype) for k in self.captured
        )
        return translator.run(self.program, [*known, *state])


class Member(NamedTuple):
    """The programs of one member of a batch.

    `start` makes a state. `tick` advances it for as long as `going` holds, and `settle` then ends
    it or sets it going again. Without `steps`, a member is just the function `start`.

    Attributes:
        arrays: The shape and dtype that each has for one member.
        axes: For each array, which axes of the batch it has in front of those.
        steps: The stages `going`, `tick` and `settle`, or none.
        results: Which leaves of the last state are wanted.
    """

    arrays: tuple[jax.ShapeDtypeStruct, ...]
    axes: tuple[tuple[bool, ...], ...]
    start: Stage
    steps: tuple[Stage, ...]
    results: tuple[int, ...]

    @property
    def state(self) -> list[Any]:
        """The types of the leaves of the state."""
        return [variable.aval for variable in self.start.program.outvars]

    @property
    def own_bytes(self) -> int:
        """The size of the state and of the data that no other member shares."""
        own = [kind for kind, axes in zip(self.arrays, self.axes, strict=True) if any(axes)]
        return sum(kind.size * kind.dtype.itemsize for kind in (*own, *self.state))

    def rows(self, shape: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
        """The types of the results of a batch."""
        kinds = (self.state[k] for k in self.results)
        return [jax.ShapeDtypeStruct((math.prod(shape), *kind.shape), kind.dtype) for kind in kinds]

    def whole(self, platform: str) -> Scope:
        """The graph from the arrays to the results."""
        translator, data = self._begun(platform)

        def run(stage: Stage, state: Sequence[Value]) -> list[Value]:
            return stage.run(translator, data, state)

        def tested(state: list[Value]) -> list[Any]:
            return [run(self.steps[0], state)[0], state]

        def until_settled(going: Node, state: list[Value]) -> list[Any]:
            _, state = translator.loop([going, state], lambda _, at: tested(run(self.steps[1], at)))
            return tested(run(self.steps[2], state))

        state = run(self.start, [])
        if self.steps:
            _, state = translator.loop(tested(state), until_settled)
        return _ended(translator.graph, [state[k] for k in self.results])

    def stage(self, stage: Stage) -> Scope:
        """The graph from the arrays, and any old state, to the state and whether it is going."""
        translator, data = self._begun("cpu")
        graph = translator.graph
        old = [] if stage is self.start else [_input(graph, kind) for kind in self.state]
        state = stage.run(translator, data, old)
        going = (
            translator.run(self.steps[0].program, state)
            if self.steps
            else [graph.constant(False, BOOL)]
        )
        return _ended(graph, [*state, *going])

    def _begun(self, platform: str) -> tuple[Translator, list[Value]]:
        translator = Translator(platform)
        return translator, [_input(translator.graph, kind) for kind in self.arrays]


def layout(kind: Any) -> tuple[int, np.dtype]:
    """How many real numbers an array holds, and their dtype."""
    return math.prod(kind.shape) * (2 if kind.dtype.kind == "c" else 1), real_dtype(kind.dtype)


def _input(graph: Graph, kind: Any) -> Value:
    if kind.dtype.kind != "c":
        return graph.input(kind.shape, real_dtype(kind.dtype))
    both = graph.input((*kind.shape, 2), real_dtype(kind.dtype))
    return Pair(
        *(graph.reshape(graph.cut(both, len(kind.shape), k, 1), kind.shape) for k in (0, 1))
    )


def _ended(graph: Graph, values: Sequence[Value]) -> Scope:
    for value in values:
        node = (
            moves.stack(graph, value, len(value.real.shape)) if isinstance(value, Pair) else value
        )
        graph.top.outputs.append(node if node.size else graph.unset(node.shape, node.dtype))
    return graph.top
