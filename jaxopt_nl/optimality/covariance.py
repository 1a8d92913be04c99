"""The covariance of a fit, s²(J'J)⁻¹ at any rank, from the expansion that certified it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxopt_nl.engine.errors import no_duals
from jaxopt_nl.engine.problem import DENSE_LIMIT, Problem
from jaxopt_nl.linalg.control import guard, one_at_a_time, rarely
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide
from jaxopt_nl.linalg.implicit_solve import svd_with_noise
from jaxopt_nl.linalg.matrix import Matrix, as_dense, entries, masked, scaled, total
from jaxopt_nl.linalg.saddle import SparseSaddle, saddle
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.optimality.expansion import expand

_SMALL = 512  # Up to this many parameters, a sparse fit can afford the SVD.


def uncertainty(
    problem: Problem, x: Array, success: Array, samples: Any, absolute: bool
) -> tuple[Array | None, Array]:
    """The covariance matrix, and the standard errors, which survive where their squares do not.

    Unless `absolute`, s² is estimated from the residual of so many `samples`. A sparse fit has no
    covariance matrix if its Jacobian, made dense, would be past `DENSE_LIMIT`.
    """
    fixed = problem.lower == problem.upper
    # No derivative, and so no NaN, flows back from a fit that failed.
    problem = guard(success, problem, lax.stop_gradient(problem))
    expansion = expand(problem, x, no_duals(problem), dense=True)
    assert expansion.units is not None
    jacobian, unit = masked(expansion.jacobian.matrix, columns=success & ~fixed), expansion.units.x
    whole = max(jacobian.shape) * problem.n <= DENSE_LIMIT
    if problem.structure is None or (whole and problem.n <= _SMALL):
        covariance, unknown, rank = gram_inverse(as_dense(jacobian))
        variance = jnp.diagonal(covariance)
    else:
        covariance, variance, unknown, rank = _by_sparse_factors(jacobian, whole)
    spread: Any = 1.0
    if absolute:
        unit = unit / expansion.units.residual
    else:
        spare = samples - rank
        value = jnp.where(success, expansion.at.value, 0.0)
        spread = 2 * value / jnp.maximum(spare, 1).astype(problem.dtype)
        unknown |= spare <= 0
    unit, variance = jnp.where(success, unit, 1.0), spread * variance
    error = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)

    def finish(values: Array, unknown: Array, fixed: Array) -> Array:
        return jnp.where(
            success, jnp.where(fixed, 0.0, jnp.where(unknown, jnp.inf, values)), jnp.nan
        )

    if covariance is None:
        return None, finish(unit * error, unknown, fixed)
    pairs = unknown[:, None] | unknown[None], fixed[:, None] | fixed[None]
    covariance = unit[:, None] * (spread * covariance) * unit[None]
    return finish(covariance, *pairs), finish(unit * error, unknown, fixed)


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
    inverse, definite = one_at_a_time(_by_cholesky)(
        unit.T @ unit + jnp.diag(empty.astype(matrix.dtype))
    )
    accurate = definite & (jnp.trace(inverse) < eps**-0.5)
    quick = (inverse, empty, n - jnp.sum(empty, dtype=jnp.int32))
    inverse, undetermined, rank = rarely(~accurate, lambda _: _by_svd(unit), quick)
    return scale[:, None] * inverse * scale[None], undetermined, rank


@gram_inverse.defjvp
def _gram_inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, *counts = gram_inverse(*primals)
    half = (primals[0] @ inverse).T @ (tangents[0] @ inverse)
    still = map(zero_from_primal, counts)
    return (inverse, *counts), (-half - half.T, *still)


def _by_sparse_factors(matrix: Matrix, whole: bool) -> tuple[Any, Array, Array, Array]:
    """The inverse of J'J if `whole`, its diagonal, which unknowns are undetermined, and the rank.

    With unit columns, Z(δ) = (J'J + δI)⁻¹ is found for δ and 2δ just above rounding, and carried on
    to δ = 0. A null vector adds its square over δ, so the difference of the two reveals it.
    """
    (m, n), dtype = matrix.shape, matrix.dtype
    squares = total(matrix, entries(matrix) ** 2, 0)
    empty, delta = squares == 0, 16 * float(jnp.finfo(dtype).eps)
    scale = jnp.where(empty, 0.0, lax.rsqrt(jnp.where(empty, 1.0, squares)))
    filler = Sparse(empty.astype(dtype), Pattern.identity(n))
    system = saddle(filler, scaled(matrix, columns=scale), jnp.ones(m, dtype))
    assert isinstance(system, SparseSaddle)
    form = system.analysis.on_accelerator

    def invert(shift: Array) -> tuple[Array, Array | None]:
        blocks = form.factor(system.shifted(shift))[0]

        def column(j: Array) -> Array:
            return form.solve(blocks, (jnp.arange(n + m) == j).astype(dtype))[:n]

        inverse = lax.map(column, jnp.arange(n), batch_size=32) if whole else None
        return form.inverse_diagonal(blocks)[:n], inverse

    (near, far), inverses = lax.map(invert, jnp.array([delta, 2 * delta], dtype))
    undetermined = empty | ~(jnp.abs(near - far) < 0.1 * far)
    missing = jnp.round(2 * delta * jnp.sum(near - far)) + jnp.sum(empty, dtype=dtype)
    inverse = None
    if inverses is not None:
        inverse = scale[:, None] * (2 * inverses[0] - inverses[1]) * scale[None]
    return inverse, scale * (2 * near - far) * scale, undetermined, n - missing.astype(jnp.int32)


def _by_cholesky(gram: Array) -> tuple[Array, Array]:
    factor, definite = cholesky(gram)
    return cholesky_solve(factor, jnp.eye(len(gram), dtype=gram.dtype)), definite


def _by_svd(unit: Array) -> tuple[Array, Array, Array]:
    m, n = unit.shape
    _, values, right, noise = svd_with_noise(jnp.pad(unit, ((0, max(n - m, 0)), (0, 0))))
    kept = values > noise
    inverse = right.T @ (jnp.where(kept, divide(1.0, values**2), 0.0)[:, None] * right)
    # Rounding gives a null vector small entries everywhere. One counts if it would dominate the
    # variance even with a singular value as large as the noise.
    hidden = jnp.where(kept, 0.0, divide(1.0, noise**2, 1.0)) @ right**2
    return inverse, hidden > jnp.diagonal(inverse), jnp.sum(kept, dtype=jnp.int32)
