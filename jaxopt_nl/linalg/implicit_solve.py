"""A differentiable linear solve that stays finite when the matrix is singular."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import rarely, varying_axes
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.linalg.minres import minres

Operator = Callable[[Array], Array]

_KRYLOV_STEPS = 20_000


def implicit_solve(
    operator: Operator, right_side: Array, *, symmetric: bool, dense: bool, equilibrate: bool = True
) -> Array:
    """Solve `operator(v) = right_side`, in the least-squares sense if the operator is singular.

    Args:
        operator: A square linear map.
        right_side: A vector.
        symmetric: Whether the map is its own transpose.
        dense: Whether to form and invert the matrix. Otherwise MINRES or GMRES runs.
        equilibrate: Whether to scale rows and columns first. Without it a dense singular system
            gets the solution of least norm.
    """
    if not dense:
        method = minres if symmetric else gmres
        tol = float(jnp.finfo(right_side.dtype).eps) ** 0.75

        def iterate(matvec: Operator, b: Array) -> Array:
            return method(matvec, b, tol=tol, max_steps=_KRYLOV_STEPS).x

        return _linear_solve(operator, right_side, iterate, iterate, symmetric)

    identity = jnp.eye(right_side.size, dtype=right_side.dtype)
    matrix = lax.stop_gradient(jax.vmap(operator, out_axes=1)(identity))
    inverse = _pseudo_inverse(matrix, sweeps=8 if equilibrate else 0)

    def refined(matrix: Array, inverse: Array) -> Callable[[Operator, Array], Array]:
        def solve(_: Operator, b: Array) -> Array:
            first = inverse @ b
            return first + inverse @ (b - matrix @ first)

        return solve

    return _linear_solve(
        operator, right_side, refined(matrix, inverse), refined(matrix.T, inverse.T), symmetric
    )


def _linear_solve(operator: Operator, right_side: Array, *solvers: Any) -> Array:
    solution = lax.custom_linear_solve(operator, right_side, *solvers)
    # Inside shard_map, JAX forgets that an operator which ends in a psum is the same everywhere.
    extra = tuple(varying_axes(solution) - varying_axes(right_side))
    return lax.pmean(solution, extra) if extra else solution


def _pseudo_inverse(matrix: Array, sweeps: int) -> Array:
    size = len(matrix)
    rows = columns = jnp.ones(size, matrix.dtype)
    for _ in range(sweeps):
        magnitude = jnp.abs(rows[:, None] * matrix * columns[None, :])
        rows, columns = rows * _balance(magnitude, 1), columns * _balance(magnitude, 0)
    scaled = rows[:, None] * matrix * columns[None, :]
    # An identity made from the matrix is batched like it, as a sharded batch needs for pivoting.
    inverse = jnp.linalg.solve(scaled, jnp.where(jnp.eye(size, dtype=bool), 1.0, 0.0 * scaled))
    cutoff = 4 * size**0.5 * float(jnp.finfo(matrix.dtype).eps)
    regular = max_abs(inverse) * max_abs(scaled) * size * cutoff < 0.1
    inverse = rarely(
        ~regular & jnp.all(jnp.isfinite(scaled)),
        lambda _: jnp.linalg.pinv(jnp.nan_to_num(scaled, posinf=0.0, neginf=0.0), rtol=cutoff),
        inverse,
    )
    return columns[:, None] * inverse * rows[None, :]


def _balance(magnitude: Array, axis: int) -> Array:
    largest = jnp.max(magnitude, axis)
    return lax.rsqrt(jnp.where(largest > 0, largest, 1.0))
