"""Quantiles of Student's t, which JAX lacks, for traced degrees of freedom."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_SPAN = 8.5  # Beyond this, exp(-u²/2) is below the rounding of float64.
_NEWTON_STEPS = 4


@jax.jit
def normal(level: Array) -> Array:
    """z such that |Z| ≤ z with this probability."""
    return -ndtri((1 - level) / 2)


@jax.jit
def student(level: Array, dof: Array) -> Array:
    """t such that |T| ≤ t with this probability.

    In u² = ν log(1 + t²/ν), the density is the normal one times a smooth factor at any ν. So one
    quadrature rule gives the tail, and Newton's method starts from the normal quantile.
    """
    nodes, weights = (jnp.asarray(v, level.dtype) for v in ((_NODES + 1) * _SPAN / 2, _WEIGHTS))

    def density(u: Array) -> Array:
        return jnp.exp(-u * u / 2) * u / jnp.sqrt(-dof * jnp.expm1(-u * u / dof))

    def tail(u: Array) -> Array:
        return _SPAN / 2 * jnp.sum(weights * density(u + nodes))

    wanted = (1 - level) * tail(jnp.zeros_like(level))

    def improve(_: int, u: Array) -> Array:
        beyond = tail(u)
        return u + jnp.log(beyond / wanted) * beyond / density(u)

    u = lax.fori_loop(0, _NEWTON_STEPS, improve, normal(level) + 0 * wanted)
    return jnp.sqrt(dof * jnp.expm1(u * u / dof))
