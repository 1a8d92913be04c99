"""The local model: an expansion, the sizes that it implies, and a guess at its active set."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import FirstOrder
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.linalg.dense import divide, max_abs, norm
from jaxopt_nl.linalg.operators import Products, is_wide
from jaxopt_nl.optimality.expansion import Expansion

SMALL = 20
"""Up to this many unknowns, a matrix costs no more than a few of any solver's steps."""

FRAMED = 200
"""Up to this many, the local model has matrices and a dense frame, whatever the solver."""

ROUNDINGS = 16
"""How many roundings of its terms an error may amount to."""

_MOST_ENTRIES = 2**26


def is_factored(problem: Problem, solver: Solver) -> bool:
    """Whether a solve can afford the matrices of its local model."""
    if problem.structure is not None:
        return True
    entries = problem.n * (problem.m_residual + problem.m_eq + problem.m_ineq)
    affordable = max(entries, 0 if is_underdetermined(problem) else problem.n**2) <= _MOST_ENTRIES
    small = problem.n <= (SMALL if problem.kind is Kind.ROOT else FRAMED)
    return affordable and (small or solver.factors(problem))


def is_underdetermined(problem: Problem) -> bool:
    """Whether a residual has so few rows that it is factored on their span."""
    plain = problem.has_residual and not problem.constrained and problem.regularizer is None
    return plain and is_wide(problem.m_residual, problem.n)


class Face(NamedTuple):
    """Which unknowns no bound holds, which rows hold as equalities, and the bound of the others."""

    free: Array
    active: Array
    bound: Array


@dataclasses.dataclass(frozen=True)
class LocalModel:
    """An expansion, and the sizes that it implies.

    Attributes:
        terms: The size of all the terms of each force.
        curvature: The force that a unit move of each unknown meets.
        compliance: The change in each row that a unit multiplier causes.
        face: The active set that the forces at the point suggest.
        reach: The size of each unknown, or of the others in its own equation if that is more.
        force_terms: Those whose rounding is in each force, less those of x, which a step undoes.
        gains: The root of the curvature, where there is any.
        noise: The rounding error of f.
    """

    expansion: Expansion
    terms: Array
    curvature: Array
    compliance: Array
    face: Face
    reach: Array
    force_terms: Array
    gains: Array
    noise: Array

    @classmethod
    def of(cls, expansion: Expansion) -> "LocalModel":
        """Find the scales and the active set.

        A constraint is active if its multiplier, released, would move x across its slack.
        """
        problem, at, jacobian = expansion.problem, expansion.at, expansion.jacobian
        x, y, force = at.x, jnp.concatenate(at.duals), expansion.gradient
        curvature, pulls = expansion.diagonal, jnp.zeros_like(x)
        if expansion.units is None:
            pulls = jnp.abs(at.gradient)
            if problem.constrained:
                pulls += jacobian.column_terms(y)
            curvature += _stiffness(expansion, pulls)
        gains = jnp.sqrt(curvature)
        curvature = jnp.where(curvature > jnp.finfo(x.dtype).tiny, curvature, 1.0)
        free, compliance, active = jnp.ones(problem.n, bool), y, jnp.ones(y.size, bool)
        if problem.bounded:
            pressed = jnp.abs(force) > curvature * first_order.room(problem, x, force)
            if problem.constrained:
                least = _stiffness_if_free_of_cost(problem, x, force, pulls)
                curvature = jnp.where(pressed, jnp.maximum(curvature, least), curvature)
                pressed &= least == 0
            free = ~pressed & (problem.lower < problem.upper)
        if problem.constrained:
            compliance = jacobian.row_squares(1 / curvature)
            touched = at.rows <= y * compliance + ROUNDINGS * problem.eps * expansion.row_terms
            active = first_order.is_equality(problem, y) | touched
        face = Face(free, active, jnp.where(force > 0, problem.lower, problem.upper))
        terms = expansion.terms + pulls
        # The terms inside the function are unseen, but their squares, weighted, add up to about f.
        force_terms = jnp.sqrt(jnp.abs(at.value) / 2) * gains
        force_terms = force_terms + pulls if problem.constrained else force_terms
        reach = jnp.maximum(jnp.abs(x), terms / curvature)
        noise = _noise(expansion, problem.eps * norm(gains * x), at.value)
        return cls(expansion, terms, curvature, compliance, face, reach, force_terms, gains, noise)

    def __post_init__(self) -> None:
        # Filled in a loop or a branch, a cache would leak its tracers.
        self.backward_error  # noqa: B018

    @property
    def problem(self) -> Problem:
        """The problem, in the units of the model."""
        return self.expansion.problem

    @property
    def is_stored(self) -> bool:
        """Whether its derivatives are matrices."""
        operators = self.expansion.hessian, self.expansion.jacobian
        return not any(isinstance(operator, Products) for operator in operators)

    def sizes(self, x: Array) -> Array:
        """The size of each unknown; for one that is zero, the user's unit."""
        units = self.expansion.units
        return jnp.where(x == 0, 1.0 if units is None else 1 / units.x, jnp.abs(x))

    @property
    def terms_cancel(self) -> Array:
        """Whether the terms of x are far larger than their sum, by ε^-¼."""
        x, eps = self.expansion.at.x, self.problem.eps
        if self.problem.constrained or not self.is_stored:
            return jnp.asarray(False)
        return x @ self.expansion.hessian.push(x) < eps**0.5 * jnp.sum((self.gains * x) ** 2)

    @property
    def floors(self) -> FirstOrder:
        """The point, with the errors that rounding alone can leave in its forces and rows."""
        expansion, allowance = self.expansion, ROUNDINGS * self.problem.eps
        return expansion.at._replace(
            force=allowance * self.terms, rows=allowance * expansion.row_terms
        )

    @functools.cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """For each of the `residuals`, its terms, and the size at which it would be worth ½."""
        problem, at = self.problem, self.expansion.at
        terms, rows = self.terms, self.expansion.row_terms
        if problem.kind is Kind.ROOT:
            return rows, jnp.zeros_like(rows)
        if problem.constrained:
            rows += self.expansion.jacobian.row_terms(self.reach)
            # Multipliers that cancel can make the terms as large as they like, but not ∇f.
            slope = divide(max_abs(at.gradient * at.x), self.reach, jnp.inf)
            slope = jnp.maximum(slope, jnp.abs(at.gradient))
            most = 2 * slope + terms * (ROUNDINGS * problem.eps / jnp.sqrt(problem.tol))
            pulling = jnp.any(self.face.active & (jnp.concatenate(at.duals) != 0))
            terms = jnp.where(pulling, jnp.fmin(terms, most), terms)
        squares = jnp.concatenate([self.curvature, self.compliance])
        return jnp.concatenate([terms, rows]), jnp.sqrt(squares)

    @functools.cached_property
    def _own_residuals(self) -> Array:
        return self.residuals(self.expansion.at)

    @functools.cached_property
    def all_terms(self) -> Array:
        """The terms of the `residuals`, with those that f implies but H cannot show."""
        return self._sizes[0] + self._sizes[1] * jnp.sqrt(2 * jnp.abs(self.expansion.at.value))

    @functools.cached_property
    def backward_error(self) -> Array:
        """The largest residual over its terms."""
        return max_abs(divide(self._own_residuals, self.all_terms))

    def is_halved(self, at: FirstOrder) -> Array:
        """Whether a point has half this one's backward error, with or without the implied terms.

        Either measure can be held up by one residual that is all rounding.
        """
        residuals = self.residuals(at)
        shown = jnp.concatenate([self.terms[: at.force.size], self._sizes[0][at.force.size :]])
        halved = max_abs(divide(residuals, self.all_terms)) < self.backward_error / 2
        before = max_abs(divide(self._own_residuals, shown))
        return halved | (max_abs(divide(residuals, shown)) < before / 2)

    def is_balanced(self, decrease: Array | None = None) -> Array:
        """Whether each residual is within √tol of its terms, or worth tol of a `decrease` in f."""
        tol, (terms, unit) = self.problem.tol, self._sizes
        allowed = jnp.sqrt(tol) * terms
        if decrease is not None:
            rows = unit[self.problem.n :] * jnp.sqrt(2 * tol * decrease)
            allowed += jnp.concatenate([divide(tol * decrease, self.reach, jnp.inf), rows])
        at, residuals = self.expansion.at, self._own_residuals
        if self.problem.constrained:
            # Where f is level, any feasible point is a solution, with no multipliers.
            missed = jnp.pad(first_order.shortfall(self.problem, at.rows), (self.problem.n, 0))
            residuals = jnp.where(jnp.all(at.gradient == 0), missed, residuals)
        return jnp.all(residuals <= allowed)

    def residuals(self, at: FirstOrder) -> Array:
        """The forces and rows that vanish at a solution, less what inactive constraints excuse."""
        problem, force, rows = self.problem, jnp.abs(at.force), at.rows
        if problem.bounded and problem.kind is not Kind.ROOT:
            force = jnp.minimum(force, self.curvature * first_order.room(problem, at.x, at.force))
        if problem.m_ineq:
            released = jnp.minimum(rows, jnp.concatenate(at.duals) * self.compliance)
            rows = jnp.where(first_order.is_equality(problem, rows), rows, released)
        return jnp.concatenate([force, jnp.abs(rows)])

    def spread(self, x: Array) -> Array:
        """How far rounding the terms of x moves the root of 2f."""
        return self.problem.eps * norm(self.gains * x)

    def noise_at(self, x: Array, value: Array) -> Array:
        """The rounding error of f: its own, and what rounding the terms of x inside it adds."""
        return _noise(self.expansion, self.spread(x), value)


