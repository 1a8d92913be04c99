"""Calls of LAPACK that `vmap` turns into a loop on a CPU, since a batched one can deadlock.

jaxlib spreads a batched LAPACK call over XLA's threads, and blocks one of them until it is done.
As many such calls as there are threads therefore sleep forever, so none may be batched.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_nl.linalg.control import Flat, T


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` runs member by member on a CPU and batches as usual elsewhere.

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
