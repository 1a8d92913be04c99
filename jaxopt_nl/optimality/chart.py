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
from jaxopt_nl.engine.state import ChartData
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.operators import equilibrate
from jaxopt_nl.optimality.centring import Centring
from jaxopt_nl.optimality.criteria import relative_length
from jaxopt_nl.optimality.expansion import Expansion, expand, with_curvature
from jaxopt_nl.optimality.model import LocalModel
from jaxopt_nl.optimality.newton import RESOLUTION, Correction, negligible_length

_BIAS = 2.0**-8  # The share of the gradient beyond which its rounding calls for a second look.


class FaceTest(NamedTuple):
    """What the Newton step on a face says of that face.

    Attributes:
        gradient: ∇f after the step.
        relaxed_gradient: ∇f after the part of it that lies along strong directions.
        is_left: Whether the step, or that change in ∇f, leads off the face.
        unsettled: Whether it does, or ∇f changes much.
        in_doubt: Whether it does by more than the rounding of x, so that no derivative is known.
        is_wrong: Whether it may do so by more than √tol of x, so that x is no solution.
    """

    gradient: Array
    relaxed_gradient: Array
    is_left: Array
    unsettled: Array
    in_doubt: Array
    is_wrong: Array


class Chart(NamedTuple):
    """The map p.

    Attributes:
        gradient: ∇f(x), which is the multiplier of the face.
        bias: By how much that has been corrected for the rounding of x.
        steps: Γ. They are so short that p is nearly the identity along the face.
        centre: p(x).
        tangent: The derivative P of p at x. (I - P)² picks out the directions across the face.
        stiffness: The curvature that those are given, for each entry.
        centring: f is evaluated where this takes p(u), and `gradient` is in its coordinates.
    """

    gradient: Array
    bias: Array
    steps: Array
    centre: Array
    tangent: Any
    stiffness: Array
    centring: Centring

    @classmethod
    def at(cls, problem: Problem, x: Array, data: ChartData) -> "Chart":
        """The chart of a point."""
        terms, centring = terms_of(problem), Centring.of(problem, data)
        curvature, known = data.curvature, data.gradient
        gradient = centring.gradient(jax.grad(problem.objective)(x))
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
        return cls(gradient, bias, steps, centre, tangent, stiffness, centring)

    def point(self, problem: Problem, u: Array) -> tuple[Array, Array]:
        """p(u), and r there."""
        return terms_of(problem).proximal(u - self.steps * self.gradient, self.steps)

    def unknowns(self, p: Array) -> Array:
        """The x that a value of p stands for."""
        return self.centring.point(p, self.centre)

    def along(self, move: Array) -> Array:
        """The change in x for a move in u."""
        return self.centring.point(self.tangent(move))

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

    def test_face(self, problem: Problem, model: LocalModel, step: Correction) -> FaceTest:
        """Whether the solution of the model, with its own multiplier, lies on this face.

        The gradient at x cannot tell, since rounding x changes it along strong directions by more
        than a weak multiplier.
        """
        at, product = with_curvature(problem, self.centre, no_duals(problem))
        moves = jax.vmap(self.along)(jnp.stack([step.x, step.damped]))
        found, relaxed = jax.vmap(lambda v: self.centring.gradient(at.gradient + product(v)))(moves)
        x, change, scale = model.expansion.at.x, found - self.gradient, lax.rsqrt(self.stiffness)
        left = self._is_left_by(problem, x, step.x - self.steps * change)
        differs = max_abs(scale * change) > _BIAS * max_abs(scale * found)
        terms = terms_of(problem)
        far = jnp.abs(moves[0]) > jnp.sqrt(problem.tol) * terms.largest(jnp.abs(x))
        far = jnp.any(far & terms.where(lambda _: True, problem.n))
        # Where terms cancel, a small force that releases an entry can move it far.
        wrong = left & (far | (differs & model.terms_cancel))
        doubt = left & (relative_length(model, step) > negligible_length(model))
        return FaceTest(found, relaxed, left, left | differs, doubt, wrong)

    def _is_left_by(self, problem: Problem, x: Array, step: Array) -> Array:
        """Whether a short step from x meets a kink of p, beyond which the face is another."""
        terms, along = terms_of(problem), self.tangent(step)
        coupled = terms.where(lambda term: not term.separable, problem.n)
        size = jnp.abs(x) + jnp.abs(step) + self.steps * jnp.abs(self.gradient)
        size, move = (jnp.where(coupled, terms.largest(v), v) for v in (size, jnp.abs(along)))
        size = jnp.where(coupled, problem.n**0.5 * size, size)
        allowed = 8 * problem.eps * size + jnp.where(
            coupled, 4 * problem.n**0.5 * move * divide(move, size), 0.0
        )
        bends = jnp.any(jnp.abs(self.point(problem, x + step)[0] - self.centre - along) > allowed)
        if all(isinstance(term, Set) for term in terms.terms):
            return bends
        # The kink of a penalty can be too narrow for p to show. Its slope jumps there, so halfway
        # it is far from the mean of those at the ends.
        slope = jax.grad(lambda u: self.point(problem, u)[1])
        first, middle, last = lax.map(slope, jnp.stack([x, x + step / 2, x + step]))
        sizes = map(jnp.abs, (first + last - 2 * middle, last - first, first))
        gap, change, size = (jnp.where(coupled, terms.largest(v), v) for v in sizes)
        return bends | jnp.any(gap > change / 2 + problem.eps**0.25 * size)

    def bound_forces(self, problem: Problem, u: Array) -> Array:
        """The multiplier of each lower bound, less that of the upper: what raising both costs."""
        terms = terms_of(problem)
        assert terms.box is not None
        lower, upper = terms.box

        def value(rise: Array) -> Array:
            raised = dataclasses.replace(terms, box=(lower + rise, upper + rise))
            x, penalty = raised.proximal(u - self.steps * self.gradient, self.steps)
            return problem.objective(self.unknowns(x)) + self.bias @ x + penalty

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


