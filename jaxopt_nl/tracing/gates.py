"""Tangents that are shut off where a solve has failed, without a copy for each member of a batch.

A NaN in a failed member must not reach the gradient of data that all members share. Gating the
tangent of those data does that, but under `vmap` it turns one weight matrix into one for each
member. So the gate moves past a product with them, to its other factor and its result.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxopt_nl.linalg.control import tracks_variation
from jaxopt_nl.tracing.programs import apply, interpret, trace

_REARRANGING = {"convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_LARGE = 1024  # The entries of a matrix whose copies cost more than tracing once again.


@dataclasses.dataclass(frozen=True)
class _Open:
    """A tangent that has met no gate yet."""

    array: Any


def gated(linear: Callable[[list[Any]], Any], tangents: list[Any], gate: Any) -> Any:
    """`linear` of the gated `tangents`, where `gate(array)` is the array or zero."""
    late = [tangent.ndim > 1 and tangent.size >= _LARGE for tangent in tangents]
    # Within `shard_map` the types are fixed, and no gate touches what the devices share.
    if not any(late) or tracks_variation():
        return linear(list(map(gate, tangents)))

    def shut(value: Any) -> Any:
        return gate(value.array) if isinstance(value, _Open) else value

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, count = equation.primitive.name, sum(isinstance(v, _Open) for v in inputs)
        if count and name == "jit":
            called = equation.params["jaxpr"]
            return interpret(called.jaxpr, [*called.consts, *inputs], rule)

        def results(*arrays: Any) -> list[Any]:
            with equation.ctx.manager:  # Its mesh may be another than that of the gate.
                return apply(equation, *arrays)

        if count == len(inputs) == 1 and name in _REARRANGING:
            return list(map(_Open, results(inputs[0].array)))
        if count == 1 and name == "dot_general":
            factors = (v.array if isinstance(v, _Open) else gate(v) for v in inputs)
            return list(map(gate, results(*factors)))
        return results(*map(shut, inputs))

    traced = trace(linear, tangents)
    inputs = [_Open(t) if wait else gate(t) for t, wait in zip(tangents, late, strict=True)]
    results = interpret(traced.program, [*traced.captured, *inputs], rule)
    return jax.tree.unflatten(traced.results, map(shut, results))
