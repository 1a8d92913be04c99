"""min |r + Jq| subject to |q| ≤ Δ, whose solution is (J'J + λI)q = -J'r for some λ ≥ 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, diagonal, divide, norm, solve_lower
from jaxopt_nl.linalg.svd import svd

_SLACK = 1.1  # A step may be this much too long before it is cut to size.
_SHIFTS = 10  # The most values of λ to try.


class Subproblem(NamedTuple):
    """One J, r and Δ, ready to be solved with some variables held.

    Attributes:
        solve: (free, offset) -> the step of the free variables once the others have moved by the
            offset, which may be None, and whether that step is accurate.
        curvature: q -> |Jq|².
    """

    solve: Callable[[Array, Array | None], tuple[Array, Array]]
    curvature: Callable[[Array], Array]


def by_cholesky(gram: Array, gradient: Array, radius: Array) -> Subproblem:
    """Steps from Cholesky factors of J'J + λI. They are inaccurate once eps·cond nears 1."""
    eps, identity = float(jnp.finfo(gram.dtype).eps), jnp.eye(len(gram), dtype=bool)

    def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
        side = jnp.where(free, -(gradient if offset is None else gradient + gram @ offset), 0.0)
        squares = jnp.where(free, diagonal(gram), 1.0)
        block = jnp.where(free[:, None] & free[None], gram, 0.0)

        def shifted(shift: Array) -> tuple[Array, Array, Array]:
            raised = (1 + 4 * eps) * squares + shift
            factor, _ = cholesky(jnp.where(identity, raised[None], block))
            q = cholesky_solve(factor, side)
            weight = jnp.sum(solve_lower(factor, q) ** 2)
            # A pivot, and the Rayleigh quotient of the inverse at q, each reveal ill-conditioning.
            accurate = jnp.all(diagonal(factor) ** 2 > 100 * eps * squares)
            accurate &= 100 * eps * weight * divide(squares @ q**2, q @ q) <= q @ q
            return q, weight, accurate

        return fit_radius(shifted, side, radius)

    return Subproblem(solve, lambda q: q @ (gram @ q))


def by_rows(matrix: Array, residual: Array, radius: Array) -> Subproblem:
    """Steps q = -J'(JJ' + λI)⁻¹r, for fewer residuals than unknowns.

    The diagonal is raised by its rounding. That is harmless if Δ calls for more damping still, or
    if the step removes half of |r|² all the same.
    """
    eps, identity = float(jnp.finfo(matrix.dtype).eps), jnp.eye(len(matrix), dtype=bool)
    rounding = (4 + len(matrix)) * eps

    def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
        block = jnp.where(free[None], matrix, 0.0)
        gram, rest = block @ block.T, residual if offset is None else residual + matrix @ offset
        squares = jnp.where(diagonal(gram) > 0, diagonal(gram), 1.0)

        def shifted(shift: Array) -> tuple[Array, Array, Array]:
            raised = (1 + rounding) * squares + shift
            factor, definite = cholesky(jnp.where(identity, raised[None], gram))
            y = cholesky_solve(factor, rest)
            q = -y @ block
            change = block @ q
            accurate = (shift > 0) | (2 * jnp.sum((rest + change) ** 2) <= rest @ rest)
            return q, -change @ cholesky_solve(factor, y), definite & accurate

        return fit_radius(shifted, matrix[0], radius)

    return Subproblem(solve, lambda q: jnp.sum((matrix @ q) ** 2))


def by_svd(matrix: Array, residual: Array, radius: Array) -> Subproblem:
    """Steps from the SVD of J, at any shape and rank. Without a radius they have least norm."""
    noise = 4 * float(jnp.finfo(matrix.dtype).eps) * min(matrix.shape) ** 0.5
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0.0)

    def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
        block = jnp.where(free[None], matrix, 0.0)
        left, values, right = svd(block)
        # A singular value is noise if it is so beside the columns that its vector draws on.
        squares = jnp.ones_like(residual) @ block**2
        floor = noise * jnp.sqrt(right**2 @ jnp.where(free, squares, jnp.max(squares)))
        rest = residual if offset is None else residual + matrix @ offset
        side = -values * (left @ rest)
        # Along a null vector the gradient is rounding too, yet its step would use all the radius.
        drifts = (jnp.abs(side) <= floor * norm(rest)) & (jnp.abs(side) > values**2 * radius)
        kept = (values > floor) & ~drifts
        side = jnp.where(kept, side, 0.0)

        def shifted(shift: Array) -> tuple[Array, Array, Array]:
            inverse = jnp.where(kept, divide(1.0, values**2 + shift), 0.0)
            return inverse * side, (inverse * side) ** 2 @ inverse, jnp.asarray(True)

        q, accurate = fit_radius(shifted, side, radius)
        return jnp.where(free, q @ right, 0.0), accurate

    return Subproblem(solve, lambda q: jnp.sum((matrix @ q) ** 2))


def fit_radius(
    shifted: Callable[[Array], tuple[Array, Array, Array]], like: Array, radius: Array
) -> tuple[Array, Array]:
    """Newton's method on 1/|q(λ)| = 1/Δ from λ = 0, whose iterates rise to the root.

    `shifted(λ)` gives q, q'(J'J + λI)⁻¹q, and whether q is accurate.
    """

    def improve(carry: tuple) -> tuple:
        _, _, shift, count = carry
        q, weight, accurate = shifted(shift)
        square = q @ q
        excess = jnp.sqrt(square) / radius
        count = jnp.where(excess > _SLACK, count + 1, _SHIFTS)
        return q / jnp.fmax(excess, 1.0), accurate, shift + (excess - 1) * square / weight, count

    start = (jnp.zeros_like(like), jnp.asarray(True), jnp.zeros((), like.dtype), jnp.int32(0))
    q, accurate, _, _ = while_loop(lambda carry: carry[-1] < _SHIFTS, improve, start)
    return q, accurate
