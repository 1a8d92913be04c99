"""`scipy.optimize.minimize` and `fmin`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.diagnostics.numerical import calls_host
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import DirectSearch, Solver
from jaxopt_nl.interop.scipy import functions, running
from jaxopt_nl.interop.scipy.constraints import block_multipliers, read_constraints, read_pairs
from jaxopt_nl.interop.scipy.options import read_method, read_options, warn
from jaxopt_nl.interop.scipy.result import (
    InverseHessian,
    OptimizeResult,
    on_host,
    recoded,
    summarize,
)
from jaxopt_nl.solvers.bounded.lbfgsb import LBFGSB
from jaxopt_nl.solvers.constrained.interior_point.method import InteriorPoint
from jaxopt_nl.solvers.constrained.sqp import SQP
from jaxopt_nl.solvers.direct.nelder_mead import NelderMead
from jaxopt_nl.solvers.unconstrained.bfgs import BFGS
from jaxopt_nl.solvers.unconstrained.newton_cg import NewtonCG
from jaxopt_nl.solvers.unconstrained.nonlinear_cg import NonlinearCG
from jaxopt_nl.solvers.unconstrained.trust_region import TrustRegion
from jaxopt_nl.tracing.programs import trace

METHODS: dict[str, Solver] = {
    "bfgs": BFGS(),
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), NelderMead()),
    "cg": NonlinearCG(),
    "newton-cg": NewtonCG(),
    "l-bfgs-b": LBFGSB(),
    "tnc": LBFGSB(),
    "slsqp": SQP(),
    "trust-constr": InteriorPoint(),
    "dogleg": TrustRegion(step="dogleg"),
    "trust-exact": TrustRegion(step="exact"),
    "trust-ncg": TrustRegion(step="steihaug"),
    "trust-krylov": TrustRegion(step="gltr"),
}
_LARGEST_INVERSE = 200
_DEFAULT_TOL = 1e-4


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Solver | Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize fun(x, *args), as `scipy.optimize.minimize` does, but also under `jit` and `vmap`.

    Args:
        fun: The objective, written with `jax.numpy`.
        x0: The start, a vector.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
        method: One of SciPy's names, which gets the nearest solver here; a `Solver`; or a function,
            which is handed the arguments as in SciPy.
        jac: The gradient, or True if `fun` returns it too. Otherwise autodiff supplies it.
        hess: The Hessian, or SciPy's `BFGS()` or `SR1()`, for a method that uses one.
        hessp: The product of the Hessian with a vector, likewise.
        bounds: `Bounds`, or a (min, max) pair for each variable, with None for no limit.
        constraints: Dicts, `LinearConstraint` and `NonlinearConstraint` objects.
        tol: The largest first-order error and violation to accept.
        callback: Called after each step, with x or `intermediate_result`. Outside `jit` and
            `vmap`, it can end the solve by raising `StopIteration`.
        options: `maxiter`, `maxfev`, `gtol`, `ftol`, `xtol`, `disp` and the others that the manual
            lists.

    Returns:
        An `OptimizeResult` with x, fun, jac, success, status (a `Status`), message, nit, nfev,
        njev, optimality and maxcv. Up to 200 unknowns, BFGS and L-BFGS-B add hess_inv, the exact
        inverse, and dogleg and trust-exact add hess. Constraints add multipliers as in SLSQP, and
        v and constr as in trust-constr. A method that uses values alone gives no jac or njev.

    Examples:
        >>> f, on_line = lambda x: x @ x, {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
        >>> result = nl.scipy.minimize(f, [0, 0], method="SLSQP", constraints=on_line)
        >>> print(result.x.round(6), result.multipliers.round(6))
        [1. 1.] [2.]
    """
    x0 = functions.read_start("x0", x0)
    options = dict(options or {})
    if callable(method):
        handed = dict(
            args=functions.read_args(args), jac=jac, hess=hess, hessp=hessp, bounds=bounds
        )
        handed.update(constraints=constraints, callback=callback)
        return method(fun, x0, **handed, **({} if tol is None else {"tol": tol}) | options)
    path = [x0] if options.pop("return_all", False) else None
    solver, hess, hessp = _with_hessian(method, read_method(method, METHODS), hess, hessp)
    by_values = isinstance(solver, DirectSearch)
    if by_values and (callable(jac) or jac is True):
        warn(f"Method {method} does not use gradient information (jac).", RuntimeWarning)
    settings = read_options(solver, options, tol)
    eq, ineq = read_constraints(constraints)
    bounds = read_pairs(bounds, x0.size)
    given = {"bounds": bounds, "eq": eq, "ineq": ineq}
    for what in (name for name, value in given.items() if value is not None):
        if solver is not None and what not in solver.supports:
            what = what if what == "bounds" else "constraints"
            raise ValueError(f"method={method!r} cannot honour {what}: use 'SLSQP' or None.")
    objective = functions.Function(
        checks.function("fun", fun, optional=False),
        functions.read_args(args),
        jac=functions.read_derivative("jac", jac, joint=True),
        hess=functions.read_derivative("hess", hess),
        hessp=checks.function("hessp", hessp),
    )
    call = describe(
        Kind.MINIMIZE,
        objective,
        x0,
        **given,
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    two_arguments = str(method).lower() == "trust-constr"
    watcher = running.watcher(callback, "fun", "state" if two_arguments else "x")
    solution, fields, stopped = running.run(call, _fields, watcher, settings.verbose, path)
    if path is not None:
        fields["allvecs"] = path
    if getattr(solver, "hessian", None) == "exact":
        fields["nhev"] = solution.steps + 1
    result = summarize(solution, solution.status, **fields, niter=solution.steps)
    if by_values:
        del result["njev"]
    return running.halted(result, 3 if two_arguments else 99) if stopped else result


def fmin(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    xtol: ArrayLike = _DEFAULT_TOL,
    ftol: ArrayLike = _DEFAULT_TOL,
    maxiter: int | None = None,
    maxfun: int | None = None,
    full_output: bool | int = 0,
    disp: bool | int = 1,
    retall: bool | int = 0,
    callback: Callable[..., Any] | None = None,
    initial_simplex: Any = None,
) -> Any:
    """`minimize` with the method "Nelder-Mead", in the form of `scipy.optimize.fmin`.

    Args:
        xtol: With `ftol`: the tighter of those that were changed is the tolerance, relative to x.
        full_output: Whether to return (x, f, steps, evaluations, flag). The flag is 0 for success,
            1 at `maxfun`, 2 at the limit on steps, and 3 otherwise.
        retall: Whether to return the list of iterates, last.

    Examples:
        >>> print(nl.scipy.fmin(lambda x: jnp.abs(x - 2).sum(), [0, 0], disp=False).round(6))
        [2. 2.]
    """
    options: dict[str, Any] = dict(maxiter=maxiter, maxfev=maxfun, disp=disp, return_all=retall)
    changed = {k: v for k, v in dict(xtol=xtol, ftol=ftol).items() if v is not _DEFAULT_TOL}
    options.update(changed, initial_simplex=initial_simplex)
    x0 = functions.read_start("x0", x0, flat=False).ravel()
    result = minimize(func, x0, args, "Nelder-Mead", callback=callback, options=options)
    flag = recoded(result.status, 0, 2, 3)
    flag = on_host(jnp.where((flag == 2) & (maxfun is not None and result.nfev >= maxfun), 1, flag))
    rest = (result.fun, result.nit, result.nfev, flag) if full_output else ()
    rest += (result.allvecs,) if retall else ()
    return (result.x, *rest) if rest else result.x


def _with_hessian(method: Any, solver: Any, hess: Any, hessp: Any) -> tuple[Any, Any, Any]:
    """The solver with a secant update if `hess` names one, and what it uses of the two."""
    if hess is None and hessp is None:
        return solver, None, None
    update = type(hess).__name__.lower() if type(hess).__name__ in ("BFGS", "SR1") else None
    if not hasattr(solver, "hessian") and (solver is not None or update):
        name = "hessp" if hess is None else "hess"
        warn(f"Method {method} does not use Hessian information ({name}).", RuntimeWarning)
        return solver, None, None
    if update and isinstance(solver, NewtonCG):  # It has no matrix to update.
        solver = TrustRegion(step="steihaug")
    if update:  # The constrained solvers have only the one update.
        update = update if isinstance(solver, TrustRegion) else "bfgs"
        return dataclasses.replace(solver, hessian=update), None, None
    return solver, hess, hessp if functions.read_derivative("hess", hess) is None else None


def _fields(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    x, (eq, ineq, lower, upper) = solution.x, solution.multipliers
    flat = problem.layout.flatten(x, problem.dtype)
    fields: dict[str, Any] = dict(fun=solution.fun, optimality=solution.optimality)
    fields.update(maxcv=solution.violation, constr_violation=solution.violation)
    by_values = isinstance(call.solver, DirectSearch)
    if not by_values:
        fields["jac"] = fields["grad"] = problem.unflatten(problem.evaluate(flat).gradient)
    if problem.constrained:
        blocks = (call.eq or call.ineq).args[0]
        fields["multipliers"] = jnp.concatenate([y for y in (eq, ineq) if y is not None])
        fields["v"] = [*block_multipliers(blocks, x, eq, ineq), *[upper - lower] * problem.bounded]
        fields["constr"] = [block.function(x) for block in blocks] + [x] * problem.bounded
    elif not (
        by_values or problem.n > _LARGEST_INVERSE or calls_host(trace(problem.evaluate, flat))
    ):
        solver = call.solver or (LBFGSB() if problem.bounded else BFGS())
        if isinstance(solver, BFGS | LBFGSB):
            inverse = jnp.linalg.inv(problem.hessian(flat))
            fields["hess_inv"] = inverse if isinstance(solver, BFGS) else InverseHessian(inverse)
        elif isinstance(solver, TrustRegion) and solver.step in ("dogleg", "exact"):
            fields["hess"] = problem.hessian(flat)
    return fields
