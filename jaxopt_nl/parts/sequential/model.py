"""The problem near one point: linearized constraints, and a convex model of the Lagrangian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Point, Problem
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import all_finite, cholesky, divide, max_abs
from jaxopt_nl.linalg.inertia import until_definite
from jaxopt_nl.parts.scaling import lengths, row_sizes, size_or, variation
from jaxopt_nl.parts.sequential.elastic import ElasticQP, Step
from jaxopt_nl.tracing.singular import steepness


class Local(NamedTuple):
    """x, f, ∇f, and the constraints c with their Jacobian A: equalities first."""

    x: Array
    value: Array
    gradient: Array
    values: Array
    jacobian: Array

    @classmethod
    def at(cls, point: Point) -> "Local":
        """From the result of `Problem.linearize`."""
        values = jnp.concatenate([point.eq, point.ineq])
        jacobian = jnp.concatenate([point.eq_jacobian, point.ineq_jacobian])
        return cls(point.x, point.value, point.gradient, values, jacobian)

    @property
    def finite(self) -> Array:
        """Whether a model can be built here."""
        return all_finite(*self)

    def without_cusp(self, before: "Local", eps: float) -> "Local":
        """The point, made not `finite` if a slope has jumped to the stand-in for infinity.

        No quadratic model leads away from there, so a step must stop short of it.
        """
        new, old = (max_abs(jnp.append(at.jacobian, at.gradient)) for at in (self, before))
        cusp = eps**-0.5 * jnp.maximum(old, eps * steepness(new)) < new
        return self._replace(value=jnp.where(cusp, jnp.nan, self.value))

    def lagrangian_gradient(self, y: Array) -> Array:
        """∇f - A'y."""
        return self.gradient - y @ self.jacobian

    def row_noise(self, eps: float) -> Array:
        """The rounding error to expect in each constraint."""
        return 4 * eps * (jnp.abs(self.values) + jnp.abs(self.jacobian) @ jnp.abs(self.x))


class Model(NamedTuple):
    """A convex quadratic model of the Lagrangian.

    Attributes:
        local: The point and its first derivatives.
        hessian: W, the Hessian of the Lagrangian or an estimate of it.
        convex: B ≻ 0. If it can be, it is W plus curvature across the active constraints only,
            which leaves the Newton step along them as it is.
        stiffness: That added curvature, row by row: A'diag(stiffness)A.
        reach: The size of each variable. A radius is a multiple of it.
        unit: The lengths in which the model is well scaled.
        reflected: Whether W has negative curvature that no stiffness removed, and B its opposite.
    """

    local: Local
    hessian: Array
    convex: Array
    stiffness: Array
    reach: Array
    unit: Array
    reflected: Array

    def subproblem(self, problem: Problem, radius: Array | float, weights: Array) -> ElasticQP:
        """The model with l1 penalties on its rows, within the bounds and a box of `radius`."""
        x, _, gradient, values, jacobian = self.local
        lower = jnp.maximum(problem.lower - x, -radius * self.reach)
        upper = jnp.minimum(problem.upper - x, radius * self.reach)
        rows = (jacobian, values, is_equality(problem), weights, jnp.zeros_like(values))
        return ElasticQP(self.convex, gradient, *rows, lower, upper, self.unit)

    def projection(self, problem: Problem, radius: Array | float, weights: Array) -> ElasticQP:
        """The same with ½‖s‖² for an objective: the shortest step that satisfies the rows."""
        metric = jnp.diag(1 / self.reach / self.reach)
        qp = self.subproblem(problem, radius, weights)
        return qp._replace(hessian=metric, gradient=jnp.zeros_like(self.reach), unit=self.reach)

    def length(self, s: Array) -> Array:
        """The radius of the least box that holds s."""
        return max_abs(s / self.reach)

    def change(self, s: Array) -> Array:
        """g's + ½s'Bs."""
        return s @ (self.local.gradient + 0.5 * (self.convex @ s))

    def linearized(self, s: Array) -> Array:
        """c + As."""
        return self.local.values + self.local.jacobian @ s

    def multipliers(self, problem: Problem, step: Step) -> Array:
        """The multipliers of a step, less the force that the added stiffness accounts for."""
        y = step.y - self.stiffness * (self.local.jacobian @ step.s)
        return jnp.where(is_equality(problem), y, jnp.where(step.y > 0, jnp.maximum(y, 0.0), 0.0))

    def noise(self, eps: float) -> Array:
        """The rounding error to expect in f, cancellation between its terms included."""
        size = jnp.abs(self.local.x)
        terms = size @ (jnp.abs(self.local.gradient) + jnp.abs(self.hessian) @ size)
        return 4 * eps * (jnp.abs(self.local.value) + terms)


