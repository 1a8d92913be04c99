"""The one derivative rule: the implicit function theorem on the optimality conditions.

With z = (x, λ, μ) and the active constraints held as equalities, F(z, data) = 0 gives
dz = -F_z⁻¹ F_data d(data). The rule calls itself for z, so derivatives of every order follow.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.first_order import room
from jaxopt_nl.engine.problem import Duals, Kind, Problem, normalized
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.state import Best, Outcome
from jaxopt_nl.engine.status import Criterion, Status, is_any
from jaxopt_nl.linalg.control import guard, vary, varying_axes
from jaxopt_nl.optimality import sensitivity
from jaxopt_nl.optimality.chart import Chart
from jaxopt_nl.optimality.conditions import Conditions, is_fit, is_square_root, split
from jaxopt_nl.optimality.expansion import Expansion, expand
from jaxopt_nl.optimality.model import SMALL, Face, LocalModel
from jaxopt_nl.optimality.sensitivity import Implicit, Run
from jaxopt_nl.tracing.gates import gated, undefined
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import trace


class Answer(NamedTuple):
    """The differentiable fields of a solution, flat."""

    x: Array
    duals: Duals
    lower: Array
    upper: Array
    value: Array
    residual: Array | None
    aux: Any


def answer(
    problem: Problem, solver: Solver, options: Implicit, outcome: Outcome, run: Run
) -> Answer:
    """The answer of a solve, with derivatives in the problem's data."""
    options.check(problem)
    direct, best, findings = options.is_direct(problem, solver), outcome.best, outcome.findings
    certified = is_any(outcome.status, Status.SUCCESS)
    success = certified & ~is_any(findings.criterion, Criterion.DEGENERATE)
    if options.unconverged:
        success = jnp.isfinite(best.value + best.optimality + best.violation)
    fixed = lax.stop_gradient((best, success, options, certified, findings))
    leaves, structure = jax.tree.flatten((problem, *fixed))

    @jax.custom_jvp
    def solved(*leaves: Array) -> Answer:
        problem, best, success, *_ = jax.tree.unflatten(structure, leaves)
        found = _answer(problem, best.x, best.duals, best.force, best.value)
        # Under vmap each tangent is batched like `success`, and JAX needs its value to be, too.
        return jax.tree.map(lambda leaf: jnp.where(success, leaf, leaf), found)

    def rule(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[Answer, Answer]:
        problem, best, success, options, certified, findings = jax.tree.unflatten(structure, leaves)
        found, moving, chart = solved(*leaves), moving_indices(tangents), None

        def gate(tangent: Any) -> Any:
            # Applied on the way in and on the way out, it stops a NaN in either mode.
            return tangent if tangent.dtype == jax.dtypes.float0 else guard(success, tangent, 0)

        def given(data: list[Array]) -> Problem:
            return jax.tree.unflatten(structure, replaced(leaves, moving, data))[0]

        def problem_with(data: list[Array]) -> Problem:
            return given(data) if chart is None else chart.smooth(given(data))

        data, change = [leaves[i] for i in moving], [tangents[i] for i in moving]
        with jax.default_matmul_precision("highest"):
            known = lax.stop_gradient(problem)
            expansion = functools.partial(_expansion, known, best, direct)
            if problem.regularizer is not None:
                chart = Chart.at(problem, found.x, findings.chart)
                expansion = functools.partial(
                    lax.stop_gradient(chart).expand, known, best.x, direct
                )
                problem = chart.smooth(problem)
            z = jnp.concatenate([found.x, *found.duals])
            model = functools.partial(_model, expansion, direct, certified, findings.face_mask)
            shifts = is_fit(problem) and direct and not options.unconverged
            free, on_lower, units, offset = run(
                problem, trace(lambda: _setting(model(), best, shifts))
            )
            free, unit = vary(free, varying_axes(z)), 1.0 if units is None else units.x

            def pinned(data: list[Array]) -> Array:
                return _bounds_in_force(problem_with(data), on_lower, free)

            def conditions(z: Array, data: list[Array]) -> Array:
                return Conditions(problem_with(data), units, offset).at(z)

            def direct_effect(change: list[Array]) -> tuple[Array, Array]:
                dz = jax.jvp(pinned, (data,), (change,))[1]
                if problem.bounded:
                    return dz, jax.jvp(conditions, (z, data), (dz, change))[1]
                return dz, jax.jvp(lambda data: conditions(z, data), (data,), (change,))[1]

            dz, push = gated(direct_effect, change, gate)
            dense = direct and problem.n <= SMALL and problem.structure is None
            slope = Conditions(problem, units, offset).slope(z, found.residual, dense)

            def operator(v: Array) -> Array:
                return jnp.where(free, slope(jnp.where(free, v, 0.0)), v)

            push = jnp.where(free, gate(push), 0.0)
            dz = dz - unit * sensitivity.solve(
                problem, model, options, operator, push, success, run
            )

            def outputs(z: Array, data: list[Array]) -> Answer:
                if chart is not None:
                    return _charted_outputs(given(data), chart, z, best)
                return _outputs(given(data), z, best, on_lower, free)

            total = gated(lambda along: jax.jvp(outputs, (z, data), (dz, along))[1], change, gate)
            total = jax.tree.map(gate, total)
            if options.failure == "zero":
                return found, undefined(certified & ~success, total, change)
            return found, undefined(~success, total, change)

    mesh = jax.sharding.get_abstract_mesh()

    def on_mesh(*arguments: Any) -> tuple[Answer, Answer]:
        # JAX traces the rule later, when an explicit mesh may no longer be in force.
        with jax.sharding.use_abstract_mesh(mesh):
            return rule(*arguments)

    solved.defjvp(on_mesh if mesh.explicit_axes else rule, symbolic_zeros=True)
    return solved(*leaves)


def _expansion(problem: Problem, best: Best, direct: bool) -> Expansion:
    return expand(normalized(problem), best.x, best.duals, direct)


def _model(
    expansion: Callable[[], Expansion], direct: bool, certified: Array, face_mask: Array
) -> LocalModel:
    """The local model at the solution, on the face where it was certified."""
    model = LocalModel.of(expansion())
    problem = model.expansion.source or model.problem
    (free, active, bound), units = model.face, model.expansion.units
    if face_mask.size:
        guess = jnp.concatenate([free, active])
        free, active = jnp.split(jnp.where(certified, face_mask, guess), [problem.n])
    if problem.kind is Kind.ROOT:  # No bound presses on a root.
        free = (problem.lower < problem.upper) | is_square_root(problem)
    model = dataclasses.replace(model, face=Face(free, active, bound))
    if units is None or problem.m_residual >= problem.n or not direct:
        return model
    # Fewer equations than unknowns leave a choice, and the user's units define the least change.
    return dataclasses.replace(model, curvature=(units.x / jnp.max(units.x)) ** 2)


def _setting(model: LocalModel, best: Best, shifts: bool) -> tuple[Any, ...]:
    """Which entries of z are free, which bounds are lower ones, the units, and a fit's offset."""
    problem = model.expansion.source or model.problem
    below, above = best.x - problem.lower, problem.upper - best.x
    on_lower = jnp.where(below == above, model.expansion.gradient > 0, below < above)
    offset = sensitivity.offset(model) if shifts else None
    return jnp.concatenate(model.face[:2]), on_lower, model.expansion.units, offset


def _bounds_in_force(problem: Problem, on_lower: Array, free: Array) -> Array:
    """The bound that holds each pinned unknown, padded with zeros to the length of z."""
    bound = jnp.where(free[: problem.n], 0.0, jnp.where(on_lower, problem.lower, problem.upper))
    return jnp.pad(bound, (0, free.size - problem.n))


def _outputs(problem: Problem, z: Array, best: Best, on_lower: Array, free: Array) -> Answer:
    """The answer as a smooth function of z and the data, for its derivative alone."""
    x, duals = split(problem, z)
    result = _answer(problem, x, duals, best.force, problem.objective(x))
    if not best.force.size:
        return result
    force = jnp.where(free[: problem.n], 0.0, jax.grad(problem.lagrangian)(x, duals))
    return result._replace(
        lower=jnp.where(on_lower, force, 0), upper=jnp.where(on_lower, 0, -force)
    )


def _charted_outputs(problem: Problem, chart: Chart, u: Array, best: Best) -> Answer:
    """Likewise under a regularizer, as a function of the point in the chart."""
    p, penalty = chart.point(problem, u)
    x = chart.unknowns(p)
    result = _answer(problem, x, best.duals, u[:0], problem.objective(x) + penalty)
    if not problem.bounded:
        return result
    force = chart.bound_forces(problem, u)
    return result._replace(
        lower=jnp.where(best.force > 0, force, 0), upper=jnp.where(best.force < 0, -force, 0)
    )


def _answer(problem: Problem, x: Array, duals: Duals, force: Array, value: Array) -> Answer:
    lower = upper = jnp.zeros_like(x)
    if force.size:
        # What is left of a force far from its bound is an error, and no multiplier.
        slack = room(problem, x, force)
        near = slack <= jnp.maximum(1.0, problem.eps**0.25 * jnp.abs(x))
        near |= jnp.abs(force) * slack <= problem.tol * jnp.maximum(jnp.abs(value), 1.0)
        lower, upper = (jnp.where(near, jnp.maximum(side, 0.0), 0.0) for side in (force, -force))
    residual, aux = (None, None) if problem.function is None else problem.function(x)
    return Answer(x, duals, lower, upper, value, residual if problem.has_residual else None, aux)
