"""The code of one nest of loops, for a group of fused tasks."""

import functools
import math
from collections.abc import Callable, Sequence

from jaxopt_nl.kernels.affine import ZERO, Affine, Index, fixed
from jaxopt_nl.kernels.arithmetic import apply
from jaxopt_nl.kernels.entries import Entries, Terms
from jaxopt_nl.kernels.registers import Register
from jaxopt_nl.kernels.tasks import Task

Result = tuple[Task, Index, Register]
Position = tuple[Affine, ...]

_SUMS = 16  # As many as stay in registers, beside their factors.
_TILED = 128  # The fewest terms for which sums that advance together are worth their code.


def emit(
    entries: Entries,
    tasks: Sequence[Task],
    deliver: Callable[[list[Result]], None],
    defines: bool,
    vectors: bool = True,
) -> None:
    """Write the loops of tasks with equal extents.

    Args:
        entries: What evaluates their nodes.
        tasks: Each comes after those that it reads.
        deliver: Gets the results of a pass, once all of its loads are done.
        defines: Whether the tasks compute their roots, rather than copy.
        vectors: Whether a pass may span several entries.
    """
    b, extents = entries.b, tasks[0].extents
    summing = [task for task in tasks if task.is_summing]
    outer = summing[0].outer if summing else len(extents)
    vector = _vector_level(tasks, outer, entries.width) if vectors and entries.width > 1 else None
    tiles = _tiles(tasks, outer, vector) if summing else [1] * outer

    def value(task: Task, position: Position, index: Index) -> Register:
        if task.how is None:
            own = defines and task.source is task.node
            return (entries.evaluate if own else entries.entry)(task.source, index)
        terms = [
            entries.entry(task.source, at) for at in task.indices(position, task.reduced, index)
        ]
        return functools.reduce(functools.partial(apply, b, task.how), terms)

    def innermost(rows: list[Position], inner: Position) -> Terms:
        results, terms = [], []
        for task in tasks:
            for position in (row + inner for row in rows):
                for index in task.indices(position, task.kept):
                    found = value(task, position, index)
                    if task.is_summing:
                        terms.append((task.how, found))
                        continue
                    results.append((task, task.target(index), found))
                    if defines and not task.corner:
                        b.remember((task.node, task.target(index)), found)
        deliver(results)
        return terms

    def inner_loops(rows: list[Position], inner: Position) -> Terms:
        level = outer + len(inner)
        if level == len(extents):
            return innermost(rows, inner)
        terms = lambda at: inner_loops(rows, (*inner, at))  # noqa: E731
        return entries.summed(ZERO, fixed(extents[level]), terms, level == vector)

    def outer_loops(rows: list[Position]) -> None:
        level = len(rows[0])
        if level < outer:
            body = lambda ats: outer_loops([(*row, at) for row in rows for at in ats])  # noqa: E731
            return entries.each(ZERO, fixed(extents[level]), body, level == vector, tiles[level])
        totals = iter(inner_loops(rows, ()))
        places = [(t, index) for t in summing for row in rows for index in t.indices(row, t.kept)]
        return deliver([(task, task.target(index), next(totals)[1]) for task, index in places])

    outer_loops([()])


def _vector_level(tasks: Sequence[Task], outer: int, width: int) -> int | None:
    """The loop along which the fewest loads and stores skip entries, unless too many do."""
    extents = tasks[0].extents

    def skipping(level: int) -> int:
        strides = (dict(form[1]).get(t.loops[level], 0) for t in tasks for form in t.strides)
        return sum(stride not in (0, 1) for stride in strides)

    levels = [k for k in {outer - 1, len(extents) - 1} if k >= 0 and 2 * extents[k] > width]
    best = min(levels, key=lambda k: (skipping(k), k), default=None)
    return best if best is not None and 3 * skipping(best) <= sum(t.work for t in tasks) else None


def _tiles(tasks: Sequence[Task], outer: int, vector: int | None) -> list[int]:
    """How many rows of each outer loop advance together, to share loads and hide latency."""
    extents, tiles = tasks[0].extents, [1] * outer
    sums = sum(t.source.size // math.prod(t.extents) * max(t.work // 4, 1) for t in tasks)
    room = _SUMS // sums
    for level in reversed(range(outer)):
        if level != vector and math.prod(extents) >= _TILED * math.prod(tiles) ** 2:
            whole = [k for k in (5, 4, 3) if extents[level] % k == 0 and k <= room]
            tiles[level] = whole[0] if whole else max(min(4, room, extents[level]), 1)
            room //= tiles[level]
    return tiles
