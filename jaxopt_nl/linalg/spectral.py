"""Functions of a matrix's eigenvalues or singular values, with derivatives of every order.

JAX's derivative of a decomposition is NaN where values repeat, as all those of a rotation do. Here
the decomposition is a constant basis, in which the matrix is diagonal. Each function is written
with a square root, whose derivative solves Lyapunov's equation, and in that basis by a division.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import divide, max_abs, power_of_two
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.svd import svd
from jaxopt_nl.linalg.unbatched import one_at_a_time


def positive_part(matrix: Array) -> Array:
    """The nearest symmetric positive semidefinite matrix."""
    matrix, unit = _normalized((matrix + matrix.T) / 2)
    values, basis = one_at_a_time(jnp.linalg.eigh)(lax.stop_gradient(matrix))
    exact = (basis * jnp.maximum(values, 0.0)[None]) @ basis.T
    found = _with_derivative(exact, basis @ _positive(basis.T @ matrix @ basis, values) @ basis.T)
    return unit / 2 * (found + found.T)


def shrink(matrix: Array, amount: Array) -> tuple[Array, Array]:
    """The matrix with each singular value σ replaced by max(σ - amount, 0), and their sum."""
    if len(matrix) < matrix.shape[1]:
        found, total = shrink(matrix.T, amount)
        return found.T, total
    matrix, unit = _normalized(matrix)
    left, values, right = _svd(matrix)
    # Any amount above the largest value gives zero, and a huge one would overflow.
    amount = jnp.minimum(amount / unit, 2 * jnp.max(values) + 1)
    cut, identity = lax.stop_gradient(amount), jnp.eye(values.size, dtype=values.dtype)
    kept, columns = jnp.maximum(values - cut, 0.0), matrix @ right.T
    excess = _positive(columns.T @ columns - amount**2 * identity, (values - cut) * (values + cut))
    raised = _root(amount**2 * identity + excess, kept + cut)
    smooth = columns @ (identity - amount * _inverse(raised, kept + cut)) @ right
    total = _with_derivative(jnp.sum(kept), jnp.sum((raised - amount) * identity))
    return unit * _with_derivative((left.T * kept[None]) @ right, smooth), unit * total


def polar(matrix: Array, rotation: bool = False) -> Array:
    """The nearest matrix with orthonormal columns or rows; a `rotation` has determinant one."""
    if len(matrix) < matrix.shape[1]:
        return polar(matrix.T).T
    matrix = _normalized(matrix)[0]
    left, values, right = _svd(matrix)
    # Without full rank many are equally near, and some singular vectors are missing.
    eps = float(jnp.finfo(matrix.dtype).eps)
    nudge = jnp.eye(*matrix.shape, dtype=matrix.dtype)
    nudge += jnp.max(values) * generic_vector(matrix.ravel()).reshape(matrix.shape)
    nudged = lax.stop_gradient(matrix + eps**0.5 * nudge)
    short = jnp.min(values) <= eps * jnp.max(values)
    left, values, right = rarely(short, lambda _: _svd(nudged), (left, values, right))
    if rotation:
        reflects = one_at_a_time(jnp.linalg.det)(left.T @ right) < 0
        flipped = reflects & (jnp.arange(values.size) == jnp.argmin(values))
        left, values = jnp.where(flipped[:, None], -left, left), jnp.where(flipped, -values, values)
    columns = matrix @ right.T
    smooth = columns @ _inverse(_root(columns.T @ columns, values), values) @ right
    return _with_derivative(left.T @ right, smooth)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    return one_at_a_time(svd)(lax.stop_gradient(matrix))


def _normalized(matrix: Array) -> tuple[Array, Array]:
    unit = power_of_two(max_abs(matrix))
    return matrix / unit, unit


def _positive(matrix: Array, values: Array) -> Array:
    """(A + |A|)/2 for an A that is diag(values) to rounding. A zero counts as positive."""
    values = jnp.where(values == 0, float(jnp.finfo(values.dtype).eps) ** 2, values)
    matrix = _with_derivative(jnp.diag(values), matrix)
    return (matrix + _root(matrix @ matrix, jnp.abs(values))) / 2


@jax.custom_jvp
def _with_derivative(value: Array, equal: Array) -> Array:
    """A `value`, with the derivatives of an expression that is `equal` to it but less exact."""
    return value


@_with_derivative.defjvp
def _with_derivative_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_derivative(*primals), tangents[1]


@jax.custom_jvp
def _root(square: Array, roots: Array) -> Array:
    """The S with S² = `square`, which is diag(roots)."""
    return jnp.diag(roots)


@_root.defjvp
def _root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, inverse = _root(*primals), divide(1.0, primals[1][:, None] + primals[1][None])
    return root, lax.custom_linear_solve(
        lambda change: root @ change + change @ root,
        tangents[0],
        lambda _, side: inverse * side,
        symmetric=True,
    )


@jax.custom_jvp
def _inverse(matrix: Array, values: Array) -> Array:
    """The inverse of a matrix that is diag(values)."""
    return jnp.diag(divide(1.0, values))


@_inverse.defjvp
def _inverse_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
