"""LDL' one entry at a time, for a CPU and little fill.

XLA compiles a loop whose body is a few scalar operations into one native function, so these run
near the speed of C. Each body writes once, at its end, or XLA would copy the array on every pass.
Indices are unsigned, which halves the work of keeping them within range.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.loops import put, take
from jaxopt_nl.linalg.sparse.matrix import deposit, pick
from jaxopt_nl.linalg.sparse.pattern import ranges
from jaxopt_nl.linalg.sparse.symbolic import Fill


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """The index arrays of a factor of order n, stored as D and then L column by column.

    Attributes:
        targets: The position of each given value.
        rows: The original row of each position.
        columns: Its original column.
        updates: For each entry of L, and each from it down its column, the position that loses
            their product.
        starts: Where the updates of each position begin.
    """

    n: int
    targets: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    updates: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, fill: Fill, rows: np.ndarray, columns: np.ndarray) -> "Scalar":
        """The plan for values at these places, each in either triangle."""
        n, order, every = fill.order.size, fill.order, np.arange(fill.order.size)
        i, j = fill.rows.astype(np.int64), np.repeat(every, fill.counts)
        keys = j * n + i

        def position(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            found = np.where(low == high, order[low], n + np.searchsorted(keys, high * n + low))
            return found.astype(np.uint32)

        lengths = fill.starts[j + 1] - np.arange(i.size)
        pieces = np.array_split(np.arange(i.size), 1 + fill.operations // 2**20)
        updates = [position(i[ranges(p, lengths[p])], np.repeat(i[p], lengths[p])) for p in pieces]
        parts = (
            position(*fill.lower(rows, columns)),
            np.r_[every, order[i]],
            np.r_[every, order[j]],
            np.concatenate([*updates, [0]], dtype=np.uint32, casting="unsafe"),
            np.r_[np.zeros(n + 1), np.cumsum(lengths)],
        )
        return cls(n, *(part.astype(np.uint32, copy=False) for part in parts))

    def blank(self, like: Array) -> Array:
        """Zeros in the shape of a factor."""
        return jnp.zeros(self.rows.size, like.dtype)

    def factor(self, values: Array) -> tuple[Array, Array]:
        """The factor and its pivots. Columns stay multiplied by their pivots until the end."""
        columns, updates, starts = map(jnp.asarray, (self.columns, self.updates, self.starts))

        def entry(p: Array, stored: Array) -> Array:
            first, multiple = take(starts, p), take(stored, p) / take(stored, take(columns, p))

            def update(k: Array, stored: Array) -> Array:
                at = take(updates, k)
                return put(stored, at, take(stored, at) - multiple * take(stored, p + (k - first)))

            return fori_loop(first, take(starts, p + 1), update, stored)

        stored = deposit(self.blank(values), self.targets, values)
        stored = fori_loop(jnp.uint32(self.n), jnp.uint32(self.rows.size), entry, stored)
        pivots = stored[: self.n]
        lower = stored[self.n :] / pick(pivots, self.columns[self.n :])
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
