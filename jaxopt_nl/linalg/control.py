"""Loops and selections that behave well under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

T = TypeVar("T")
Flat = Callable[..., list[Array]]
"""A function from arrays to a list of arrays."""

REUSED = "jaxopt_nl reused"


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure, on a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def guard(condition: Array, chosen: T, otherwise: T) -> T:
    """`select`, except within `shard_map` for a leaf that does not vary as the condition does.

    Such a leaf is always chosen, since selecting would make it differ by device.
    """

    def choose(a: Array, b: Any) -> Array:
        return a if varying_axes(condition) - varying_axes(a) else jnp.where(condition, a, b)

    return jax.tree.map(choose, chosen, otherwise)


def reused(array: Array) -> Array:
    """The same array, marked as one that is read often and should be computed once."""
    return checkpoint_name(array, REUSED)


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros shaped like `function(*arguments)`, which is traced but not run."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` whose carry may start from constants inside `shard_map`."""
    return lax.while_loop(going, *_settled(body, carry))


def fori_loop(lower: Any, upper: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` whose carry may start from constants inside `shard_map`."""
    return lax.fori_loop(lower, upper, *_settled(body, carry, jnp.asarray(lower)))


def cond(condition: Array, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond` whose results may be constants in one branch inside `shard_map`."""
    if not tracks_variation():
        return lax.cond(condition, chosen, otherwise)
    axes = varying_axes([jax.make_jaxpr(branch)().out_avals for branch in (chosen, otherwise)])
    return lax.cond(condition, lambda: vary(chosen(), axes), lambda: vary(otherwise(), axes))


def rarely(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where `condition` holds, else `value`.

    Under `vmap` a `lax.cond` runs both branches. This is a loop of at most one pass instead, so
    a batch in which no member needs the update does not pay for it. `runtime/fusing.py` recognizes
    the loop by the last two operations of its body.
    """
    update, value = _settled(update, vary(value, varying_axes(condition)))
    traced, shapes = jax.make_jaxpr(jax.jit(lambda old: update(old)), return_shape=True)(value)

    def one_pass(carry: tuple[Array, T]) -> tuple[Array, T]:
        # Tied to the carry, the captured arrays keep XLA from hoisting their work out of the loop.
        tied = lax.optimization_barrier((carry[0], traced.consts))[1]
        captured = [
            new if varying_axes(new) == varying_axes(old) else old
            for new, old in zip(tied, traced.consts, strict=True)
        ]
        results = jax.core.eval_jaxpr(traced.jaxpr, captured, *jax.tree.leaves(carry[1]))
        return carry[0] & ~carry[0], jax.tree.unflatten(jax.tree.structure(shapes), results)

    return while_loop(lambda carry: carry[0], one_pass, (jnp.asarray(condition), value))[1]


def tracks_variation() -> bool:
    """Whether this is the inside of a `shard_map` whose types say which values differ by device."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and varying_axes(jax.make_jaxpr(lambda: lax.axis_index(axes))().out_avals))


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of a surrounding `shard_map` over which some array, or type, in a tree varies."""
    leaves = jax.tree.leaves(tree)
    kinds = [jax.typeof(leaf) if isinstance(leaf, Array) else leaf for leaf in leaves]
    known = [kind for kind in kinds if isinstance(kind, jax.core.ShapedArray)]
    return frozenset(axis for kind in known for axis in kind.manual_axis_type.varying)


def vary(tree: T, axes: frozenset[str]) -> T:
    """The tree with each of its leaves marked as varying over `axes`."""

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _settled(body: Callable[..., T], carry: T, *first: Any) -> tuple[Callable[..., T], T]:
    """The body and the carry of a loop, varying over each mesh axis that its results vary over."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # vmap cannot put a sharded axis on a constant whose type names no mesh.
        carry = jax.tree.map(_on_mesh, carry)
    if not tracks_variation():
        return body, carry
    axes = varying_axes((carry, jax.make_jaxpr(body)(*first, carry).out_avals))
    return lambda *values: vary(body(*values), axes), vary(carry, axes)


def _on_mesh(leaf: Any) -> Any:
    return jax.reshard(leaf, PartitionSpec()) if jax.typeof(leaf).sharding.mesh.empty else leaf
