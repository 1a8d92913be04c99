"""Cholesky's method, elimination and substitution, with loops of their true lengths."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxopt_nl.kernels import affine
from jaxopt_nl.kernels.affine import ZERO, Affine, Index, fixed, shifted
from jaxopt_nl.kernels.arithmetic import apply, convert
from jaxopt_nl.kernels.entries import Entries, Terms
from jaxopt_nl.kernels.graph import Node
from jaxopt_nl.kernels.memory import Buffer
from jaxopt_nl.kernels.registers import Register
from jaxopt_nl.kernels.tasks import SMALL

_TILE = 4
_LONG = 24  # The order from which the rows of one member are worth a vector.


class Factoring:
    """The code for one node, whose matrices may have axes in front, into a buffer."""

    def __init__(self, entries: Entries, node: Node, out: Buffer) -> None:
        self.entries, self.node, self.out, self.b = entries, node, out, entries.b
        self.n = node.shape[-2]
        self.unrolled = self.n <= SMALL and node.op != "eliminate"
        self.long = entries.width > 1 and self.n >= _LONG
        self.batch: Index = ()
        self.written: dict[Index, Register] = {}

    def emit(self, batch: Index = ()) -> None:
        """Write it."""
        if len(batch) < len(self.node.shape) - 2:
            count = fixed(self.node.shape[len(batch)])
            return self.entries.each(ZERO, count, lambda at: self.emit((*batch, *at)))
        self.batch = batch
        return getattr(self, f"_{self.node.op}")()

    def _cholesky(self) -> None:
        """Column by column, from the lower triangle. Each entry takes one inner product."""
        b, n = self.b, fixed(self.n)

        def rests(rows: list[Affine], j: Affine) -> list[Register]:
            def terms(k: Affine) -> list[Register]:
                shared = self._known(j, k)
                return [apply(b, "mul", self._known(i, k), shared) for i in rows]

            given = [self._given(0, i, j) for i in rows]
            return self._less(given, ZERO, j, terms, self.long)

        def column(j: Affine) -> None:
            pivot = apply(b, "sqrt", rests([j], j)[0])
            inverse = apply(b, "div", 1, pivot)
            self._write(j, j, pivot)

            def below(rows: list[Affine]) -> None:
                for i, rest in zip(rows, rests(rows, j), strict=True):
                    self._write(i, j, apply(b, "mul", rest, inverse))
                    self._write(j, i, b.literal(0, pivot.dtype))

            self._each(shifted(j, 1), n, below, _TILE if self.n > 2 * _TILE else 1)

        self._each(ZERO, n, lambda at: column(at[0]))

    def _substitute(self) -> None:
        """The solution of TX = B, for a triangle T that is `lower` or not, row by row."""
        b, (lower, unit), count = self.b, self.node.params, self.node.shape[-1]
        wide = 1 < self.entries.width < 2 * count

        def row(step: Affine, columns: list[Affine]) -> None:
            i = step if lower else affine.combined([(step, -1)], self.n - 1)

            def terms(k: Affine) -> list[Register]:
                return [apply(b, "mul", self._given(0, i, k), self._known(k, c)) for c in columns]

            known = (ZERO, i) if lower else (shifted(i, 1), fixed(self.n))
            given = [self._given(1, i, c) for c in columns]
            rests = self._less(given, *known, terms, self.long and count == 1)
            for c, rest in zip(columns, rests, strict=True):
                inverse = 1 if unit else apply(b, "div", 1, self._given(0, i, i))
                self._write(i, c, apply(b, "mul", rest, inverse))

        def solve(columns: list[Affine]) -> None:
            self._each(ZERO, fixed(self.n), lambda at: row(at[0], columns))

        self.entries.each(ZERO, fixed(count), solve, wide, 1 if wide else min(count, _TILE))

    def _eliminate(self) -> None:
        """LU with row pivoting. Two last columns get the order of the rows, and the pivots."""
        b, each, wide, dtype = self.b, self.entries.each, self.entries.width > 1, self.node.dtype
        rows, count = fixed(self.n), self.node.shape[-1] - 2

        def number(i: Affine) -> Register:
            return convert(b, self.entries.number(i), dtype)

        def copy(i: Affine) -> None:
            each(
                ZERO, fixed(count), lambda at: self._write(i, at[0], self._given(0, i, at[0])), wide
            )
            for last in (count, count + 1):
                self._write(i, fixed(last), number(i))

        def step(j: Affine) -> None:
            def size(i: Affine) -> Register:
                return apply(b, "abs", self._known(i, j))

            def place(i: Affine) -> Terms:
                below = apply(b, "lt", size(i), largest)  # With a NaN, the first row stays.
                return [("min", apply(b, "select", below, np.inf, number(i)))]

            def swap(i: Affine) -> None:
                def entry(k: Affine) -> None:
                    pair = self._known(i, k), self._known(j, k)
                    self._write(i, k, apply(b, "select", here, *pair[::-1]))
                    self._write(j, k, apply(b, "select", here, *pair))

                here = apply(b, "eq", chosen, number(i))
                with b.when(b.any(here)):
                    each(ZERO, fixed(count + 1), lambda at: entry(*at), wide)

            def reduce(i: Affine) -> None:
                def entry(k: Affine) -> None:
                    loss = apply(b, "mul", multiple, self._known(j, k))
                    self._write(i, k, apply(b, "sub", self._known(i, k), loss))

                multiple = apply(b, "mul", self._known(i, j), inverse)
                self._write(i, j, multiple)
                each(shifted(j, 1), fixed(count), lambda at: entry(*at), wide)

            ((_, largest),) = self.entries.summed(j, rows, lambda i: [("max", size(i))])
            ((_, chosen),) = self.entries.summed(j, rows, place)
            self._write(j, fixed(count + 1), chosen)
            each(shifted(j, 1), rows, lambda at: swap(*at))
            pivot = self._known(j, j)
            inverse = apply(b, "div", 1, apply(b, "select", apply(b, "eq", pivot, 0), 1, pivot))
            each(shifted(j, 1), rows, lambda at: reduce(*at))

        each(ZERO, rows, lambda at: copy(*at))
        each(ZERO, fixed(min(self.n, count)), lambda at: step(*at))

    def _each(
        self, start: Affine, stop: Affine, body: Callable[[list[Affine]], None], tile: int = 1
    ) -> None:
        if not self.unrolled:
            return self.entries.each(start, stop, body, tile=tile)
        for k in range(start[0], stop[0]):
            body([fixed(k)])

    def _less(
        self,
        given: Sequence[Register],
        start: Affine,
        stop: Affine,
        terms: Callable[[Affine], list[Register]],
        vector: bool,
    ) -> list[Register]:
        """Each given value, less the sum of its terms over a range."""
        if self.unrolled:
            parts = [terms(fixed(k)) for k in range(start[0], stop[0])]
        else:
            sums = self.entries.summed(
                start, stop, lambda k: [("add", t) for t in terms(k)], vector
            )
            parts = [[total for _, total in sums]]
        for part in parts:
            given = [apply(self.b, "sub", *pair) for pair in zip(given, part, strict=True)]
        return list(given)

    def _given(self, arg: int, i: Affine, j: Affine) -> Register:
        return self.entries.entry(self.node.args[arg], (*self.batch, i, j))

    def _known(self, i: Affine, j: Affine) -> Register:
        if self.unrolled:
            return self.written[i, j]
        position = affine.flattened((*self.batch, i, j), self.node.shape)
        return self.entries.memory.load(self.out, position, hoists=False)

    def _write(self, i: Affine, j: Affine, value: Register) -> None:
        self.written[i, j] = value
        self.entries.memory.store(
            self.out, affine.flattened((*self.batch, i, j), self.node.shape), value
        )
