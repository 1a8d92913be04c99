"""The derivative of a point that was found by values: implicit where f is smooth, else NaN.

Nothing here is traced until a derivative is asked for, so a plain solve never differentiates f.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxopt_nl.engine.direct_loop import typical_sizes
from jaxopt_nl.engine.problem import Duals, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.state import Candidate, Origin, Outcome
from jaxopt_nl.engine.status import Criterion, Status, is_any
from jaxopt_nl.linalg.control import select
from jaxopt_nl.optimality import derivative, verdict
from jaxopt_nl.optimality.derivative import Answer
from jaxopt_nl.optimality.model import ROUNDINGS
from jaxopt_nl.optimality.sensitivity import Implicit, Run
from jaxopt_nl.tracing.gates import undefined
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import trace


def has_derivatives(function: Callable[..., Array], *arguments: Any) -> bool:
    """Whether JAX can trace two derivatives of a scalar function."""
    slopes = jax.grad(lambda at: function(*at))
    try:
        jax.eval_shape(lambda at: jax.jvp(slopes, (at,), (at,)), arguments)
    except Exception:  # A callback raises ValueError, and a user's own rule may raise anything.
        return False
    return True


def answer(
    problem: Problem, solver: Solver, options: Implicit, outcome: Outcome, x0: Array, run: Run
) -> Answer:
    """The answer of a search that began at x0, with derivatives in the problem's data."""
    fixed = lax.stop_gradient((options, outcome._replace(history=None), x0))
    leaves, structure = jax.tree.flatten((problem, *fixed))

    @jax.custom_jvp
    def solved(*leaves: Array) -> Answer:
        problem, options, outcome, _ = jax.tree.unflatten(structure, leaves)
        return derivative.answer(problem, solver, options, outcome, run)

    def rule(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[Answer, Answer]:
        found, moving = solved(*leaves), moving_indices(tangents)
        problem, options, outcome, x0 = lax.stop_gradient(jax.tree.unflatten(structure, leaves))
        data, change = [leaves[i] for i in moving], [tangents[i] for i in moving]

        def problem_with(data: list[Array]) -> Problem:
            return jax.tree.unflatten(structure, replaced(leaves, moving, data))[0]

        def lagrangian(data: list[Array], x: Array, duals: Duals) -> Array:
            return problem_with(data).lagrangian(x, duals)

        if not has_derivatives(lagrangian, data, x0, outcome.best.duals):
            failed = is_any(outcome.status, Status.SUCCESS) | (options.failure != "zero")
            return found, undefined(failed, jax.tree.map(zero_from_primal, found), change)
        with jax.default_matmul_precision("highest"):
            examined = run(problem, trace(lambda: _examined(problem, solver, outcome, x0)))

        def implicit(data: list[Array]) -> Answer:
            return derivative.answer(problem_with(data), solver, options, examined, run)

        return found, jax.jvp(implicit, (data,), (change,))[1]

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(*leaves)


def _examined(problem: Problem, solver: Solver, outcome: Outcome, x0: Array) -> Outcome:
    """The outcome as the test by derivatives leaves it: `DEGENERATE` unless it is smooth."""
    best, yes = outcome.best, jnp.asarray(True)
    success, sizes = is_any(outcome.status, Status.SUCCESS), typical_sizes(problem, x0)
    first = problem.objective(x0)
    origin = Origin(x0, jnp.where(jnp.isfinite(first), first, best.value), best.optimality)
    stalled = jnp.int32(Status.STALLED)
    found = verdict.certify(
        problem, solver, Candidate(best, origin, success, stalled, yes, yes, outcome.evals, yes)
    )
    x, sizes = found.best.x, jnp.maximum(jnp.abs(best.x), sizes)
    smooth = is_any(found.status, Status.SUCCESS) & is_any(found.findings.criterion, Criterion.NONE)
    smooth &= jnp.all(jnp.abs(x - best.x) <= jnp.maximum(problem.tol, problem.eps) ** 0.25 * sizes)
    smooth &= _values_follow_model(problem, x, found.best.duals, sizes)
    criterion = jnp.where(smooth, found.findings.criterion, int(Criterion.DEGENERATE))
    return outcome._replace(
        best=select(smooth, found.best, best), findings=found.findings._replace(criterion=criterion)
    )


def _values_follow_model(problem: Problem, x: Array, duals: Duals, sizes: Array) -> Array:
    """Whether second differences of the Lagrangian agree with autodiff along each unknown.

    Autodiff gives a slope even on a kink, and sees nothing of a rounded term. A kink outweighs the
    curvature at short lengths, so the two must agree at one that is barely above the noise.
    """
    f = functools.partial(problem.lagrangian, duals=duals)
    value, room = f(x), jnp.minimum(x - problem.lower, problem.upper - x)
    slopes = jnp.abs(jax.grad(problem.objective)(x))
    shares = jnp.asarray([4.0**-k for k in range(1, 24) if 8.0**-k > problem.eps], x.dtype)

    def along(i: Array) -> Array:
        way = jnp.where(jnp.arange(x.size, dtype=jnp.int32) == i, jnp.minimum(sizes, room), 0.0)
        curvature = way @ jax.jvp(jax.grad(f), (x,), (way,))[1]
        values = lax.map(lambda t: f(x + t * way), jnp.append(shares, -shares))
        bend, model = jnp.sum(values.reshape(2, -1) - value, 0), shares**2 * curvature
        noise = ROUNDINGS * problem.eps * (jnp.abs(value) + slopes @ sizes + jnp.abs(curvature))
        agrees = (jnp.abs(bend - model) < jnp.abs(model) / 4) & (jnp.abs(model) <= 256 * noise)
        return jnp.any(agrees) | jnp.all(jnp.abs(bend - model) <= noise)

    return jnp.all(lax.map(along, jnp.arange(x.size, dtype=jnp.int32)))
