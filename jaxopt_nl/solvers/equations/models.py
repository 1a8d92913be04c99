"""The linear model r + Jp of a residual, as a matrix or as products, and its trust-region step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import losses, structure
from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.control import fori_loop, rarely, select, while_loop
from jaxopt_nl.linalg.dense import diagonal, divide, drawn_together, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.least_squares import Subproblem, by_cholesky, by_rows, by_svd
from jaxopt_nl.linalg.matrix import Matrix, entries, magnitudes, scaled, total
from jaxopt_nl.linalg.sparse.least_squares import by_sparse_factors
from jaxopt_nl.linalg.svd import JACOBI_ORDER
from jaxopt_nl.linalg.truncated_cg import steihaug_step

_PASSES = 4  # How often a step is solved for again, with the variables that it clipped held.
_PROBES = 8
_PROBE_NOISE = 2.0  # The factor within which an estimated column norm means nothing.
_KRYLOV_TOL = 1e-4
_KRYLOV_STEPS, _KRYLOV_WORK = 5000, 10**9  # CG may go on until it has exceeded both.


class Proposal(NamedTuple):
    """A step p to `x`, within the bounds. The model predicts the change slope + curvature / 2."""

    x: Array
    slope: Array  # g'p
    curvature: Array  # |Jp|²
    length: Array  # |Dp|

    @classmethod
    def staying(cls, x: Array) -> "Proposal":
        """No step."""
        return cls(x, *[jnp.zeros((), x.dtype)] * 3)

    def shortened(self, problem: Problem, start: Array, share: Array) -> "Proposal":
        """A share of the step, which began at `start`."""
        x = problem.project(start + share * (self.x - start))
        return Proposal(x, share * self.slope, share**2 * self.curvature, share * self.length)

    @property
    def decrease(self) -> Array:
        """The decrease in f that the model predicts."""
        return -self.slope - 0.5 * self.curvature


@dataclasses.dataclass(frozen=True)
class DenseModel:
    """The model with J as a matrix. Its steps are exact."""

    point: Point
    columns: Array  # J'
    formed: Array | None  # J'J, unless there are fewer residuals than unknowns.
    term: Array | None = None  # Added to J'J wherever the sum is safely positive definite.

    @classmethod
    def of(cls, x: Array, residual: Array, columns: Array) -> "DenseModel":
        """The model with this r and J'."""
        point = Point(x, 0.5 * jnp.sum(residual * residual), columns @ residual, residual)
        return cls(point, columns, columns @ columns.T if residual.size >= x.size else None)

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "DenseModel":
        """Evaluate the residual and its Jacobian."""
        point = problem.linearize(x)
        model = cls.of(x, point.residual, point.jacobian.T)
        if problem.loss == "linear":
            return model
        return dataclasses.replace(model, point=model.point._replace(value=point.value))

    def weighted(self, weights: Array) -> "DenseModel":
        """The model of diag(weights) r."""
        return self.of(self.point.x, weights * self.point.residual, weights[None] * self.columns)

    def column_norms(self) -> Array:
        """The 2-norm of each column of J."""
        return jnp.sqrt(self._squares)

    @property
    def gram(self) -> Array:
        """J'J."""
        return self.columns @ self.columns.T if self.formed is None else self.formed

    @property
    def _squares(self) -> Array:
        return jnp.sum(self.columns**2, axis=1) if self.formed is None else diagonal(self.formed)

    def row_sizes(self, x: Array) -> Array:
        """|J||x|."""
        return jnp.abs(x) @ jnp.abs(self.columns)

    def propose(self, problem: Problem, scale: Array, radius: Array, wanted: Array) -> Proposal:
        """Minimize |r + Jp| over |Dp| ≤ radius, by Cholesky if that is accurate and else by SVD."""
        inverse = divide(1.0, jnp.where(self._squares > 0, scale, 0.0))

        def by(method: Callable[..., Subproblem]) -> tuple[Proposal, Array]:
            subproblem = method((inverse[:, None] * self.columns).T, self.point.residual, radius)
            return _within_bounds(problem, self.point, inverse, radius, subproblem)

        def quickly(hessian: Array) -> tuple[Proposal, Array]:
            gram = inverse[:, None] * hessian * inverse[None]
            subproblem = by_cholesky(gram, inverse * self.point.gradient, radius)
            return _within_bounds(problem, self.point, inverse, radius, subproblem)

        def with_then_without(carry: tuple) -> tuple:
            assert self.term is not None
            with_term = carry[-1] == 0
            proposal, accurate = quickly(self.gram + jnp.where(with_term, self.term, 0.0))
            again = with_term & wanted & ~accurate & jnp.any(self.term != 0)
            return proposal, accurate, jnp.where(again, jnp.int32(1), 2)

        if self.term is not None:
            start = (Proposal.staying(self.point.x), jnp.asarray(False), jnp.int32(0))
            proposal, accurate, _ = while_loop(lambda c: c[-1] < 2, with_then_without, start)
        elif problem.m_residual >= problem.n:
            proposal, accurate = quickly(self.gram)
        elif problem.m_residual > JACOBI_ORDER:
            proposal, accurate = by(by_rows)
        else:
            return by(by_svd)[0]
        return rarely(wanted & ~accurate, lambda _: by(by_svd)[0], proposal)

    def gauss_newton(self, problem: Problem) -> tuple[Array, Array]:
        """The p that minimizes |r + Jp|, however long, and the slope g'p."""
        unlimited = jnp.asarray(jnp.inf, problem.dtype)
        step = self.propose(problem, self.column_norms(), unlimited, jnp.asarray(True))
        return step.x - self.point.x, step.slope