def is_equality(problem: Problem) -> Array:
    """Which of the stacked rows are equalities."""
    return jnp.arange(problem.m_eq + problem.m_ineq) < problem.m_eq


def violations(problem: Problem, values: Array) -> Array:
    """By how much each of the stacked rows fails."""
    return jnp.where(is_equality(problem), jnp.abs(values), jnp.maximum(-values, 0.0))


def split(problem: Problem, y: Array) -> Duals:
    """Stacked multipliers as the engine wants them."""
    return Duals(y[: problem.m_eq], y[problem.m_eq :])


def blank_model(problem: Problem, x: Array, solver: Any) -> Model:
    """A placeholder at x, for a first state. Refuses a problem that is too large to be dense."""
    m, n = problem.m_eq + problem.m_ineq, problem.n
    order = n + min(m, problem.m_eq + 2 * n + 1)
    problem.require_dense(max(order, m), order, solver, "AugmentedLagrangian")
    rows, ones, identity = jnp.zeros(m, x.dtype), jnp.ones_like(x), jnp.eye(n, dtype=x.dtype)
    local = Local(x, jnp.zeros((), x.dtype), ones, rows, jnp.zeros((m, n), x.dtype))
    return Model(local, identity, identity, rows, ones, ones, jnp.asarray(False))


def objective_size(local: Local, reach: Array) -> Array:
    """How much f changes when a variable moves by its size; one if it does not."""
    return size_or(variation(local.gradient, reach), 1.0)


def row_scales(local: Local, reach: Array) -> Array:
    """Factors that give each constraint a slope of about one."""
    return 1 / row_sizes(0.01 * local.values, local.jacobian, reach)


def build_model(
    problem: Problem, local: Local, hessian: Array, y: Array, limit: Array, held: Array
) -> Model:
    """Make `hessian` positive definite, changing it as little as may be along the active set.

    Args:
        problem: The problem.
        local: The point.
        hessian: W. Entries that are not finite, as at the edge of a domain, count as zero.
        y: Estimates of the multipliers, which set the scale of linear variables.
        limit: The most stiffness that each row may get: zero for a row that is not active.
        held: Which variables are expected to stay at a bound.
    """
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
    reach = lengths(problem, local.x)
    unit = _units(local, hessian, y, reach)
    rows = local.jacobian * unit[None, :]
    norms = jnp.max(jnp.abs(rows), axis=1)
    normals = divide(rows, norms[:, None])
    scaled = unit[:, None] * hessian * unit[None, :]
    floor = problem.eps**0.7

    def shares(gamma: Array | float) -> Array:
        return jnp.where(norms > 0, jnp.minimum(gamma, limit * norms * norms), 0.0)

    def stiffened(gamma: Array) -> Array:
        across = normals.T @ (shares(gamma)[:, None] * normals)
        return scaled + across + jnp.diag(jnp.where(held, gamma, 0.0) + floor)

    def attempt(gamma: Array) -> tuple[tuple[Array, Array], Array]:
        matrix = stiffened(gamma)
        definite = cholesky(matrix)[1]
        return (matrix, definite), definite

    def reflect(last: tuple[Array, Array]) -> tuple[Array, Array]:
        gamma = jnp.full_like(last[0], 10.0)
        values, vectors = jnp.linalg.eigh(stiffened(gamma))
        return gamma, (vectors * (jnp.abs(values) + floor)[None, :]) @ vectors.T

    gamma, (matrix, definite) = until_definite(
        attempt,
        (scaled, jnp.asarray(False)),
        first=jnp.zeros((), unit.dtype),
        grow=lambda gamma: jnp.maximum(10 * gamma, 0.1),
        may_grow=lambda gamma: gamma < problem.eps**-0.3,
    )
    gamma, matrix = rarely(~definite, reflect, (gamma, matrix))
    stiffness = jnp.where(definite, divide(divide(shares(gamma), norms), norms), 0.0)
    convex = matrix / unit[:, None] / unit[None, :]
    return Model(local, hessian, convex, stiffness, reach, unit, ~definite)


def linear_curvature(local: Local, y: Array, reach: Array) -> Array:
    """The curvature at which the forces on a variable would move it by its size."""
    size = objective_size(local, reach)
    forces = jnp.abs(y) + size * row_scales(local, reach)
    force = jnp.abs(local.gradient) + forces @ jnp.abs(local.jacobian)
    return jnp.where(force > 0, force, size / reach) / reach


def _units(local: Local, hessian: Array, y: Array, reach: Array) -> Array:
    """1/√curvature, shortened where the Hessian is larger off its diagonal than on it."""
    unit = 1 / jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + linear_curvature(local, y, reach))
    coupling = unit * jnp.max(jnp.abs(hessian) * unit[None, :], axis=1)
    return unit / jnp.sqrt(jnp.maximum(coupling, 1.0))
