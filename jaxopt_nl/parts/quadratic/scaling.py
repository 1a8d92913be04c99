"""A QP in units in which its matrix entries, its solution and its multipliers are near one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Quadratic
from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.control import rarely, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs, power_of_two
from jaxopt_nl.linalg.matrix import Matrix

_FAR = 1e20  # A side beyond this is absent.
_SWEEPS = 60
_SETTLED = 0.1  # A sweep that moves no scale by more bits than this is the last.
_BALANCED = 32.0  # No scaling unless some column is this much smaller than its rows.
_NEGLIGIBLE = 5.0  # Entries more than this many bits below one all pull alike on the scales.


class ScaledQP(NamedTuple):
    """min x'Px/2 + q'x with Rx + s = d, where s = 0 on equalities and s ≥ 0 on the other rows.

    R stacks C = [A; G] and, if there are bounds, -I and I, which are never formed. The user's
    point is `origin + x_unit * x`. A fixed variable has `x_unit` zero and is coupled to nothing.

    Attributes:
        present: Which rows constrain anything.
        signed: Which rows are present inequalities.
        row_unit: The size, in the user's units, of a unit residual in each row.
        cost_unit: The size, in the user's units, of a unit of the objective.
    """

    P: Any
    q: Array
    C: Any
    d: Array
    present: Array
    signed: Array
    origin: Array
    x_unit: Array
    row_unit: Array
    cost_unit: Array

    @property
    def bounded(self) -> bool:
        """Whether R has rows for bounds."""
        return self.d.size > self.C.shape[0]

    def rows(self, x: Array) -> Array:
        """Rx."""
        return jnp.concatenate([self.C @ x, -x, x]) if self.bounded else self.C @ x

    def columns(self, z: Array) -> Array:
        """R'z."""
        general, lower, upper = self.split(z)
        return general @ self.C + (upper - lower)

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        """The entries that belong to C, to the lower bounds and to the upper bounds."""
        m, n = self.C.shape
        if not self.bounded:
            return z, jnp.zeros(n, z.dtype), jnp.zeros(n, z.dtype)
        return z[:m], z[m : m + n], z[m + n :]

    def user_point(self, x: Array) -> Array:
        """A scaled point in the user's units."""
        return self.origin + self.x_unit * x

    def user_multipliers(self, z: Array, m_eq: int) -> tuple[Duals, Array, Array]:
        """Scaled multipliers in the user's units and signs: rows, lower and upper bounds."""
        general, lower, upper = self.split(z * (self.cost_unit / self.row_unit))
        return Duals(-general[:m_eq], general[m_eq:]), lower, upper

    def scaled_point(self, x: Array) -> Array:
        """The inverse of `user_point`."""
        return divide(x - self.origin, self.x_unit)

    def scaled_multipliers(self, duals: Duals, lower: Array, upper: Array) -> Array:
        """The inverse of `user_multipliers`."""
        z = jnp.concatenate([-duals.eq, duals.ineq, *((lower, upper) if self.bounded else ())])
        return jnp.where(self.present, z * (self.row_unit / self.cost_unit), 0.0)


def zero_tolerance(like: Array) -> float:
    """The relative size below which a computed quantity counts as zero: 2e-11; 2e-5 in float32."""
    return float(jnp.finfo(like.dtype).eps) ** 0.68


