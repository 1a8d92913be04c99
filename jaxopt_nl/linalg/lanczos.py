"""The Lanczos process, with full reorthogonalization."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import fori_loop, rarely
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.krylov import Operator, as_floating, as_operator, binary_scale


class Tridiagonalization(NamedTuple):
    """k Lanczos vectors, as the rows of V, and the tridiagonal T = VAV'.

    Attributes:
        basis: V, k by n, with VMV' = I.
        diagonal: The k diagonal entries of T.
        off_diagonal: The k - 1 entries beside them; zero where the process restarted.

    Examples:
        >>> print(nl.linalg.lanczos(jnp.array([1.0, 3.0]), jnp.ones(2), 2).matrix.round(6))
        [[2. 1.]
         [1. 2.]]
    """

    basis: Array
    diagonal: Array
    off_diagonal: Array

    @property
    def matrix(self) -> Array:
        """T as a dense matrix."""
        beside = jnp.diag(self.off_diagonal, 1)
        return jnp.diag(self.diagonal) + beside + beside.T


class Process(NamedTuple):
    """The process after `steps` steps. Later rows and entries are zero."""

    basis: Array
    duals: Array  # M times each row of the basis
    diagonal: Array
    lengths: Array  # of each residual: first the start's, then the off-diagonal of T
    residual: Array  # the next dual vector, not yet normalized
    steps: Array

    @property
    def result(self) -> Tridiagonalization:
        """V and T so far."""
        return Tridiagonalization(self.basis, self.diagonal, self.lengths[1:])


def begin(start: Array, size: int) -> Process:
    """An empty process with room for `size` vectors."""
    rows, entries = jnp.zeros((size, start.size), start.dtype), jnp.zeros(size, start.dtype)
    return Process(rows, rows, entries, entries, start, jnp.int32(0))


def extend(process: Process, product: Operator, precondition: Operator) -> Process:
    """Add one vector. After a breakdown it is a fresh one, orthogonal to all the others."""
    j, eps = process.steps, float(jnp.finfo(process.residual.dtype).eps)

    def orthogonal(v: Array) -> Array:
        for _ in range(2):
            v = v - (process.basis @ v) @ process.duals
        return v

    broken = jnp.all(process.residual == 0)
    v = rarely(broken, lambda v: orthogonal(generic_vector(v, j)), process.residual)
    scale = binary_scale(v)
    v = v / scale
    z = precondition(v)
    length = jnp.sqrt(v @ z)
    v, z = divide(1.0, length) * v, divide(1.0, length) * z
    process = process._replace(basis=process.basis.at[j].set(z), duals=process.duals.at[j].set(v))
    q = product(z)
    residual = orthogonal(q)
    lost = jnp.all(jnp.abs(residual) <= 16 * eps * max_abs(q))
    return process._replace(
        diagonal=process.diagonal.at[j].set(z @ q),
        lengths=process.lengths.at[j].set(jnp.where(broken, 0.0, scale * length)),
        residual=jnp.where(lost, 0.0, residual),
        steps=j + 1,
    )


def lanczos(
    operator: Any, start: ArrayLike, steps: int, *, preconditioner: Any = None
) -> Tridiagonalization:
    """Project a symmetric A onto span{(M⁻¹A)ʲM⁻¹v, j < k}, where it is tridiagonal.

    The extreme eigenvalues of T approach those of M⁻¹A first. If the space closes before k steps,
    the process goes on from a vector orthogonal to it.

    Args:
        operator: A, as a callable, a dense or sparse matrix, or a diagonal.
        start: The vector v.
        steps: k, from 1 to n.
        preconditioner: A positive definite M⁻¹, in any form that `operator` takes.

    Examples:
        >>> result = nl.linalg.lanczos(jnp.diag(jnp.array([1.0, 2.0, 5.0])), jnp.ones(3), 3)
        >>> print(jnp.linalg.eigvalsh(result.matrix).round(6))
        [1. 2. 5.]
    """
    start = as_floating(start)
    if start.ndim != 1 or not 1 <= steps <= start.size:
        raise ValueError(
            f"start must be a vector and steps from 1 to its size, not {start.shape} and {steps}."
        )
    product, precondition = as_operator(operator), as_operator(preconditioner)
    with jax.default_matmul_precision("highest"):
        empty = begin(start, steps)
        return fori_loop(0, steps, lambda _, p: extend(p, product, precondition), empty).result
