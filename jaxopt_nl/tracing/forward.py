"""The derivative of a function that has only forward mode, applied as a sparse matrix.

A product with a matrix can be transposed, and keeps the pattern that a dense one would hide.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxopt_nl.linalg.control import Flat
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.tracing.colouring import colour
from jaxopt_nl.tracing.jacobians import compressed
from jaxopt_nl.tracing.programs import Traced, equations, is_inexact, trace
from jaxopt_nl.tracing.sparsity import Effort, detect

_FEW_INPUTS = 32  # Below this, a Jacobian is not worth searching for zeros.
_EFFORT = Effort(entries=2**24, operations=10**5, places=2**22)


def push_sparsely(
    function: Flat,
    arrays: Sequence[Array],
    directions: dict[int, Array],
    two_sided: Callable[[Flat], Flat],
) -> list[Array] | None:
    """The change in each result that has one; None unless few passes find a large Jacobian.

    Args:
        function: A function of the `arrays`.
        arrays: Its inputs.
        directions: The change in some of them, by position.
        two_sided: Gives both modes to the function that computes the Jacobian's entries.
    """

    def smooth(*at: Array) -> list[Array]:
        return list(filter(is_inexact, function(*at)))

    def of_vector(arrays: Sequence[Array]) -> tuple[Callable[[Array], Array], Array]:
        vector, unravel = ravel_pytree({i: arrays[i] for i in directions})

        def flat(at: Array) -> Array:
            return ravel_pytree(smooth(*(dict(enumerate(arrays)) | unravel(at)).values()))[0]

        return flat, vector

    n = sum(arrays[i].size for i in directions)
    if n < _FEW_INPUTS:
        return None
    traced = trace(smooth, *arrays)
    if any(equation.primitive.name == "custom_vjp_call" for equation in equations(traced.program)):
        return None
    results = traced.shapes
    kinds = {array.dtype for array in (*(arrays[i] for i in directions), *results)}
    if len(kinds) > 1 or not jnp.issubdtype(kinds.pop(), jnp.floating):
        return None
    pattern = detect(*of_vector(arrays), _EFFORT).pattern
    if pattern is None or 4 * pattern.counts(0).max(initial=0) > n:
        return None
    plan = colour(pattern, reverse=False)
    (entries,) = two_sided(lambda *at: [compressed(*of_vector(at), plan)[1].values])(*arrays)
    change = Sparse(entries, pattern) @ ravel_pytree(directions)[0]
    parts = jnp.split(change, np.cumsum([result.size for result in results])[:-1])
    return [part.reshape(result.shape) for part, result in zip(parts, results, strict=True)]


def with_indices_inside(function: Traced, x: Array) -> Traced:
    """An equal function of x, whose constant integers stay known to rules of differentiation."""
    passed = {
        i: array
        for i, array in enumerate(function.captured)
        if isinstance(array, jax.core.Tracer) or is_inexact(array)
    }
    if x.size < _FEW_INPUTS or len(passed) == len(function.captured):
        return function
    kept = {i: None if i in passed else array for i, array in enumerate(function.captured)}

    @jax.jit
    def inner(at: Array, arrays: dict[int, Array]) -> object:
        return dataclasses.replace(function, captured=list((kept | arrays).values()))(at)

    return trace(lambda at: inner(at, passed), x)
