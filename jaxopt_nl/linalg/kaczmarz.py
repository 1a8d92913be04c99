"""The randomized Kaczmarz method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.krylov import (
    LinearSolution,
    Operator,
    as_floating,
    as_rows,
    as_sparse,
    binary_scale,
    solve_iteratively,
)


def kaczmarz(
    matrix: Any,
    b: ArrayLike,
    *,
    key: Array,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> LinearSolution:
    """Solve a consistent Ax = b by projecting onto one random equation at a time.

    Row a is drawn with probability |a|²/|A|_F², and x moves by a(bᵢ - a'x)/|a|². Each step
    multiplies the expected squared error by at most 1 - σ²/|A|_F², σ being the least nonzero
    singular value. The limit is the solution nearest x₀. The residual is tested every m steps.

    Args:
        matrix: A, m by n, dense or sparse. A sparse step costs the length of the longest row.
        b: The right side, a vector. Work happens in its dtype.
        key: The PRNG key that draws the rows.
        x0: The start; zero by default.
        tol: Stop at |b - Ax| ≤ tol·|b|. The default is eps^⅔.
        max_steps: The most projections; 1000m by default.

    Examples:
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]])
        >>> print(nl.linalg.kaczmarz(A, [1.0, 3.0, 4.0], key=jax.random.key(0)).x.round(6))
        [1. 2.]
    """
    b = as_floating(b)
    sparse = hasattr(matrix, "todense")
    a = (as_sparse(matrix) if sparse else as_floating(matrix)).astype(b.dtype)
    if a.ndim != 2 or a.shape[:1] != b.shape:
        raise ValueError(
            f"matrix must have a row for each entry of b, not {a.shape} for {b.shape}."
        )
    m, n = a.shape
    columns, entries = as_rows(a) if sparse else (None, a)
    scale = binary_scale(entries)
    weights = jnp.sum((entries / scale) ** 2, axis=1)

    def iterate(product: Operator, b: Array, target: Array, limit: Any) -> tuple[Array, Array]:
        def going(carry: tuple[Array, Array]) -> Array:
            x, steps = carry
            return (steps < limit) & (jnp.linalg.norm(b - product(x)) > target)

        def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, steps = carry
            rows = jax.random.choice(jax.random.fold_in(key, steps), m, (m,), p=weights)
            count = jnp.minimum(m, jnp.asarray(limit, jnp.int32) - steps)

            def project(k: Array, x: Array) -> Array:
                i = rows[k]
                near = x if columns is None else x.at[columns[i]].get(mode="fill", fill_value=0)
                move = divide((b[i] - entries[i] @ near) / scale, weights[i]) * (entries[i] / scale)
                return x + move if columns is None else x.at[columns[i]].add(move, mode="drop")

            return fori_loop(jnp.int32(0), count, project, x), steps + count

        return while_loop(going, sweep, (jnp.zeros(n, b.dtype), jnp.int32(0)))

    limit = min(1000 * m, 2**30) if max_steps is None else max_steps
    return solve_iteratively(iterate, a, b, x0, tol, limit, unknowns=n)
