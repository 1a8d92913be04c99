"""A linear map that is stored as a dense or sparse matrix, or known only by its products.

Both kinds answer the same questions about the sizes of their entries. Products give estimates,
from a few fixed probes of random sign.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.control import vary, varying_axes, while_loop
from jaxopt_nl.linalg.dense import divide, drawn_together, power_of_two
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.inertia import until_definite
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.linalg.matrix import Matrix
from jaxopt_nl.linalg.saddle import saddle
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.linalg.svd import svd

_PROBES = 2
_SWEEPS = 8
_NARROW = 64  # Up to this order, Cholesky's method needs no library.
_PROBE_NOISE = 8.0  # The factor by which a probe may miss the size of a row.


@dataclasses.dataclass(frozen=True)
class Stored:
    """A matrix M. With a solver's `condense`, a sparse one shares that solver's analysis."""

    matrix: Matrix
    condense: bool = True

    def push(self, v: Array) -> Array:
        """Mv."""
        return self.matrix @ v

    def pull(self, w: Array) -> Array:
        """M'w."""
        return w @ self.matrix

    def row_terms(self, v: Array) -> Array:
        """|M||v|."""
        return mx.magnitudes(self.matrix) @ jnp.abs(v)

    def column_terms(self, w: Array) -> Array:
        """|M|'|w|."""
        return jnp.abs(w) @ mx.magnitudes(self.matrix)

    def row_squares(self, weights: Array) -> Array:
        """The diagonal of M diag(weights) M'."""
        squares = mx.entries(self.matrix) * mx.entries(mx.scaled(self.matrix, columns=weights))
        return mx.like(self.matrix, squares) @ jnp.ones_like(weights)

    def column_sizes(self) -> Array:
        """A norm of each column that neither overflows nor underflows."""
        return self.column_terms(jnp.ones(len(self.matrix), self.matrix.dtype))

    def lengths(self, terms: Array) -> Array:
        """For each column, the longest move that changes some row by no more than its `terms`."""
        return mx.longest_moves(self.matrix, terms)

    def diagonal(self) -> Array:
        """The magnitudes on the diagonal."""
        return jnp.abs(mx.diagonal(self.matrix))

    def scaled(self, rows: Array | None, columns: Array | None) -> "Stored":
        """diag(rows) M diag(columns)."""
        return Stored(mx.scaled(mx.scaled(self.matrix, columns=columns), rows), self.condense)

    def dense(self) -> Array:
        """M as an array."""
        return mx.as_dense(self.matrix)

    def inverse(self, rows: "Stored | None", scale: Array, eps: float) -> Operator:
        """An approximate inverse of S(M + A'A)S for the `rows` A; the identity where S is zero.

        The diagonal is raised by its rounding error, and further until the matrix is definite.
        """
        border: Matrix = jnp.zeros((0, scale.size), scale.dtype)
        if rows is not None:
            border = mx.scaled(rows.matrix, columns=scale)
        elif isinstance(self.matrix, Sparse):
            border = Sparse(scale[:0], Pattern.empty(0, scale.size))
        held = (scale == 0).astype(scale.dtype)
        matrix = mx.add_diagonal(mx.scaled(self.matrix, scale, scale), held)
        size = jnp.abs(mx.diagonal(matrix) + mx.total(border, mx.entries(border) ** 2, 0))
        rounding, none = 4 * eps * jnp.maximum(size, 1.0), jnp.zeros(len(border), scale.dtype)
        system = saddle(matrix, border, none + 1, self.condense)
        _, factor = until_definite(
            lambda multiple: system.factor(multiple * rounding),
            system.blank(),
            first=jnp.ones((), scale.dtype),
            grow=lambda multiple: 64 * multiple,
            may_grow=lambda multiple: multiple < eps**-2,
        )
        return lambda v: system.solve(factor, v, none)[0]


@dataclasses.dataclass(frozen=True)
class Gram:
    """J'J, which is formed only on request."""

    jacobian: Any

    def push(self, v: Array) -> Array:
        """J'Jv."""
        return self.jacobian.pull(self.jacobian.push(v))

    def diagonal(self) -> Array:
        """Its diagonal, for a J that is stored."""
        return mx.total(self.jacobian.matrix, mx.entries(self.jacobian.matrix) ** 2, 0)

    def dense(self) -> Array:
        """J'J as an array."""
        columns = self.jacobian.dense().T
        return columns @ columns.T

    def inverse(self, rows: None, scale: Array, eps: float) -> Operator:
        """An approximate inverse of SJ'JS; for a J with few rows, on the span of those alone."""
        matrix, n = self.jacobian.matrix, scale.size
        if isinstance(matrix, Sparse):
            zero = Sparse(jnp.zeros_like(scale), Pattern.identity(n))
            return Stored(zero).inverse(self.jacobian, scale, eps)
        if not is_wide(*matrix.shape):
            return Stored(self.dense()).inverse(None, scale, eps)
        _, values, basis = svd(matrix * scale[None])
        return lambda v: (basis @ v / (values**2 + 4 * eps)) @ basis


