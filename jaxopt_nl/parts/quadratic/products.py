"""An equality-constrained QP and its metric as products alone, for when no matrix can be formed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.cg import cg
from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.krylov import Operator, as_operator
from jaxopt_nl.linalg.lanczos import lanczos

_PROBES = 8
_LANCZOS_STEPS = 40


@dataclasses.dataclass(frozen=True)
class Product:
    """A linear map that stands where a matrix is multiplied by a vector."""

    apply: Operator

    def __matmul__(self, vector: Array) -> Array:
        return self.apply(vector)


class ProductQP(NamedTuple):
    """min ½x'Px + q'x with rows(x) = d. `columns` is the transpose of `rows`."""

    P: Product
    q: Array
    rows: Operator
    columns: Operator
    d: Array

    @classmethod
    def of(cls, problem: Problem) -> "ProductQP":
        """The problem, whose matrices may be dense or sparse."""
        assert problem.quadratic is not None
        P, q, _, _, A, b = problem.quadratic

        def rows(x: Array) -> Array:
            return A @ x

        return cls(Product(lambda x: P @ x), q, rows, lambda z: jax.vjp(rows, q)[1](z)[0], b)


class Diagonals(NamedTuple):
    """Estimates of the inverse diagonals of P and of AP⁻¹A', from a few products."""

    primal: Array
    dual: Array

    @classmethod
    def of(cls, qp: ProductQP) -> "Diagonals":
        """Each is one over the mean square of a row on generic vectors, or over its root."""
        primal = 1 / jnp.sqrt(_mean_squares(qp.P.apply, qp.q))
        return cls(primal, 1 / _mean_squares(lambda v: qp.rows(jnp.sqrt(primal) * v), qp.q))


def inverse(product: Operator, diagonal: Array) -> Product:
    """The inverse of a positive semidefinite map, by CG to near rounding."""
    tol = float(jnp.finfo(diagonal.dtype).eps) ** 0.85
    return Product(lambda v: cg(product, v, preconditioner=diagonal, tol=tol).x if v.size else v)


def schur_inverse(qp: ProductQP, primal: Any, diagonals: Diagonals) -> Product:
    """(AM⁻¹A')⁻¹, for M⁻¹ = `primal`."""
    return inverse(lambda z: qp.rows(primal @ qp.columns(z)), diagonals.dual)


def spectrum(product: Any, like: Array, preconditioner: Any = None) -> Array:
    """Ritz values, whose extremes approach those of a symmetric map from within."""
    steps = min(like.size, _LANCZOS_STEPS)
    found = lanczos(product, generic_vector(like), steps, preconditioner=preconditioner)
    return jnp.linalg.eigvalsh(found.matrix)


def has_negative_curvature(qp: ProductQP, diagonals: Diagonals) -> Array:
    """Whether Lanczos's process finds negative curvature in the null space of A."""
    primal = Product(as_operator(diagonals.primal))
    dual = schur_inverse(qp, primal, diagonals)

    def reduced_hessian(v: Array) -> Array:
        force = qp.P @ (v - primal @ qp.columns(dual @ qp.rows(v)))
        return force - qp.columns(dual @ qp.rows(primal @ force))

    values = spectrum(reduced_hessian, qp.q, diagonals.primal)
    return values[0] < -(float(jnp.finfo(qp.q.dtype).eps) ** 0.5) * jnp.maximum(max_abs(values), 1)


def _mean_squares(product: Operator, like: Array) -> Array:
    """Of each entry of the product. An entry that is always zero gets the mean of all, or one."""

    def add(k: Array, total: Array) -> Array:
        return total + product(generic_vector(like, k)) ** 2 / _PROBES

    squares = fori_loop(0, _PROBES, add, jnp.zeros_like(product(like)))
    mean = divide(jnp.sum(squares), jnp.sum(squares > 0).astype(like.dtype), 1.0)
    return jnp.where(squares > 0, squares, mean)
