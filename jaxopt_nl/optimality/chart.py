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
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.first_order import no_duals
from jaxopt_nl.engine.losses import Named
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.regularizer import Set
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.operators import equilibrate
from jaxopt_nl.optimality.expansion import Expansion, expand, with_curvature
from jaxopt_nl.optimality.newton import RESOLUTION

_BIAS = 2.0**-8  # The share of the gradient beyond which its rounding calls for a second look.


class Chart(NamedTuple):
    """The map p.

    Attributes:
        gradient: ∇f(x), which is the multiplier of the face.
        bias: By how much that has been corrected for the rounding of x.
        steps: Γ. They are so short that p is nearly the identity along the face.
        centre: p(x).
        tangent: The derivative P of p at x. (I - P)² picks out the directions across the face.
        stiffness: The curvature that those are given, for each entry.
    """

    gradient: Array
    bias: Array
    steps: Array
    centre: Array
    tangent: Any
    stiffness: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, curvature: Array, known: Array) -> "Chart":
        """The chart of a point, where f has about this `curvature` in each unknown.

        The gradient at the exact solution may be `known`; otherwise that is NaN.
        """
        terms, gradient = terms_of(problem), jax.grad(problem.objective)(x)
        bias = lax.stop_gradient(jnp.where(jnp.isnan(known), 0.0, known - gradient))
        gradient += bias
        size, force = lax.stop_gradient((jnp.abs(x), jnp.abs(gradient)))
        # At a solution, force over size is the curvature of r or of its set.
        whole, weighted = terms.largest(size), terms.where(lambda term: term._weighted, problem.n)
        curved = ~terms.where(lambda term: term._is_polyhedral, problem.n)
        own = weighted & curved & (size > problem.eps**2 * whole)
        bend = divide(force, jnp.where(own, size, whole))
        stiffness = terms.filled(curvature + jnp.where(weighted, bend, terms.largest(bend)), force)
        # A short step keeps the rounding of the gradient from moving x. Without that rounding, a
        # longer one can show the weak force with which a ball or a simplex holds x.
        longer = terms.where(lambda term: term._weighted and isinstance(term, Set), problem.n)
        longer = longer & ~jnp.isnan(known)
        inverse = jnp.clip(bend * problem.eps**-0.75 / 1024, stiffness / 4096, stiffness)
        inverse = jnp.where(longer, inverse, stiffness)
        steps = problem.eps**0.25 / terms.admissible(inverse)
        centre, tangent = jax.linearize(lambda u: terms.proximal(u - steps * gradient, steps)[0], x)
        return cls(gradient, bias, steps, centre, tangent, stiffness)

    def point(self, problem: Problem, u: Array) -> tuple[Array, Array]:
        """p(u), and r there."""
        return terms_of(problem).proximal(u - self.steps * self.gradient, self.steps)

    def across(self, move: Array) -> Array:
        """The part of a move that leaves the face."""
        move = move - self.tangent(move)
        return move - self.tangent(move)

    def smooth(self, problem: Problem, steady: bool = False) -> Problem:
        """The smooth problem in u, of the kind `MINIMIZE` and without bounds.

        A `steady` one has the same values, and the same Hessian at x. But the curvature of the face
        is weighted by `gradient` at every u, as that of constraints is by fixed multipliers.
        """
        far = jnp.full(problem.n, jnp.inf, problem.dtype)
        return dataclasses.replace(
            problem,
            kind=Kind.MINIMIZE,
            function=Partial(_steady if steady else _exact, problem, self),
            m_residual=0,
            loss=Named("linear"),
            regularizer=None,
            bounded=False,
            lower=-far,
            upper=far,
        )

    def expand(self, problem: Problem, x: Array, stored: bool) -> Expansion:
        """That problem to second order at x. Within it, ∇f cancels against the terms."""
        found = expand(self.smooth(problem, steady=True), x, no_duals(problem), stored)
        force = jnp.abs(self.gradient)
        coupled = terms_of(problem).where(lambda term: not term.separable, problem.n)
        if not stored:  # The chart has the better estimate.
            found = found._replace(diagonal=jnp.where(found.diagonal > 0, self.stiffness, 0.0))
        return found._replace(terms=found.terms + force, work=force @ jnp.abs(x), coupled=coupled)

    def refined_gradient(self, problem: Problem, step: Array) -> tuple[Array, Array]:
        """∇f after a Newton step too short to take, and whether it differs much from `gradient`.

        Rounding x changes the gradient along strong directions by more than a weak multiplier.
        """
        at, product = with_curvature(problem, self.centre, no_duals(problem))
        found, scale = at.gradient + product(self.tangent(step)), lax.rsqrt(self.stiffness)
        return found, max_abs(scale * (found - self.gradient)) > _BIAS * max_abs(scale * found)

    def is_left_by(self, problem: Problem, x: Array, step: Array) -> Array:
        """Whether a short step from x meets a kink of p, beyond which the face is another."""
        terms, along = terms_of(problem), self.tangent(step)
        coupled = terms.where(lambda term: not term.separable, problem.n)
        size = jnp.abs(x) + jnp.abs(step) + self.steps * jnp.abs(self.gradient)
        size, move = (jnp.where(coupled, terms.largest(v), v) for v in (size, jnp.abs(along)))
        size = jnp.where(coupled, problem.n**0.5 * size, size)
        allowed = 8 * problem.eps * size + jnp.where(
            coupled, 4 * problem.n**0.5 * move * divide(move, size), 0.0
        )
        return jnp.any(jnp.abs(self.point(problem, x + step)[0] - self.centre - along) > allowed)

    def bound_forces(self, problem: Problem, u: Array) -> Array:
        """The multiplier of each lower bound, less that of the upper: what raising both costs."""
        terms = terms_of(problem)
        assert terms.box is not None
        lower, upper = terms.box

        def value(rise: Array) -> Array:
            raised = dataclasses.replace(terms, box=(lower + rise, upper + rise))
            x, penalty = raised.proximal(u - self.steps * self.gradient, self.steps)
            return problem.objective(x) + self.bias @ x + penalty

        return jax.grad(value)(jnp.zeros_like(u))

    def shows_face(self, problem: Problem, curvature: Array) -> Array:
        """Whether z keeps the forces that hold x on its face.

        A term with one step for entries in very different units rounds the weak ones away.
        """
        terms = terms_of(problem)
        shared = terms.where(lambda term: not (term._weighted or term._is_manifold), problem.n)
        if not shared.any():
            return jnp.asarray(True)
        lost = (curvature > 0) & (RESOLUTION * problem.eps > self.steps * self.stiffness)
        return ~jnp.any(lost & shared & (terms.largest(jnp.abs(self.centre)) > 0))


