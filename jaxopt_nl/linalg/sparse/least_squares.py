"""The trust-region step of a least-squares problem whose Jacobian is sparse."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide, norm
from jaxopt_nl.linalg.inertia import until_definite
from jaxopt_nl.linalg.least_squares import Subproblem, fit_radius
from jaxopt_nl.linalg.matrix import Matrix, entries, magnitudes, masked, total
from jaxopt_nl.linalg.saddle import saddle
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern

# The roundings by which the diagonal of J'J is raised before it is factored, for each size of
# float. A step drifts along a free direction in inverse proportion.
_FLOOR = {4: 32.0, 8: 256.0}
_REFINEMENTS = 25
_ACCURACY = 1e-8  # The relative residual at which a step is done, if rounding allows so little.


def by_sparse_factors(matrix: Matrix, residual: Array, radius: Array) -> Subproblem:
    """Steps from sparse factors of M = J'J + λI, slightly regularized, at any shape and rank.

    The factors precondition conjugate gradients on products with J, which keep the weak directions
    that forming J'J rounds away. The preconditioner is M⁻¹(J'J + λI)M⁻¹. Unlike M⁻¹ it vanishes
    on the null space of J, so rounding does not move the step along a free direction.
    """
    gradient, terms = residual @ matrix, jnp.abs(residual) @ magnitudes(matrix)
    eps, zero = float(jnp.finfo(gradient.dtype).eps), jnp.zeros_like(gradient)

    def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
        side = gradient if offset is None else gradient + (matrix @ offset) @ matrix
        side, block = jnp.where(free, -side, 0.0), masked(matrix, columns=free)
        allowed = jnp.maximum(_ACCURACY * norm(side), eps * norm(jnp.where(free, terms, 0.0)))
        squares, none = total(block, entries(block) ** 2, 0), jnp.zeros(len(matrix), zero.dtype)
        system = saddle(Sparse(zero, Pattern.identity(zero.size)), block, none + 1)

        def shifted(shift: Array) -> tuple[Array, Array, Array]:
            _, factor = until_definite(
                lambda floor: system.factor(shift + jnp.where(squares > 0, floor * squares, 1)),
                system.blank(),
                first=jnp.full_like(shift, _FLOOR[shift.itemsize] * eps),
                grow=lambda floor: 32 * floor,
                may_grow=lambda floor: (floor < 1) & jnp.isfinite(shift + squares.sum()),
            )

            def invert(v: Array) -> Array:
                return system.solve(factor, v, none)[0]

            q = _refined(lambda v: (block @ v) @ block + shift * v, invert, side, allowed)
            return q, q @ invert(q), jnp.asarray(True)

        return fit_radius(shifted, side, radius)

    return Subproblem(solve, lambda q: jnp.sum((matrix @ q) ** 2))


def _refined(product: Any, invert: Any, side: Array, allowed: Array) -> Array:
    """Conjugate gradients, until the residual is `allowed`.

    An error along a singular value σ shows in that residual only by σ², and a pass may gain next
    to nothing before it finds such a direction. So in float32 they must go on down to rounding.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, q, left, direction, before = carry
        image = invert(product(invert(left)))
        now = left @ image
        direction = image + divide(now, before) * direction
        image = product(direction)
        length = divide(now, direction @ image)
        useful = (count == 0) | (length > 0)
        q, left = q + jnp.where(useful, length, 0.0) * direction, left - length * image
        going = useful & (norm(left) > allowed)
        return jnp.where(going, count + 1, _REFINEMENTS), q, left, direction, now

    zero = jnp.zeros_like(side)
    start: tuple[Array, ...] = (jnp.int32(0), zero, side, zero, jnp.zeros((), side.dtype))
    return while_loop(lambda carry: carry[0] < _REFINEMENTS, step, start)[1]
