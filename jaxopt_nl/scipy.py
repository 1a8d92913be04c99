"""Minimizers, fitters and root finders with the signatures of `scipy.optimize`.

They work under `jit`, `vmap` and `grad`, for functions written with `jax.numpy`. An option that has
no counterpart here warns if it cannot change the answer, and is otherwise refused by name.
"""

from typing import Any

from jaxopt_nl.interop.scipy.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nl.interop.scipy.curve_fit import curve_fit
from jaxopt_nl.interop.scipy.evolution import differential_evolution
from jaxopt_nl.interop.scipy.least_squares import least_squares
from jaxopt_nl.interop.scipy.linear_fits import lsq_linear, nnls
from jaxopt_nl.interop.scipy.linprog import linprog
from jaxopt_nl.interop.scipy.minimize import fmin, minimize
from jaxopt_nl.interop.scipy.minpack import fsolve, leastsq
from jaxopt_nl.interop.scipy.result import OptimizeResult
from jaxopt_nl.interop.scipy.roots import fixed_point, root
from jaxopt_nl.interop.scipy.scalar_minimum import fminbound, minimize_scalar
from jaxopt_nl.interop.scipy.scalar_roots import bisect, brentq, newton, root_scalar

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "bisect",
    "brentq",
    "curve_fit",
    "differential_evolution",
    "fixed_point",
    "fmin",
    "fminbound",
    "fsolve",
    "least_squares",
    "leastsq",
    "linprog",
    "lsq_linear",
    "minimize",
    "minimize_scalar",
    "newton",
    "nnls",
    "root",
    "root_scalar",
]


def __getattr__(name: str) -> Any:
    # The warnings are of SciPy's own class, whose module is slow to import.
    if name == "OptimizeWarning":
        from scipy.optimize import OptimizeWarning

        return OptimizeWarning
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
