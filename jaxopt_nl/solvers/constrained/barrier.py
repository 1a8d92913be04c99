"""The primal logarithmic barrier method."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Start
from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.scaling import lengths
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.elastic import solve_elastic
from jaxopt_nl.parts.sequential.globalization import WithLineSearch
from jaxopt_nl.parts.sequential.model import Local, build_model, is_equality, violations
from jaxopt_nl.parts.sequential.path import Path

_DAMPING = 1e-3  # A linear term that keeps the barrier of a one-sided bound bounded below.


class _Memory(NamedTuple):
    path: Path
    inside: Array  # The inequalities that are under the barrier.
    products: Array  # Slack times multiplier in the Hessian: of rows, lower and upper bounds.


@dataclasses.dataclass(frozen=True)
class Barrier(WithLineSearch):
    """Minimize Φ = f - τΣlog ineq + ‖eq‖²/2τ for a falling sequence of τ.

    Bounds are under the barrier too. The steps are Newton's on Φ, except that the first after
    each cut of τ keeps the old multipliers in the Hessian, and so follows the path instead of
    leaving the interior. In phase one, an inequality that does not yet hold strictly has a
    quadratic penalty aimed just inside it; once it holds, it joins the barrier and holds at every
    later iterate. f and the rows are scaled first, so τ is a pure number.

    Attributes:
        barrier: The first τ.
        shrink: The factor on τ each time Φ has been minimized to an accuracy of about τ.
        hessian: "exact" is the Hessian of the Lagrangian, made convex where it must be.
            "bfgs" is Powell's damped update.
        line_search: The search on Φ.
        radius: The first limit on a step, in multiples of max(1, |xᵢ|). It adapts.
        fraction: How much of the way to a boundary one step may go.

    Examples:
        >>> disc = lambda x: 2 - x @ x
        >>> print(nl.minimize(jnp.sum, jnp.ones(2) * 3, ineq=disc, solver=nl.Barrier()).x.round(6))
        [-1. -1.]
    """

    barrier: float = 0.1
    shrink: float = 0.1
    hessian: Literal["exact", "bfgs"] = "exact"
    line_search: LineSearch = Armijo(interpolate=True)
    radius: float = 10.0
    fraction: float = 0.99

    def validate(self) -> None:
        super().validate()
        self.require(self.barrier > 0, "barrier", "positive")
        self.require((self.shrink > 0) & (self.shrink < 1), "shrink", "between 0 and 1")
        self.require((self.fraction > 0) & (self.fraction < 1), "fraction", "between 0 and 1")

    def init(self, problem: Problem, start: Start) -> State:
        push = 0.01 * lengths(problem, start.x)
        push = jnp.where(problem.lower < problem.upper, push, 0.0)
        x = jnp.clip(start.x, problem.lower + push, problem.upper - push)
        return super().init(problem, start._replace(x=x))

    def remember(self, problem: Problem) -> _Memory:
        path = Path.first(problem, self.barrier)
        products = jnp.ones(path.scales.size + 2 * problem.n, problem.dtype)
        return _Memory(path, jnp.zeros(path.scales.shape, bool), products)

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        before, inside, products = state.memory
        path = before.followed(problem, state, local, self.shrink)
        inside |= ~is_equality(problem) & (path.scales * local.values > 1e-3 * path.level)
        growth = _slacks(problem, local) / _slacks(problem, state.model.local)
        products = growth * (before.weight - products * (growth - 1))
        cut = (path.weight < before.weight) & (state.age > 0) & (products > path.weight)
        memory = _Memory(path, inside, jnp.where(cut, products, path.weight))

        y = jnp.where(inside & (state.plan.y <= 0), path.weight / local.values, state.plan.y)
        hessian = self.curvature(problem, state, local, y)
        gaps = jnp.concatenate(_gaps(problem, local.x))
        of_bounds = (memory.products[y.size :] / gaps / gaps).reshape(2, -1)
        of_bounds = jnp.diag(jnp.sum(of_bounds, axis=0))
        limit = 1 / _soft_rows(problem, memory, local.values)[1]
        model = build_model(
            problem, local, hessian + of_bounds, y, limit, problem.lower >= problem.upper
        )
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
        return state.remembering(memory)._replace(model=model._replace(hessian=hessian))

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        path, inside, _ = state.memory
        short = violations(problem, local.values - _margins(problem, path))
        gaps = jnp.concatenate(_gaps(problem, local.x))
        # The logarithm lets a step land so near a curved boundary that the next ones would crawl.
        near = local.values < 0.5 * (1 - self.fraction) * state.model.local.values
        slacks = (
            jnp.where(inside, jnp.where(near, 0.0, local.values), 1.0),
            jnp.where(gaps < jnp.inf, gaps, 1.0),
        )
        logs = jnp.sum(jnp.log(jnp.concatenate(slacks)))
        damping = _damping(problem) @ (local.x - state.model.local.x)
        penalty = path.cost(jnp.where(inside, 0.0, short))
        return local.value + path.weight * (damping - logs) + penalty

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        model, (path, inside, _) = state.model, state.memory
        local, (below, above) = model.local, _gaps(problem, model.local.x)
        values, softness = _soft_rows(problem, state.memory, local.values)
        qp = model.subproblem(problem, state.radius, jnp.full_like(error, jnp.inf))
        qp = qp._replace(
            gradient=qp.gradient + path.weight * (_damping(problem) - 1 / below + 1 / above),
            values=values + error,
            equality=qp.equality | inside,
            softness=softness,
            lower=jnp.maximum(qp.lower, -self.fraction * below),
            upper=jnp.minimum(qp.upper, self.fraction * above),
        )
        step = solve_elastic(qp, state.plan.step, error.size)
        y = model.multipliers(problem, step)
        rate = jnp.where(inside, -(local.jacobian @ step.s + error) / local.values, 0.0)
        step = step._replace(s=step.s * (self.fraction / jnp.max(rate, initial=self.fraction)))

        row_noise = local.row_noise(problem.eps)
        penalty_noise = jnp.where(inside, 0.0, row_noise)
        of_bounds = path.weight * (4 * problem.eps * jnp.abs(local.x) @ (1 / below + 1 / above))
        return Plan(
            step=step,
            y=y,
            predicted=-self.slope(problem, state, local, step.s),
            noise=model.noise(problem.eps)
            + jnp.abs(y) @ row_noise
            + path.cost(penalty_noise)
            + of_bounds,
            locally_infeasible=path.locally_infeasible,
            memory=state.memory,
        )


def _soft_rows(problem: Problem, memory: _Memory, values: Array) -> tuple[Array, Array]:
    """r and σ such that (r + a's)²/2σ is the quadratic model of each row's term in Φ."""
    path, inside, products = memory.path, memory.inside, memory.products[: values.size]
    targets = values - _margins(problem, path)
    return (
        jnp.where(inside, -values * (path.weight / products), targets),
        jnp.where(inside, values * (values / products), path.softness),
    )


def _margins(problem: Problem, path: Path) -> Array:
    """Where the penalties aim: far enough inside an inequality to outweigh the pull of f."""
    return jnp.where(is_equality(problem), 0.0, 2 * path.level / path.scales)


def _gaps(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The distances to the lower and upper bounds; infinite for a fixed variable."""
    free = problem.lower < problem.upper
    return jnp.where(free, x - problem.lower, jnp.inf), jnp.where(free, problem.upper - x, jnp.inf)


def _slacks(problem: Problem, local: Local) -> Array:
    return jnp.concatenate([local.values, *_gaps(problem, local.x)])


def _damping(problem: Problem) -> Array:
    sides = (problem.lower, problem.upper)
    below, above = (_DAMPING / jnp.maximum(jnp.abs(side), 1.0) for side in sides)
    return jnp.where(
        problem.upper == jnp.inf, below, jnp.where(problem.lower == -jnp.inf, -above, 0)
    )
