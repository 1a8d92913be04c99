"""Both modes of differentiation for functions that offer only one.

A `custom_vjp` has no forward mode and a `while_loop` no reverse mode. `with_jacobian` builds the
Jacobian in the mode that exists and applies it as a matrix, which works in either.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxopt_nl.tracing.programs import Traced, equations

Flat = Callable[..., list[Array]]
"""A function from arrays to a list of arrays."""

_ONE_SIDED = {"custom_vjp_call", "while"}
_LARGEST_JACOBIAN = 2**22


def in_both_modes(function: Traced, x: Array) -> Any:
    """`function` of x, or an equal function that can be differentiated in either mode."""
    if not any(eqn.primitive.name in _ONE_SIDED for eqn in equations(function.program)):
        return function
    forward, reverse = _works(jax.jacfwd, function, x), _works(jax.jacrev, function, x)
    if forward == reverse:
        return function
    return jax.tree_util.Partial(_call_forward_only if forward else _call_reverse_only, function)


def with_jacobian(function: Flat, jacobian: Callable[..., Any]) -> Flat:
    """`function`, differentiated to any order by `jacobian`, a transformation like `jax.jacfwd`."""

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> list[Array]:
        return function(*arrays)

    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving = moving_indices(tangents)
        results = wrapped(*arrays)
        smooth = [k for k, result in enumerate(results) if _is_inexact(result)]

        def smooth_results(*at: Array) -> list[Array]:
            everything = function(*at)
            return [everything[k] for k in smooth]

        def blocks(*at: Array) -> list[Array]:
            return jax.tree.leaves(jacobian(smooth_results, argnums=tuple(moving))(*at))

        directions = [tangents[i] for i in moving]
        inputs, outputs = sum(t.size for t in directions), sum(results[k].size for k in smooth)
        if jacobian is jax.jacrev and outputs > 1 and inputs * outputs > _LARGEST_JACOBIAN:
            changes = _push_by_two_pulls(smooth_results, arrays, moving, directions)
        else:
            block = iter(with_jacobian(blocks, jacobian)(*arrays))
            changes = [_apply(block, directions, results[k].dtype) for k in smooth]
        by_index = dict(zip(smooth, changes, strict=True))
        return results, [
            by_index[k] if k in by_index else zero_from_primal(result)
            for k, result in enumerate(results)
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def moving_indices(tangents: Sequence[Any]) -> list[int]:
    """Which inputs of a `custom_jvp` rule with symbolic zeros are being differentiated."""
    return [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _is_inexact(t)]


def replaced(items: Sequence[Any], indices: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """`items` with `values` at `indices`."""
    changes = dict(zip(indices, values, strict=True))
    return [changes.get(i, item) for i, item in enumerate(items)]


def _apply(blocks: Any, directions: list[Array], dtype: Any) -> Array:
    terms = [jnp.tensordot(next(blocks).astype(dtype), t.astype(dtype), t.ndim) for t in directions]
    return sum(terms[1:], terms[0])


def _push_by_two_pulls(
    function: Flat, arrays: Sequence[Array], moving: list[int], directions: list[Array]
) -> list[Array]:
    """J v as the transpose of w -> J'w, for Jacobians too large to form."""
    results, pull = jax.vjp(
        lambda *at: function(*replaced(arrays, moving, at)), *(arrays[i] for i in moving)
    )
    return jax.vjp(pull, jax.tree.map(jnp.zeros_like, results))[1](tuple(directions))[0]


def _call_one_sided(function: Traced, x: Array, jacobian: Callable[..., Any]) -> Any:
    def flat(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(function.program, arrays[1:], arrays[0])

    results = with_jacobian(flat, jacobian)(x, *function.captured)
    return jax.tree.unflatten(function.results, results)


def _call_forward_only(function: Traced, x: Array) -> Any:
    return _call_one_sided(function, x, jax.jacfwd)


def _call_reverse_only(function: Traced, x: Array) -> Any:
    return _call_one_sided(function, x, jax.jacrev)


def _works(mode: Callable[..., Any], function: Traced, x: Array) -> bool:
    try:
        traced = jax.make_jaxpr(mode(lambda at: jnp.sum(function(at)[0])))(x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return all(eqn.primitive.name != "custom_lin" for eqn in equations(traced.jaxpr))


def _is_inexact(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))
