"""A differentiable linear solve that is accurate or NaN, and has an answer at any rank."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import rarely, tracks_variation, vary, varying_axes, while_loop
from jaxopt_nl.linalg.dense import all_finite, divide, max_abs, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.krylov import Operator, transpose
from jaxopt_nl.linalg.svd import jacobi
from jaxopt_nl.linalg.unbatched import one_at_a_time

Solve = Callable[[Operator, Array], Array]
"""(K, b) -> K⁻¹b, or NaN."""

_REFINEMENTS, _PASSES = 10, 4
_LARGEST_JACOBI = 100
_GAP = 30.0  # Between the singular values that are kept and those that are rounding.


def linear_solve(operator: Operator, side: Array, solve: Solve, transposed: Solve | None) -> Array:
    """`solve(operator, side)`, differentiable to any order. None says that K is symmetric."""
    extra: frozenset[str] = frozenset()
    if tracks_variation():
        extra = varying_axes(jax.make_jaxpr(operator)(side).consts) - varying_axes(side)
    if not extra:
        return lax.custom_linear_solve(operator, side, solve, transposed, transposed is None)

    # An operator that ends in a psum captures data that differ by device. JAX then types all the
    # inputs of the solve so, and its result, although the programs were traced for other types.
    def shared(value: Array, like: Array) -> Array:
        axes = tuple(extra - varying_axes(like))
        if not axes:
            return value
        number = value.astype(side.dtype) if value.dtype == bool else value
        return lax.pmax(number, axes).astype(value.dtype)

    def retyped(function: Operator) -> Callable[..., Array]:
        closed = jax.make_jaxpr(function)(side)
        captured = vary(closed.consts, extra)

        def call(*arguments: Any) -> Array:
            consts = list(map(shared, captured, closed.consts))
            v = lax.pmean(arguments[-1], tuple(extra))
            return vary(jax.core.eval_jaxpr(closed.jaxpr, consts, v)[0], extra)

        return call

    flipped = transpose(operator, side)
    forward = retyped(lambda b: solve(operator, b))
    backward = None if transposed is None else retyped(lambda b: transposed(flipped, b))
    product = lambda v: vary(operator(lax.pmean(v, tuple(extra))), extra)  # noqa: E731
    found = lax.custom_linear_solve(product, vary(side, extra), forward, backward, not transposed)
    return lax.pmean(found, tuple(extra))


def refined(
    operator: Operator, side: Array, inverse: Operator, weights: Array, eps: float
) -> Array:
    """Iterative refinement with an approximate inverse; NaN unless the corrections die out.

    The last correction estimates the error, in the max-norm with these weights. A residual would
    not show the error in a weak direction.
    """

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, before = carry
        change = inverse(side - operator(solution))
        solution += change
        error = divide(max_abs(weights * change), max_abs(weights * solution))
        going = (error > eps**0.6) & (error < 0.4 * before)
        return jnp.where(going, count + 1, _REFINEMENTS), solution, error

    unknown = jnp.full((), jnp.inf, side.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(side), unknown)
    _, solution, error = while_loop(lambda carry: carry[0] < _REFINEMENTS, improve, start)
    return jnp.where(error <= eps**0.25, solution, jnp.nan)


def verified(
    operator: Operator, side: Array, run: Callable[[Array, Array], Any], eps: float, singular: bool
) -> Array:
    """The solution by a Krylov method `run(b, tol)`; NaN unless its error is within ε^¼.

    A residual does not show the error in a weak direction. So a system with a known, generic
    solution is solved alongside, and both are refined until that solution is found. If K may be
    `singular`, it is enough that the remaining error e has Ke and e'Ke at the level of rounding.
    """
    known = generic_vector(side)
    sides, allowed = jnp.stack([side, operator(known)]), eps**0.25

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solutions, residuals, accurate, _ = carry
        tol = jnp.where(count == 0, eps**0.75, max(eps**0.125, 0.01)).astype(side.dtype)
        changes = jax.vmap(run, (0, None))(residuals, tol)
        solutions += jnp.where(changes.converged[:, None] | (count == 0), changes.x, 0.0)
        small = (count == 0) | (max_abs(changes.x[0]) <= allowed * max_abs(solutions[0]))
        accurate = jnp.where(changes.converged[0], small, accurate)
        found = max_abs(solutions[1] - known) <= allowed
        count = jnp.where(accurate & found, _PASSES, count + 1)
        return count, solutions, sides - jax.vmap(operator)(solutions), accurate, found

    no = jnp.asarray(False)
    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(sides), sides, no, no)
    _, solutions, residuals, accurate, found = while_loop(lambda c: c[0] < _PASSES, improve, start)
    if singular:
        error, size = known - solutions[1], eps * norm(sides[1])
        level = jnp.abs(error @ residuals[1]) <= 2 * size / side.size * (error @ error)
        found |= level & (norm(residuals[1]) <= 16 * size)
    return jnp.where(accurate & found, solutions[0], jnp.nan)


def or_else(first: Solve, second: Solve, wanted: Array) -> Solve:
    """`first`, and where that fails on a system that is `wanted`, `second`."""

    def solve(operator: Operator, side: Array) -> Array:
        solution = first(operator, side)
        failed = wanted & all_finite(side) & ~all_finite(solution)
        return rarely(failed, lambda _: second(operator, side), solution)

    return solve


def least_squares_solve(operator: Operator, side: Array, left: Array, right: Array) -> Array:
    """The solution of least norm in the coordinates x = `right` u, with the equations `left`'K.

    They must bring the entries of K near one. It is NaN if the rank is unclear.
    """
    matrix = left.T @ jax.vmap(operator, 1, 1)(vary(right, varying_axes(side)))
    rows = columns = jnp.ones(len(matrix), matrix.dtype)
    for _ in range(2):
        magnitude = jnp.abs(rows[:, None] * matrix * columns[None])
        rows, columns = rows * _balance(magnitude, 1), columns * _balance(magnitude, 0)
    u, inverse, v = _truncated_svd(rows[:, None] * matrix * columns[None])

    def solve(b: Array) -> Array:
        return right @ (columns * ((inverse * ((rows * (b @ left)) @ u)) @ v))

    first = solve(side)
    return first + solve(side - operator(first))


def _truncated_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, 1/σ and V', with zero for each σ that is rounding; NaN if no gap sets those apart."""
    clean = jnp.where(jnp.isfinite(matrix), matrix, 0.0)
    u, values, v = lax.platform_dependent(clean, cpu=_on_cpu, default=_by_library)
    noise = 4 * values.size**0.5 * float(jnp.finfo(matrix.dtype).eps) * jnp.max(values)
    kept = values > noise
    unclear = ~jnp.all(kept) & jnp.any(kept & (values < _GAP * noise))
    inverse = jnp.where(kept, divide(1.0, values), 0.0)
    return u, jnp.where(unclear | ~all_finite(matrix), jnp.nan, inverse), v


def _on_cpu(matrix: Array) -> tuple[Array, ...]:
    """Rotations are slow, but this is rare, and a kernel can call no library."""
    if len(matrix) > _LARGEST_JACOBI:
        return _by_library(matrix)
    left, values, right = jacobi(matrix.T)
    return left.T, values, right


def _by_library(matrix: Array) -> tuple[Array, ...]:
    return tuple(one_at_a_time(jnp.linalg.svd)(matrix, False))


def _balance(magnitude: Array, axis: int) -> Array:
    """Scales that shrink the large rows or columns. A small one may be all rounding."""
    return lax.rsqrt(jnp.maximum(jnp.max(magnitude, axis), 1.0))
