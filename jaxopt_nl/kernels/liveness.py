"""Liveness and divergence: which nodes of a graph are needed, and which differ between lanes."""

import collections
from collections.abc import Iterable

from jaxopt_nl.kernels.graph import Node, Scope


class Liveness:
    """The nodes on which the outputs of a scope depend, given the inputs that are `varying`.

    Attributes:
        nodes: Those of each scope, in order.
        carried: For each loop, the numbers of the values that it must carry.
        results: For each loop, those that are read after it, by their numbers.
        captured: For each loop, the nodes of the scope just around it that it reads.
        stored: The nodes that are read row by row.
        varying: A counter in a loop that lanes leave at different times is not among these. It
            is the same for all lanes that remain. Its result is.
    """

    def __init__(self, top: Scope, varying: Iterable[Node]) -> None:
        self.nodes: dict[Scope, list[Node]] = collections.defaultdict(list)
        self.carried: dict[Scope, list[int]] = collections.defaultdict(list)
        self.results: dict[Scope, dict[int, Node]] = collections.defaultdict(dict)
        self.captured: dict[Scope, dict[Node, None]] = collections.defaultdict(dict)
        self.stored: set[Node] = set()
        self._readers: dict[Node, list[Node]] = {}
        self._pending: list[Node] = []
        self.carried[top] = list(range(len(top.outputs)))
        for output in top.outputs:
            self._read(top, output)
        while self._pending:
            self._visit(self._pending.pop())
        for nodes in self.nodes.values():
            nodes.sort(key=lambda node: node.number)
        for numbers in self.carried.values():
            numbers.sort()
        self.varying, pending = set(varying), list(varying)
        while pending:
            found = set(self._readers.get(pending.pop(), ())) - self.varying
            self.varying |= found
            pending += found

    def _read(self, scope: Scope | None, node: Node, reader: Node | None = None) -> None:
        if node not in self._readers:
            self._readers[node] = []
            self._pending.append(node)
        if reader is not None:
            self._readers[node].append(reader)
        while scope is not None and scope is not node.scope and node.op != "constant":
            if scope.parent is node.scope:
                self.captured[scope][node] = None
            scope = scope.parent

    def _visit(self, node: Node) -> None:
        scope = node.scope
        self.nodes[scope].append(node)
        if node.op == "result":
            body = node.args[0].params
            self.results[body][node.params] = node
            self._read(scope, node.args[0])
            for k in (0, node.params):
                self._read(body, body.inputs[k], node)
        elif node.op == "input" and scope.parent is not None:
            k = scope.inputs.index(node)
            self.carried[scope].append(k)
            self._read(scope.parent, scope.firsts[k], node)
            self._read(scope, scope.outputs[k], node)
        else:
            self.stored.update(node.args if node.op == "flat" else ())
            for arg in node.args:
                self._read(scope, arg, node)
