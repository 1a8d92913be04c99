"""The code of a whole graph: its tasks in order, the loops of the program, and where arrays go.

Lanes that have left a loop of the program are switched off by a mask. They compute all the same,
but what they have in a `guarded` buffer stays as it is.
"""

import collections
import contextlib
import functools
from collections.abc import Sequence

from jaxopt_nl.kernels import affine, nests, schedule
from jaxopt_nl.kernels.arithmetic import apply
from jaxopt_nl.kernels.entries import Entries
from jaxopt_nl.kernels.factors import Factoring
from jaxopt_nl.kernels.graph import FACTORS, Node, Scope
from jaxopt_nl.kernels.liveness import Liveness
from jaxopt_nl.kernels.memory import Buffer, Memory, Table
from jaxopt_nl.kernels.nests import Result
from jaxopt_nl.kernels.registers import Register
from jaxopt_nl.kernels.tasks import SMALL, Planner, Task

_LONGEST = 1500  # The instructions after which a new function begins. It also bounds the stack.

Copy = tuple[Node, Buffer]


def emit(
    memory: Memory, top: Scope, inputs: Sequence[Buffer], outputs: Sequence[Buffer], mask: Register
) -> None:
    """Write the code of a graph. An output may go to the buffer of an input."""
    given = dict(zip(top.inputs, inputs, strict=True))
    emitter = _Emitter(
        memory, Liveness(top, [n for n, at in given.items() if at.lanes > 1]), mask.width
    )
    emitter.entries.places.update(given)
    emitter.run(top, list(zip(top.outputs, outputs, strict=True)), mask)


