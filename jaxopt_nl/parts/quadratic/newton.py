"""Two ways to solve the Newton system of an interior-point method for a QP.

    (P + ρI) dx + R'dz = a
    R dx - dz / w      = b

A row of weight w = 0 is absent and gets dz = 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide
from jaxopt_nl.parts.quadratic.scaling import ScaledQP

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""(a, b) -> (dx, dz)."""


def condensed(qp: ScaledQP, weight: Array, rho: Array | float) -> Solve:
    """Cholesky of P + ρI + R'WR. Fast, but rounding erases curvature below ε·max w."""
    factor, _ = cholesky(_condense(qp, weight, rho))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        dx = cholesky_solve(factor, a + qp.columns(weight * b))
        return dx, weight * (qp.rows(dx) - b)

    return solve


def augmented(qp: ScaledQP, weight: Array, rho: Array | float, balance: Array | float) -> Solve:
    """Pivoted LU with the heaviest rows of C left in the system, and iterative refinement.

    `balance` is the expected size of dz over that of dx.
    """
    m, n = qp.C.shape
    count = kept_rows(m, n)
    kept = jnp.arange(m) if count == m else lax.top_k(weight[:m], count)[1]
    light = weight.at[kept].set(0.0)
    hessian = _condense(qp, light, rho) if count < m else _shifted(qp, light, rho)

    # Rows and columns are scaled so that no diagonal entry exceeds one.
    column = lax.rsqrt(jnp.maximum(jnp.diagonal(hessian), balance))
    row = jnp.sqrt(jnp.minimum(weight[kept], balance))
    border = row[:, None] * qp.C[kept] * column
    corner = jnp.diag(-balance / jnp.maximum(weight[kept], balance))
    factor = lu_factor(
        jnp.block([[column[:, None] * hessian * column, border.T], [border, corner]])
    )

    def refine(a: Array, b: Array, dx: Array, dz: Array) -> tuple[Array, Array]:
        a = a - qp.P @ dx - rho * dx - qp.columns(dz)
        b = b - qp.rows(dx) + divide(dz, weight)
        both = lu_solve(
            factor, jnp.concatenate([column * (a + qp.columns(light * b)), row * b[kept]])
        )
        step = column * both[:n]
        return dx + step, dz + (light * (qp.rows(step) - b)).at[kept].set(row * both[n:])

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(a), jnp.zeros_like(b)
        return fori_loop(0, 2, lambda _, step: refine(a, b, *step), zero)

    return solve


def kept_rows(m: int, n: int) -> int:
    """How many of m rows `augmented` keeps: well over the n that can be independent."""
    return min(m, 2 * n + 32)


def _shifted(qp: ScaledQP, weight: Array, rho: Array | float) -> Array:
    _, lower, upper = qp.split(weight)
    return qp.P + jnp.where(jnp.eye(qp.q.size, dtype=bool), (rho + lower + upper)[None], 0.0)


def _condense(qp: ScaledQP, weight: Array, rho: Array | float) -> Array:
    return _shifted(qp, weight, rho) + (qp.C.T * qp.split(weight)[0]) @ qp.C
