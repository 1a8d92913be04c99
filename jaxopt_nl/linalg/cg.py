"""The preconditioned conjugate gradient method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.krylov import LinearSolution, Operator, as_operator, solve_iteratively


class Conjugate(NamedTuple):
    """The state of CG on Ax = b, started from 0."""

    x: Array
    r: Array  # b - Ax
    p: Array  # the next direction
    delta: Array  # r'M⁻¹r
    steps: Array


def first_direction(b: Array, precondition: Operator) -> Conjugate:
    """The state at x = 0."""
    z = precondition(b)
    return Conjugate(jnp.zeros_like(b), b, z, b @ z, jnp.int32(0))


def advance(state: Conjugate, alpha: Array, q: Array, precondition: Operator) -> Conjugate:
    """Move by αp, where q = Ap, and conjugate the new residual against p."""
    r = state.r - alpha * q
    z = precondition(r)
    delta = r @ z
    p = z + divide(delta, state.delta) * state.p
    return Conjugate(state.x + alpha * state.p, r, p, delta, state.steps + 1)


def cg(
    operator: Any,
    b: ArrayLike,
    *,
    preconditioner: Any = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> LinearSolution:
    """Solve Ax = b for a symmetric positive semidefinite A by conjugate gradients.

    Iterate k minimizes ½x'Ax - b'x over x₀ + span{(M⁻¹A)ʲM⁻¹r₀, j < k}, so its error in the
    A-norm is at most 2((√κ-1)/(√κ+1))ᵏ times the first, κ being the condition number of M⁻¹A.
    A direction with p'Ap ≤ 0 ends the solve at the iterate before it.

    Args:
        operator: A, as a callable, a dense or sparse matrix, or a diagonal.
        b: The right side, a vector. Work happens in its dtype.
        preconditioner: A positive definite M⁻¹, in any form that `operator` takes.
        x0: The start; zero by default.
        tol: Stop at |b - Ax| ≤ tol·|b|. The default is eps^⅔.
        max_steps: The most iterations; 10n by default.

    Examples:
        >>> result = nl.linalg.cg(jnp.diag(jnp.array([1.0, 10.0])), jnp.ones(2))
        >>> print(result.x.round(6), result.steps)
        [1.  0.1] 2
    """
    precondition = as_operator(preconditioner)

    def iterate(product: Operator, b: Array, target: Array, limit: Any) -> tuple[Array, Array]:
        def going(carry: tuple[Conjugate, Array]) -> Array:
            state, convex = carry
            return convex & (state.steps < limit) & (state.r @ state.r > target**2)

        def step(carry: tuple[Conjugate, Array]) -> tuple[Conjugate, Array]:
            state, _ = carry
            q = product(state.p)
            alpha = divide(state.delta, state.p @ q)
            convex = (alpha > 0) & jnp.isfinite(alpha)
            return advance(state, jnp.where(convex, alpha, 0.0), q, precondition), convex

        state, _ = while_loop(going, step, (first_direction(b, precondition), jnp.asarray(True)))
        return state.x, state.steps

    return solve_iteratively(iterate, operator, b, x0, tol, max_steps)
