"""The BFGS matrix of the last m pairs (s, y), in the compact forms of Byrd, Nocedal and Schnabel.

Pairs are rows of S and Y, overwritten in a ring, and every m by m matrix is in the ring's order.
Nothing indexes or reshapes the axis of length n, so it may be sharded.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import fori_loop, rarely
from jaxopt_nl.linalg.dense import cholesky, solve_lower
from jaxopt_nl.parts.equilibration import Equilibration
from jaxopt_nl.parts.line_search.descent import Move, unit_step
from jaxopt_nl.parts.metric import Preconditioner, precondition

_REWRITE = 512
"""Up to this n, rewriting the whole ring costs a batch less than scattering one row into it."""

_LONG = 2**15


class Pairs(NamedTuple):
    """The ring of pairs.

    Attributes:
        S: The steps.
        Y: The changes in the gradient.
        curvature: s'y of each pair; zero in an empty slot, whose rows are then ignored.
        scale: γ = s'y / y'M⁻¹y of the newest pair. The updates start from the inverse γM⁻¹.
        added: How many pairs have been added.
    """

    S: Array
    Y: Array
    curvature: Array
    scale: Array
    added: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Pairs":
        """A ring of `memory` empty slots, for vectors like x."""
        rows = jnp.zeros((memory, 1), x.dtype) * jnp.zeros_like(x)[None]
        return cls(rows, rows, jnp.zeros(memory, x.dtype), jnp.ones((), x.dtype), jnp.int32(0))

    def add(
        self, problem: Problem, move: Move, preconditioner: Preconditioner = None
    ) -> tuple["Pairs", Array, Array]:
        """Put the move's pair in place of the oldest if s'y > 0; forget all if the move is fresh.

        The oldest pair goes in any case, which saves reading it back.

        Returns:
            The ring, a mask of the slot that was filled, and a mask of the pairs that stayed.
        """
        s, y = move.s, move.free_y(problem)
        sy = s @ y
        growth = sy / _weighted_square(y, self.scale, preconditioner)
        wanted = move.taken & (growth > 0) & (growth < jnp.inf)
        growth = jnp.where(wanted, growth, jnp.where(move.taken, 2 * move.step, 1.0))
        slot = self.added % len(self.S)
        oldest = jnp.arange(len(self.S), dtype=slot.dtype) == slot
        new, kept = oldest & wanted, (self.curvature > 0) & ~oldest & ~move.fresh

        def write(rows: Array, row: Array) -> Array:
            row = jnp.where(wanted, row, 0.0)
            if row.size <= _REWRITE:
                return jnp.where(oldest[:, None], row[None], rows)
            return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        has_length = not isinstance(preconditioner, Equilibration | None)

        def first_scale(scale: Array) -> Array:
            if has_length:
                return jnp.ones_like(scale)
            downhill = precondition(preconditioner, move.free_gradient(problem))
            return unit_step(move.point.x, downhill)

        pairs = Pairs(
            write(self.S, s),
            write(self.Y, y),
            jnp.where(new, sy, jnp.where(kept, self.curvature, 0.0)),
            rarely(move.fresh, first_scale, growth * self.scale),
            jnp.where(wanted, self.added + 1, self.added),
        )
        return pairs, new, kept


class InverseForm(NamedTuple):
    """The inverse matrix B, which multiplies a gradient in two passes over S and two over Y.

    Attributes:
        pairs: The ring.
        solver: R⁻¹, where R holds s_i'y_j for each pair i that is no newer than j. Dropping the
            oldest pair drops a row and a column of R and of R⁻¹ alike, so nothing is factored.
        along: Sg at the iterate.
    """

    pairs: Pairs
    solver: Array
    along: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "InverseForm":
        """M⁻¹ alone."""
        square = jnp.zeros((memory, memory), x.dtype)
        return cls(Pairs.empty(memory, x), square, square[0])

    def update(
        self, problem: Problem, move: Move, preconditioner: Preconditioner
    ) -> tuple["InverseForm", Array]:
        """The matrix after a move, and -Bg at its end."""
        g = move.point.gradient
        pairs, new, kept = self.pairs.add(problem, move, preconditioner)
        along = pairs.S @ g
        solver = jnp.where(kept[:, None] & kept[None], self.solver, 0.0)
        column = jnp.where(new, 1.0, -_apply(solver, along - self.along))
        solver = jnp.where(new[None], column[:, None] / pairs.curvature[None], solver)

        first = _apply(solver, along)
        middle = pairs.scale * precondition(preconditioner, g - first @ pairs.Y)
        second = _apply(solver.T, pairs.curvature * first - pairs.Y @ middle)
        following = InverseForm(pairs, solver, jnp.where(move.arrived, along, self.along))
        return following, -middle - second @ pairs.S


class DirectForm(NamedTuple):
    """The matrix H = θI - W'K⁻¹W with θ = 1/γ, W = [Y; θS] and K = [[-D, L'], [L, θSS']].

    Attributes:
        pairs: The ring. D is the diagonal matrix of its `curvature`.
        lower: L, which holds s_i'y_j for each pair i that is newer than j.
        gram: SS'.
    """

    pairs: Pairs
    lower: Array
    gram: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "DirectForm":
        """The identity."""
        square = jnp.zeros((memory, memory), x.dtype)
        return cls(Pairs.empty(memory, x), square, square)

    def update(self, problem: Problem, move: Move) -> "DirectForm":
        """The matrix after a move."""
        pairs, new, kept = self.pairs.add(problem, move)
        lower = jnp.where(new[:, None], (pairs.Y @ move.s)[None], self.lower)
        row = pairs.S @ move.s
        gram = jnp.where(new[:, None], row[None], jnp.where(new[None], row[:, None], self.gram))
        return DirectForm(pairs, jnp.where(kept[None], lower, 0.0), gram)

    def forgotten(self, wanted: Array) -> "DirectForm":
        """The matrix without its pairs, if that is wanted."""
        curvature = jnp.where(wanted, 0.0, self.pairs.curvature)
        return self._replace(pairs=self.pairs._replace(curvature=curvature))

    def operator(self) -> Callable[[Array], Array]:
        """v -> Hv."""
        S, Y, curvature, scale, _ = self.pairs
        solve = self._saddle_solver(jnp.diag(curvature), self.lower, self.gram / scale)

        def multiply(v: Array) -> Array:
            top, bottom = solve(Y @ v, S @ v / scale)
            return (v - bottom @ S) / scale - top @ Y

        return multiply

    def solve_free(self, free: Array, right_side: Array) -> Array:
        """Solve with the rows and columns of H that are `free`; the other entries are zero."""
        S, Y, curvature, scale, _ = self.pairs
        YY, SY, SS = _split_products(S, Y, free)
        solve = self._saddle_solver(jnp.diag(curvature) + scale * YY, self.lower - SY, SS / scale)
        r = jnp.where(free, right_side, 0.0)
        top, bottom = solve(scale * (Y @ r), S @ r)
        return jnp.where(free, scale * (r + top @ Y) + bottom @ S, 0.0)

    def _saddle_solver(
        self, E: Array, C: Array, G: Array
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """A solver for [[-E, C'], [C, G]] on the slots in use, by two Cholesky factors."""
        used = self.pairs.curvature > 0
        both, identity = used[:, None] & used[None], jnp.eye(len(E), dtype=E.dtype)

        def inverse_factor(matrix: Array) -> Array:
            return solve_lower(cholesky(jnp.where(both, matrix, identity))[0], identity)

        outer = inverse_factor(E)
        coupling = outer @ jnp.where(both, C.T, 0.0)
        inner = inverse_factor(G + coupling.T @ coupling)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            top = outer @ jnp.where(used, top, 0.0)
            bottom = (inner @ (jnp.where(used, bottom, 0.0) + top @ coupling)) @ inner
            return (coupling @ bottom - top) @ outer, bottom

        return solve


def _weighted_square(y: Array, scale: Array, preconditioner: Preconditioner) -> Array:
    """γy'M⁻¹y. Units cost a further pass over y, which a long y is spared until they change."""
    if isinstance(preconditioner, Equilibration) and y.size > _LONG:
        plain = y @ (scale * y)
        return rarely(preconditioner.changed, lambda _: y @ (scale * preconditioner(y)), plain)
    return y @ (scale * precondition(preconditioner, y))


def _split_products(S: Array, Y: Array, free: Array) -> tuple[Array, Array, Array]:
    """YY' and SY' over the free variables, and SS' over the others.

    Column by column, since a matrix product of so few and so long rows is several times slower.
    """

    def fill(j: Array, products: Array) -> Array:
        y, s = jnp.where(free, Y[j], 0.0), jnp.where(free, 0.0, S[j])
        return lax.dynamic_update_index_in_dim(products, jnp.stack([Y @ y, S @ y, S @ s]), j, 0)

    m = len(S)
    products = fori_loop(0, m, fill, jnp.zeros((m, 3, m), S.dtype))
    return products[:, 0].T, products[:, 1].T, products[:, 2].T


def _apply(matrix: Array, vector: Array) -> Array:
    """A product in which a zero of the matrix hides an entry that is not finite."""
    return jnp.sum(jnp.where(matrix == 0, 0.0, matrix * vector[None]), axis=1)