class _Emitter:
    """Writes the code of scopes, and frees each buffer after its last reader.

    Attributes:
        readers: How many tasks are still to read each root.
    """

    def __init__(self, memory: Memory, live: Liveness, lanes: int) -> None:
        self.memory, self.b, self.live, self.lanes = memory, memory.b, live, lanes
        self.entries = Entries(memory, self.b.width // lanes)
        self.places, self.planner = self.entries.places, Planner(live)
        self.readers = collections.Counter[Node]()

    def run(self, scope: Scope, outputs: list[Copy], mask: Register) -> None:
        """Run a scope, and write its outputs."""
        tasks = self.planner.tasks(scope)
        for task in (*tasks, *(self.planner.copy(node, node) for node, _ in outputs)):
            self.readers.update(root for root in task.reads if root.scope is scope)
        with contextlib.ExitStack() as function:
            for group in schedule.groups(tasks):
                if self.b.function.size > _LONGEST and not self.b.cuda:
                    function.close()
                    function.enter_context(self.b.outlined())
                self._group(group, mask)
                for root in (root for task in group for root in task.reads if root.scope is scope):
                    self.readers[root] -= 1
                    if not self.readers[root] and root in self.places:
                        self.memory.release(self.places.pop(root))
            self._assign(outputs, mask)
        for node in self.live.nodes[scope]:
            if node in self.places:
                self.memory.release(self.places.pop(node))

    def _group(self, group: list[Task], mask: Register) -> None:
        task, node = group[0], group[0].node
        if node.op == "loop":
            self._loop(task, mask)
        elif node.op == "scatter":
            self._scatter(task, mask)
        elif node.op in FACTORS:
            out = self._allocate(node)
            Factoring(self.entries, node, out).emit()
            self.places[node] = out
        else:
            self._compute(group)

    def _allocate(self, node: Node) -> Buffer:
        return self.memory.allocate(node.size, node.dtype, self._lanes(node))

    def _lanes(self, node: Node) -> int:
        return self.lanes if node in self.live.varying else 1

    def _compute(self, group: list[Task]) -> None:
        """Tasks in one nest. What only they read is never stored."""
        inside = collections.Counter(root for task in group for root in task.reads)
        places: dict[Node, Buffer | Table] = {}
        for task in group:
            node = task.node
            if node in self.places:
                places[node] = self.places[node]
            elif node not in places and self.readers[node] > inside[node]:
                places[node] = (
                    Table([]) if node.size <= SMALL and not task.outer else self._allocate(node)
                )

        def deliver(results: list[Result]) -> None:
            for task, index, value in results:
                place = places.get(task.node)
                if isinstance(place, Table):
                    place.registers.append(value)
                elif place is not None:
                    self.memory.store(place, affine.flattened(index, task.node.shape), value)

        nests.emit(self.entries, group, deliver, defines=True)
        self.places.update(places)

    def _assign(self, copies: list[Copy], mask: Register) -> None:
        """Write nodes to buffers as if all at once, although they may read those buffers."""
        copies = [
            (n, out) for n, out in copies if n.op != "unset" and self.places.get(n) is not out
        ]
        written = {out for node, out in copies if node.size > SMALL}
        shapes: dict[tuple[int, ...], dict[Task, Buffer]] = collections.defaultdict(dict)
        last, spares = [], []
        for node, out in copies:
            if node.size <= SMALL:
                task = Task(node, node)
                values = [self.entries.entry(node, at) for at in task.indices((), task.kept)]
                last += [(out, affine.fixed(k), value) for k, value in enumerate(values)]
                continue
            task, own = self.planner.copy(node, node), affine.identity(node.shape)
            touched = [root for root in task.reads if self.places.get(root) in written]
            if any(r.shape != node.shape or set(task.reads[r]) != {own} for r in touched):
                spare = Node("input", node.shape, node.dtype, (), None, node.scope)
                spares.append(self._allocate(node))
                self._copy({task: spares[-1]}, mask)
                self.places[spare], task = spares[-1], self.planner.copy(spare, spare)
            shapes[node.shape][task] = out
        for targets in shapes.values():
            self._copy(targets, mask)
        for out, position, value in last:
            self.memory.store(out, position, value, mask if out.guarded else None)
        for buffer in spares:
            self.memory.release(buffer)

    def _copy(self, targets: dict[Task, Buffer], mask: Register) -> None:
        def deliver(results: list[Result]) -> None:
            for task, index, value in results:
                out, position = targets[task], affine.flattened(index, task.node.shape)
                self.memory.store(out, position, value, mask if out.guarded else None)

        nests.emit(self.entries, list(targets), deliver, defines=False)

    def _taken(self, task: Task, source: Node, like: Node) -> Buffer | None:
        """The buffer of `source`, if this task may overwrite it with a node `like` this."""
        place = self.places.get(source)
        last = (
            source in task.spares and source.scope is task.node.scope and self.readers[source] == 1
        )
        if (
            last
            and isinstance(place, Buffer)
            and place.writable
            and place.lanes == self._lanes(like)
        ):
            return place
        return None

    def _scatter(self, task: Task, mask: Register) -> None:
        b, node, entries = self.b, task.node, self.entries
        (target, _, valid, *starts), (how, windows) = node.args, node.params
        taken = self._taken(task, target, node)
        out = taken or self._allocate(node)
        self._assign([(target, out)], mask)

        def deliver(results: list[Result]) -> None:
            for _, index, value in results:
                position = affine.flattened(entries.looked_up(windows, starts, index), node.shape)
                if how is not None:
                    value = apply(b, how, self.memory.load(out, position, hoists=False), value)
                wanted = entries.entry(valid, index)
                self.memory.store(
                    out, position, value, apply(b, "and", wanted, mask) if out.guarded else wanted
                )

        visit = self.planner.scatter(node)
        distinct = bool(visit.loops) and dict(visit.strides[-1][1]).get(visit.loops[-1]) == 1
        nests.emit(entries, [visit], deliver, defines=False, vectors=distinct)
        if taken:
            del self.places[target]
        self.places[node] = out

    def _loop(self, task: Task, mask: Register) -> None:
        b, memory, body = self.b, self.memory, task.node.params
        numbers, results = self.live.carried[body], self.live.results[body]
        diverges = body.inputs[0] in self.live.varying
        taken = {k: self._taken(task, body.firsts[k], body.inputs[k]) for k in numbers[1:]}
        carry = {k: taken.get(k) or self._allocate(body.inputs[k]) for k in numbers}
        # A value that all remaining lanes share differs among those that have left.
        exits = {
            k: self._allocate(n) for k, n in results.items() if self._lanes(n) > carry[k].lanes
        }
        buffers = [*carry.items(), *sorted(exits.items())]
        self._assign([(body.firsts[k], out) for k, out in buffers], mask)
        for k in filter(taken.get, taken):
            del self.places[body.firsts[k]]
        flag = functools.partial(memory.load, carry[0], affine.ZERO, hoists=False)
        if diverges:
            memory.store(carry[0], affine.ZERO, apply(b, "and", flag(), mask))

        guards = [out.guarded for _, out in buffers]
        for k, out in buffers:
            out.pins += 1
            out.guarded |= diverges and out.lanes > 1 and (k == 0 or k in results)
        self.places.update({body.inputs[k]: out for k, out in carry.items()})
        with b.repeated() as only_if:
            going = flag()
            only_if(b.any(going))
            self.run(
                body, [(body.outputs[k], out) for k, out in buffers], going if diverges else mask
            )
        for (k, out), guarded in zip(buffers, guards, strict=True):
            out.pins, out.guarded = out.pins - 1, guarded
            if k in results and out is exits.get(k, out):
                self.places[results[k]] = out
            else:
                memory.release(out)
