"""Loop fusion: the order of a scope's tasks, and which of them share one nest of loops."""

import collections
import heapq
from collections.abc import Iterator, Sequence

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.graph import WHOLE, Node
from jaxopt_nl.kernels.tasks import Task

_LONGEST = 400  # The most nodes in one loop, beyond which sharing it gains nothing.


def groups(tasks: Sequence[Task]) -> Iterator[list[Task]]:
    """The tasks, each after those that it reads or in one nest with them.

    Loops of the program and updates come as late as they can, when they most likely are the last
    readers of what they would otherwise copy.
    """
    numbers = {task: k for k, task in enumerate(tasks)}
    unfinished = collections.Counter(task.node for task in tasks)
    needs = {task: set(map(_maker, task.reads)) & unfinished.keys() for task in tasks}
    readers: dict[Node, list[Task]] = collections.defaultdict(list)
    for task in tasks:
        for node in needs[task]:
            readers[node].append(task)
    queue: list[tuple[int, int]] = []
    ready: dict[tuple[int, ...], list[Task]] = collections.defaultdict(list)
    done: set[Task] = set()

    def offer(task: Task) -> None:
        rank = 2 if task.node.op in WHOLE else 1 if task.loops else 0
        heapq.heappush(queue, (rank, numbers[task]))
        ready[task.extents] += [task] if rank == 1 else []

    for task in tasks:
        if not needs[task]:
            offer(task)
    while queue:
        rank, number = heapq.heappop(queue)
        if (task := tasks[number]) in done:
            continue
        group = [task]
        if rank == 1:
            others = ready[task.extents] = [t for t in ready[task.extents] if t not in done]
            group = sorted(_grown([task, *others], needs, readers), key=numbers.__getitem__)
        yield group
        done.update(group)
        for task in group:
            unfinished[task.node] -= 1
            for reader in () if unfinished[task.node] else readers[task.node]:
                needs[reader].discard(task.node)
                if not needs[reader] and reader not in done:
                    offer(reader)


def _maker(root: Node) -> Node:
    return root.args[0] if root.op == "result" else root


def _grown(
    ready: list[Task], needs: dict[Task, set[Node]], readers: dict[Node, list[Task]]
) -> list[Task]:
    """Tasks that are ready, and those that need of them only what the same pass computes."""
    group: dict[Task, None] = {}
    makers: dict[Node, Task] = {}
    outer, extents, work, pending = None, ready[0].extents, 0, ready[::-1]
    while pending and work < _LONGEST:
        task = pending.pop()
        if task in group or task.node.op in WHOLE or task.extents != extents:
            continue
        if task.is_summing and outer not in (None, task.outer):
            continue
        if all(node in makers and _is_aligned(task, makers[node]) for node in needs[task]):
            group[task], work = None, work + task.work
            if task.is_summing:
                outer = task.outer
            elif not task.corner:
                makers[task.node] = task
                pending += readers[task.node]
    return list(group)


def _is_aligned(reader: Task, maker: Task) -> bool:
    """Whether in each pass of the loops, one task reads only what the other has just computed."""
    along = dict(zip(maker.loops, reader.loops, strict=True))
    for index in reader.reads[maker.node]:
        if index is None:
            return False
        for axis, form in zip(maker.kept, index, strict=True):
            if axis in along and form != affine.variable(along[axis]):
                return False
            if axis not in along and any(own < 0 or own in reader.loops for own, _ in form[1]):
                return False
    return True
