"""Running a batched function a chunk at a time."""

import importlib.util
import mmap
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec

from jaxopt_nl.api.checks import is_concrete
from jaxopt_nl.runtime.shards import mesh_of, typed_as

Run = Callable[[list[Any]], Any]
"""A batched function of a list of arrays."""


def in_chunks(
    run: Run, leaves: list[Any], mapped: Sequence[bool], chunk: int, progress: bool, *, host: bool
) -> Any:
    """`run(leaves)`, computed on `chunk` rows of the `mapped` leaves at a time.

    With `host`, and outside a transformation, the results are gathered into NumPy arrays.
    """
    size = len(leaves[mapped.index(True)])
    bar = _Bar(size) if progress else lambda done: None

    def launch(start: int) -> Any:
        pairs = zip(leaves, mapped, strict=True)
        return run([_rows(leaf, start, chunk) if own else leaf for leaf, own in pairs])

    if not _is_known(leaves) or not _is_known(pending := launch(0)):
        return _scan(run, leaves, mapped, chunk, bar if progress else None)
    bar(0)
    if not host:
        jax.block_until_ready(pending)
        bar(size)
        return pending

    # The last chunk overlaps the one before it, so that all have one shape and one compilation.
    starts = [*range(0, size - chunk, chunk), size - chunk]
    out = jax.tree.map(lambda leaf: _room_for(leaf, size), pending)
    for start, following in zip(starts, [*starts[1:], None], strict=True):
        finished, pending = pending, None if following is None else launch(following)
        for rows, new in zip(jax.tree.leaves(out), jax.tree.leaves(finished), strict=True):
            rows[start : start + chunk] = _fetch(new)
        for leaf in leaves:
            _release_pages(leaf)
        bar(start + chunk)
    return out


def repeated(array: Array, size: int) -> Array:
    """The rows of an array, started over as often as it takes to have `size` of them."""
    whole, rest = divmod(size, len(array))
    return jnp.concatenate([array] * whole + [array[:rest]])


def require_tqdm() -> None:
    """Raise at once if there is no tqdm to draw a bar."""
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: pip install tqdm.")


class _Bar:
    """A progress bar that is told how many members are done. It reopens for each run."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.shown: Any = None

    def __call__(self, done: Any) -> None:
        from tqdm.auto import tqdm

        if self.shown is None:
            self.shown = tqdm(total=self.size, unit=" members", disable=jax.process_index() > 0)
        self.shown.update(min(int(done), self.size) - self.shown.n)
        if done >= self.size:
            self.shown.close()
            self.shown = None


def _scan(run: Run, leaves: list[Any], mapped: Sequence[bool], chunk: int, bar: Any) -> Any:
    """The chunks as one loop that can be traced and differentiated."""
    size = len(leaves[mapped.index(True)])
    count = -(-size // chunk)

    def whole(leaf: Array) -> Array:
        return typed_as(leaf, mesh_of(leaf), PartitionSpec())

    def step(piece: tuple[Array, list[Array]]) -> Any:
        done, rows = piece[0], iter(piece[1])
        results = run([next(rows) if own else a for a, own in zip(leaves, mapped, strict=True)])
        if bar is not None:
            jax.debug.callback(bar, done)
        return jax.tree.map(whole, results)

    pieces = [
        repeated(whole(jnp.asarray(leaf)), count * chunk).reshape(count, chunk, *leaf.shape[1:])
        for leaf, own in zip(leaves, mapped, strict=True)
        if own
    ]
    results = lax.map(step, (chunk * jnp.arange(1, count + 1), pieces))
    return jax.tree.map(lambda leaf: leaf.reshape(count * chunk, *leaf.shape[2:])[:size], results)


def _is_known(tree: Any) -> bool:
    return all(map(is_concrete, jax.tree.leaves(tree)))


def _rows(leaf: Any, start: int, count: int) -> Any:
    if count == len(leaf):
        return leaf
    if isinstance(leaf, np.ndarray):
        return leaf[start : start + count]
    return lax.dynamic_slice_in_dim(typed_as(leaf, mesh_of(leaf), PartitionSpec()), start, count)


def _room_for(leaf: Array, size: int) -> np.ndarray:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError(
            "With chunk_size, results are NumPy arrays: return jax.random.key_data(key)."
        )
    return np.empty((size, *leaf.shape[1:]), leaf.dtype)


def _fetch(leaf: Array) -> Any:
    if leaf.is_fully_addressable:
        return np.asarray(leaf)
    return multihost_utils.process_allgather(leaf, tiled=True)


def _release_pages(leaf: Any) -> None:
    """Let the system drop what was read of a memory map, unless it may hold private changes."""
    shared = False
    while isinstance(leaf, np.ndarray):
        shared, leaf = isinstance(leaf, np.memmap) and leaf.mode != "c", leaf.base
    if shared and isinstance(leaf, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        leaf.madvise(mmap.MADV_DONTNEED)
