"""From a checked call to a flat problem and its machine, and from the outcome to a `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api import checks, debugging, defaults, machines, meshes, regularizers
from jaxopt_nl.api.cache import call_compiled, unwrap
from jaxopt_nl.api.call import Call, function_name, readings
from jaxopt_nl.api.functions import flatten_function
from jaxopt_nl.api.matrices import densified, flat_quadratic
from jaxopt_nl.api.minibatch import with_minibatches
from jaxopt_nl.api.survey import survey
from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.layout import Layout, is_numeric
from jaxopt_nl.engine.loop import Machine
from jaxopt_nl.engine.problem import DENSE_LIMIT, Duals, Kind, Problem
from jaxopt_nl.engine.solution import Diagnosis, Multipliers, Solution
from jaxopt_nl.engine.solver import Solver, Start
from jaxopt_nl.engine.state import Outcome
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.runtime import pool, shards


class Prepared(NamedTuple):
    """A machine, and the layouts of what the functions "fun", "eq" and "ineq" return."""

    machine: Machine
    layouts: dict[str, Layout]
    derivative: Implicit


def solve(call: Call) -> Solution:
    """Run a call, compiling it if it is the first of its kind."""
    return call_compiled(solve_traced, readings(call))


def solve_traced(call: Call) -> Solution:
    """Run a call within the current trace."""
    if not meshes.is_sharded(call):
        prepared = prepare(call)
        if shards.must_enter(mesh := shards.mesh_of(prepared.machine.problem)):
            return shards.entering(mesh, solve_traced, call)
        if not meshes.is_sharded(prepared.machine.problem):
            return _run(prepared)
    return meshes.across_devices(lambda call: _run(prepare(call)), call)


def _run(prepared: Prepared) -> Solution:
    return conclude(prepared, pool.run(prepared.machine))


def prepare(call: Call) -> Prepared:
    """Flatten the problem, choose the solver and find the start."""
    layout = Layout.of(call.x0)
    if layout.size == 0:
        raise ValueError(f"x0 holds no numbers to solve for: {call.x0!r}.")
    for slot in layout.numeric:
        checks.precision("x0", slot.dtype)
    x0 = layout.flatten(call.x0, layout.dtype)
    problem, layouts = flat_problem(call, layout, x0)
    if marked := meshes.for_each_device(call, problem, x0):
        call, x0 = marked
        problem, layouts = flat_problem(call, layout, x0)
    structure = survey(problem, call.solver, x0).structure
    problem = dataclasses.replace(problem, structure=structure) if structure else densified(problem)
    solver = defaults.choose(problem) if call.solver is None else call.solver
    _check_fit(solver, problem, call.fixed is not None)
    if solver.minibatch is not None:
        problem = with_minibatches(problem, call, x0, solver.minibatch)

    limit = solver.default_max_steps(problem) if call.max_steps is None else call.max_steps
    rows = None
    if call.history:
        rows = 1 + (limit if call.history_steps is None else call.history_steps)
        if rows * problem.n > 4 * DENSE_LIMIT:
            raise ValueError(
                f"history=True would store {rows} points of {problem.n} numbers: "
                "lower max_steps, or use a callback."
            )
    start = _start(call, problem, layouts, x0)
    limit = jnp.asarray(limit, jnp.int32)
    machine = machines.machine_for(problem, solver, start, limit, rows, call.callback)
    return Prepared(machine, layouts, call.derivative or Implicit())


def conclude(prepared: Prepared, outcome: Outcome) -> Solution:
    """Attach the derivative to an outcome and give it the user's shapes."""
    problem, layouts = prepared.machine.problem, prepared.layouts
    success = is_any(outcome.status, Status.SUCCESS)
    found = machines.answer(prepared.machine, prepared.derivative, outcome)
    marked = problem.unflatten(outcome.findings.unknowns.astype(problem.dtype))

    def shaped(name: str, flat: Any) -> Any:
        return layouts[name].unflatten(flat) if name in layouts and flat is not None else None

    history = outcome.history
    if history is not None:
        if debugging.checks_nans():
            history = debugging.without_padding(history, outcome.steps)
        history = history._replace(x=jax.vmap(problem.unflatten)(history.x))
    return Solution(
        x=problem.layout.unflatten(found.x),
        fun=found.value,
        success=success,
        status=outcome.status,
        optimality=outcome.best.optimality,
        violation=outcome.best.violation,
        steps=outcome.steps,
        evals=outcome.evals,
        multipliers=Multipliers(
            shaped("eq", found.duals.eq),
            shaped("ineq", found.duals.ineq),
            problem.unflatten(found.lower),
            problem.unflatten(found.upper),
        ),
        residual=shaped("fun", found.residual),
        aux=unwrap(found.aux),
        history=history,
        diagnosis=Diagnosis(outcome.findings.criterion, jax.tree.map(lambda v: v != 0, marked)),
    )


