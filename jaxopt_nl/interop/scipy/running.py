"""Running a call as SciPy would, with a callback that can stop it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import lax

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, readings
from jaxopt_nl.api.prepare import prepare, solve
from jaxopt_nl.api.stepwise import stages
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.status import Status
from jaxopt_nl.interop.scipy.options import warn
from jaxopt_nl.interop.scipy.result import OptimizeResult, announce, message

Fields = Callable[[Call, Problem, Solution], dict[str, Any]]
"""What a result holds besides the solution. It is compiled."""


def run(
    call: Call, fields: Fields, watch: Any = None, verbose: int = 0, path: list[Any] | None = None
) -> tuple[Solution, dict[str, Any], bool]:
    """The solution, its fields, and whether `watch` stopped it. Iterates are added to `path`."""
    call = next(readings(call))
    table, stopped = verbose > 1, False
    if (watch is not None or path is not None) and not _is_traced(call):
        solution, stopped = _step_by_step(call, watch, table, path)
    elif path is not None:
        raise ValueError("return_all cannot be traced: use history=True in jaxopt_nl.minimize.")
    elif watch is not None:
        solution = solve(
            dataclasses.replace(call, callback=jax.tree_util.Partial(_watch_traced, watch, table))
        )
    else:
        solution = solve(dataclasses.replace(call, callback=print_iterate if table else None))
    if verbose:
        report(solution)
    return solution, fields_at(call, fields, solution), stopped


def report(solution: Solution) -> None:
    """Print how a solve ended and, outside a trace, warn if it failed."""
    announce(solution)
    if checks.is_concrete(solution.status) and not solution.success:
        limit = solution.status == int(Status.MAX_STEPS)
        warn(
            "Maximum number of iterations has been exceeded." if limit else message(solution.status)
        )


def fields_at(call: Call, fields: Fields, solution: Solution) -> dict[str, Any]:
    """The fields of a call at a solution."""
    return call_compiled(_fields, ((fields, reading, solution) for reading in readings(call)))


def no_fields(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    """The `Fields` of a result that holds only the solution."""
    return {}


def watcher(
    callback: Any, value_name: str, style: Literal["x", "state", "residual", "convergence"]
) -> Any:
    """A function of an `Iterate` and its residual that calls SciPy's kind of callback, or None.

    The callback gets x, then what `style` names, unless it asks for `intermediate_result`.
    """
    if checks.function("callback", callback) is None:
        return None
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = []
    named = names == ["intermediate_result"]
    return jax.tree_util.Partial(_call_back, callback, style, named, value_name)


def halted(
    result: OptimizeResult, status: int, text: str = "`callback` raised `StopIteration`."
) -> OptimizeResult:
    """The result of a solve that its callback stopped."""
    result.update(success=False, status=status, message=text)
    return result


def _fields(given: tuple[Fields, Call, Solution]) -> dict[str, Any]:
    fields, call, solution = given
    return fields(call, prepare(call).machine.problem, solution)


def _is_traced(call: Call) -> bool:
    return not all(map(checks.is_concrete, [*jax.tree.leaves(call), lax.neg(0)]))


def _step_by_step(call: Call, watch: Any, table: bool, path: Any) -> tuple[Solution, bool]:
    init, step, solution_at = stages(call)
    state, shown = init(), -1
    while True:
        at = solution_at(state)
        iterate = Iterate(at.steps, at.evals, at.x, at.fun, at.optimality, at.violation)
        if table and int(at.steps) > shown:
            print_iterate(iterate)
        if int(at.steps) > max(shown, 0):
            if path is not None:
                path.append(np.array(at.x))
            try:
                if watch is not None:
                    watch(iterate, at.residual)
            except StopIteration:
                return at, True
        if int(at.status) != Status.RUNNING:
            return at, False
        state, shown = step(state), int(at.steps)


def _watch_traced(watch: Any, table: bool, iterate: Iterate) -> None:
    if table:
        print_iterate(iterate)
    try:
        if int(iterate.step) > 0:
            watch(iterate, None)
    except StopIteration:
        raise NotImplementedError(
            "callback cannot stop a solve under jit or vmap: use maxiter, or jaxopt_nl.stepwise."
        ) from None


def _call_back(
    callback: Any, style: str, named: bool, value_name: str, iterate: Iterate, residual: Any
) -> None:
    x, residual = np.array(iterate.x), None if residual is None else np.array(residual)
    state = OptimizeResult(x=x, fun=residual, nit=int(iterate.step), nfev=int(iterate.evals))
    state.update({value_name: float(iterate.fun), "optimality": float(iterate.optimality)})
    state.update(niter=state.nit, constr_violation=float(iterate.violation))
    # This reaches 1 where SciPy's population would count as converged.
    convergence = 0.01 * abs(float(iterate.fun)) / max(state.optimality, 1e-300)
    extra = {"x": (), "residual": (residual,), "state": (state,), "convergence": (convergence,)}
    said = callback(intermediate_result=state) if named else callback(x, *extra[style])
    if (style == "convergence" or (style == "state" and not named)) and said:
        raise StopIteration
