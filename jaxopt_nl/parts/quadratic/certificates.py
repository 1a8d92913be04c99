"""Checks that prove a QP infeasible, unbounded or not convex."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.matrix import Matrix, diagonal, magnitudes
from jaxopt_nl.linalg.saddle import is_definite
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, zero_tolerance


def convexity(P: Matrix) -> tuple[Array, Array]:
    """Whether P is positive semidefinite to rounding, and whether it is to about four digits.

    Both are relative to the diagonal, so the units of the variables do not matter.
    """
    n, scale, info = len(P), diagonal(P), jnp.finfo(P.dtype)
    rounding = 4 * (n + 8) * float(info.eps)
    floor = info.eps**2 * max_abs(scale) + info.tiny**0.5

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.where(carry[0] == 0, rounding * scale, (rounding + 1e-4) * scale) + floor
        return carry[0] + 1, is_definite(P, shift)

    first = jnp.int32(0), jnp.asarray(False)
    attempts, definite = while_loop(lambda carry: (carry[0] < 2) & ~carry[1], attempt, first)
    return definite & (attempts == 1), definite


def proves_infeasible(qp: ScaledQP, z: Array, x: Array) -> Array:
    """Whether a row of z, less its small entries, has R'z = 0, d'z < 0 and z ≥ 0 where signed.

    Each entry of R'z must vanish relative to its own terms, so the proof is exact for a matrix
    within a tiny relative distance of C in every entry. The multipliers of the bounds are
    chosen here. d'z must stand clear of the rounding of the rows at x.
    """
    accuracy = zero_tolerance(z)
    _, has_lower, has_upper = qp.split(qp.present.astype(z.dtype))
    d, minus_lower, upper = qp.split(qp.d)
    size = magnitudes(qp.C)

    def holds(z: Array) -> Array:
        combined, terms = z @ qp.C, jnp.abs(z) @ size
        absorbed = jnp.where(combined > 0, has_lower, has_upper) > 0
        side = jnp.where(absorbed, jnp.where(combined > 0, minus_lower, upper), 0.0)
        vanishes = jnp.abs(combined) <= accuracy * terms
        margin = 4 * accuracy * (jnp.abs(z) @ (jnp.abs(d) + 1) + terms @ jnp.abs(x))
        contradiction = z @ d + jnp.where(vanishes, 0.0, jnp.abs(combined)) @ side
        return jnp.all(absorbed | vanishes) & (contradiction < -margin)

    general = jnp.where(qp.signed[None], jnp.maximum(z, 0.0), z)[:, : d.size]
    return jnp.any(jax.vmap(holds)(_truncations(general)))


def proves_ray(qp: ScaledQP, v: Array) -> Array:
    """Whether a row of v, less its small entries, has Pv = 0, Av = 0, Gv ≤ 0 and q'v < 0.

    With any feasible point, that proves the QP unbounded. As in `proves_infeasible`, each
    entry must vanish relative to its own terms.
    """
    accuracy = zero_tolerance(v)
    sizes = qp._replace(C=magnitudes(qp.C))

    def holds(v: Array) -> Array:
        rate, size = qp.rows(v), jnp.abs(v)
        excess = jnp.where(qp.signed, rate, jnp.abs(rate))
        stays = ~qp.present | (excess <= accuracy * jnp.abs(sizes.rows(size)))
        flat = jnp.abs(qp.P @ v) <= accuracy * (magnitudes(qp.P) @ size)
        return jnp.all(stays) & jnp.all(flat) & (qp.q @ v < -4 * accuracy * (jnp.abs(qp.q) @ size))

    return jnp.any(jax.vmap(holds)(_truncations(v)))


def _truncations(vectors: Array) -> Array:
    """Copies of each row, normalized, without the entries below each of several thresholds."""
    vectors = divide(vectors, jax.vmap(max_abs)(vectors)[:, None])
    thresholds = float(jnp.finfo(vectors.dtype).eps) ** np.linspace(0.2, 1.4, 7)
    large = jnp.abs(vectors)[None] > thresholds.astype(vectors.dtype)[:, None, None]
    return jnp.where(large, vectors[None], 0.0).reshape(
        thresholds.size * len(vectors), vectors.shape[1]
    )
