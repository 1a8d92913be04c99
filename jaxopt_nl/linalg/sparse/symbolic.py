"""The places that elimination in a given order fills."""

import array
import dataclasses
import functools
import itertools

import numpy as np
import scipy.sparse as sp


@dataclasses.dataclass(frozen=True, eq=False)
class Fill:
    """The pattern of L below its diagonal, column by column, with indices in elimination order.

    Attributes:
        order: The original index of each pivot.
        starts: Where each column begins in `rows`, and where the last ends.
        rows: The rows of each column, ascending.
    """

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of entries in each column."""
        return np.diff(self.starts)

    @functools.cached_property
    def parents(self) -> np.ndarray:
        """The elimination tree: the first row of each column, or -1."""
        return np.where(self.counts > 0, np.append(self.rows, 0)[self.starts[:-1]], -1)

    @property
    def entries(self) -> int:
        """The number of entries of L and D."""
        return self.rows.size + self.order.size

    @property
    def operations(self) -> int:
        """The multiplications of one factorization."""
        return int(self.counts @ (self.counts + 1)) // 2

    @functools.cached_property
    def height(self) -> int:
        """The longest chain of pivots that wait for each other."""
        heights = [1] * (self.order.size + 1)
        for j, parent in enumerate(self.parents.tolist()):
            heights[parent] = max(heights[parent], heights[j] + 1)
        return heights[-1] - 1

    def lower(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column in L of places that are given by original indices."""
        rank = np.argsort(self.order)
        return np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns])


def eliminate(graph: sp.csr_array, order: np.ndarray, limit: int) -> Fill | None:
    """The fill of a symmetric graph, or None as soon as it is sure to exceed `limit` entries."""
    later = sp.triu(graph[order][:, order], 1, "csr")
    own, rows, starts = later.indices.tolist(), array.array("i"), [0]
    inherited: dict[int, set[int]] = {}
    for j, (a, b) in enumerate(itertools.pairwise(later.indptr.tolist())):
        column = inherited.pop(j, None) or set()
        column.discard(j)
        column.update(own[a:b])
        if column:
            if len(rows) + len(column) ** 2 // 2 > limit:  # Its rows are left as a clique.
                return None
            listed = sorted(column)
            rows.fromlist(listed)
            small, large = sorted((column, inherited.get(listed[0], set())), key=len)
            large |= small
            inherited[listed[0]] = large
        starts.append(len(rows))
    return Fill(order, np.array(starts, np.int64), np.frombuffer(rows, np.int32))
