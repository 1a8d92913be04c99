"""Gradient projection with conjugate gradients on each face, for QPs in a box."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.cg import Conjugate, advance, first_direction
from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs, power_of_two
from jaxopt_nl.parts.quadratic.basis import curvature
from jaxopt_nl.parts.quadratic.certificates import convexity, proves_ray
from jaxopt_nl.solvers.quadratic.base import QPSolver, matrices, scale


class Box(NamedTuple):
    """min x'Px/2 + q'x with lower ≤ x ≤ upper."""

    P: Array
    q: Array
    lower: Array
    upper: Array

    def gradient(self, x: Array) -> Array:
        """Px + q, with zeros for entries that are only rounding."""
        gradient = self.P @ x + self.q
        return jnp.where(jnp.abs(gradient) > self.rounding(x), gradient, 0.0)

    def rounding(self, x: Array) -> Array:
        """The rounding error of each entry of the gradient."""
        return 4 * jnp.finfo(x.dtype).eps * (jnp.abs(self.P) @ jnp.abs(x) + jnp.abs(self.q))

    def breakpoints(self, x: Array, direction: Array) -> Array:
        """The step length at which each entry meets its bound."""
        return divide(jnp.where(direction > 0, self.upper, self.lower) - x, direction, jnp.inf)

    def move(self, x: Array, direction: Array, length: Array) -> Array:
        """The projection of x + length·direction, exactly on the bounds that it reaches."""
        reached = self.breakpoints(x, direction) <= length
        inside = jnp.clip(x + length * direction, self.lower, self.upper)
        return jnp.where(reached, jnp.where(direction > 0, self.upper, self.lower), inside)


class _State(NamedTuple):
    x: Array
    unit: Array  # Powers of two that even out the diagonal of P, or else q.
    convex: Array


@dataclass(frozen=True)
class GradientProjectionQP(QPSolver):
    """Gradient projection for a QP with bounds only, convex or not.

    A step goes to the Cauchy point, the first minimum on the projected gradient path, and runs
    conjugate gradients on the variables that are free there until one meets a bound. Many
    bounds can change in one step. Variables are scaled by the diagonal of P.

    For an indefinite P the result is a local minimum. A KKT point that can be neither left nor
    shown to be a minimum gives `NONCONVEX`.

    Examples:
        >>> P, solver = jnp.array([[2.0, 1.0], [1.0, 2.0]]), nl.GradientProjectionQP()
        >>> print(nl.solve_qp(P, [-6.0, -2.0], lb=0, ub=1, solver=solver).x)
        [1.  0.5]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def init(self, problem: Problem, start: Start) -> _State:
        P, q, *_ = matrices(problem)
        root = jnp.sqrt(jnp.abs(jnp.diagonal(P)))
        slope = power_of_two(max_abs(divide(q, root)))
        unit = 1 / power_of_two(jnp.where(root > 0, root, jnp.abs(q) / slope))
        return _State(start.x / unit, unit, convexity(P)[0])

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        (P, q, *_), (x, unit, convex) = matrices(problem), state
        box = Box(jnp.outer(unit, unit) * P, unit * q, problem.lower / unit, problem.upper / unit)
        corner, ray = cauchy_point(box, x)
        following, other_ray = _minimize_on_face(box, corner)
        settled = max_abs(following - x) <= problem.tol * max_abs(x)
        curved, curved_ray, minimal = rarely(
            settled & ~convex,
            lambda _: _leave_saddle(box, x),
            (following, jnp.asarray(False), convex),
        )
        # Rounding can bend a ray into a very long step.
        ray = rarely(
            max_abs(following) > 100 * jnp.maximum(max_abs(x), max_abs(box.q)),
            lambda ray: ray | _is_ray(problem, unit * (following - x)),
            ray,
        )
        escapes = settled & ~minimal & jnp.any(curved != x)
        stop = stop_if(
            (ray | other_ray | curved_ray, Status.UNBOUNDED),
            (settled & ~minimal & ~escapes, Status.NONCONVEX),
            (minimal & jnp.all(following == x), Status.STALLED),
        )
        point = problem.evaluate(problem.project(unit * x))
        state = state._replace(x=jnp.where(escapes, curved, following))
        return state, Report(point, stop=stop, hold=~(settled & minimal))