def chart_data(problem: Problem, x: Array) -> ChartData:
    """The data of a chart near x, from a few Hessian products."""
    product = with_curvature(problem, x, no_duals(problem))[1]
    centring, taken = Centring.none(problem).fitted(product)
    curvature = equilibrate(centring.hessian(product), x)
    centring, rest = centring.split(taken, curvature)
    curvature += jnp.where(jnp.any(rest.follows != 0, axis=0), taken, 0.0)
    return ChartData(centring.follows, curvature, jnp.full_like(x, jnp.nan))


def descended(problem: Problem, x: Array, data: ChartData) -> Array:
    """x after a short proximal gradient step, which moves it onto a face that it is very near."""
    terms, centring = terms_of(problem), Centring.of(problem, data)
    gradient = centring.gradient(jax.grad(problem.objective)(x))
    gradient = jnp.where(jnp.isnan(data.gradient), gradient, data.gradient)
    steps = problem.eps**0.25 / terms.metric(data.curvature, x, gradient)
    return centring.point(terms.proximal(x - steps * gradient, steps)[0], x)


def _exact(problem: Problem, chart: Chart, u: Array) -> tuple[Array, None]:
    x, rest = _point_and_rest(problem, chart, u)
    return problem.objective(chart.unknowns(x)) + chart.bias @ (x - chart.centre) + rest, None


def _steady(problem: Problem, chart: Chart, u: Array) -> tuple[Array, None]:
    x, rest = _point_and_rest(problem, chart, u)
    bent: np.ndarray = terms_of(problem).where(
        lambda term: not (term._is_polyhedral or term.separable), problem.n
    )
    if not bent.any():
        return problem.objective(chart.unknowns(x)) + rest, None
    straight = lax.stop_gradient(x) + chart.tangent(u - lax.stop_gradient(u))
    straight = jnp.where(bent, straight, x)
    value = problem.objective(chart.unknowns(straight))
    return value + chart.gradient @ (x - straight) + rest, None


def _point_and_rest(problem: Problem, chart: Chart, u: Array) -> tuple[Array, Array]:
    """p(u), and r there plus the quadratic across the face."""
    (x, penalty), off = chart.point(problem, u), chart.across(u - chart.centre)
    return x, penalty + (chart.stiffness * off) @ off / 2
