"""Loops and selections that behave well under `vmap` and `shard_map`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

T = TypeVar("T")
Flat = Callable[..., list[Array]]

REUSED = "jaxopt_nl reused"


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure, on a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def guard(condition: Array, chosen: T, otherwise: T) -> T:
    """`select`, except that a leaf shared by devices whose conditions differ is always chosen."""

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
    a batch in which no member needs the update does not pay for it.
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


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` runs member by member on a CPU and batches as usual elsewhere.

    jaxlib spreads a batched LAPACK call over XLA's threads, and blocks one of them until it is
    done. As many such calls as there are threads therefore sleep forever, so none may be batched.
    The function may close over traced values. Its results carry no derivative.
    """

    def wrapped(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        program = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
        flat = _looped(lambda *arrays: jax.core.eval_jaxpr(program, arrays), frozenset())
        results = flat(*map(lax.stop_gradient, closed.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def matrix_by_matrix(routine: Flat, *arrays: Array) -> list[Array]:
    """One library routine on the matrices of `arrays[0]`, which may have axes in front.

    Members that share the matrix need no loop: JAX makes them one call with more right sides.
    """
    routine = _looped(routine, frozenset(), deciding=1)
    for _ in range(arrays[0].ndim - 2):
        routine = jax.vmap(routine)
    return routine(*arrays)


def _looped(function: Flat, taken: frozenset[str], deciding: int | None = None) -> Flat:
    """`function` with the rule for `vmap`, which loops if one of the first `deciding` is mapped.

    Inner batches are spread over the mesh axes `taken`.
    """
    member = custom_vmap(function)

    @member.def_vmap
    def rule(size: int, mapped: Sequence[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        together = jax.vmap(function, tuple(0 if own else None for own in mapped))
        if size == 0 or not any(mapped[:deciding]):
            results = _looped(together, taken, deciding)(*arrays)
        else:
            in_turn = functools.partial(_in_turn, function, together, taken, deciding, mapped)
            results = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        return results, [True] * len(results)

    return member


def _in_turn(
    function: Flat,
    together: Flat,
    taken: frozenset[str],
    deciding: int | None,
    mapped: Sequence[bool],
    *arrays: Array,
) -> list[Array]:
    """A loop over the members. In a sharded batch each pass takes one from every device."""
    own = [array for array, is_own in zip(arrays, mapped, strict=True) if is_own]
    size, (mesh, names) = len(own[0]), _spread(own, taken)
    step = _looped(together if names else function, taken | set(names), deciding)

    def one_pass(rows: list[Array]) -> list[Array]:
        rest = iter(rows)
        return step(*(next(rest) if m else a for a, m in zip(arrays, mapped, strict=True)))

    if not names:
        return lax.map(one_pass, own)
    devices = math.prod(mesh.shape[name] for name in names)

    def deal(array: Array) -> Array:
        hands = array.reshape(devices, size // devices, *array.shape[1:])
        if names[0] in mesh.auto_axes:
            hands = lax.with_sharding_constraint(hands, NamedSharding(mesh, PartitionSpec(names)))
        return hands.swapaxes(0, 1)

    results = lax.map(one_pass, list(map(deal, own)))
    return [result.swapaxes(0, 1).reshape(size, *result.shape[2:]) for result in results]


def _spread(own: Sequence[Array], taken: frozenset[str]) -> tuple[Any, tuple[str, ...]]:
    """The mesh, and the axes of it that the batch is divided over, or could be if automatic."""
    shardings = [jax.typeof(array).sharding for array in own]
    for sharding in shardings:
        if entry := sharding.spec[0]:
            return sharding.mesh, entry if isinstance(entry, tuple) else (entry,)
    mesh = max((sharding.mesh for sharding in shardings), key=lambda mesh: len(mesh.auto_axes))
    names, left = [], len(own[0])
    for name in mesh.auto_axes:
        if name not in taken and mesh.shape[name] > 1 and left % mesh.shape[name] == 0:
            names.append(name)
            left //= mesh.shape[name]
    return mesh, tuple(names)
