"""(J'J)⁻¹ at any rank."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide


@jax.custom_jvp
def gram_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """A generalized inverse of J'J, which unknowns J leaves undetermined, and the rank of J.

    An unknown is undetermined if a null vector of J moves it. The entries that belong to the others
    are the same in every generalized inverse. The rank does not depend on the columns' scales.
    """
    n, eps = matrix.shape[1], float(jnp.finfo(matrix.dtype).eps)
    scale = divide(1.0, jnp.linalg.norm(matrix, axis=0))
    unit = matrix * scale[None]
    empty = scale == 0
    factor, definite = cholesky(unit.T @ unit + jnp.diag(empty.astype(matrix.dtype)))
    inverse = cholesky_solve(factor, jnp.eye(n, dtype=matrix.dtype))
    accurate = definite & (jnp.trace(inverse) < eps**-0.5)
    quick = (inverse, empty, jnp.sum(~empty, dtype=jnp.int32))
    inverse, undetermined, rank = rarely(~accurate, lambda _: _by_svd(unit), quick)
    return scale[:, None] * inverse * scale[None], undetermined, rank


@gram_inverse.defjvp
def _gram_inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, *counts = gram_inverse(*primals)
    half = (primals[0] @ inverse).T @ (tangents[0] @ inverse)
    still = map(zero_from_primal, counts)
    return (inverse, *counts), (-half - half.T, *still)


def _by_svd(unit: Array) -> tuple[Array, Array, Array]:
    m, n = unit.shape
    _, values, right = jnp.linalg.svd(jnp.pad(unit, ((0, max(n - m, 0)), (0, 0))), False)
    noise = 10 * jnp.finfo(unit.dtype).eps * n**0.5
    kept = values > noise
    inverse = right.T @ (jnp.where(kept, divide(1.0, values**2), 0.0)[:, None] * right)
    # Rounding gives a null vector small entries everywhere. One counts if it would dominate the
    # variance even with a singular value as large as the noise.
    hidden = jnp.where(kept, 0.0, noise**-2) @ right**2
    return inverse, hidden > jnp.diagonal(inverse), jnp.sum(kept, dtype=jnp.int32)
