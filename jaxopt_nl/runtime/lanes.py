"""Single operations on arrays that have one lane for each member on their last axis.

`vmap` moves the batch axis to the front at most operations, which leaves a small problem's few
entries innermost. With the lanes there instead, neighbouring threads read neighbouring numbers,
and a short reduction is arithmetic between whole rows, which XLA fuses with what surrounds it.
An array that all members share has no such axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.runtime.primitives import ELEMENTWISE, FOLDS, product_axes, product_sizes
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import apply

# Primitives that name their axes from the front, and so need no change.
_AXES_FROM_FRONT = frozenset(FOLDS) | {
    *("argmax", "argmin", "cummax", "cummin", "cumprod", "cumsum"),
    *("concatenate", "rev", "split", "squeeze", "stack", "unstack"),
}
_SUMMED_PRODUCT = 2**11  # Multiplications in a product of matrices, beyond which a library wins.


def spread(value: Any, shape: tuple[int, ...], lanes: int, own: bool | None = None) -> Array:
    """A value broadcast to this shape and the lanes. `own` says whether it has lanes already."""
    found = jnp.shape(value)
    own = len(found) > len(shape) if own is None else own
    if own and found == (*shape, lanes):
        return jnp.asarray(value)
    return lax.broadcast_in_dim(
        value, (*shape, lanes), [*range(len(found) - own), *[len(shape)] * own]
    )


def results(equation: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    """The results of an equation, each with lanes if any input has them."""
    name, shapes = equation.primitive.name, [variable.aval.shape for variable in equation.invars]
    own = [jnp.ndim(value) > len(shape) for value, shape in zip(inputs, shapes, strict=True)]
    if not any(own):
        return apply(equation, *inputs)
    if name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        return apply(equation, *map(lambda v, o: spread(v, shape, lanes, o), inputs, own))
    if kind_of(equation) in _AXES_FROM_FRONT:
        return apply(equation, *map(lambda v, shape: spread(v, shape, lanes), inputs, shapes))
    rule = _RULES.get(kind_of(equation) or "")
    if rule and (result := rule(equation, lanes, own, *inputs)) is not None:
        return [result]
    axes = [-1 if mapped else None for mapped in own]
    return jax.vmap(lambda arrays: apply(equation, *arrays), (axes,), -1)(list(inputs))


def _broadcast(equation: Any, lanes: int, own: list[bool], array: Array) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(array, (*shape, lanes), (*axes, len(shape)))


def _reshape(equation: Any, lanes: int, own: list[bool], array: Array) -> Array:
    order = equation.params["dimensions"]
    shape = (*equation.outvars[0].aval.shape, lanes)
    return lax.reshape(array, shape, order and (*order, len(order)))


def _transpose(equation: Any, lanes: int, own: list[bool], array: Array) -> Array:
    return lax.transpose(array, (*equation.params["permutation"], array.ndim - 1))


def _bitcast(equation: Any, lanes: int, own: list[bool], array: Array) -> Array | None:
    same = equation.outvars[0].aval.dtype.itemsize == array.dtype.itemsize
    return apply(equation, array)[0] if same else None


def _update(
    equation: Any, lanes: int, own: list[bool], array: Array, part: Array, *starts: Array
) -> Array | None:
    """If each lane has its own place for one slice, a selection: a scatter would not fuse."""
    whole, piece = (variable.aval.shape for variable in equation.invars[:2])
    array, part = spread(array, whole, lanes), spread(part, piece, lanes)
    if not any(own[2:]):
        return lax.dynamic_update_slice(array, part, (*starts, jnp.zeros_like(starts[0])))
    if any(length not in (1, full) for length, full in zip(piece, whole, strict=True)):
        return None
    here = jnp.ones(array.shape, bool)
    for axis, start in enumerate(starts):
        if piece[axis] < whole[axis]:
            place = spread(jnp.clip(start, 0, whole[axis] - 1), whole, lanes, own[2 + axis])
            here &= lax.broadcasted_iota(place.dtype, array.shape, axis) == place
    return jnp.where(here, part, array)


def _product(equation: Any, lanes: int, own: list[bool], *factors: Array) -> Array | None:
    """A product as a sum of entrywise products, unless it is worth a call to the library."""
    batch, rows, inner, columns = product_sizes(equation)
    result = equation.outvars[0].aval
    if batch * rows * inner * columns > _SUMMED_PRODUCT and not (all(own) and 1 in (rows, columns)):
        return None
    left, right = (
        spread(factor, variable.aval.shape, lanes)
        .transpose(*paired, *summed, *kept, variable.aval.ndim)
        .astype(result.dtype)
        for factor, variable, (paired, kept, summed) in zip(
            factors, equation.invars, product_axes(equation), strict=True
        )
    )
    left = left.reshape(batch, inner, rows, 1, lanes)
    terms = left * right.reshape(batch, inner, 1, columns, lanes)
    return jnp.sum(terms, 1, result.dtype).reshape(*result.shape, lanes)


_RULES: dict[str, Callable[..., Array | None]] = {
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_update_slice": _update,
    "reshape": _reshape,
    "transpose": _transpose,
}