def _noise(expansion: Expansion, spread: Array, value: Array) -> Array:
    size, eps = jnp.abs(value), expansion.problem.eps
    return 4 * eps * (size + expansion.work) + 0.5 * spread * (jnp.sqrt(2 * size) + spread)


def _stiffness_if_free_of_cost(problem: Problem, x: Array, force: Array, pulls: Array) -> Array:
    """A stiffness for each unknown that costs nothing and is far from its bounds; else zero.

    Such an unknown has only the solver's error for its force and for its curvature, so comparing
    those two says nothing.
    """
    span = jnp.minimum(jnp.maximum(jnp.abs(x), 1.0), problem.upper - problem.lower)
    least = problem.eps**0.5 * (pulls @ jnp.abs(x)) / span / span
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    faint = jnp.abs(force) < problem.eps**0.25 * least * room
    return jnp.where(faint & (room > problem.eps**0.25 * span), least, 0.0)


def _stiffness(expansion: Expansion, pulls: Array) -> Array:
    """Force over length: what stands in for the curvature of an unknown that enters linearly.

    The length is the move that would do as much work as all forces do on x. Under constraints it
    is also a small part of the room that the rows leave.
    """
    problem, at = expansion.problem, expansion.at
    work = pulls @ jnp.abs(at.x)
    if problem.has_residual or not problem.constrained:
        work += jnp.abs(at.value)
    inverse = divide(pulls, 4 * work, 1.0)
    if not problem.constrained:
        return pulls * inverse
    span = jnp.maximum(
        jnp.maximum(jnp.abs(at.x), 1.0), expansion.jacobian.lengths(expansion.row_terms)
    )
    return pulls * jnp.maximum(inverse, 8 / span)