def cauchy_point(box: Box, x: Array) -> tuple[Array, Array]:
    """The first minimum of t ↦ f(project(x - t∇f)), and whether f falls for ever instead."""
    downhill = -box.gradient(x)

    def segment(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = carry[0]
        direction = jnp.where(box.breakpoints(x, downhill) > 0, downhill, 0.0)
        end = jnp.min(box.breakpoints(x, direction))
        slope, dPd = box.gradient(x) @ direction, curvature(box.P, direction)
        falls = (slope < 0) | ((slope == 0) & (dPd < 0))
        length = jnp.minimum(end, jnp.where(dPd > 0, -slope / dPd, jnp.inf))
        moves = falls & jnp.isfinite(length)
        x = jnp.where(moves, box.move(x, direction, length), x)
        return x, moves & (length == end), falls & (length == jnp.inf)

    x, _, ray = while_loop(
        lambda carry: carry[1], segment, (x, jnp.asarray(True), jnp.asarray(False))
    )
    return x, ray


def _minimize_on_face(box: Box, x: Array) -> tuple[Array, Array]:
    """CG on the free variables, as far as the first bound; and whether it found a ray."""
    free, floor = (box.lower < x) & (x < box.upper), box.rounding(x)
    first = first_direction(jnp.where(free, -box.gradient(x), 0.0), jnp.asarray)
    floor = jnp.maximum(floor, jnp.finfo(x.dtype).eps ** 0.5 * max_abs(first.r))

    def going(carry: tuple[Conjugate, Array, Array]) -> Array:
        cg, inside, _ = carry
        return inside & jnp.any(jnp.abs(cg.r) > floor) & (cg.steps < 2 * x.size + 10)

    def step(carry: tuple[Conjugate, Array, Array]) -> tuple[Conjugate, Array, Array]:
        cg = carry[0]
        dPd, end = curvature(box.P, cg.p), jnp.min(box.breakpoints(cg.x, cg.p))
        length = jnp.minimum(end, jnp.where(dPd > 0, cg.delta / dPd, jnp.inf))
        moved = advance(cg, length, jnp.where(free, box.P @ cg.p, 0.0), jnp.asarray)
        moved = moved._replace(x=box.move(cg.x, cg.p, length))
        return select(jnp.isfinite(length), moved, cg), length < end, length == jnp.inf

    cg, _, ray = while_loop(
        going, step, (first._replace(x=x), jnp.asarray(True), jnp.asarray(False))
    )
    return cg.x, ray


def _is_ray(problem: Problem, step: Array) -> Array:
    qp = scale(problem)
    return proves_ray(qp, divide(step, qp.x_unit)[None])


def _leave_saddle(box: Box, x: Array) -> tuple[Array, Array, Array]:
    """From a KKT point, follow negative curvature among the variables that no force holds.

    Returns:
        The new point, whether the way is endless, and whether there is no such curvature.
    """
    free = (box.lower < x) & (x < box.upper)
    loose = free | ((box.gradient(x) == 0) & (box.lower < box.upper))

    def least(among: Array) -> Array:
        vector = jnp.linalg.eigh(jnp.where(jnp.outer(among, among), box.P, 0.0))[1][:, 0]
        return jnp.where(among, vector, 0.0)

    vectors = jax.vmap(least)(jnp.stack([free, loose]))
    tries = jnp.concatenate([vectors, -vectors])
    tries = jnp.where(jax.vmap(box.breakpoints, (None, 0))(x, tries) > 0, tries, 0.0)
    curvatures = jax.vmap(curvature, (None, 0))(box.P, tries)
    direction, descends = tries[jnp.argmin(curvatures)], jnp.min(curvatures) < 0
    length = jnp.min(box.breakpoints(x, direction))
    moved = jnp.where(descends & jnp.isfinite(length), box.move(x, direction, length), x)
    return moved, descends & (length == jnp.inf), curvature(box.P, vectors[1]) >= 0
