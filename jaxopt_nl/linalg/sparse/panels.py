"""LDL' in batches of dense panels, for accelerators and for heavy fill.

Each stage of the schedule is one loop of known length, so nothing waits for the host, and the
program grows only with the logarithm of the largest panel.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.linalg.loops import put, take
from jaxopt_nl.linalg.sparse.matrix import deposit, pick
from jaxopt_nl.linalg.sparse.supernodes import Schedule, Stage

_einsum = functools.partial(jnp.einsum, precision="highest")


class Block(NamedTuple):
    """The part of a factor that one stage holds, by step, panel and column."""

    inverse: Array  # L₁₁⁻¹
    lower: Array  # L₂₁'
    pivots: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Panels:
    """A right-looking supernodal factorization of a matrix of order n."""

    n: int
    schedule: Schedule

    def blank(self, like: Array) -> list[Block]:
        """Zeros in the shape of a factor."""

        def block(stage: Stage) -> Block:
            shape = stage.pivots.shape
            shapes = (*shape, shape[-1]), (*shape, stage.below.shape[-1]), shape
            return Block(*(jnp.zeros(each, like.dtype) for each in shapes))

        return list(map(block, self.schedule.stages))

    def factor(self, values: Array) -> tuple[list[Block], Array]:
        """The factor and its pivots."""
        stored = deposit(jnp.zeros(self.schedule.size, values.dtype), self.schedule.targets, values)
        blocks, pivots = [], jnp.zeros(self.n, values.dtype)
        for stage in self.schedule.stages:
            stored, block = lax.scan(self._eliminate, stored, _tables(stage))
            blocks.append(block)
            pivots = deposit(pivots, stage.pivots, block.pivots)
        return blocks, pivots

    def _eliminate(self, stored: Array, step: Any) -> tuple[Array, Block]:
        """Factor the panels of one step, and subtract their products from later panels."""
        start, pivots, bases, links = step
        (batch, w), r = pivots.shape, bases.shape[1]
        panel = lax.dynamic_slice(stored, (start,), (batch * w * (w + r),)).reshape(batch, w, -1)
        unused = (pivots == self.n)[..., None] & jnp.eye(w, w + r, dtype=bool)[None]
        rows, scales = jax.vmap(_reduce)(jnp.where(unused, 1.0, panel))
        upper, inverse = rows[..., w : w + r], rows[..., w + r :]
        lower = scales[..., None] * upper
        product = _einsum("bkj,bki->bji", -lower, upper)
        return deposit(stored, self._targets(bases, links), product), Block(
            inverse, lower, 1 / scales
        )

    def _targets(self, bases: Array, links: Array) -> Array:
        """The position of each pair of rows below a panel, in one triangle; else past the end."""
        (batch, r), size = bases.shape, self.schedule.size
        index = lax.broadcasted_iota(jnp.int32, (batch, r, r), 2)
        wanted = (index >= index.mT) & (bases < size)[:, None, :]
        at = jnp.where(wanted, links[..., None] + index, 0)
        return jnp.where(
            wanted, bases[..., None] + pick(jnp.asarray(self.schedule.shifts), at), size
        )

    def inverse_diagonal(self, blocks: list[Block]) -> Array:
        """The diagonal of the inverse Z, by way of its entries at the places of L (Takahashi)."""
        size, dtype = self.schedule.size, blocks[0].pivots.dtype

        def invert(stored: Array, step: Any) -> tuple[Array, Array]:
            (inverse, lower, pivots), (start, _, bases, links) = step
            targets = self._targets(bases, links)
            known = pick(stored, jnp.minimum(targets, targets.mT))
            carried = _einsum("bkj,bki->bji", inverse, lower)
            beside = _einsum("bji,bil->bjl", -carried, known)
            own = _einsum("bkj,bki->bji", inverse, inverse / pivots[..., None])
            own -= _einsum("bjl,bil->bji", beside, carried)
            panel = jnp.concatenate([own, beside], axis=2).ravel()
            return lax.dynamic_update_slice(stored, panel, (start,)), jnp.diagonal(own, 0, 1, 2)

        stored = vary(jnp.zeros(size + 1, dtype), varying_axes(blocks))
        diagonal = jnp.zeros(self.n, dtype)
        for block, stage in reversed(list(zip(blocks, self.schedule.stages, strict=True))):
            stored, found = lax.scan(invert, stored, (block, _tables(stage)), reverse=True)
            diagonal = deposit(diagonal, stage.pivots, found)
        return diagonal

    def solve(self, blocks: list[Block], side: Array) -> Array:
        """The solution for one right side."""

        def read(x: Array, at: Array) -> Array:
            return jnp.where(at < self.n, pick(x, jnp.minimum(at, self.n - 1)), 0.0)

        def forward(x: Array, step: tuple[Any, ...]) -> tuple[Array, Array]:
            block, pivots, below = step
            y = _einsum("bkj,bj->bk", block.inverse, read(x, pivots))
            return deposit(x, below, _einsum("bki,bk->bi", block.lower, -y)), y / block.pivots

        def backward(x: Array, step: tuple[Any, ...]) -> tuple[Array, None]:
            block, pivots, below, y = step
            y -= _einsum("bki,bi->bk", block.lower, read(x, below))
            return deposit(x, pivots, _einsum("bkj,bk->bj", block.inverse, y)), None

        stages, axes = [], varying_axes((blocks, side))
        side, x = vary((side, jnp.zeros_like(side)), axes)
        for block, stage in zip(blocks, self.schedule.stages, strict=True):
            side, y = lax.scan(forward, side, (block, stage.pivots, stage.below))
            stages.append((block, stage.pivots, stage.below, y))
        for tables in reversed(stages):
            x = lax.scan(backward, x, tables, reverse=True)[0]
        return x


def _tables(stage: Stage) -> tuple[Any, ...]:
    """For each step: where its panels begin, their columns, and the way to their updates."""
    steps, batch, w, r = *stage.pivots.shape, stage.below.shape[-1]
    starts = stage.offset + batch * w * (w + r) * jnp.arange(steps, dtype=jnp.int32)
    return starts, stage.pivots, stage.bases, stage.links


def _reduce(panel: Array) -> tuple[Array, Array]:
    """Elimination turns [A₁₁, A₁₂, I] into [DL₁₁', DL₂₁', L₁₁⁻¹]. Gives that, and D⁻¹."""
    bordered = jnp.concatenate([panel, jnp.eye(len(panel), dtype=panel.dtype)], axis=1)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        rows, scales = carry
        row = take(bordered, k) - _einsum("j,ji->i", take(rows, k, 1) * scales, rows)
        return (put(rows, k, row), put(scales, k, 1 / take(row, k))), None

    start = jnp.zeros_like(bordered), jnp.zeros_like(panel[:, 0])
    return lax.scan(eliminate, start, jnp.arange(len(panel), dtype=jnp.int32))[0]