@dataclasses.dataclass(frozen=True)
class SparseModel:
    """The model with J as a sparse matrix. Its steps are exact."""

    point: Point
    jacobian: Matrix

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "SparseModel":
        """Evaluate the residual and its Jacobian."""
        point = structure.linearize(problem, x)
        return cls(Point(*point[:4]), point.jacobian)

    def weighted(self, weights: Array) -> "SparseModel":
        """The model of diag(weights) r."""
        r, jacobian = weights * self.point.residual, scaled(self.jacobian, weights)
        return SparseModel(Point(self.point.x, 0.5 * r @ r, r @ jacobian, r), jacobian)

    def column_norms(self) -> Array:
        """The 2-norm of each column of J."""
        return jnp.sqrt(total(self.jacobian, entries(self.jacobian) ** 2, 0))

    def row_sizes(self, x: Array) -> Array:
        """|J||x|."""
        return magnitudes(self.jacobian) @ jnp.abs(x)

    def propose(self, problem: Problem, scale: Array, radius: Array, wanted: Array) -> Proposal:
        """Minimize |r + Jp| over |Dp| ≤ radius."""
        inverse = divide(1.0, jnp.where(self.column_norms() > 0, scale, 0.0))

        def solve(_: Proposal) -> Proposal:
            matrix = scaled(self.jacobian, columns=inverse)
            subproblem = by_sparse_factors(matrix, self.point.residual, radius)
            return _within_bounds(problem, self.point, inverse, radius, subproblem)[0]

        return rarely(wanted, solve, Proposal.staying(self.point.x))


