"""Masking the tangents of a failed solve, without a copy of the data for each member of a batch.

A NaN in a failed member must not reach the gradient of data that all members share. A *gate*, which
selects zero for that member, on the tangent of those data prevents that. But under `vmap` it turns
one weight matrix into one for each member. So where that tangent enters a matrix product, the gate
goes on the other factor and on the result instead.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import tracks_variation, vary, varying_axes
from jaxopt_nl.tracing.nesting import called, run, unchanged
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import interpret, trace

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
        name, count = kind_of(equation), sum(isinstance(v, _Open) for v in inputs)
        if count and name == "jit":
            return run(called(equation), inputs, rule)
        if count == len(inputs) == 1 and name in _REARRANGING:
            return list(map(_Open, unchanged(equation, [inputs[0].array])))
        if count == 1 and name == "dot_general":
            factors = (v.array if isinstance(v, _Open) else gate(v) for v in inputs)
            return list(map(gate, unchanged(equation, list(factors))))
        return unchanged(equation, list(map(shut, inputs)))

    traced = trace(linear, tangents)
    inputs = [_Open(t) if wait else gate(t) for t, wait in zip(tangents, late, strict=True)]
    results = interpret(traced.program, [*traced.captured, *inputs], rule)
    return jax.tree.unflatten(traced.results, map(shut, results))


def undefined(failed: Array, results: Any, tangents: Sequence[Any]) -> Any:
    """The tangents `results`, with a derivative of NaN in `tangents` where a solve has `failed`.

    Going forward they are NaN, which a mask on the results removes. Going backward that mask comes
    first, so only a cotangent that is not zero becomes NaN. No linear map does that, but a linear
    solve may be given any two functions.
    """
    leaves, structure = jax.tree.flatten(results)
    used = [i for i, leaf in enumerate(leaves) if leaf.dtype != jax.dtypes.float0 and leaf.size]
    parts = (jnp.sum(jnp.real(t)) for t in tangents if t.dtype != jax.dtypes.float0 and t.size)
    seed = sum((part.astype(leaves[0].dtype) for part in parts), jnp.zeros((), leaves[0].dtype))

    if summed := tuple(varying_axes(seed) - varying_axes(leaves[0]) - varying_axes(failed)):
        seed = lax.psum(seed, summed)  # One solve reads the data of all these devices.

    def forward(_: Any, side: Array) -> Array:
        return jnp.where(failed, jnp.nan, jnp.zeros_like(side))

    def backward(_: Any, side: Array) -> Array:
        return jnp.where(failed & (side != 0), jnp.nan, jnp.zeros_like(side))

    # One solve for each: JAX cannot differentiate one in which only some right sides vary.
    for i in used:
        side = vary(jnp.zeros_like(leaves[i]) + seed.astype(leaves[i].dtype), varying_axes(failed))
        leaves[i] += lax.custom_linear_solve(lambda v: v, side, forward, backward)
    return jax.tree.unflatten(structure, leaves)
