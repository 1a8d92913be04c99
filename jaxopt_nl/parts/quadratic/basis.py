"""The factors of an active-set method, kept as n directions and updated in O(n²).

Each direction is of one of three kinds:

- tied to a row of the working set: it moves that row at unit rate and no other working row;
- free: the free directions Z move no working row and have Z'PZ = I, so ZZ' inverts the reduced
  Hessian;
- held: it moves no working row, but is left out of Z, as if a temporary constraint blocked it.

Holding what would make Z'PZ singular or indefinite is inertia control.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.loops import count_to
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, zero_tolerance

FREE, HELD = -1, -2


class Basis(NamedTuple):
    """Directions as rows, and for each the index of its working row, `FREE` or `HELD`."""

    directions: Array
    owner: Array

    @property
    def tied(self) -> Array:
        """Which directions belong to working rows."""
        return self.owner >= 0

    def of_rows(self, values: Array) -> Array:
        """For each direction the value of its row, or zero."""
        padded = jnp.concatenate([values, jnp.zeros(1, values.dtype)])
        return padded[jnp.where(self.tied, self.owner, values.size)]

    def to_rows(self, values: Array, rows: int) -> Array:
        """For each row the value of its direction, or zero."""
        place = jnp.where(self.tied, self.owner, rows)
        return jnp.zeros(rows + 1, values.dtype).at[place].set(values)[:rows]

    def free_part(self, vector: Array) -> Array:
        """Z'v, padded with zeros."""
        return jnp.where(self.owner == FREE, self.directions @ vector, 0.0)

    def newton_step(self, gradient: Array) -> Array:
        """-ZZ'g, the step to the minimum on the face."""
        return -self.free_part(gradient) @ self.directions

    def conjugate(self, P: Array, direction: Array) -> Array:
        """The direction, changed within the span of Z so that Z'Pd = 0."""
        for _ in range(2):  # The second pass removes the rounding of the first.
            direction = direction + self.newton_step(P @ direction)
        return direction

    def replace(self, slot: Array, direction: Array, owner: Array | int) -> "Basis":
        """The basis with one direction and its kind changed."""
        owner = jnp.asarray(owner, self.owner.dtype)
        return Basis(self.directions.at[slot].set(direction), self.owner.at[slot].set(owner))


def row_of(qp: ScaledQP, index: Array) -> Array:
    """A row of R."""
    return qp.columns((jnp.arange(qp.d.size, dtype=jnp.int32) == index).astype(qp.d.dtype))


def curvature(P: Array, direction: Array) -> Array:
    """d'Pd, or zero if that is within the error of d."""
    value, size = direction @ P @ direction, jnp.abs(direction)
    terms = size @ jnp.abs(P) @ size + zero_tolerance(P) * max_abs(jnp.ravel(P)) * (size @ size)
    return jnp.where(jnp.abs(value) > zero_tolerance(P) ** 1.2 * terms, value, 0.0)


def factorize(qp: ScaledQP, wanted: Array) -> Basis:
    """A basis for as many of the wanted rows, the first rows of R, as are independent."""
    n = qp.q.size

    def eliminate(index: Array, basis: Basis) -> Basis:
        row = row_of(qp, index)
        rates = jnp.abs(basis.directions @ row) / jnp.max(jnp.abs(basis.directions), axis=1)
        rates = jnp.where(basis.tied, 0.0, rates)
        independent = wanted[index] & (jnp.max(rates) > zero_tolerance(row))
        return select(independent, _pivot(basis, jnp.argmax(rates), row, index), basis)

    basis = Basis(jnp.eye(n, dtype=qp.q.dtype), jnp.full(n, HELD, jnp.int32))
    basis = count_to(wanted.size, eliminate, basis) if wanted.size else basis
    return free_convex(qp.P, basis)


def free_convex(P: Array, basis: Basis) -> Basis:
    """Free held directions for as long as one has positive curvature: pivoted Cholesky."""

    def free_stiffest(_: Array, carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, left = carry
        held = basis.owner == HELD
        slot = jnp.argmax(jnp.where(held, left / jnp.sum(basis.directions**2, axis=1), -jnp.inf))
        direction = basis.conjugate(P, basis.directions[slot])
        dPd = curvature(P, direction)
        direction /= jnp.sqrt(dPd)
        freed = (
            basis.replace(slot, direction, FREE),
            left - (basis.directions @ (P @ direction)) ** 2,
        )
        return select(held[slot] & (dPd > 0), freed, (basis, left.at[slot].set(-jnp.inf)))

    left = jnp.sum((basis.directions @ P) * basis.directions, axis=1)
    return count_to(len(P), free_stiffest, (basis, left))[0]


def add(basis: Basis, row: Array, index: Array) -> Basis:
    """Tie a free direction to a new row, after a reflection of Z that makes the others miss it."""
    rates = basis.free_part(row)
    slot = jnp.argmax(jnp.abs(rates))
    normal = rates.at[slot].add(jnp.sign(rates[slot]) * jnp.linalg.norm(rates))
    reflected = basis.directions - jnp.outer(
        divide(2 * normal, normal @ normal), normal @ basis.directions
    )
    return _pivot(basis._replace(directions=reflected), slot, row, index)


def exchange(basis: Basis, slot: Array, dPd: Array, row: Array, index: Array) -> Basis:
    """Tie a held direction d, with Z'Pd = 0 and d'Pd = `dPd`, to a new row a.

    That changes Z'PZ to I + bend·ww', where w = Z'a / a'd. If this is not safely positive
    definite, d stays held and the row takes a free direction instead.
    """
    w = basis.free_part(row) / (basis.directions[slot] @ row)
    stretch = 1 + dPd * (w @ w)
    swapped = _pivot(basis, slot, row, index)
    shrink = divide(jax.lax.rsqrt(stretch) - 1, w @ w)
    directions = swapped.directions + jnp.outer(shrink * w, w @ swapped.directions)
    return select(stretch > 0.01, swapped._replace(directions=directions), add(basis, row, index))


def least_curvature(P: Array, basis: Basis, among: Array) -> tuple[Array, Array, Array]:
    """The combination of the chosen directions and Z that curves least.

    Returns:
        Its curvature, the combination, and the slot that contributes the most.
    """
    directions = jax.vmap(lambda direction: basis.conjugate(P, direction))(basis.directions)
    sizes = jnp.linalg.norm(directions, axis=1, keepdims=True)
    directions = jnp.where(among[:, None], divide(directions, sizes), 0.0)
    weights = jnp.linalg.eigh(directions @ P @ directions.T)[1][:, 0]
    combination = weights @ directions
    return curvature(P, combination), combination, jnp.argmax(jnp.abs(weights))


def multipliers(qp: ScaledQP, basis: Basis, gradient: Array) -> Array:
    """z with g + R'z = 0 along every tied direction, refined once."""
    z = jnp.zeros_like(qp.d)
    for _ in range(2):
        z -= basis.to_rows(basis.directions @ (gradient + qp.columns(z)), z.size)
    return z


def onto_face(qp: ScaledQP, basis: Basis, x: Array) -> Array:
    """x, moved along the tied directions until the working rows hold."""
    return x + basis.of_rows(qp.d - qp.rows(x)) @ basis.directions


def _pivot(basis: Basis, slot: Array, row: Array, index: Array) -> Basis:
    rates = basis.directions @ row
    direction = basis.directions[slot] / rates[slot]
    others = basis._replace(directions=basis.directions - jnp.outer(rates, direction))
    return others.replace(slot, direction, index)
