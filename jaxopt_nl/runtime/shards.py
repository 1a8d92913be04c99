"""One pool for each shard of a sharded batch."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime import empties
from jaxopt_nl.tracing.programs import Traced, equations
from jaxopt_nl.tracing.retyping import retraced

T = TypeVar("T")

_COPY_LIMIT = 2**26
"""The bytes of shared data that may go to every device without being known to be there."""

_PLACING = {"shard_map", "sharding_constraint", "custom_partitioning", "device_put"}


def batchable(rows: Callable[[Any, Sequence[Array]], T], batch: Any, arrays: Sequence[Array]) -> T:
    """`rows(batch, arrays)` in the shape of the batch, to which a further `vmap` adds an axis."""

    def shaped(batch: Any, arrays: Sequence[Array]) -> T:
        found = rows(batch, arrays)
        return jax.tree.map(lambda leaf: leaf.reshape((*batch.shape, *leaf.shape[1:])), found)

    @custom_vmap
    def solve(*arrays: Array) -> T:
        return per_shard(shaped, batch, arrays)

    @solve.def_vmap
    def rule(size: int, mapped: Sequence[bool], *arrays: Array) -> tuple[T, Any]:
        axes = tuple((new, *old) for new, old in zip(mapped, batch.axes, strict=True))
        found = batchable(rows, batch._replace(shape=(size, *batch.shape), axes=axes), arrays)
        return found, jax.tree.map(lambda _: True, found)

    return solve(*arrays)


def per_shard(solve: Callable[[Any, Sequence[Array]], T], batch: Any, arrays: Sequence[Array]) -> T:
    """`solve(batch, arrays)`, run where each part of a `Batch` lives."""
    mesh = mesh_of(arrays)
    if mesh.empty or not batch.shape:
        return _admit(solve(batch, arrays), mesh)
    split = _explicit_split(batch, arrays)
    if not any(split):
        split = _automatic_split(batch, arrays, mesh)
    names = {name for names in split for name in names}
    differing = varying_axes(batch.assemble(arrays).init.shapes)
    if not names:
        # Within a user's shard_map, which member a lane holds differs by device, so all values do.
        if differing and not batch.serial:
            batch, arrays = _retyped(batch, arrays, differing), vary(arrays, differing)
        return _admit(solve(batch, arrays), mesh)
    counts = [math.prod(mesh.shape[name] for name in names) for names in split]
    shape = tuple(length // count for length, count in zip(batch.shape, counts, strict=True))

    def local(*parts: Array) -> T:
        shard = _retyped(batch, arrays, frozenset())._replace(shape=shape)
        return solve(shard, list(map(_untyped, parts)))

    specs = tuple(_spec(itertools.compress(split, axes)) for axes in batch.axes)
    outcome = jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=_spec(split), axis_names=names, check_vma=False
    )(*arrays)
    return vary(outcome, differing)


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh in force, else the one that the types of the arrays name. It may be empty."""
    context = jax.sharding.get_abstract_mesh()
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    meshes = [context, *(jax.typeof(array).sharding.mesh for array in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), context)


def entering(mesh: AbstractMesh, function: Callable[[Any], T], tree: Any) -> T:
    """`function(tree)` as if under `jax.set_mesh`, without which JAX cannot batch over the mesh."""
    if not must_enter(mesh):
        return empties.rematerialized(function, tree)
    with jax.sharding.use_abstract_mesh(mesh):
        return empties.rematerialized(function, _admit(tree, mesh))


def must_enter(mesh: AbstractMesh) -> bool:
    """Whether the mesh is explicit while none is in force."""
    return bool(mesh.explicit_axes) and jax.sharding.get_abstract_mesh().empty


def typed_as(array: Any, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Any:
    """The array, sharded by `spec` along the explicit axes of the mesh, if it has any."""
    if not mesh.explicit_axes:
        return array
    kept = [[name for name in _names(entry) if name in mesh.explicit_axes] for entry in spec]
    return jax.reshard(array, NamedSharding(mesh, _spec(kept)))


def _admit(tree: T, mesh: AbstractMesh) -> T:
    """The tree, with the arrays whose types name no mesh put whole on an explicit one."""

    def admit(leaf: Any) -> Any:
        foreign = isinstance(leaf, Array) and jax.typeof(leaf).sharding.mesh.empty
        return typed_as(leaf, mesh, PartitionSpec()) if foreign else leaf

    return jax.tree.map(admit, tree)


def _untyped(array: Array) -> Array:
    """The array, less its type's claim to vary, which no operation keeps when checks are off."""
    return lax.expand_dims(array, (0,))[0] if varying_axes(array) else array


def _names(entry: Any) -> tuple[str, ...]:
    return entry if isinstance(entry, tuple) else () if entry is None else (entry,)


def _spec(split: Iterable[Sequence[str]]) -> PartitionSpec:
    return PartitionSpec(*(tuple(names) or None for names in split))


def _explicit_split(batch: Any, arrays: Sequence[Array]) -> list[tuple[str, ...]]:
    """The mesh axes of each batch axis, as the types of the arrays state them."""
    split: list[tuple[str, ...]] = [()] * len(batch.shape)
    for array, axes in zip(arrays, batch.axes, strict=True):
        own = [i for i, mapped in enumerate(axes) if mapped]
        for i, entry in zip(own, jax.typeof(array).sharding.spec, strict=False):
            split[i] = split[i] or _names(entry)
    return split


def _automatic_split(
    batch: Any, arrays: Sequence[Array], mesh: AbstractMesh
) -> list[tuple[str, ...]]:
    """Mesh axes for each batch axis, outermost first, where types do not tell the sharding.

    There are none if it may be each member that is sharded rather than the batch.
    """
    split: list[tuple[str, ...]] = [()] * len(batch.shape)
    sizes = [(a.size * a.dtype.itemsize, any(x)) for a, x in zip(arrays, batch.axes, strict=True)]
    own, shared = (sum(size for size, mapped in sizes if mapped is k) for k in (True, False))
    if 0 in batch.shape or shared > max(own, _COPY_LIMIT):
        return split
    left = list(batch.shape)
    for name in mesh.auto_axes:
        count = mesh.shape[name]
        for i in [i for i, length in enumerate(left) if count > 1 and length % count == 0][:1]:
            split[i], left[i] = (*split[i], name), left[i] // count
    programs = [function.program for function in batch.assemble(arrays)]
    if any(split) and any(e.primitive.name in _PLACING for p in programs for e in equations(p)):
        return [()] * len(batch.shape)
    return split


def _retyped(batch: Any, arrays: Sequence[Array], axes: frozenset[str]) -> Any:
    """The batch with programs for the mesh now in force, in which all values vary over `axes`."""
    moved = [retraced(function.program, axes) for function in batch.assemble(arrays)]

    def assemble(arrays: Sequence[Array]) -> Any:
        program = batch.assemble(arrays)
        return program._make(
            Traced([*new.captured, *old.captured], new.program, old.results)
            for old, new in zip(program, moved, strict=True)
        )

    return batch._replace(assemble=assemble)
