"""The trust-region step of a least-squares problem whose Jacobian is sparse."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.least_squares import Subproblem, fit_radius
from jaxopt_nl.linalg.matrix import Matrix, entries, masked, total
from jaxopt_nl.linalg.saddle import saddle
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern

_FLOOR = 32.0  # The roundings by which the diagonal of J'J is raised before it is factored.
_REFINEMENTS = 25


def by_sparse_factors(matrix: Matrix, gradient: Array, radius: Array) -> Subproblem:
    """Steps from sparse factors of M = J'J + λI, raised by its rounding, at any shape and rank.

    The factors precondition conjugate gradients on products with J, which keep the weak directions
    that forming J'J rounds away. The preconditioner is M⁻¹(J'J + λI)M⁻¹. Unlike M⁻¹ it vanishes
    on the null space of J, so rounding does not move the step along a free direction.
    """
    eps, zero = float(jnp.finfo(gradient.dtype).eps), jnp.zeros_like(gradient)

    def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
        side = gradient if offset is None else gradient + (matrix @ offset) @ matrix
        side, block = jnp.where(free, -side, 0.0), masked(matrix, columns=free)
        squares, none = total(block, entries(block) ** 2, 0), jnp.zeros(len(matrix), zero.dtype)
        system = saddle(Sparse(zero, Pattern.identity(zero.size)), block, none + 1)

        def shifted(shift: Array) -> tuple[Array, Array, Array]:
            def attempt(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
                floor = carry[1]
                factor, definite = system.factor(shift + jnp.where(squares > 0, floor * squares, 1))
                return (
                    ~definite & (floor < 1) & jnp.isfinite(shift + squares.sum()),
                    32 * floor,
                    factor,
                )

            first = jnp.asarray(True), jnp.full_like(shift, _FLOOR * eps), system.blank()
            factor = while_loop(lambda carry: carry[0], attempt, first)[2]

            def invert(v: Array) -> Array:
                return system.solve(factor, v, none)[0]

            q = _refined(lambda v: (block @ v) @ block + shift * v, invert, side, eps)
            return q, q @ invert(q), jnp.asarray(True)

        return fit_radius(shifted, side, radius)

    return Subproblem(solve, lambda q: jnp.sum((matrix @ q) ** 2))


def _refined(product: Any, invert: Any, side: Array, eps: float) -> Array:
    """Conjugate gradients, until the residual is small or a pass gains next to nothing."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, q, left, direction, before, gained = carry
        image = invert(product(invert(left)))
        now = left @ image
        direction = image + divide(now, before) * direction
        image = product(direction)
        length = divide(now, direction @ image)
        gain = length * now
        useful = (count == 0) | (gain > eps**0.5 * gained)
        q, left = q + jnp.where(useful, length, 0.0) * direction, left - length * image
        going = useful & (left @ left > eps * (side @ side))
        return jnp.where(going, count + 1, _REFINEMENTS), q, left, direction, now, gained + gain

    zero, nothing = jnp.zeros_like(side), jnp.zeros((), side.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), zero, side, zero, nothing, nothing)
    return while_loop(lambda carry: carry[0] < _REFINEMENTS, step, start)[1]
