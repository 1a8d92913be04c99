"""A regularized problem, near a point, as a smooth one on the face or manifold of that point.

With steps Γ and z = x - Γ∇f(x), the map u -> p(u) = prox(z + u - x) takes x to itself just when x
is stationary, and takes the points near x onto its face. So f + r, at p(u), is a smooth function
that is level across the face. A quadratic in those directions makes the solution isolated. The
verdict, the derivative and the covariance treat that function as they treat any other.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.errors import Evidence, no_duals
from jaxopt_nl.engine.losses import Named
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.operators import Products
from jaxopt_nl.optimality.expansion import Expansion, expand, with_curvature


class Chart(NamedTuple):
    """The map p.

    Attributes:
        gradient: ∇f(x).
        steps: Γ. They are so short that p is nearly the identity along the face.
        centre: p(x).
        tangent: The derivative P of p at x. (I - P)² picks out the directions across the face.
        stiffness: The curvature that those are given, for each entry.
    """

    gradient: Array
    steps: Array
    centre: Array
    tangent: Any
    stiffness: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, curvature: Array) -> "Chart":
        """The chart of a point, where f has about this `curvature` in each unknown."""
        terms, gradient = terms_of(problem), jax.grad(problem.objective)(x)
        size, force = lax.stop_gradient((jnp.abs(x), jnp.abs(gradient)))
        # At a solution, force over size is the curvature of r or of its set.
        whole, weighted = terms.largest(size), terms.where(lambda term: term._weighted, problem.n)
        curved = ~terms.where(lambda term: term._is_polyhedral, problem.n)
        own = weighted & curved & (size > problem.eps**2 * whole)
        bend = divide(force, jnp.where(own, size, whole))
        stiffness = terms.filled(curvature + jnp.where(weighted, bend, terms.largest(bend)), force)
        steps = problem.eps**0.25 / terms.admissible(stiffness)
        centre, tangent = jax.linearize(lambda u: terms.proximal(u - steps * gradient, steps)[0], x)
        return cls(gradient, steps, centre, tangent, stiffness)

    def point(self, problem: Problem, u: Array) -> tuple[Array, Array]:
        """p(u), and r there."""
        return terms_of(problem).proximal(u - self.steps * self.gradient, self.steps)

    def restored(self, problem: Problem, at: Evidence) -> Evidence:
        """Evidence about the smooth problem, with p(u) for its u."""
        return at._replace(x=self.point(problem, at.x)[0])

    def across(self, move: Array) -> Array:
        """The part of a move that leaves the face."""
        move = move - self.tangent(move)
        return move - self.tangent(move)

    def smooth(self, problem: Problem) -> Problem:
        """The smooth problem in u."""
        return dataclasses.replace(unregularized(problem), function=Partial(_value, problem, self))

    def expand(self, problem: Problem, x: Array, stored: bool) -> Expansion:
        """That problem to second order at x. Within it, ∇f cancels against the terms."""
        found = expand(self.smooth(problem), x, no_duals(problem), stored)
        force = jnp.abs(self.gradient)
        coupled = terms_of(problem).where(lambda term: not term.separable, problem.n)
        return found._replace(terms=found.terms + force, work=force @ jnp.abs(x), coupled=coupled)

    def bound_forces(self, problem: Problem, u: Array) -> Array:
        """The multiplier of each lower bound, less that of the upper: what raising both costs."""
        terms = terms_of(problem)
        if terms.box is None:
            return u[:0]
        lower, upper = terms.box

        def value(rise: Array) -> Array:
            raised = dataclasses.replace(terms, box=(lower + rise, upper + rise))
            x, penalty = raised.proximal(u - self.steps * self.gradient, self.steps)
            return problem.objective(x) + penalty

        return jax.grad(value)(jnp.zeros_like(u))

    def shows_face(self, problem: Problem, x: Array) -> Array:
        """Whether z keeps the force that holds x on its face, or no force does.

        A term with one step for entries in very different units rounds that force away.
        """
        shared = terms_of(problem).where(
            lambda t: not t._weighted and not t._is_manifold, problem.n
        )
        if not shared.any():
            return jnp.asarray(True)
        x, probe = jnp.where(shared, x, 0.0), jnp.where(shared, generic_vector(x), 0.0)
        kept = problem.eps * (x / self.steps) @ x <= jnp.sqrt(problem.tol) * self.stiffness * x @ x
        return kept | jnp.all(jnp.abs(self.across(probe)) <= problem.eps**0.25)


def unregularized(problem: Problem) -> Problem:
    """A problem with the shape of the smooth one: of the kind `MINIMIZE`, and without bounds."""
    far = jnp.full(problem.n, jnp.inf, problem.dtype)
    changes: Any = dict(kind=Kind.MINIMIZE, m_residual=0, loss=Named("linear"), regularizer=None)
    return dataclasses.replace(problem, bounded=False, lower=-far, upper=far, **changes)


def curvatures(problem: Problem, x: Array) -> Array:
    """The scale of f's curvature in each unknown, from a few products."""
    product = with_curvature(problem, x, no_duals(problem))[1]
    return Products(product, product, (x, x)).diagonal()


def descended(problem: Problem, x: Array, curvature: Array) -> Array:
    """x after a short proximal gradient step, which moves it onto a face that it is very near."""
    terms, gradient = terms_of(problem), jax.grad(problem.objective)(x)
    steps = problem.eps**0.25 / terms.metric(curvature, x, gradient)
    return terms.proximal(x - steps * gradient, steps)[0]


def _value(problem: Problem, chart: Chart, u: Array) -> tuple[Array, None]:
    (x, penalty), off = chart.point(problem, u), chart.across(u - chart.centre)
    return problem.objective(x) + penalty + (chart.stiffness * off) @ off / 2, None
