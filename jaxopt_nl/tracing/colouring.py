"""How to find all entries of a sparse Jacobian or Hessian in few passes of differentiation.

Columns that share no row can be found in one forward pass, and rows that share no column in one
reverse pass (Curtis, Powell and Reid). A symmetric matrix needs each entry from one side only.
"""

import dataclasses
import itertools

import numpy as np
import scipy.sparse as sp

from jaxopt_nl.linalg.sparse.pattern import Pattern

REVERSE_COST = 2
"""The cost of a reverse pass, in forward passes."""


@dataclasses.dataclass(frozen=True, eq=False)
class Colouring:
    """The passes that find a matrix.

    Attributes:
        pattern: Its places.
        columns: The forward pass of each column, or -1.
        rows: The reverse pass of each row, or -1.
        source: For each place, its position among the results of all passes, forward ones first.
    """

    pattern: Pattern
    columns: np.ndarray
    rows: np.ndarray
    source: np.ndarray

    @property
    def passes(self) -> tuple[int, int]:
        """The numbers of forward and of reverse passes."""
        return int(self.columns.max(initial=-1)) + 1, int(self.rows.max(initial=-1)) + 1


def disjoint_groups(mask: sp.sparray) -> np.ndarray:
    """A group for each row, so that no two in a group share a column."""
    taken, groups = [0] * mask.shape[1], []  # For each column, a bit for each group that has it.
    for columns in _lists(mask):
        barred = 0
        for j in columns:
            barred |= taken[j]
        bit = ~barred & (barred + 1)
        for j in columns:
            taken[j] |= bit
        groups.append(bit.bit_length() - 1)
    return np.array(groups, np.int32)


def colour(pattern: Pattern, reverse: bool = True) -> Colouring:
    """Forward passes for a Jacobian, and `reverse` ones for the rows that would need many."""
    (m, n), counts, mask = pattern.shape, pattern.counts(0), pattern.mask()
    longest = np.argsort(-counts, kind="stable")
    # A row needs as many forward passes as it has entries; a column, as many reverse ones.
    costs = np.r_[counts[longest], 0] + REVERSE_COST * np.arange(m + 1)
    costs[-1] = REVERSE_COST * pattern.counts(1).max(initial=0)
    if m and (long := counts[longest] ** 2 > max(n, 4 * np.median(counts) ** 2)).any():
        depth = np.bincount(mask[longest[long]].indices).max()
        costs[long.sum()] = np.r_[counts[longest], 0][long.sum()] + REVERSE_COST * depth
    backward = np.zeros(m, bool)
    backward[longest[: np.argmin(costs)]] = reverse

    columns, rows = np.full(n, -1, np.int32), np.full(m, -1, np.int32)
    rows[backward] = disjoint_groups(mask[backward])
    if (rest := mask[~backward]).nnz:
        columns = disjoint_groups(rest.T)
    i, j = pattern.rows.astype(np.int64), pattern.columns.astype(np.int64)
    pulled = (columns.max() + 1) * np.int64(m) + rows[i] * np.int64(n) + j
    return Colouring(
        pattern, columns, rows, np.where(backward[i], pulled, columns[j] * np.int64(m) + i)
    )


def colour_symmetric(pattern: Pattern) -> Colouring:
    """Forward passes for a symmetric matrix: a star colouring (Gebremedhin, Manne and Pothen).

    Two neighbours of a column share a colour only if that is higher than its own. So each entry
    can be read in the row of its higher colour. Dense columns get the lowest, and cost a pass each.
    """
    n, neighbours = pattern.shape[0], _lists(pattern.mask())
    near = [0] * n  # A bit for each colour among a column's neighbours.
    below = [-1] * n  # The bits below its own colour; all of them until it has one.
    for v in np.argsort(-pattern.counts(0), kind="stable").tolist():
        barred = 0
        for w in neighbours[v]:
            barred |= near[w] & below[w]
        bit = ~barred & (barred + 1)
        below[v] = bit - 1
        for w in neighbours[v]:
            near[w] |= bit
    colours = np.array([bits.bit_length() for bits in below], np.int32)
    i, j = pattern.rows, pattern.columns
    row, low = np.where(colours[i] > colours[j], i, j), np.minimum(colours[i], colours[j])
    return Colouring(pattern, colours, np.full(n, -1, np.int32), low * np.int64(n) + row)


def _lists(mask: sp.sparray) -> list[list[int]]:
    """The columns of each row."""
    mask = sp.csr_array(mask)
    columns = mask.indices.tolist()
    return [columns[a:b] for a, b in itertools.pairwise(mask.indptr.tolist())]
