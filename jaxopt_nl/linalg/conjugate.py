"""Conjugate directions for a symmetric matrix of any rank or inertia: by elimination, or by CG."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.dense import diagonal, divide, max_abs, norm
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.linalg.loops import take


def conjugate(vectors: Array, gram: Array, first: Array, count: Any) -> tuple[Array, Array]:
    """Symmetric elimination with pivoting: the new rows of V, and the curvature along each.

    The largest pivots come first, so a graded matrix keeps its small values. If a pivot is small
    beside another entry of its row, that entry's row is added to it first, much as Bunch and
    Parlett would take a 2 by 2 pivot.

    Args:
        vectors: V.
        gram: VKV'.
        first: The rows that become pivots before all others.
        count: How many pivots to take.
    """
    index = jnp.arange(len(gram), dtype=jnp.int32)

    def eliminate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, gram, left = carry
        eligible = left & (first | ~jnp.any(left & first))
        strengths = jnp.abs(gram) @ eligible.astype(gram.dtype)
        p = lax.argmax(jnp.where(eligible, strengths, -1.0), 0, jnp.int32)
        row, here = take(gram, p), index == p
        q = lax.argmax(jnp.where(eligible, jnp.abs(row), -1.0), 0, jnp.int32)
        partner, coupling = take(gram, q), take(row, q)
        sign = jnp.where(take(partner, q) < 0, -1.0, 1.0).astype(row.dtype) * jnp.sign(coupling)
        sign = jnp.where(2 * jnp.abs(take(row, p)) < jnp.abs(coupling), sign, 0.0)
        row, vector = row + sign * partner, take(vectors, p) + sign * take(vectors, q)
        pivot, left = take(row, p) + sign * take(row, q), left & ~here
        shares = jnp.where(left, divide(row, pivot), 0.0)[:, None]
        vectors = jnp.where(here[:, None], vector[None], vectors - shares * vector[None])
        return vectors, jnp.where(here[:, None], pivot, gram - shares * row[None]), left

    start = vectors, gram, jnp.ones_like(first)
    vectors, gram, _ = fori_loop(jnp.int32(0), count, eliminate, start)
    return vectors, diagonal(gram)


class CGState(NamedTuple):
    """The state of conjugate gradients on ½u'Ku - b'u.

    Attributes:
        point: u.
        early: u after the first step.
        direction: The last direction.
        bend: The curvature along it.
        weakest: The least Rayleigh quotient of any u, if b is zero.
        finished: Whether it has stopped before the limit.
    """

    steps: Array
    point: Array
    early: Array
    residual: Array
    direction: Array
    delta: Array
    bend: Array
    weakest: Array
    finished: Array


def descend(
    operator: Operator,
    inverse: Operator,
    side: Array,
    start: Array | None,
    noise: Array,
    is_enough: Any,
    limit: Any,
    insist: Any,
) -> CGState:
    """Preconditioned conjugate gradients, for as long as the slope is more than rounding.

    They also stop once `is_enough(point, residual)`, or after a step along curvature that is not
    positive. That counts by its magnitude, so a direction without any gets a very long step.

    Args:
        operator: K.
        inverse: The preconditioner.
        side: b, of about unit size.
        start: The first u; None for zero.
        noise: The rounding error in each entry of the residual.
        is_enough: The caller's test of accuracy.
        limit: The most steps.
        insist: Whether to take the first step even if its slope is rounding.
    """
    eps, zero = float(jnp.finfo(side.dtype).eps), jnp.zeros_like(side)

    def step(last: CGState) -> CGState:
        opening, image = last.steps < 0, inverse(last.residual)
        delta = jnp.where(opening, 0.0, last.residual @ image)
        direction = image + divide(delta, last.delta) * last.direction
        if start is not None:  # The move to it shares the one copy of the operator.
            direction = jnp.where(opening, start, direction)
        image = operator(direction)
        slope, bend = last.residual @ direction, direction @ image
        real = opening | ((last.steps == 0) & insist) | (slope > norm(noise * direction))
        length = divide(slope, jnp.maximum(jnp.abs(bend), eps * eps * (direction @ direction)))
        length = jnp.where(opening, 1.0, jnp.where(real, length, 0.0))
        point, residual = last.point + length * direction, last.residual - length * image
        early = jnp.where(last.steps == 0, point, last.early)
        weakest = jnp.minimum(last.weakest, divide(-point @ residual, point @ point, jnp.inf))
        finished = ~(real & (bend > 0)) | is_enough(point, residual)
        return CGState(
            last.steps + 1, point, early, residual, direction, delta, bend, weakest, finished
        )

    count = jnp.int32(0) if start is None else -(max_abs(start) > 0).astype(jnp.int32)
    none, no = jnp.zeros((), side.dtype), jnp.asarray(False)
    first = CGState(count, zero, zero, side, zero, none, none, none + jnp.inf, no)
    return while_loop(lambda last: ~last.finished & (last.steps < limit) & (limit > 0), step, first)
