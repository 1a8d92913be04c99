"""The one derivative rule: the implicit function theorem on the optimality conditions.

With z = (x, λ, μ) and the active constraints held as equalities, F(z, data) = 0 gives
dz = -F_z⁻¹ F_data d(data). F is the gradient of the Lagrangian in z, or the residual of a square
root problem. The rule calls itself for z, so derivatives of every order follow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine import verdict
from jaxopt_nl.engine.loop import Best
from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.linalg.control import guard, vary, varying_axes
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.implicit_solve import implicit_solve
from jaxopt_nl.tracing.modes import moving_indices, replaced

DENSE_UNKNOWNS = 1024
"""Up to this many unknowns the derivative's linear system is formed; beyond, Krylov methods run."""


class Answer(NamedTuple):
    """The differentiable fields of a solution, flat."""

    x: Array
    duals: Duals
    lower: Array
    upper: Array
    value: Array
    residual: Array | None
    aux: Any


def answer(problem: Problem, best: Best, success: Array) -> Answer:
    """The answer at `best`, with derivatives in the problem's data. A failure's are zero."""
    leaves, structure = jax.tree.flatten((problem, lax.stop_gradient(best), success))

    @jax.custom_jvp
    def solved(*leaves: Array) -> Answer:
        problem, best, success = jax.tree.unflatten(structure, leaves)
        found = _answer(problem, best.x, best.duals, best.force, best.value)
        # Under vmap each tangent is batched like `success`, and JAX needs its value to be, too.
        return jax.tree.map(lambda leaf: jnp.where(success, leaf, leaf), found)

    def rule(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[Answer, Answer]:
        problem, best, success = jax.tree.unflatten(structure, leaves)
        found, moving = solved(*leaves), moving_indices(tangents)

        def gate(tangent: Any) -> Any:
            # Applied on the way in and on the way out, it stops a NaN in either mode.
            return tangent if tangent.dtype == jax.dtypes.float0 else guard(success, tangent, 0)

        def problem_with(data: list[Array]) -> Problem:
            return jax.tree.unflatten(structure, replaced(leaves, moving, data))[0]

        data, change = [leaves[i] for i in moving], [gate(tangents[i]) for i in moving]
        with jax.default_matmul_precision("highest"):
            z = jnp.concatenate([found.x, *found.duals])
            free = vary(_free(lax.stop_gradient(problem), best), varying_axes(z))

            def pinned(data: list[Array]) -> Array:
                return _bounds_in_force(problem_with(data), best, free)

            def conditions(z: Array, data: list[Array]) -> Array:
                return _conditions(problem_with(data), z)

            dz = jax.jvp(pinned, (data,), (change,))[1]
            if problem.bounded:
                push = jax.jvp(conditions, (z, data), (dz, change))[1]
            else:
                push = jax.jvp(lambda data: conditions(z, data), (data,), (change,))[1]
            dz = dz - _solve(problem, z, free, gate(push))

            def outputs(z: Array, data: list[Array]) -> Answer:
                return _outputs(problem_with(data), z, best, free)

            return found, jax.tree.map(gate, jax.jvp(outputs, (z, data), (dz, change))[1])

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(*leaves)


def _split(problem: Problem, z: Array) -> tuple[Array, Duals]:
    x, eq, ineq = jnp.split(z, [problem.n, problem.n + problem.m_eq])
    return x, Duals(eq, ineq)


def _is_square_root(problem: Problem) -> bool:
    return problem.kind is Kind.ROOT and problem.m_residual == problem.n


def _conditions(problem: Problem, z: Array) -> Array:
    if _is_square_root(problem):
        return problem.residual(z)
    return jax.grad(lambda z: problem.lagrangian(*_split(problem, z)))(z)


def _solve(problem: Problem, z: Array, free: Array, push: Array) -> Array:
    """F_z⁻¹ push on the free entries of z, and zero on the others."""
    derivative = jax.linearize(lambda z: _conditions(problem, z), z)[1]
    return implicit_solve(
        lambda v: jnp.where(free, derivative(jnp.where(free, v, 0.0)), v),
        jnp.where(free, push, 0.0),
        symmetric=not _is_square_root(problem),
        dense=problem.n <= DENSE_UNKNOWNS and z.size <= 4 * DENSE_UNKNOWNS,
        # Fewer residuals than unknowns leave a choice: take the least change.
        equilibrate=problem.constrained or not 0 < problem.m_residual < problem.n,
    )


def _free(problem: Problem, best: Best) -> Array:
    """Which entries of z may move: unknowns off their bounds, multipliers of active constraints.

    A constraint is active if its force exceeds what the problem's stiffness would need to
    hold x at its distance from it. That does not depend on units.
    """
    x, free_x = best.x, jnp.ones(problem.n, bool)
    free_eq, free_ineq = jnp.ones(problem.m_eq, bool), jnp.zeros(problem.m_ineq, bool)
    if problem.kind is Kind.ROOT:
        return free_x if _is_square_root(problem) else problem.lower < problem.upper
    if problem.bounded or problem.m_ineq:
        probes = vary(jnp.stack([generic_vector(x, seed) for seed in range(4)]), varying_axes(x))
        bending = jnp.abs(jax.vmap(problem.hessian_operator(x, best.duals))(probes))
        bending = jnp.max(jnp.where(jnp.isfinite(bending), bending, 0.0), 0)
        slope = max_abs(jax.grad(problem.objective)(x)) / jnp.maximum(max_abs(x), 1.0)
    if problem.bounded:
        distance = verdict.room(problem, x, best.force)
        stiffness = jnp.where(problem.constrained | (bending == 0), slope, 0.0) + bending
        held = jnp.abs(best.force) > jnp.where(distance > 0, stiffness * distance, 0.0)
        free_x = ~held & (problem.lower < problem.upper)
    if problem.m_ineq:
        slack, along = jax.linearize(problem.ineq, x)
        normal = jnp.max(jnp.abs(jax.vmap(along)(probes)), 0)
        stiffness = jnp.maximum(max_abs(bending), slope)
        free_ineq = best.duals.ineq * normal * normal > stiffness * jnp.abs(slack)
    return jnp.concatenate([free_x, free_eq, free_ineq])


def _bounds_in_force(problem: Problem, best: Best, free: Array) -> Array:
    """The bound that holds each pinned unknown, padded with zeros to the length of z."""
    on_lower = best.force > 0 if best.force.size else True
    bound = jnp.where(free[: problem.n], 0.0, jnp.where(on_lower, problem.lower, problem.upper))
    return jnp.pad(bound, (0, free.size - problem.n))


def _outputs(problem: Problem, z: Array, best: Best, free: Array) -> Answer:
    """The answer as a smooth function of z and the data, for its derivative alone."""
    x, duals = _split(problem, z)
    result = _answer(problem, x, duals, best.force, problem.objective(x))
    if not best.force.size:
        return result
    force = jnp.where(free[: problem.n], 0.0, jax.grad(problem.lagrangian)(x, duals))
    on_lower = best.force > 0
    return result._replace(
        lower=jnp.where(on_lower, force, 0), upper=jnp.where(on_lower, 0, -force)
    )


def _answer(problem: Problem, x: Array, duals: Duals, force: Array, value: Array) -> Answer:
    lower = upper = jnp.zeros_like(x)
    if force.size:
        lower = jnp.where(problem.lower > -jnp.inf, jnp.maximum(force, 0.0), 0.0)
        upper = jnp.where(problem.upper < jnp.inf, jnp.maximum(-force, 0.0), 0.0)
    residual, aux = (None, None) if problem.function is None else problem.function(x)
    return Answer(x, duals, lower, upper, value, residual if problem.has_residual else None, aux)
