"""`jax.vmap` over every device, and over batches larger than their memory."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxopt_nl.api import checks, debugging, stream
from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.api.columns import native, unmasked, unwrapped
from jaxopt_nl.api.replay import Replay, arrays_of, record_as_is
from jaxopt_nl.runtime.shards import mesh_of, typed_as
from jaxopt_nl.tracing.fingerprints import Program


def batch(
    f: Callable[..., Any],
    in_axes: Any = 0,
    *,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(f, in_axes))`, with the batch divided among the devices.

    Each device solves its share in a pool of its own and never waits for another. The batch may
    have any size, and the result can be differentiated. Unlike `jax.jit`, it sees a change in the
    closure or the globals of `f`. An array with masked entries is refused.

    Args:
        f: The function of one member: any JAX function, usually one that calls a solver.
        in_axes: The batch axis of each argument, or None for one that all members share, as for
            `jax.vmap`. Keyword arguments are mapped over axis 0.
        mesh: The devices. The batch is divided over all of its axes. By default it is the mesh
            of `jax.set_mesh`, else that of the arguments, else all of `jax.devices()`.
        chunk_size: Work on about this many members at a time. NumPy arrays and memory maps are
            read a chunk at a time, and outside a JAX transformation the results are NumPy arrays.
        progress: Show a tqdm bar, which advances with each chunk.

    Returns:
        The batched function. Every result has the batch on axis 0.

    Examples:
        >>> cube_root = lambda p: nl.root(lambda x: x**3 - p, 1.0).x
        >>> print(nl.batch(cube_root)(jnp.array([1.0, 8.0, 27.0])).round(6))
        [1. 2. 3.]
    """
    checks.function("f", f, optional=False)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not a {type(mesh).__name__}.")
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    if checks.flag("progress", progress):
        stream.require_tqdm()
    compiled = jax.jit(lambda *given: _replayed(*given), static_argnums=0)

    @functools.wraps(f, updated=())
    def batched(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        leaves = [unmasked("An argument of the batch", leaf) for leaf in leaves]
        leaves, mapped = _batch_axis_first(leaves, _axes(in_axes, args, kwargs))
        devices = _choose_mesh(leaves) if mesh is None else mesh
        size = len(leaves[mapped.index(True)])

        def placed(leaves: list[Any], which: bool) -> list[Any]:
            pairs = zip(leaves, mapped, strict=True)
            return [_place(leaf, devices, own) if own is which else leaf for leaf, own in pairs]

        whole = functools.partial(_spread, f, structure, mapped, devices)
        records: dict[Any, Replay] = {}  # All chunks share one trace.

        def run(leaves: list[Any]) -> Any:
            leaves = list(map(unwrapped, placed(leaves, True)))
            if debugging.wants_values():
                return whole(leaves)
            arrays = arrays_of(leaves)
            if (kinds := tuple(map(jax.typeof, arrays))) not in records:
                records[kinds] = record_as_is(whole, (leaves,))
            program, constants = records[kinds].program, records[kinds].constants
            return unwrap((compiled if program.key else _replayed)(program, constants, arrays))

        leaves = placed(leaves, False)
        if size == 0 or (chunk_size is None and not progress):
            return run(leaves)
        chunk = min(_round_up(int(chunk_size or size), devices.size or 1), size)
        return stream.in_chunks(run, leaves, mapped, chunk, progress, host=chunk_size is not None)

    return batched


def _replayed(program: Program, constants: list[Any], arrays: list[Any]) -> Any:
    return wrap(Replay(program, constants, [])(arrays))


def _axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[int | None]:
    """The batch axis of each leaf of the arguments."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: list[int | None] = []

    def extend(axis: Any, subtree: Any) -> None:
        if axis is not None and not isinstance(axis, numbers.Integral):
            raise TypeError(f"in_axes must hold integers or None, not {axis!r}.")
        axes.extend([None if axis is None else int(axis)] * len(jax.tree.leaves(subtree)))

    try:
        jax.tree.map(extend, (prefix, 0), (args, kwargs), is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not match the {len(args)} positional arguments."
        ) from error
    return axes


def _batch_axis_first(
    leaves: list[Any], axes: list[int | None]
) -> tuple[list[Any], tuple[bool, ...]]:
    """The leaves with their batch axis in front, NumPy arrays as views, and which have one."""
    moved, sizes = [], set()
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None:
            if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes maps axis {axis} of an argument of shape {np.shape(leaf)}: "
                    "give None for an argument that all members share."
                )
            if axis:
                leaf = (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0)
            sizes.add(len(leaf))
        moved.append(leaf)
    if len(sizes) != 1:
        raise ValueError(
            f"The mapped arguments must have one batch size, not {sorted(sizes)}."
            if sizes
            else "in_axes must map at least one array."
        )
    return moved, tuple(axis is not None for axis in axes)


def _choose_mesh(leaves: list[Any]) -> Mesh | AbstractMesh:
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        return context if context.manual_axes or _is_compiling() else jax.sharding.get_mesh()
    for leaf in leaves:
        if checks.is_concrete(leaf) and isinstance(getattr(leaf, "sharding", None), NamedSharding):
            return leaf.sharding.mesh
    known = mesh_of(leaves)
    return Mesh(np.array(jax.devices()), ("batch",)) if known.empty else known


def _is_compiling() -> bool:
    return not checks.is_concrete(lax.neg(0))


def _place(leaf: Any, mesh: Mesh | AbstractMesh, mapped: bool) -> Any:
    """Send each device its share of an array. Of a NumPy array a host reads only its own shares."""
    leaf = native(leaf)
    if not isinstance(mesh, Mesh) or not isinstance(leaf, np.ndarray | Array) or _is_compiling():
        return leaf
    divided = mapped and leaf.size > 0 and len(leaf) % mesh.size == 0
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if divided else PartitionSpec())
    if isinstance(leaf, np.ndarray):
        return jax.make_array_from_callback(leaf.shape, sharding, lambda at: np.asarray(leaf[at]))
    # Only an array that may be tied to other devices needs moving; jit places the rest.
    if checks.is_concrete(leaf):
        tied = leaf.committed and leaf.sharding.device_set != sharding.device_set
    else:
        tied = mesh.size > 1 and not mesh.is_multi_process and mesh_of(leaf).empty
    return jax.device_put(leaf, sharding) if tied else leaf


def _spread(
    f: Callable[..., Any],
    structure: Any,
    mapped: tuple[bool, ...],
    mesh: Mesh | AbstractMesh,
    leaves: list[Any],
) -> Any:
    """`vmap(f)` on each device's share of the batch, padded to a whole number of members each."""

    def member(*leaves: Any) -> Any:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return f(*args, **kwargs)

    share = jax.vmap(member, tuple(0 if own else None for own in mapped))
    size = len(leaves[mapped.index(True)])
    if size == 0 or mesh.size == 1 or mesh.manual_axes:
        return share(*leaves)
    padded = _round_up(size, mesh.size)
    whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs = tuple(divided if own else whole for own in mapped)
    if padded > size:
        leaves = [
            stream.repeated(typed_as(leaf, mesh, whole), padded) if own else leaf
            for leaf, own in zip(leaves, mapped, strict=True)
        ]
    # Unchecked, f may use anything that works under vmap, such as a scan from a constant.
    results = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False)(
        *(typed_as(leaf, mesh, spec) for leaf, spec in zip(leaves, specs, strict=True))
    )
    if padded == size:
        return results
    return jax.tree.map(lambda leaf: typed_as(leaf, mesh, whole)[:size], results)


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit
