"""`certify`: the verdict and the derivative for a point that was found elsewhere."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_nl.api import nonlinear
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, readings
from jaxopt_nl.api.prepare import conclude, prepare
from jaxopt_nl.api.stepwise import read_call
from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.problem import Duals, Point, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import DirectSearch, Report, Solver, Start
from jaxopt_nl.engine.state import Candidate, Verdict
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.optimality import verdict
from jaxopt_nl.runtime import pool

_FRONTS = (nonlinear.minimize, nonlinear.least_squares, nonlinear.root)


def certify(front: Callable[..., Solution], /, *arguments: Any, **keywords: Any) -> Solution:
    """Test a point that another solver found, and give it the implicit derivative.

    Write the call that would solve the problem, with the point as its `x0`. No search is made. The
    point is moved into the bounds and its multipliers are estimated. If it is close to a solution,
    Newton's method corrects it, and it is tested like any other. A point that fails is returned as
    it came, with `diagnosis` saying why, and its derivative is NaN.

    Args:
        front: `minimize`, `least_squares` or `root`.
        *arguments: Its arguments. Derivatives flow through `args`, closures and `bounds`, and never
            through the point, so the other solver need not be differentiable.
        **keywords: Its keywords. `max_steps=0` forbids the correction. A `solver` says only whether
            to test with dense matrices, sparse ones or products. A `warm_start` replaces the point,
            and its multipliers the estimate.

    Examples:
        >>> def cube_root(p):
        ...     found = jax.lax.stop_gradient(jnp.cbrt(p)).round(4)
        ...     return nl.certify(nl.root, lambda x: x**3 - p, found).x
        >>> [round(float(value), 8) for value in jax.value_and_grad(cube_root)(2.0)]
        [1.25992105, 0.20998684]
    """
    if front not in _FRONTS:
        raise TypeError(
            "certify takes nl.minimize, nl.least_squares or nl.root first, then its arguments; not "
            f"{front!r}. Write a fixed point as the root of g(x) - x, and a QP with eq and ineq."
        )
    call = read_call("certify", front, arguments, keywords)
    if isinstance(call.solver, DirectSearch):
        raise ValueError("certify tests by derivatives: leave out solver, or solve from the point.")
    return call_compiled(_certified, readings(call))


@dataclasses.dataclass(frozen=True)
class _Given(Solver):
    """Offer the start, and stop."""

    def init(self, problem: Problem, start: Start) -> tuple[Array, Duals]:
        return start.x, start.duals

    def tick(self, problem: Problem, state: tuple[Array, Duals]) -> tuple[Any, Report]:
        x, duals = state
        point = problem.evaluate(x)
        if problem.regularizer is not None:
            point = point._replace(value=point.value + problem.regularizer.value(x))
        return state, Report(point, stop=stop_if((True, Status.STALLED)), duals=duals)


def _certified(call: Call) -> Solution:
    prepared = prepare(call)
    machine = prepared.machine
    start = machine.start
    if machine.problem.constrained and not start.warm:
        start = start._replace(duals=_multipliers(*lax.stop_gradient((machine.problem, start.x))))
    judge = functools.partial(_judge, machine.solver)
    machine = dataclasses.replace(machine, solver=_Given(), start=start, certify=judge)
    return conclude(prepared, pool.run(machine))


def _judge(solver: Solver, problem: Problem, _: Solver, candidate: Candidate) -> Verdict:
    """The verdict that `solver` would get, except that a point which fails goes nowhere."""
    found = verdict.certify(problem, solver, candidate)
    return found._replace(moved=found.moved & is_any(found.status, Status.SUCCESS), lower=None)


def _multipliers(problem: Problem, x: Array) -> Duals:
    """Those with which x is nearest to stationary and complementary, by least squares."""
    point, zeros = problem.evaluate(x), jnp.concatenate(first_order.no_duals(problem))
    lower = jnp.where(first_order.is_equality(problem, zeros), -jnp.inf, zeros)
    found = nonlinear.least_squares(Partial(_errors, problem, point), zeros, bounds=(lower, None))
    return Duals(*jnp.split(found.x, [problem.m_eq]))


def _errors(problem: Problem, point: Point, y: Array) -> Array:
    """What f could gain along each unknown, then by using the slack of each inequality."""
    duals, sizes = Duals(*jnp.split(y, [problem.m_eq])), jnp.maximum(jnp.abs(point.x), 1.0)
    force = point.gradient - problem.pull(point.x, duals)
    reach = jnp.minimum(first_order.room(problem, point.x, force), sizes)
    gains = jnp.concatenate([force * reach, duals.ineq * jnp.maximum(point.ineq, 0.0)])
    return gains * divide(1.0, max_abs(point.gradient * sizes), 1.0)
