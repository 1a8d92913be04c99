"""Columns of a factor gathered into dense panels, and panels into steps of one shape.

A panel is a few columns that have, or are padded to have, the same rows. Panels that do not wait
for each other share a step. Steps come in a few stages, each of one shape and so one loop: a
panel belongs to the stage of its size, or to the latest stage among its descendants.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_nl.linalg.sparse.pattern import ranges
from jaxopt_nl.linalg.sparse.symbolic import Fill

_WIDTHS = (1, 2, 4, 8, 16, 32)
_MERGER = 0.15  # The share of all work that may be added to save a stage.


class Stage(NamedTuple):
    """Index arrays by step and by panel. Unused entries point past the end of their array.

    Attributes:
        offset: Where the stage's panels begin in the storage.
        pivots: The original index of each column.
        below: The original index of each row below those.
        bases: For each such row, where the column of that index begins in the storage.
        links: For each such row, where in `Schedule.shifts` to look up the others in that column.
    """

    offset: int
    pivots: np.ndarray
    below: np.ndarray
    bases: np.ndarray
    links: np.ndarray


class Schedule(NamedTuple):
    """The stages, the length of their storage, and the position in it of each given value."""

    stages: list[Stage]
    size: int
    shifts: np.ndarray
    targets: np.ndarray


def schedule(fill: Fill, rows: np.ndarray, columns: np.ndarray, overhead: int) -> Schedule:
    """The schedule for values at these places, if a step costs as much as `overhead` entries."""
    n = fill.order.size
    stage = _stages(fill)
    tops, panel = np.unique(_amalgamate(fill, stage, overhead), return_inverse=True)
    width, depth = np.bincount(panel), fill.counts[tops]
    member = np.empty(n, np.int64)
    member[np.argsort(panel, kind="stable")] = ranges(np.zeros_like(width), width)
    parents = np.where(depth > 0, panel[fill.parents[tops]], -1)
    stage, level = stage[tops], _levels(stage[tops], parents)

    # Each panel is stored column by column: its pivots' block, then the rows below.
    slot, start, wide, tall = np.zeros((4, tops.size), np.int64)
    shapes, size = [], 0
    for number in np.unique(stage):
        own = np.flatnonzero(stage == number)
        w, r = int(width[own].max()), max(int(depth[own].max()), 1)
        slot[own], steps, batch = _slots(level[own], overhead / (r + w) ** 2)
        start[own], wide[own], tall[own] = size + slot[own] * w * (w + r), w, w + r
        shapes.append((number, size, (steps, batch), w, r))
        size += steps * batch * w * (w + r)
    base = start[panel] + member * tall[panel]

    owner = np.repeat(np.arange(tops.size), depth)
    under, rank = fill.rows[ranges(fill.starts[tops], depth)], ranges(np.zeros_like(depth), depth)
    keys, first = owner * n + under, np.cumsum(depth) - depth

    def shift(target: np.ndarray, row: np.ndarray) -> np.ndarray:
        lower = wide[target] + np.searchsorted(keys, target * n + row) - first[target]
        return np.where(panel[row] == target, member[row], lower)

    # The rows of a panel fall into runs that are columns of one later panel, and share shifts.
    begins = np.diff(owner * tops.size + panel[under], prepend=-1) != 0
    run = np.flatnonzero(begins)
    lengths = depth[owner[run]] - rank[run]
    shifts = shift(np.repeat(panel[under[run]], lengths), under[ranges(run, lengths)])
    links = (np.cumsum(lengths) - lengths - rank[run])[np.cumsum(begins) - 1]

    stages = []
    for number, offset, shape, w, r in shapes:
        pivots = np.full((shape[0] * shape[1], w), n, np.int32)
        mine, lines = stage[panel] == number, stage[owner] == number
        pivots[slot[panel[mine]], member[mine]] = fill.order[mine]
        tables = [np.full((len(pivots), r), filler, np.int32) for filler in (n, size, 0)]
        for table, values in zip(tables, (fill.order[under], base[under], links), strict=True):
            table[slot[owner[lines]], rank[lines]] = values[lines]
        stages.append(Stage(offset, *(a.reshape(*shape, -1) for a in (pivots, *tables))))
    low, high = fill.lower(rows, columns)
    targets = base[high] + shift(panel[high], low)
    return Schedule(stages, size, np.append(shifts, 0).astype(np.int32), targets.astype(np.int32))


def _stages(fill: Fill) -> np.ndarray:
    """For each column, the power of two that bounds its rows and those of its descendants."""
    sizes = [*fill.counts.tolist(), 0]
    for j, parent in enumerate(fill.parents.tolist()):
        sizes[parent] = max(sizes[parent], sizes[j])
    stage = np.ceil(np.log2(np.maximum(sizes[:-1], 4))).astype(int)
    # A column whose rows are those of its only child adds little to the work of that child's panel.
    leading = np.ones(stage.size + 1, bool)
    leading[fill.parents[fill.counts == fill.counts[fill.parents] + 1]] = False
    counts, numbers = np.bincount(stage, np.where(leading[:-1], 1, 1 / 8)), np.unique(stage)
    rows = np.array([fill.counts[stage == number].max() for number in numbers], float)
    allowed, waiting = _MERGER * counts[numbers] @ rows**2, 0.0
    for k, number in enumerate(numbers[:-1]):
        waiting += counts[number]
        if waiting * rows[k + 1] ** 2 <= allowed:
            stage[stage == number] = numbers[k + 1]
        else:
            waiting = 0.0
    return stage


def _amalgamate(fill: Fill, stage: np.ndarray, overhead: int) -> np.ndarray:
    """For each column, the last column of its panel. Each stage takes its cheapest width."""
    top = np.arange(stage.size)
    for number in np.unique(stage):
        own = np.flatnonzero(stage == number)
        parents, r = fill.parents[own], fill.counts[own].max()
        local = np.where((parents >= 0) & (stage[parents] == number), own.searchsorted(parents), -1)
        least = np.inf
        for width in _WIDTHS:
            tops, count, height = _join(local.tolist(), width)
            cost = count * (r * r + width * (r + width) * (4 + width / 8)) + height * overhead
            if cost < least:
                least, top[own] = cost, own[tops]
    return top


def _join(parents: list[int], limit: int) -> tuple[list[int], int, int]:
    """A forest cut into pieces of bounded size: the top of each, their number and their height.

    The children on the longest paths join their parents first.
    """
    n = len(parents)
    children: list[list[int]] = [[] for _ in range(n + 1)]
    for j, parent in enumerate(parents):
        children[parent].append(j)
    width, height, top = [1] * n, [1] * n, list(range(n))
    for j in range(n):
        for child in sorted(children[j], key=lambda c: (-height[c], -width[c])):
            joins = width[j] + width[child] <= limit
            if joins:
                width[j], top[child] = width[j] + width[child], j
            height[j] = max(height[j], height[child] + (not joins))
    for j in reversed(range(n)):
        top[j] = top[top[j]]
    return top, len(set(top)), max(height)


def _levels(stage: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """How many levels of its own stage each panel waits for."""
    level = [0] * (stage.size + 1)
    for k, parent in enumerate(np.where(stage[parents] == stage, parents, -1).tolist()):
        level[parent] = max(level[parent], level[k] + 1)
    return np.array(level[:-1])


def _slots(level: np.ndarray, overhead: float) -> tuple[np.ndarray, int, int]:
    """Each panel's place among steps of equal size, the number of steps, and their size."""
    counts = np.bincount(level)
    choices = np.unique(np.ceil(counts.max() / 1.3 ** np.arange(60)).astype(int))
    batch = int(min(choices, key=lambda b: (-(-counts // b)).sum() * (overhead + b)))
    steps, slot = -(-counts // batch), np.empty(level.size, np.int64)
    slot[np.argsort(level, kind="stable")] = ranges((np.cumsum(steps) - steps) * batch, counts)
    return slot, int(steps.sum()), batch
