"""The iteration of Goldfarb and Idnani, on one n by n matrix T that each change updates.

Each row of T is a slot. The rows of the free slots are a P-orthonormal basis of the null space of
the active constraints. The row of a slot that holds a constraint is the move of least P-norm that
changes this constraint by one and no other. So for a normal a, with d = Ta,

    a = Σ dᵢaᵢ over the held slots + P Σ dᵢTᵢ over the free ones,

which gives both the step in the multipliers and the step in x. At first T = L⁻¹, where P = LL'.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import rarely, while_loop
from jaxopt_nl.linalg.dense import add_outer, max_abs
from jaxopt_nl.linalg.loops import gather, put, take
from jaxopt_nl.parts.quadratic.certificates import proves_infeasible
from jaxopt_nl.parts.quadratic.scaling import ScaledQP

# Priorities, which are added to the violations when the most violated row is chosen.
_GIVEN = jnp.inf  # An equality, or an active row of a warm start. It enters unconditionally.
_OUT = -jnp.inf  # Active or absent.
_ASIDE = -(2.0**100)  # Violated only by rounding, until x moves.


class WorkingSet(NamedTuple):
    """The minimizer on the active rows, and on a part of the way to one more.

    Attributes:
        basis: T.
        rounding: The relative error to expect in a product with T.
        weights: The multiplier of each slot.
        rows: The row that each slot holds, or -1.
        priority: For each row, zero or one of the priorities above.
        row: The row that is entering the working set.
        entering: The multiplier that it has gained so far.
    """

    x: Array
    basis: Array
    rounding: Array
    weights: Array
    rows: Array
    priority: Array
    row: Array
    entering: Array

    @property
    def z(self) -> Array:
        """The multiplier of each row."""
        z = jnp.where(_index(self.priority) == self.row, self.entering, 0.0)
        return z.at[self.rows].set(self.weights, mode="drop", wrap_negative_indices=False)


class Changes(NamedTuple):
    """The result of some changes.

    Attributes:
        made: How many rows entered or left, apart from the given ones.
        solved: Whether no row is violated and no multiplier negative.
        stuck: Whether `at.row` depends on the active rows and conflicts with them.
    """

    at: WorkingSet
    made: Array
    solved: Array
    stuck: Array


def start(qp: ScaledQP, basis: Array, active: Array) -> WorkingSet:
    """The origin, which `refine` takes to the unconstrained minimizer."""
    x = jnp.zeros_like(qp.q)
    rounding = 4 * jnp.finfo(x.dtype).eps * jnp.sqrt(jnp.sum(basis * basis))
    priority = jnp.where(qp.present, jnp.where(qp.signed & ~active, 0 * x[0], _GIVEN), _OUT)
    return WorkingSet(
        x, basis, rounding, x, jnp.full(x.size, -1, jnp.int32), priority, jnp.int32(0), x[0]
    )


def refine(at: WorkingSet, force: Array, excess: Array) -> WorkingSet:
    """Remove the force Px + q + R'z, and the excess Rx - d of the active rows."""
    held, d = at.rows >= 0, at.basis @ force
    move = jnp.where(held, gather(excess, at.rows), d) @ at.basis
    return at._replace(x=at.x - move, weights=jnp.where(held, at.weights - d, 0.0))


def change(qp: ScaledQP, at: WorkingSet, m_eq: int, most: Array) -> Changes:
    """Take in the given rows, then make at most `most` changes."""

    def one(last: Changes) -> Changes:
        at, excess = last.at, qp.rows(last.at.x) - qp.d
        row = jnp.where(at.entering > 0, at.row, lax.argmax(excess + at.priority, 0, jnp.int32))
        violation, priority = take(excess, row), take(at.priority, row)
        signed = jnp.where(at.rows >= m_eq, at.weights, 0.0)
        # Only a warm start, or a refinement, leaves a multiplier negative.
        negative = jnp.any(signed < -at.rounding * max_abs(at.weights)) & (at.entering == 0)
        given = priority == _GIVEN
        wanted = given | (~negative & ((violation + priority > 0) | (at.entering > 0)))
        at, room, moved, blocked, stuck = _push(qp, at._replace(row=row), m_eq, excess, wanted)

        def leave(at: WorkingSet) -> WorkingSet:
            return _leave(qp, at, lax.argmin(jnp.where(blocked, room, signed), 0, jnp.int32))

        at = rarely(blocked | (negative & ~given), leave, at)
        count = last.made + ((moved | negative) & ~given).astype(jnp.int32)
        return Changes(at, count, ~wanted & ~negative, stuck)

    def going(last: Changes) -> Array:
        return (last.made < most) & ~last.solved & ~last.stuck

    no = jnp.asarray(False)
    return while_loop(going, one, Changes(at, jnp.int32(0), no, no))