def flat_problem(call: Call, layout: Layout, x0: Array) -> tuple[Problem, dict[str, Layout]]:
    """The problem of a call, and the layouts of what its functions return."""
    dtype, functions, quadratic = x0.dtype, {}, None
    layouts: dict[str, Layout] = {}
    kinked: dict[str, bool] = {}
    if call.kind is Kind.QP:
        quadratic, layouts = flat_quadratic(call.quadratic, dtype, call.solver)
    for name in ("fun", "eq", "ineq"):
        if getattr(call, name) is not None:
            main = name == "fun"
            functions[name], layouts[name], kinked[name] = flatten_function(
                function_name(call.kind) if main else name,
                getattr(call, name),
                call.args,
                layout,
                x0,
                scalar=main and call.kind is Kind.MINIMIZE,
                has_aux=main and call.has_aux,
            )
    sizes = {name: result.size for name, result in layouts.items()}
    if sizes.get("fun") == 0:
        raise ValueError(f"{function_name(call.kind)} returned no numbers.")
    eps = max(result.eps for result in (layout, *layouts.values()))
    if eps > 1e-6:
        raise TypeError("The functions return half precision, too coarse to solve in: use float32.")
    lower, upper = _flat_bounds(call, layout, dtype)
    if call.fixed is not None:  # A start outside the bounds makes them cross.
        lower = jnp.where(call.fixed & ~(x0 < lower), x0, lower)
        upper = jnp.where(call.fixed & ~(x0 > upper), x0, upper)
    tol = defaults.tolerance(call.kind, eps) if call.tol is None else call.tol
    bounded, terms = call.bounds is not None or call.fixed is not None, call.regularizer
    problem = Problem(
        kind=call.kind,
        n=layout.size,
        layout=layout,
        m_residual=0 if call.kind is Kind.MINIMIZE else sizes.get("fun", 0),
        m_eq=sizes.get("eq", 0),
        m_ineq=sizes.get("ineq", 0),
        bounded=bounded,
        is_piecewise=any(kinked.values()) and call.kind is not Kind.ROOT and terms is None,
        eps=eps,
        loss=_flat_loss(call.loss, sizes.get("fun", 0), dtype),
        f_scale=jnp.asarray(call.f_scale, dtype),
        lower=lower,
        upper=upper,
        tol=jnp.asarray(tol, dtype),
        function=functions.get("fun"),
        eq_function=functions.get("eq"),
        ineq_function=functions.get("ineq"),
        regularizer=terms and regularizers.placed(terms, x0, (lower, upper) if bounded else None),
        given_quadratic=quadratic,
    )
    return problem, layouts


def _flat_loss(loss: Any, size: int, dtype: Any) -> Any:
    """The loss with its data in the problem's dtype. The user's ρ is traced for all residuals."""
    if not callable(loss):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), loss)

    def rho(square: Array) -> Array:
        value = loss(square)
        if not is_numeric(value) or np.ndim(value) or np.iscomplexobj(value):
            raise TypeError("loss must map one squared residual z to one real number ρ(z).")
        return value

    def every(squares: Array) -> Array:
        return jax.vmap(rho)(squares) - rho(jnp.zeros((), dtype))

    squares = jnp.zeros(size, dtype)
    return flatten_function("loss", every, (), Layout.of(squares), squares).function


def _flat_bounds(call: Call, layout: Layout, dtype: Any) -> tuple[Array, Array]:
    if call.bounds is None:
        return jnp.full(layout.size, -jnp.inf, dtype), jnp.full(layout.size, jnp.inf, dtype)

    def flat(side: list[Any]) -> Array:
        pieces = []
        for bound, slot in zip(side, layout.numeric, strict=True):
            piece = jnp.broadcast_to(jnp.asarray(bound, dtype), slot.shape).ravel()
            pieces += [piece] * (2 if jnp.issubdtype(slot.dtype, jnp.complexfloating) else 1)
        return jnp.concatenate(pieces)

    return flat(call.bounds[0]), flat(call.bounds[1])


def _check_fit(solver: Solver, problem: Problem, fixed: bool) -> None:
    name = type(solver).__name__
    if problem.kind not in solver.kinds:
        calls = " and ".join(sorted(kind.value for kind in solver.kinds))
        raise ValueError(f"solver={name} is for {calls}, not for {problem.kind.value}.")
    given = {"bounds": problem.bounded, "eq": problem.m_eq, "ineq": problem.m_ineq}
    given["regularizer"] = problem.regularizer is not None
    refused = [what for what, present in given.items() if present and what not in solver.supports]
    if refused:
        able = type(defaults.choose(problem)).__name__
        refused += ["fixed"] * (fixed and "bounds" in refused)
        raise ValueError(
            f"solver={name} cannot honour {' or '.join(refused)}: use {able}, or solver=None."
        )


def feasible(problem: Problem, x: Array) -> Array:
    """The nearest point within the bounds, and within the sets of a regularizer."""
    if problem.regularizer is None:
        return problem.project(x)
    with jax.default_matmul_precision("highest"):
        terms, x = jax.lax.stop_gradient((problem.regularizer, x))
        return terms.into_domain(x, jnp.ones_like(x))


def _start(call: Call, problem: Problem, layouts: dict[str, Layout], x0: Array) -> Start:
    zero, duals = jnp.zeros_like(x0), first_order.no_duals(problem)
    if call.warm_start is None:
        return Start(feasible(problem, x0), duals, zero, zero, warm=False)
    x, multipliers = call.warm_start

    def flat(name: str, tree: Any, layout: Layout | None, otherwise: Array) -> Array:
        have = [slot.shape for slot in Layout.of(tree).numeric]
        want = [slot.shape for slot in layout.numeric] if layout else []
        if have != want and any(map(np.prod, have + want)):
            raise ValueError(
                f"warm_start comes from another problem: its {name} has shapes {have}, but this "
                f"one needs {want}; pass its x as x0 instead, if that fits."
            )
        values = layout.flatten(tree, x0.dtype) if layout and have == want else otherwise
        # What a failed solve left behind must not spoil the next one.
        return jnp.where(jnp.all(jnp.isfinite(values)), values, otherwise)

    return Start(
        feasible(problem, flat("x", x, problem.layout, x0)),
        Duals(
            flat("multipliers.eq", multipliers.eq, layouts.get("eq"), duals.eq),
            flat("multipliers.ineq", multipliers.ineq, layouts.get("ineq"), duals.ineq),
        ),
        flat("multipliers.lower", multipliers.lower, problem.layout, zero),
        flat("multipliers.upper", multipliers.upper, problem.layout, zero),
        warm=True,
    )
