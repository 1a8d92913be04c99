"""Loops and selections that behave well under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure, on a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros shaped like `function(*arguments)`, which is traced but not run."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` whose carry may start from constants inside `shard_map`."""
    return lax.while_loop(going, body, _vary_like_results(body, carry))


def fori_loop(lower: Any, upper: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` whose carry may start from constants inside `shard_map`."""
    carry = _vary_like_results(lambda value: body(jnp.asarray(lower), value), carry)
    return lax.fori_loop(lower, upper, body, carry)


def rarely(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where `condition` holds, else `value`.

    Under `vmap` a `lax.cond` runs both branches. This is a loop of at most one pass instead, so
    a batch in which no member needs the update does not pay for it.
    """
    traced, shapes = jax.make_jaxpr(update, return_shape=True)(value)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # Tied to the carry, the captured arrays keep XLA from hoisting their work out of the loop.
        flag, captured = lax.optimization_barrier((carry[0], traced.consts))
        results = jax.core.eval_jaxpr(traced.jaxpr, captured, *jax.tree.leaves(carry[1]))
        return flag & ~flag, jax.tree.unflatten(jax.tree.structure(shapes), results)

    return while_loop(lambda carry: carry[0], once, (jnp.asarray(condition), value))[1]


def _vary_like_results(body: Callable[[T], T], carry: T) -> T:
    """Mark the carry as varying over each mesh axis that anything in the loop varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry
    traced = jax.make_jaxpr(body)(carry)
    axes = {axis for value in (*traced.in_avals, *traced.out_avals) for axis in _varying(value)}

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - _varying(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, carry)


def _varying(abstract_value: Any) -> frozenset[str]:
    return frozenset(abstract_value.manual_axis_type.varying)
