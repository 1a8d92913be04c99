"""SciPy's method names and options. Each one is used, warned of, or refused by name."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api import checks
from jaxopt_nl.engine.solver import DirectSearch, Solver
from jaxopt_nl.interop.scipy.functions import dense

_HIGHS = ("dual_feasibility_tolerance", "ipm_optimality_tolerance", "primal_feasibility_tolerance")
_TOLERANCES = ("tol", "gtol", "ftol", "xtol", "fatol", "xatol", "catol", "barrier_tol", *_HIGHS)
_EVALUATIONS = ("maxfev", "maxfun", "max_nfev")
_SOLVER_FIELDS = {
    "maxcor": "memory",
    "initial_trust_radius": "radius",
    "initial_tr_radius": "radius",
    "rhobeg": "radius",
    "adaptive": "adaptive",
    "initial_simplex": "simplex",
    "hess_inv0": "preconditioner",
}
_SEARCH_FIELDS = {"c1": "decrease", "c2": "curvature"}
_DIFFERENCES = """
    band diff_step eps epsfcn finite_diff_jac_sparsity finite_diff_rel_step jac_sparsity workers
"""
_TUNING = """
    M accuracy diag direc eta eta_strategy factor factorization_method feasibility_tol
    final_tr_radius fnorm fprime2 inexact initial_barrier_parameter initial_barrier_tolerance
    initial_constr_penalty iprint jac_options line_search maxCGit max_trust_radius
    maxls mesg_num minfev norm offset rescale scale sigma_0 sigma_eps sparse_jacobian stepmx
    subproblem_maxiter tol_norm tr_options x_scale xrtol
    autoscale bland init lsmr_maxiter lsmr_tol presolve rr simplex_dual_edge_weight_strategy sparse
    strategy x0
"""
_INEFFECTIVE = {
    **dict.fromkeys(_DIFFERENCES.split(), "derivatives come from autodiff"),
    **dict.fromkeys([*_TUNING.split(), *_SOLVER_FIELDS], "the solver has no such setting"),
}
"""Options that change how SciPy finds the answer, but not what the answer is."""


class Settings(NamedTuple):
    """What the options come to."""

    solver: Solver | None
    tol: Any
    max_steps: Any
    verbose: int


def warn(text: str, category: type[Warning] | None = None) -> None:
    """Warn at the caller's line, by default with SciPy's own `OptimizeWarning`."""
    from scipy.optimize import OptimizeWarning

    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxopt_nl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category or OptimizeWarning, stacklevel=level)


def unsupported(**arguments: Any) -> None:
    """Of those that are not None, warn of one that cannot change the answer, and refuse another."""
    for name, value in arguments.items():
        if value is not None and name not in _INEFFECTIVE:
            raise ValueError(f"{name} is not supported: leave it out.")
        if value is not None and value is not False:
            warn(f"{name} has no effect: {_INEFFECTIVE[name]}.")


def read_method(method: Any, table: Mapping[str, Solver | None]) -> Solver | None:
    """The solver for one of SciPy's names, in any case. A `Solver` stands for itself."""
    if method is None or isinstance(method, Solver):
        return method
    if not isinstance(method, str) or method.lower() not in table:
        raise ValueError(f"method must be a Solver or one of {', '.join(table)}, not {method!r}.")
    return table[method.lower()]


def read_options(solver: Solver | None, options: Mapping[str, Any] | None, tol: Any) -> Settings:
    """Apply `options`. The tightest tolerance becomes the one on optimality and violation."""
    left = {name: value for name, value in (options or {}).items() if value is not None}
    given = [checks.positive("tol", tol, or_zero=True)] if tol is not None else []
    given += [checks.positive(k, left.pop(k), or_zero=True) for k in _TOLERANCES if k in left]
    # Zero turns one of SciPy's tests off, and leaves the decision to the others.
    given = [t for t in given if not checks.is_concrete(t) or t > 0] or given
    limits = [_count(left.pop("maxiter"))] if "maxiter" in left else []
    evals = [_count(left.pop(k)) for k in _EVALUATIONS if k in left]
    if not isinstance(solver, DirectSearch):
        limits += [most - 1 for most in evals]  # The start takes one.
    elif evals:  # As an array, it can change without compiling.
        solver = _with(solver, max_evals=jnp.asarray(_least(evals), jnp.int32))
    verbose = max(int(bool(left.pop("disp", False))), int(left.pop("verbose", 0)))

    search = {field: left.pop(name) for name, field in _SEARCH_FIELDS.items() if name in left}
    if search:
        wolfe: Any = getattr(solver, "line_search", None)
        if not hasattr(wolfe, "curvature"):
            raise ValueError("c1 and c2 need a method with a Wolfe search, such as 'BFGS' or 'CG'.")
        solver = _with(solver, line_search=_with(wolfe, **search))
    for name, field in _SOLVER_FIELDS.items():
        if name in left and hasattr(solver, field):
            value = left.pop(name)
            solver = _with(solver, **{field: dense(value) if field == "simplex" else value})
    unsupported(**left)
    return Settings(solver, _least(given), _least(limits), verbose)


def without_zero_limits(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options of a MINPACK method, for which a limit of zero means the default."""
    return {
        name: value
        for name, value in (options or {}).items()
        if not (name in ("maxfev", "maxiter") and checks.is_concrete(value) and value == 0)
    }


def _with(options: Any, **changes: Any) -> Any:
    return dataclasses.replace(options, **changes)


def _count(limit: Any) -> Any:
    """A limit as an integer: SciPy also takes 1e4 and inf."""
    return int(min(limit, 2**31 - 1)) if isinstance(limit, float | np.floating) else limit


def _least(values: list[Any]) -> Any:
    if all(map(checks.is_concrete, values)):
        return min(values, default=None)
    return functools.reduce(jnp.minimum, values)