@dataclasses.dataclass(frozen=True)
class KrylovModel:
    """The model with J as products, in O(m + n) memory. Its steps are those of truncated CG."""

    point: Point
    push: Callable[[Array], Array]
    pull: Callable[[Array], Array]

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "KrylovModel":
        """Evaluate the residual and linearize it."""
        r, push = jax.linearize(problem.residual, x)
        transposed = jax.linear_transpose(push, x)
        model = cls(
            Point(x, problem.cost(r), transposed(r)[0], r), push, lambda u: transposed(u)[0]
        )
        if problem.loss == "linear":
            return model
        r, weights = losses.reweigh(problem.loss, problem.f_scale, r)
        return model._reweighted(weights, r, model.point.value)

    def weighted(self, weights: Array) -> "KrylovModel":
        """The model of diag(weights) r."""
        r = weights * self.point.residual
        return self._reweighted(weights, r, 0.5 * r @ r)

    def _reweighted(self, weights: Array, r: Array, value: Array) -> "KrylovModel":
        point = Point(self.point.x, value, self.pull(weights * r), r)
        return KrylovModel(
            point, lambda v: weights * self.push(v), lambda u: self.pull(weights * u)
        )

    def column_norms(self) -> Array:
        """Estimates of the column norms, from the mean of (J'z)² over a few pseudo-random z.

        Noise in a scaling slows CG, so each estimate is drawn towards their geometric mean.
        """

        def add(k: Array, total: Array) -> Array:
            return total + self.pull(generic_vector(self.point.residual, k)) ** 2

        squares = fori_loop(0, _PROBES, add, jnp.zeros_like(self.point.x))
        return drawn_together(jnp.sqrt(3 * squares / _PROBES), _PROBE_NOISE)

    def row_sizes(self, x: Array) -> Array:
        """A rough estimate of |J||x|."""
        return jnp.abs(self.push(x)) + jnp.abs(self.push(x * generic_vector(x)))

    def propose(self, problem: Problem, scale: Array, radius: Array, wanted: Array) -> Proposal:
        """Reduce |r + Jp| over |Dp| ≤ radius by CG on the normal equations."""
        inverse = divide(1.0, scale)
        budget = max(_KRYLOV_STEPS, _KRYLOV_WORK // (problem.m_residual + problem.n))
        limit = jnp.where(wanted, min(max(10 * problem.n, problem.n**2 // 10), budget), 0)

        def solve(free: Array, offset: Array | None) -> tuple[Array, Array]:
            columns, g = jnp.where(free, inverse, 0.0), self.point.gradient
            if offset is not None:
                g = g + self.pull(self.push(inverse * offset))

            def normal(v: Array) -> Array:
                return columns * self.pull(self.push(columns * v))

            step = steihaug_step(normal, columns * g, radius, None, _KRYLOV_TOL, limit).s
            return step, jnp.asarray(True)

        subproblem = Subproblem(solve, lambda q: jnp.sum(self.push(inverse * q) ** 2))
        return _within_bounds(problem, self.point, inverse, radius, subproblem)[0]


Model = DenseModel | SparseModel | KrylovModel


def _within_bounds(
    problem: Problem, point: Point, inverse: Array, radius: Array, subproblem: Subproblem
) -> tuple[Proposal, Array]:
    """The best of a few projected steps in the variables q = Dp, and whether all were accurate."""
    x, g, free = point.x, inverse * point.gradient, inverse > 0

    def measure(q: Array, target: Array) -> Proposal:
        return Proposal(target, g @ q, subproblem.curvature(q), norm(q))

    if not problem.bounded:
        q, accurate = subproblem.solve(free, None)
        return measure(q, x + inverse * q), accurate

    def project(q: Array, free: Array, held: Array) -> tuple[Proposal, Array]:
        wish = jnp.where(free, x + inverse * q, held)
        target = problem.project(wish)
        clipped = (target != wish) & jnp.isfinite(wish)
        return measure(jnp.where(free & ~clipped, q, divide(target - x, inverse)), target), clipped

    def refine(carry: tuple) -> tuple:
        best, accurate, free, held, passes = carry
        q, good = subproblem.solve(free, divide(held - x, inverse))
        new, clipped = project(q, free, held)
        best = select((new.decrease >= best.decrease) & (new.slope < 0), new, best)
        passes = jnp.where(jnp.any(clipped), passes + 1, _PASSES)
        return best, accurate & good, free & ~clipped, jnp.where(clipped, new.x, held), passes

    # A projected Newton step may point uphill. The projected Cauchy step never does.
    free &= ~(((x <= problem.lower) & (g >= 0)) | ((x >= problem.upper) & (g <= 0)))
    down = jnp.where(free, -g, 0.0)
    longest = divide(radius, norm(down))
    along = jnp.minimum(divide(down @ down, subproblem.curvature(down), jnp.inf), longest)
    start = (project(along * down, free, x)[0], jnp.asarray(True), free, x, jnp.int32(0))
    return while_loop(lambda carry: carry[-1] < _PASSES, refine, start)[:2]
