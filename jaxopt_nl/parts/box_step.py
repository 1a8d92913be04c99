"""The minimum of a convex quadratic model over a box, from the inverse of its Hessian."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve

_BLOCK_PASSES = 5


def box_step(inverse: Array, gradient: Array, least: Array, most: Array, blocked: Array) -> Array:
    """argmin g's + ½s'B⁻¹s over least ≤ s ≤ most, by principal pivoting.

    Each pass holds some variables on their bounds and solves for the rest. The first passes then
    exchange every variable that is on the wrong side. That can cycle, so later ones exchange only
    the last such variable, which cannot (Murty).

    Args:
        inverse: B, positive definite.
        gradient: g.
        least: The lower bounds, none above zero.
        most: The upper bounds, none below zero.
        blocked: Variables to hold at zero at first; zero must be one of their bounds.
    """
    n = len(gradient)
    index, identity = jnp.arange(n, dtype=jnp.int32), jnp.eye(n, dtype=gradient.dtype)

    def pivot(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, held, passes, _ = carry
        # The model's gradient at s is B⁻¹s + g, and vanishes where s is free.
        pushed = jnp.where(held, 0.0, -gradient)
        factor, _ = cholesky(jnp.where(held[:, None] & held[None], inverse, identity))
        force = cholesky_solve(factor, jnp.where(held, step - inverse @ pushed, 0.0))
        target = jnp.where(held, step, inverse @ (pushed + force))
        step, slope = jnp.clip(target, least, most), force + gradient
        leaves = ((slope < 0) & (step < most)) | ((slope > 0) & (step > least))
        wrong = jnp.where(held, leaves, (target < least) | (target > most))
        last = jnp.max(jnp.where(wrong, index, -1))
        return step, held ^ (wrong & ((passes < _BLOCK_PASSES) | (index == last))), passes + 1, last

    def going(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (carry[3] >= 0) & (carry[2] < _BLOCK_PASSES + 2 * n)

    return while_loop(going, pivot, (jnp.zeros_like(gradient), blocked, index[0], index[0]))[0]
