"""MINRES, for symmetric systems that may be indefinite or singular."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.krylov import LinearSolution, Operator, as_operator, solve_iteratively


class _State(NamedTuple):
    x: Array
    r: Array  # b - Ax
    v: tuple[Array, Array]  # the previous and the current Lanczos vector
    z: Array  # M⁻¹ times the current one
    w: tuple[Array, Array]  # the last two directions
    beta: Array  # the off-diagonal of T above the current column
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]  # the last two (cos, sin)
    phi: Array  # the signed M⁻¹-norm of r
    size: Array  # an estimate of |T|
    steps: Array
    regular: Array


def minres(
    operator: Any,
    b: ArrayLike,
    *,
    preconditioner: Any = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> LinearSolution:
    """Solve Ax = b for a symmetric A by the minimum residual method.

    Iterate k minimizes r'M⁻¹r, r = b - Ax, over x₀ + span{(M⁻¹A)ʲM⁻¹r₀, j < k}. Givens rotations
    keep a QR factorization of the Lanczos tridiagonal T, so memory does not grow. From x₀ = 0,
    a singular consistent system gets its solution of least M-norm.

    Args:
        operator: A, as a callable, a dense or sparse matrix, or a diagonal.
        b: The right side, a vector. Work happens in its dtype.
        preconditioner: A positive definite M⁻¹, in any form that `operator` takes.
        x0: The start; zero by default.
        tol: Stop at |b - Ax| ≤ tol·|b|. The default is eps^⅔.
        max_steps: The most iterations; 10n by default.

    Examples:
        >>> print(nl.linalg.minres(jnp.array([[0.0, 1.0], [1.0, 0.0]]), [1.0, 2.0]).x.round(6))
        [2. 1.]
    """
    precondition = as_operator(preconditioner)

    def normalize(v: Array) -> tuple[Array, Array, Array]:
        z = precondition(v)
        length = jnp.sqrt(jnp.maximum(v @ z, 0.0))
        return divide(1.0, length) * v, divide(1.0, length) * z, length

    def iterate(product: Operator, b: Array, target: Array, limit: Any) -> tuple[Array, Array]:
        eps = float(jnp.finfo(b.dtype).eps)

        def going(state: _State) -> Array:
            return state.regular & (state.steps < limit) & (state.r @ state.r > target**2)

        def step(state: _State) -> _State:
            q = product(state.z) - state.beta * state.v[0]
            alpha = state.z @ q
            v, z, beta = normalize(q - alpha * state.v[1])
            size = jnp.maximum(state.size, jnp.hypot(alpha, beta))

            # Rotate the new column (state.beta, alpha, beta) of T into (far, near, pivot) of R.
            (cos2, sin2), (cos1, sin1) = state.rotations
            far, above = sin2 * state.beta, cos2 * state.beta
            near, diagonal = cos1 * above + sin1 * alpha, cos1 * alpha - sin1 * above
            pivot = jnp.hypot(diagonal, beta)
            cos, sin = divide(diagonal, pivot), divide(beta, pivot)

            # The left side is |Ar|/|r|: once it vanishes, no x has a smaller residual.
            regular = jnp.hypot(diagonal, cos1 * beta) > 4 * eps * size
            w = divide(1.0, pivot) * (state.z - near * state.w[1] - far * state.w[0])
            x = jnp.where(regular, state.x + cos * state.phi * w, state.x)
            phi = -sin * state.phi
            r = sin**2 * state.r + cos * phi * v
            rotations = ((cos1, sin1), (cos, sin))
            vectors = ((state.v[1], v), z, (state.w[1], w))
            return _State(x, r, *vectors, beta, rotations, phi, size, state.steps + 1, regular)

        v, z, phi = normalize(b)
        null, zero, one = jnp.zeros_like(b), jnp.zeros_like(phi), jnp.ones_like(phi)
        vectors, rotations = ((null, v), z, (null, null)), ((one, zero), (one, zero))
        state = _State(null, b, *vectors, zero, rotations, phi, zero, jnp.int32(0), phi > 0)
        state = while_loop(going, step, state)
        return state.x, state.steps

    return solve_iteratively(iterate, operator, b, x0, tol, max_steps)