def is_infeasible(qp: ScaledQP, at: WorkingSet) -> Array:
    """Whether a row that is stuck, less its combination of the active rows, is a certificate."""
    along = jnp.where(at.rows >= 0, at.basis @ _normal(qp, at.row), 0.0)
    z = at._replace(weights=-along, entering=jnp.ones_like(at.entering)).z
    sign = jnp.sign(take(qp.rows(at.x) - qp.d, at.row))
    return proves_infeasible(qp, sign * z[None], at.x)


def _push(
    qp: ScaledQP, at: WorkingSet, m_eq: int, excess: Array, wanted: Array
) -> tuple[WorkingSet, Array, Array, Array, Array]:
    """Raise the multiplier of `at.row` until the row holds and enters, or another reaches zero.

    Returns:
        The new state, the step at which each multiplier vanishes, and whether there was a step,
        whether a multiplier blocked it, and whether the row is stuck.
    """
    T, normal, given = at.basis, _normal(qp, at.row), take(at.priority, at.row) == _GIVEN
    d, violation = T @ normal, take(excess, at.row)
    along = jnp.where(at.rows >= 0, d, 0.0)
    across = d - along
    move, square = across @ T, across @ across
    noise = at.rounding * (1 + jnp.sum(jnp.abs(along)))
    dependent = square <= noise * noise
    room = jnp.where((along > noise) & (at.rows >= m_eq), jnp.maximum(at.weights, 0) / d, jnp.inf)
    partial = jnp.where(given, jnp.inf, jnp.min(room))
    full = jnp.where(dependent, jnp.inf, violation / square)

    def conflicts(_: Array) -> Array:
        """The violation is judged as if the active rows held exactly."""
        gap = violation - along @ gather(excess, at.rows)
        return jnp.where(at.row < m_eq, jnp.abs(gap), gap) > noise * max_abs(at.x)

    real = violation > 4 * jnp.finfo(d.dtype).eps * (jnp.abs(normal) @ jnp.abs(at.x))
    real = wanted & (rarely(wanted & dependent, conflicts, real | given) | (at.entering > 0))
    enters, blocked = real & ~dependent & (full <= partial), real & (partial < full)
    moved = enters | blocked
    step = jnp.where(moved, jnp.minimum(full, partial), 0.0)

    # A reflection of the free slots turns one of them to `move`, which then holds the row.
    slot = lax.argmax(jnp.abs(across), 0, jnp.int32)
    pivot, old = take(d, slot), take(T, slot)
    length = jnp.copysign(jnp.sqrt(square), pivot)
    new = jnp.where(enters, 1 / square, 0.0) * move
    mirror = jnp.where(enters, 1 / (square + length * pivot), 0.0) * (move + length * old)
    T = add_outer(T, (-along, new), (-across, mirror))
    weights = at.weights - step * along
    waits = jnp.where(blocked | (given & (at.row >= m_eq)), 0 * step, _ASIDE)
    own = jnp.where(enters | (at.row < m_eq), _OUT, waits)
    priority = jnp.where(moved & (at.priority == _ASIDE), 0.0, at.priority)
    following = at._replace(
        x=at.x - jnp.where(dependent, 0.0, step) * move,
        basis=put(T, slot, jnp.where(enters, new, old)),
        weights=put(weights, slot, jnp.where(enters, at.entering + step, take(weights, slot))),
        rows=put(at.rows, slot, jnp.where(enters, at.row, take(at.rows, slot))),
        priority=put(priority, at.row, jnp.where(wanted, own, take(priority, at.row))),
        entering=jnp.where(blocked, at.entering + step, 0.0),
    )
    return following, room, moved, blocked, real & ~moved


def _leave(qp: ScaledQP, at: WorkingSet, slot: Array) -> WorkingSet:
    """Free a slot, by projecting its row of T out of the other held ones."""
    old = take(at.basis, slot)
    along = jnp.where(at.rows >= 0, at.basis @ (qp.P @ old), 0.0)
    square = take(along, slot)
    step = take(at.weights, slot) / square
    released = (_index(at.priority) == take(at.rows, slot)) | (at.priority == _ASIDE)
    return at._replace(
        x=at.x + step * old,
        basis=put(add_outer(at.basis, (along, -old / square)), slot, old * lax.rsqrt(square)),
        weights=put(at.weights - step * along, slot, 0 * step),
        rows=put(at.rows, slot, jnp.int32(-1)),
        priority=jnp.where(released, 0.0, at.priority),
    )


def _normal(qp: ScaledQP, row: Array) -> Array:
    """One row of R."""
    m, n = qp.C.shape
    general = take(qp.C, jnp.minimum(row, m - 1)) if m else jnp.zeros_like(qp.q)
    if not qp.bounded:
        return general
    unit = (_index(qp.q) == (row - m) % n).astype(qp.q.dtype)
    return jnp.where(row < m, general, jnp.where(row < m + n, -unit, unit))


def _index(array: Array) -> Array:
    return jnp.arange(len(array), dtype=jnp.int32)
