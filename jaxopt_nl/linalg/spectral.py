"""Functions of a matrix's eigenvalues or singular values, with derivatives of every order.

JAX's derivative of a decomposition is NaN where values repeat, as all those of a rotation do. Here
the decomposition is a constant basis, in which the matrix is diagonal. Each function is written
with a spectral projector or a square root, whose derivative solves a linear equation. In that basis
the equation is a division, and never by the difference of two values that are treated alike.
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
    matrix = _with_derivative(jnp.diag(values), basis.T @ matrix @ basis)
    smooth = basis @ _projector(matrix, values, values >= 0) @ matrix @ basis.T
    found = _with_derivative(exact, smooth)
    return unit / 2 * (found + found.T)


def shrink(matrix: Array, amount: Array) -> tuple[Array, Array]:
    """The matrix with each singular value σ replaced by max(σ - amount, 0), and their sum."""
    if len(matrix) < matrix.shape[1]:
        found, total = shrink(matrix.T, amount)
        return found.T, total
    matrix, unit = _normalized(matrix)
    left, values, right = _svd(matrix)
    amount, cut = amount / unit, lax.stop_gradient(amount / unit)
    kept, columns, identity = values >= cut, matrix @ right.T, jnp.eye(values.size, dtype=cut.dtype)
    projector = _projector(columns.T @ columns, values**2, kept)
    columns, roots = columns @ projector, jnp.where(kept, values, 1.0)
    root = _root(columns.T @ columns + (identity - projector), roots)
    smooth = (columns - amount * (columns @ _inverse(root, roots))) @ right
    total = jnp.sum(root * identity) - amount * jnp.sum(kept, dtype=cut.dtype)
    values = jnp.maximum(values - cut, 0.0)
    found = _with_derivative((left.T * values[None]) @ right, smooth)
    return unit * found, unit * _with_derivative(jnp.sum(values), total)


def polar(matrix: Array, rotation: bool = False) -> Array:
    """The nearest matrix with orthonormal columns or rows; a `rotation` has determinant one."""
    if len(matrix) < matrix.shape[1]:
        return polar(matrix.T).T
    matrix = _normalized(matrix)[0]
    left, values, right = _svd(matrix)
    # Without full rank many are equally near, and some singular vectors are missing.
    eps = float(jnp.finfo(matrix.dtype).eps)
    nudge = jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)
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


@jax.custom_jvp
def _with_derivative(value: Array, equal: Array) -> Array:
    """A `value`, with the derivatives of an expression that is `equal` to it but less exact."""
    return value


@_with_derivative.defjvp
def _with_derivative_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_derivative(*primals), tangents[1]


@jax.custom_jvp
def _projector(matrix: Array, values: Array, kept: Array) -> Array:
    """Π, onto the `kept` eigenvectors of a matrix that is diag(values)."""
    return jnp.diag(kept.astype(values.dtype))


@_projector.defjvp
def _projector_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Π commutes with the matrix, and changes only between what it keeps and what it drops."""
    (matrix, values, kept), projector = primals, _projector(*primals)
    matrix, gaps = (
        _with_derivative(jnp.diag(values), matrix),
        jnp.abs(values[:, None] - values[None]),
    )
    inverse = jnp.where(kept[:, None] == kept[None], 1.0, divide(1.0, gaps))

    def bracket(a: Array, b: Array) -> Array:
        return a @ b - b @ a

    def operator(change: Array) -> Array:
        between = bracket(projector, bracket(projector, change))
        return bracket(projector, bracket(matrix, change)) + (change - between)

    side = bracket(projector, bracket(projector, tangents[0]))
    return projector, lax.custom_linear_solve(
        operator, side, lambda _, b: inverse * b, symmetric=True
    )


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
