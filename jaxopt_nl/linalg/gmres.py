"""Restarted GMRES, for square systems without symmetry."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.krylov import LinearSolution, Operator, as_operator, solve_iteratively


class _Arnoldi(NamedTuple):
    basis: Array  # orthonormal rows, then zeros
    rotation: Array  # the product Q' of the Givens rotations
    triangle: Array  # R = Q'H, padded with the identity
    columns: Array
    size: Array  # an estimate of |A|
    regular: Array


def gmres(
    operator: Any,
    b: ArrayLike,
    *,
    preconditioner: Any = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
    memory: int = 20,
) -> LinearSolution:
    """Solve Ax = b for a square A by the restarted generalized minimum residual method.

    Within a cycle, iterate k minimizes |b - Ax| over x₀ + M⁻¹span{(AM⁻¹)ʲr₀, j < k}. A cycle
    that does not reduce the residual ends the solve.

    Args:
        operator: A, as a callable, a dense or sparse matrix, or a diagonal.
        b: The right side, a vector. Work happens in its dtype.
        preconditioner: M⁻¹, applied on the right, in any form that `operator` takes.
        x0: The start; zero by default.
        tol: Stop at |b - Ax| ≤ tol·|b|. The default is eps^⅔.
        max_steps: The most iterations over all cycles; 10n by default.
        memory: The iterations of one cycle, and so the number of vectors kept.

    Examples:
        >>> print(nl.linalg.gmres(jnp.array([[1.0, 2.0], [0.0, 1.0]]), [5.0, 2.0]).x.round(6))
        [1. 2.]
    """
    if memory < 1:
        raise ValueError(f"memory must be at least 1, not {memory}.")
    precondition = as_operator(preconditioner)

    def iterate(product: Operator, b: Array, target: Array, limit: Any) -> tuple[Array, Array]:
        def going(carry: tuple[Array, ...]) -> Array:
            _, r, steps, improving = carry
            return improving & (steps < limit) & (jnp.linalg.norm(r) > target)

        def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, r, steps, _ = carry
            width = max(1, min(memory, b.size))
            u, taken = _cycle(lambda v: product(precondition(v)), r, target, width, limit - steps)
            moved = x + precondition(u)
            residual = b - product(moved)
            improving = jnp.linalg.norm(residual) < jnp.linalg.norm(r)
            return *select(improving, (moved, residual), (x, r)), steps + taken, improving

        start: tuple[Array, ...] = (jnp.zeros_like(b), b, jnp.int32(0), jnp.asarray(True))
        x, _, steps, _ = while_loop(going, cycle, start)
        return x, steps

    return solve_iteratively(iterate, operator, b, x0, tol, max_steps)


def _cycle(
    product: Operator, r: Array, target: Array, width: int, limit: Any
) -> tuple[Array, Array]:
    """The u of least |r - Au| in a Krylov space of at most `width` dimensions, and how many."""
    length, eps = jnp.linalg.norm(r), float(jnp.finfo(r.dtype).eps)

    def going(state: _Arnoldi) -> Array:
        left = length * jnp.abs(state.rotation[state.columns, 0])
        return state.regular & (state.columns < width) & (state.columns < limit) & (left > target)

    def step(state: _Arnoldi) -> _Arnoldi:
        j = state.columns
        v, column, below = _orthogonalize(state.basis, product(state.basis[j]))
        column = state.rotation @ column
        pivot = jnp.hypot(column[j], below)
        size = jnp.maximum(state.size, jnp.hypot(jnp.linalg.norm(column), below))
        cos, sin = divide(column[j], pivot), divide(below, pivot)
        upper, lower = state.rotation[j], state.rotation[j + 1]
        rotation = state.rotation.at[j].set(cos * upper + sin * lower)
        rotation = rotation.at[j + 1].set(cos * lower - sin * upper)
        triangle = state.triangle.at[:, j].set(column.at[j].set(pivot)[:-1])
        regular = pivot > 4 * eps * size
        basis = state.basis.at[j + 1].set(jnp.where(regular, v, 0.0))
        grown, kept = (rotation, triangle, j + 1), (state.rotation, state.triangle, j)
        return _Arnoldi(basis, *select(regular, grown, kept), size, regular)

    basis = jnp.zeros((width + 1, r.size), r.dtype).at[0].set(divide(1.0, length) * r)
    factors = jnp.eye(width + 1, dtype=r.dtype), jnp.eye(width, dtype=r.dtype)
    state = _Arnoldi(basis, *factors, jnp.int32(0), jnp.zeros_like(length), length > 0)
    state = while_loop(going, step, state)
    used = jnp.arange(width, dtype=jnp.int32) < state.columns
    y = solve_triangular(state.triangle, jnp.where(used, length * state.rotation[:-1, 0], 0.0))
    return y @ state.basis[:-1], state.columns


def _orthogonalize(basis: Array, v: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt, twice over: the unit u ⊥ rows of V, h and γ with v = V'h + γu."""
    first = basis @ v
    v = v - first @ basis
    second = basis @ v
    v = v - second @ basis
    length = jnp.linalg.norm(v)
    return divide(1.0, length) * v, first + second, length
