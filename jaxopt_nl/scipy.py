"""`minimize`, `least_squares`, `root` and `curve_fit` with the signatures of `scipy.optimize`.

They work under `jit`, `vmap` and `grad`, for functions written with `jax.numpy`. An argument or
option that has no counterpart here is refused by name.
"""

from jaxopt_nl.interop.scipy.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nl.interop.scipy.equations import curve_fit, least_squares, root
from jaxopt_nl.interop.scipy.minimize import minimize
from jaxopt_nl.interop.scipy.result import OptimizeResult

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "curve_fit",
    "least_squares",
    "minimize",
    "root",
]
