"""Ways to solve the Newton system of an interior-point method for a QP.

    (P + ρI) dx + R'dz = a
    R dx - dz / w      = b

A row of weight w = 0 is absent and gets dz = 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.dense import diagonal, divide
from jaxopt_nl.linalg.inertia import until_definite
from jaxopt_nl.linalg.inverse import add_gram, definite_inverse
from jaxopt_nl.linalg.saddle import saddle
from jaxopt_nl.parts import kkt
from jaxopt_nl.parts.quadratic.scaling import ScaledQP

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""(a, b) -> (dx, dz)."""


def condensed(qp: ScaledQP, weight: Array, rho: Array | float) -> Solve:
    """Cholesky of P + ρI + R'WR. Fast, but rounding erases curvature below ε·max w."""
    invert = definite_inverse(_condense(qp, weight, rho))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        dx = invert(a + qp.columns(weight * b))
        return dx, weight * (qp.rows(dx) - b)

    return solve


def augmented(qp: ScaledQP, weight: Array, rho: Array | float, balance: Array | float) -> Solve:
    """Pivoted LU with the heaviest rows of C left in the system, and iterative refinement.

    `balance` is the expected size of dz over that of dx.
    """
    m, n = qp.C.shape
    kept = _heaviest(weight[:m], kept_rows(m, n))
    place = jnp.arange(weight.size)[:, None] == kept[None]
    light = jnp.where(jnp.any(place, axis=1), 0.0, weight)
    hessian = _condense(qp, light, rho) if kept.size < m else _shifted(qp, light, rho)

    # Rows and columns are scaled so that no diagonal entry exceeds one.
    column = lax.rsqrt(jnp.maximum(diagonal(hessian), balance))
    row = jnp.sqrt(jnp.minimum(weight[kept], balance))
    border = jnp.outer(row, column) * qp.C[kept]
    corner = jnp.diag(-balance / jnp.maximum(weight[kept], balance))
    factor = lu_factor(
        jnp.block([[jnp.outer(column, column) * hessian, border.T], [border, corner]])
    )

    def refine(a: Array, b: Array, dx: Array, dz: Array) -> tuple[Array, Array]:
        a = a - qp.P @ dx - rho * dx - qp.columns(dz)
        b = b - qp.rows(dx) + divide(dz, weight)
        right_side = jnp.concatenate([column * (a + qp.columns(light * b)), row * b[kept]])
        both = lu_solve(factor, right_side)
        step, heavy = column * both[:n], jnp.sum(jnp.where(place, (row * both[n:])[None], 0.0), 1)
        return dx + step, dz + heavy + light * (qp.rows(step) - b)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(a), jnp.zeros_like(b)
        return fori_loop(0, 2, lambda _, step: refine(a, b, *step), zero)

    return solve


def regularized(qp: ScaledQP, weight: Array, rho: Array, allowed: tuple[Array, Array]) -> Solve:
    """Sparse LDL' in an order that ignores the values, and refinement until the `allowed` errors.

    Whichever of a row and a variable comes first adds the square of their entry, over its pivot,
    to the other's pivot. So each row is softened until neither pivot is lost in that rounding.
    """
    (m, n), eps = qp.C.shape, float(jnp.finfo(qp.q.dtype).eps)
    general, lower, upper = qp.split(weight)
    hessian = mx.add_diagonal(qp.P, rho + lower + upper)
    least_shift = eps * jnp.abs(mx.diagonal(hessian))
    rounding = eps**2 * mx.total(qp.C, mx.entries(qp.C) ** 2 / mx.by_column(qp.C, least_shift), 1)

    def system_at(level: Array) -> Any:
        return saddle(hessian, qp.C, general / (1 + general * level * rounding), condense=False)

    level, factor = until_definite(
        lambda level: system_at(level).factor((level - 1) * least_shift),
        system_at(rho).blank(),
        first=jnp.ones_like(rho),
        grow=lambda level: 16 * level,
        may_grow=lambda level: level * eps < 1e-4,
    )
    system = system_at(level)

    def correction(left: Array) -> tuple[Array, Array]:
        dx, dy, change = system.solve(factor, left[:n], left[n:])
        image = hessian @ dx - dy @ qp.C, jnp.where(general > 0, change + divide(dy, general), 0.0)
        return jnp.concatenate([dx, -dy]), jnp.concatenate(image)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        rows, below, above = qp.split(b)
        right = jnp.concatenate(
            [a + upper * above - lower * below, jnp.where(general > 0, rows, 0)]
        )
        scale = jnp.concatenate([jnp.broadcast_to(allowed[0], n), allowed[1][:m]]) ** 2
        dx, dz = jnp.split(kkt.refine(correction, right, scale, jnp.ones_like(rho)), [n])
        sides = [-lower * (dx + below), upper * (dx - above)] if qp.bounded else []
        return dx, jnp.concatenate([dz, *sides])

    return solve


def kept_rows(m: int, n: int) -> int:
    """How many of m rows `augmented` keeps: well over the n that can be independent."""
    return min(m, 2 * n + 32)


def _heaviest(weight: Array, count: int) -> Array:
    """The indices of the `count` largest weights."""
    indices = jnp.arange(weight.size)
    if count == weight.size:
        return indices

    def pick(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, picked = carry
        best = jnp.argmax(left)
        return jnp.where(indices == best, -1.0, left), jnp.where(indices[:count] == k, best, picked)

    return fori_loop(0, count, pick, (weight, indices[:count]))[1]


def _shifted(qp: ScaledQP, weight: Array, rho: Array | float) -> Array:
    _, lower, upper = qp.split(weight)
    return qp.P + jnp.where(jnp.eye(qp.q.size, dtype=bool), (rho + lower + upper)[None], 0.0)


def _condense(qp: ScaledQP, weight: Array, rho: Array | float) -> Array:
    return add_gram(_shifted(qp, weight, rho), qp.C, qp.split(weight)[0])