def is_wide(m: int, n: int) -> bool:
    """Whether an m by n matrix is better factored as it is than as an n by n square."""
    return n > max(2 * m, _NARROW)


@dataclasses.dataclass(frozen=True)
class Products:
    """v -> Mv and w -> M'w, with vectors `like` each."""

    push: Operator
    pull: Operator
    like: tuple[Array, Array]

    def row_terms(self, v: Array) -> Array:
        """|M||v|."""
        return _probe(self.push, jnp.abs(v), plain=True)

    def column_terms(self, w: Array) -> Array:
        """|M|'|w|."""
        return _probe(self.pull, jnp.abs(w), plain=True)

    def row_squares(self, weights: Array) -> Array:
        """The diagonal of M diag(weights) M'."""
        return evened(_probe(self.push, jnp.sqrt(weights))) ** 2

    def column_sizes(self) -> Array:
        """A norm of each column that neither overflows nor underflows."""
        return evened(_probe(self.pull, jnp.ones_like(self.like[1])))

    def lengths(self, terms: Array) -> Array:
        """For each column, a move that changes the rows by about their `terms`."""
        return divide(1.0, self.column_terms(divide(1.0, terms)))

    def diagonal(self) -> Array:
        """Squared scales that even out the rows, by Ruiz's sweeps. Each halves the imbalance."""

        def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            squares, left = carry
            scale = jax.lax.rsqrt(jnp.where(squares > 0, squares, 1.0))
            sizes = self.scaled(scale, scale).column_sizes()
            uneven = jnp.max(sizes) > _PROBE_NOISE * jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
            return squares * sizes, jnp.where(uneven, left - 1, 0)

        first = jnp.ones_like(self.like[0]), jnp.int32(_SWEEPS)
        return while_loop(lambda carry: carry[1] > 0, sweep, first)[0]

    def scaled(self, rows: Array | None, columns: Array | None) -> "Products":
        """diag(rows) M diag(columns)."""
        left, right = (1.0 if side is None else side for side in (rows, columns))
        return Products(
            lambda v: left * self.push(right * v), lambda w: right * self.pull(left * w), self.like
        )

    def dense(self) -> Array:
        """M as an array, from one product for each column."""
        like = self.like[0]
        identity = vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
        return jax.vmap(self.push, out_axes=1)(identity)


def equilibrate(product: Operator, like: Array) -> Array:
    """The D for which the rows of D^-½ M D^-½ have lengths near one, for a symmetric M.

    It takes more products than `Products.diagonal`, and is good to a factor of a few.
    """

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, left = carry
        scale = jax.lax.rsqrt(jnp.where(squares > 0, squares, 1.0))
        probes = jnp.stack([scale * jnp.sign(generic_vector(like, k)) for k in range(4)])
        sizes = drawn_together(scale * jnp.mean(jnp.abs(jax.vmap(product)(probes)), axis=0), 2.0)
        uneven = jnp.max(sizes) > 2 * jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
        return squares * sizes, jnp.where(uneven, left - 1, 0)

    return while_loop(lambda carry: carry[1] > 0, sweep, (jnp.ones_like(like), jnp.int32(_SWEEPS)))[
        0
    ]


def _probe(operator: Operator, sizes: Array, plain: bool = False) -> Array:
    """The largest image of `sizes` under random signs and, if `plain`, under none."""
    probes = [sizes * generic_vector(sizes, k) for k in range(_PROBES)] + [sizes] * plain
    images = jax.vmap(operator)(vary(jnp.stack(probes), varying_axes(sizes)))
    return jnp.max(jnp.where(jnp.isfinite(images), jnp.abs(images), 0.0), axis=0)


def evened(sizes: Array) -> Array:
    """Estimates, each moved towards their geometric mean by up to the error of a probe."""
    return jnp.where(sizes > 0, power_of_two(drawn_together(sizes, _PROBE_NOISE)), 0.0)
