"""SciPy's method names and options. Each one is either used or refused by name."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxopt_nl.api import checks
from jaxopt_nl.engine.solver import Solver

_TOLERANCES = ("tol", "gtol", "ftol", "xtol", "fatol", "xatol", "catol", "barrier_tol")
_EVALUATIONS = ("maxfev", "maxfun", "max_nfev")
_SOLVER_FIELDS = {
    "maxcor": "memory",
    "initial_trust_radius": "radius",
    "initial_tr_radius": "radius",
    "hess_inv0": "preconditioner",
}
_FLAGS = ("return_all", "col_deriv", "adaptive")  # Switches that are refused only when on.
_SEARCH_FIELDS = {"c1": "decrease", "c2": "curvature"}
_AUTODIFF = "derivatives come from autodiff; to take differences, wrap fun in finite_difference"
_ADVICE = {
    "eps": _AUTODIFF,
    "diff_step": _AUTODIFF,
    "finite_diff_rel_step": _AUTODIFF,
    "keep_feasible": "only bounds hold at every evaluation",
    "return_all": "use callback, or history=True in jaxopt_nl.minimize",
    "workers": "use jax.vmap or jaxopt_nl.batch",
    "x_scale": "use 'jac', the default, which scales by the columns of the Jacobian",
}


class Settings(NamedTuple):
    """What the options come to."""

    solver: Solver | None
    tol: Any
    max_steps: Any
    verbose: int


def refuse(**arguments: Any) -> None:
    """Raise for the first of these unsupported arguments that is not None."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} is not supported: {_ADVICE.get(name, 'leave it out')}.")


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
    limits = [_count(left.pop("maxiter"))] if "maxiter" in left else []
    limits += [_count(left.pop(k)) - 1 for k in _EVALUATIONS if k in left]  # The start takes one.
    verbose = max(int(bool(left.pop("disp", False))), int(left.pop("verbose", 0)))

    search = {field: left.pop(name) for name, field in _SEARCH_FIELDS.items() if name in left}
    if search:
        wolfe: Any = getattr(solver, "line_search", None)
        if not hasattr(wolfe, "curvature"):
            raise ValueError("c1 and c2 need a method with a Wolfe search, such as 'BFGS' or 'CG'.")
        solver = _with(solver, line_search=_with(wolfe, **search))
    for name, field in _SOLVER_FIELDS.items():
        if name in left and hasattr(solver, field):
            solver = _with(solver, **{field: left.pop(name)})
    refuse(
        **{name: value for name, value in left.items() if value is not False or name not in _FLAGS}
    )
    return Settings(solver, _least(given), _least(limits), verbose)


def _with(options: Any, **changes: Any) -> Any:
    return dataclasses.replace(options, **changes)


def _count(limit: Any) -> Any:
    """A limit as an integer: SciPy also takes 1e4 and inf."""
    return int(min(limit, 2**31 - 1)) if isinstance(limit, float) else limit


def _least(values: list[Any]) -> Any:
    if all(map(checks.is_concrete, values)):
        return min(values, default=None)
    return functools.reduce(jnp.minimum, values)