def curvatures(problem: Problem, x: Array) -> Array:
    """The scale of f's curvature in each unknown, from a few products."""
    return equilibrate(with_curvature(problem, x, no_duals(problem))[1], x)


def descended(problem: Problem, x: Array, curvature: Array, known: Array) -> Array:
    """x after a short proximal gradient step, which moves it onto a face that it is very near."""
    terms, gradient = terms_of(problem), jax.grad(problem.objective)(x)
    gradient = jnp.where(jnp.isnan(known), gradient, known)
    steps = problem.eps**0.25 / terms.metric(curvature, x, gradient)
    return terms.proximal(x - steps * gradient, steps)[0]


def _exact(problem: Problem, chart: Chart, u: Array) -> tuple[Array, None]:
    x, rest = _point_and_rest(problem, chart, u)
    return problem.objective(x) + chart.bias @ (x - chart.centre) + rest, None


def _steady(problem: Problem, chart: Chart, u: Array) -> tuple[Array, None]:
    x, rest = _point_and_rest(problem, chart, u)
    bent: np.ndarray = terms_of(problem).where(
        lambda term: not (term._is_polyhedral or term.separable), problem.n
    )
    if not bent.any():
        return problem.objective(x) + rest, None
    straight = lax.stop_gradient(x) + chart.tangent(u - lax.stop_gradient(u))
    straight = jnp.where(bent, straight, x)
    return problem.objective(straight) + chart.gradient @ (x - straight) + rest, None


def _point_and_rest(problem: Problem, chart: Chart, u: Array) -> tuple[Array, Array]:
    """p(u), and r there plus the quadratic across the face."""
    (x, penalty), off = chart.point(problem, u), chart.across(u - chart.centre)
    return x, penalty + (chart.stiffness * off) @ off / 2
