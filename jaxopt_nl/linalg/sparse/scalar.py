"""LDL' one entry at a time, for a CPU and little fill.

These loops run as kernels. Each body writes once, at its end, so that the array is updated in
place. Indices are unsigned, which halves the work of keeping them within range.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.loops import put, take
from jaxopt_nl.linalg.sparse.matrix import deposit, pick
from jaxopt_nl.linalg.sparse.pattern import ranges
from jaxopt_nl.linalg.sparse.symbolic import Fill

_WIDTH = 8  # The most columns whose updates are made together.


def bundles(fill: Fill) -> np.ndarray:
    """For each column, the last of the adjacent columns whose rows below them are all the same."""
    n, counts = fill.order.size, fill.counts
    linked = (fill.parents[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
    begins = np.flatnonzero(np.r_[True, ~linked])
    lengths = np.diff(begins, append=n)
    rank = ranges(np.zeros_like(begins), lengths)
    first = np.arange(n) - rank % _WIDTH
    last = np.minimum(first + _WIDTH, np.repeat(begins + lengths, lengths)) - 1
    worthwhile = counts[last] * (last - first) >= 12
    return np.where(worthwhile, last, np.arange(n))


def count_updates(fill: Fill) -> int:
    """About how many times a factorization writes an entry."""
    counts = fill.counts[np.unique(bundles(fill))]
    return int(counts @ (counts + 1)) // 2


class _Tables(NamedTuple):
    """The index arrays of elimination, which works on D and then each bundle row by row.

    A visit to an entry subtracts its products with the entries from it down its column. Below its
    own columns, a bundle does that for all of them at once. Visits come in segments: some for
    single columns, then those for one bundle.

    Attributes:
        visits: For each: its position, that of its pivot, the stride of its column, and where its
            updates begin.
        updates: The position that loses each product.
        segments: Where the two kinds of visit begin, for each segment in turn.
        pivots: For each segment, the pivots of its bundle, padded with an index past the end.
    """

    visits: Any
    updates: Any
    segments: Any
    pivots: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """The plan of a factor of order n, which is kept as D and then L column by column.

    Attributes:
        size: The length of the array that elimination works on.
        targets: The position there of each given value.
        slots: The position there of each entry of L.
        rows: The original row of each entry of the factor.
        columns: Its original column.
    """

    n: int
    size: int
    targets: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    tables: _Tables

    @classmethod
    def of(cls, fill: Fill, rows: np.ndarray, columns: np.ndarray) -> "Scalar":
        """The plan for values at these places, each in either triangle."""
        n, order, every = fill.order.size, fill.order, np.arange(fill.order.size)
        i, j = fill.rows.astype(np.int64), np.repeat(every, fill.counts)
        keys, last = j * n + i, bundles(fill)
        first = np.searchsorted(last, last)
        width, member = last - first + 1, every - first
        room = np.where(member == 0, width * fill.counts, 0)
        top = (n + np.cumsum(room) - room)[first] + member * (width + 1)
        slots = top[j] + width[j] * (np.arange(i.size) - fill.starts[j])
        padded = np.append(slots, 0)

        def position(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            below = padded[np.searchsorted(keys, high * n + low)]
            return np.where(low == high, order[low], below).astype(np.uint32)

        at = np.flatnonzero((last[j] == j) | (i <= last[j]))
        lengths, column = fill.starts[j[at] + 1] - at, j[at]
        updates = [
            position(i[ranges(at[k], lengths[k])], np.repeat(i[at[k]], lengths[k]))
            for k in np.array_split(np.arange(at.size), 1 + lengths.sum() // 2**21)
        ]
        begin = slots[at] - np.where(last[column] == column, member[column], 0)
        visits = np.c_[begin, order[column], width[column], np.cumsum(lengths) - lengths]
        ends = np.unique(last[width > 1])
        edges = np.searchsorted(at, np.c_[fill.starts[ends], fill.starts[ends + 1]])
        members = first[ends, None] + np.arange(_WIDTH)
        tables = (
            np.r_[visits.ravel(), np.full(8, lengths.sum())],
            np.concatenate([*updates, np.zeros(2, np.uint32)]),
            np.r_[0, edges.ravel(), at.size],
            np.where(members <= ends[:, None], order[np.minimum(members, n - 1)], n).ravel(),
        )
        return cls(
            n=n,
            size=n + int(room.sum()) + _WIDTH,
            targets=position(*fill.lower(rows, columns)),
            slots=slots.astype(np.uint32),
            rows=np.r_[every, order[i]].astype(np.uint32),
            columns=np.r_[every, order[j]].astype(np.uint32),
            tables=_Tables(*(table.astype(np.uint32, copy=False) for table in tables)),
        )

    def blank(self, like: Array) -> Array:
        """Zeros in the shape of a factor."""
        return jnp.zeros(self.rows.size, like.dtype)

    def factor(self, values: Array) -> tuple[Array, Array]:
        """The factor and its pivots. Columns stay multiplied by their pivots until the end."""
        stored = deposit(jnp.zeros(self.size, values.dtype), self.targets, values)
        tables = _Tables(*(jnp.asarray(table) if table.size else None for table in self.tables))
        stored = _eliminate(self.n, tables, stored)
        pivots = stored[: self.n]
        lower = pick(stored, self.slots) / pick(pivots, self.columns[self.n :])
        return jnp.concatenate([pivots, lower]), pivots

    def solve(self, stored: Array, side: Array) -> Array:
        """The solution for one right side."""
        n, size = self.n, self.rows.size
        rows, columns = jnp.asarray(self.rows), jnp.asarray(self.columns)

        def subtract(x: Array, q: Array, targets: Array, sources: Array) -> Array:
            i = take(targets, q)
            return put(x, i, take(x, i) - take(stored, q) * take(x, take(sources, q)))

        ends = jnp.uint32(n), jnp.uint32(size)
        side = fori_loop(*ends, lambda q, x: subtract(x, q, rows, columns), side) / stored[:n]
        return fori_loop(*ends, lambda q, x: subtract(x, size + n - 1 - q, columns, rows), side)


def _eliminate(n: int, tables: _Tables, stored: Array) -> Array:
    """All segments. The last has no bundle."""

    def segment(s: Array, stored: Array) -> Array:
        stored = _sweep(tables, 2 * s, None, stored)
        pivots = _run(tables.pivots, _WIDTH * s)
        return _sweep(tables, 2 * s + 1, jnp.where(pivots < n, 1 / pick(stored, pivots), 0), stored)

    if tables.pivots is None:
        return _sweep(tables, jnp.uint32(0), None, stored)
    count = jnp.uint32(tables.pivots.size // _WIDTH)
    return _sweep(tables, 2 * count, None, fori_loop(jnp.uint32(0), count, segment, stored))


def _sweep(tables: _Tables, edge: Array, scales: Array | None, stored: Array) -> Array:
    """The visits from one edge of a segment to the next. A bundle's pivots are 1 / `scales`."""

    def visit(v: Array, stored: Array) -> Array:
        p, pivot, stride, first = (take(tables.visits, 4 * v + k) for k in range(4))
        multiple = (
            take(stored, p) / take(stored, pivot) if scales is None else scales * _run(stored, p)
        )

        def update(k: Array, stored: Array) -> Array:
            at, q = take(tables.updates, k), p + stride * (k - first)
            loss = (
                multiple * take(stored, q)
                if scales is None
                else jnp.sum(multiple * _run(stored, q))
            )
            return put(stored, at, take(stored, at) - loss)

        return fori_loop(first, take(tables.visits, 4 * v + 7), update, stored)

    return fori_loop(take(tables.segments, edge), take(tables.segments, edge + 1), visit, stored)


def _run(array: Array, start: Array) -> Array:
    return lax.dynamic_slice(array, (start,), (_WIDTH,), allow_negative_indices=False)