def equilibrate(
    qp: Quadratic, bounds: tuple[Array, Array] | None, definite: bool = False
) -> ScaledQP:
    """Remove fixed variables and absent sides, and scale by powers of two, which round nothing.

    A `definite` P states the units of the variables itself, and gets a diagonal near one.
    """
    P, q = qp.P, qp.q
    C, d = mx.stack(qp.A, qp.G), jnp.concatenate([qp.b, qp.h])
    origin, free = jnp.zeros_like(q), jnp.ones_like(q)
    if bounds is not None:
        fixed = bounds[0] == bounds[1]
        origin, free = jnp.where(fixed, bounds[0], 0.0), jnp.where(fixed, 0.0, free)
        q, d = free * (q + P @ origin), _cancel(d - C @ origin, mx.magnitudes(C) @ jnp.abs(origin))
        P, C = mx.scaled(P, free, free), mx.scaled(C, columns=free)

    curvature = jnp.abs(mx.diagonal(P))
    root = jnp.sqrt(curvature)
    column = 1 / power_of_two(root) if definite else _column_scales(C, root, q)
    C = mx.scaled(C, columns=column)
    norm = mx.largest(C, jnp.abs(mx.entries(C)), 1)
    equality = jnp.arange(d.size) < qp.b.size
    # An empty row can only be violated, and not by a side that is a zero spoilt by rounding.
    spoilt = 16 * jnp.finfo(d.dtype).eps * jnp.minimum(max_abs(d), 1.0)
    present = (norm > 0) | ~(jnp.where(equality, jnp.abs(d), -d) <= spoilt)
    row = power_of_two(jnp.where(norm > 0, norm, jnp.abs(d)))
    C = mx.like(C, mx.entries(C) / mx.by_row(C, row))
    if bounds is not None:
        d, row = jnp.concatenate([d, -bounds[0], bounds[1]]), jnp.concatenate([row, column, column])
        present = jnp.concatenate([present, ~fixed, ~fixed])
        equality = jnp.arange(d.size) < qp.b.size
    present &= equality | ~(d >= _FAR)
    signed = present & ~equality
    d, q = jnp.where(present, d / row, 0.0), q * column

    # A side that is tiny, both as given and beside the others, is a zero spoilt by rounding.
    noise = jnp.abs(d) < jnp.finfo(d.dtype).eps ** 0.65 * jnp.minimum(max_abs(d), 1 / row)
    sides = jnp.where(noise, 0.0, d)
    steepest, stiffest = max_abs(q), max_abs(curvature * column * column)
    free_length = max_abs(jnp.where(q == 0, 0.0, q / (curvature * column * column)))
    length = _typical_length(sides, signed, free_length)
    length = power_of_two(jnp.where(jnp.isfinite(length), length, divide(steepest, stiffest)))
    slope = length if definite else power_of_two(jnp.maximum(steepest, stiffest * length))
    P = mx.scaled(P, column * (length / slope), column)
    if bounds is not None:
        P = mx.add_diagonal(P, 1 - free)
    units = (free * column * length, row * length, slope * length)
    return ScaledQP(P, q / slope, C, d / length, present, signed, origin, *units)


def _column_scales(C: Matrix, root_curvature: Array, q: Array) -> Array:
    """Scales of the variables that bring the entries of C, √diag P and q together.

    Each sweep moves the mean logarithm of every row, then of every column, to zero. Unlike the
    fixed points of Ruiz's sweeps, the limit does not depend on the units that the data came in.
    """
    whole = mx.stack(C, root_curvature[None], q[None])
    size = jnp.abs(mx.entries(whole))

    def sweeps(_: Array) -> Array:
        nonzero = size > 0
        bits = jnp.log2(jnp.where(nonzero, size, 1.0))

        counts = [mx.total(whole, nonzero.astype(bits.dtype), axis) for axis in (0, 1)]

        def excess(row: Array, column: Array, axis: int) -> Array:
            entries = bits + mx.by_row(whole, row) + mx.by_column(whole, column)
            entries = jnp.where(nonzero, jnp.maximum(entries, -_NEGLIGIBLE), 0.0)
            return mx.total(whole, entries, axis) / jnp.maximum(counts[axis], 1.0)

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row, column, left = carry
            row -= excess(row, column, 1)
            change = excess(row, column, 0)
            return row, column - change, jnp.where(max_abs(change) > _SETTLED, left - 1, 0)

        first = -jnp.log2(row_norm), -jnp.log2(column_norm), jnp.int32(_SWEEPS)
        column = while_loop(lambda carry: carry[2] > 0, sweep, first)[1]
        return power_of_two(jnp.exp2(column - jnp.mean(column)))

    row_norm = _or_one(mx.largest(whole, size, 1))
    relative = size / mx.by_row(whole, row_norm)
    column_norm = _or_one(mx.largest(whole, relative, 0))
    uneven = jnp.any(mx.total(whole, relative, 0) * _BALANCED < mx.total(whole, jnp.sign(size), 0))
    uneven |= jnp.any((root_curvature > 0) & (root_curvature / row_norm[-2] * _BALANCED < 1))
    return rarely(uneven, sweeps, jnp.ones_like(q))


def _typical_length(d: Array, signed: Array, free_length: Array) -> Array:
    """A guess at |x| that distant sides, which are seldom active, do not spoil."""
    forced = max_abs(jnp.where(signed, jnp.minimum(d, 0.0), d))
    room = signed & (d > 0)
    bits = jnp.log(jnp.where(room, d, 1.0))

    def mean(among: Array) -> Array:
        return divide(jnp.sum(jnp.where(among, bits, 0.0)), jnp.sum(among, dtype=d.dtype), jnp.inf)

    allowed = jnp.minimum(jnp.exp(mean(room & (bits <= mean(room) + 1))), free_length)
    return jnp.where(forced > 0, jnp.clip(allowed, forced, 16 * forced), allowed)


def _cancel(difference: Array, terms: Array) -> Array:
    """Zero in place of a difference that is only the rounding error of its terms."""
    noise = 16 * jnp.finfo(terms.dtype).eps * terms
    return jnp.where(jnp.abs(difference) <= noise, 0.0, difference)


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)
