"""`scipy.optimize.fsolve` and `leastsq`, which have the forms of MINPACK."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.interop.scipy.functions import read_start
from jaxopt_nl.interop.scipy.options import warn
from jaxopt_nl.interop.scipy.result import OptimizeResult, on_host, recoded
from jaxopt_nl.interop.scipy.roots import root, solve_equations

_DEFAULT_XTOL, _DEFAULT_FACTOR = 1.49012e-08, 100


def fsolve(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: bool | int = 0,
    col_deriv: bool | int = 0,
    xtol: ArrayLike = _DEFAULT_XTOL,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: Any = None,
    factor: Any = _DEFAULT_FACTOR,
    diag: Any = None,
) -> Any:
    """Solve func(x, *args) = 0, as `scipy.optimize.fsolve` does, but also under `jit` and `vmap`.

    `band`, `epsfcn`, `factor` and `diag` only warn.

    Args:
        func: The equations, written with `jax.numpy`.
        x0: The start, which is flattened.
        fprime: The Jacobian, or with `col_deriv` its transpose. By default autodiff.
        full_output: Whether to return (x, infodict, ier, mesg), where ier is 1 for success.
        xtol: If it is changed, the largest residual to accept.
        maxfev: One more than the most steps to take; 0 for the default.

    Returns:
        x. Without `full_output` a failure gives a `RuntimeWarning`, or under a trace NaN.

    Examples:
        >>> print(nl.scipy.fsolve(lambda x: x**2 - 4, 1.0).round(6))
        [2.]
    """
    options = _minpack_options(factor, xtol=xtol, maxfev=maxfev, band=band, epsfcn=epsfcn)
    options.update(col_deriv=col_deriv, diag=diag)
    x0 = read_start("x0", x0, flat=False).ravel()
    result = root(func, x0, args, "hybr", fprime, options=options)
    if result.fun.size != x0.size:
        raise TypeError(f"func returned {result.fun.size} values for {x0.size} unknowns: use root.")
    if full_output:
        return result.x, _minpack_info(result), result.status, result.message
    if not checks.is_concrete(result.success):
        return jnp.where(result.success, result.x, jnp.nan)
    if not result.success:
        warn(result.message, RuntimeWarning)
    return result.x


def leastsq(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: ArrayLike = _DEFAULT_XTOL,
    xtol: ArrayLike = _DEFAULT_XTOL,
    gtol: ArrayLike = 0.0,
    maxfev: int = 0,
    epsfcn: Any = None,
    factor: Any = _DEFAULT_FACTOR,
    diag: Any = None,
) -> tuple[Any, ...]:
    """Minimize |func(x, *args)|², as `scipy.optimize.leastsq` does, also under `jit` and `vmap`.

    The method is `LevenbergMarquardt`. `epsfcn`, `factor` and `diag` only warn.

    Args:
        Dfun: The Jacobian, or with `col_deriv` its transpose. By default autodiff.
        full_output: Whether to return (x, cov_x, infodict, mesg, ier). cov_x is (J'J)⁻¹, and
            outside a trace None if that does not exist or there are over 200 unknowns.
        ftol: With `xtol` and `gtol`: the tightest that was changed bounds the gradient.
        maxfev: One more than the most steps to take; 0 for the default.

    Returns:
        (x, ier), where ier is 1 for success, 5 at the limit, and 0 otherwise. Without `full_output`
        a failure gives a `RuntimeWarning`.

    Examples:
        >>> x, ier = nl.scipy.leastsq(lambda x: x - jnp.array([1.0, 2.0, 6.0]), [0.0])
        >>> print(x.round(6), ier)
        [3.] 1
    """
    options = _minpack_options(factor, ftol=ftol, xtol=xtol, gtol=gtol or None, maxfev=maxfev)
    options.update(col_deriv=col_deriv, epsfcn=epsfcn, diag=diag)
    x0 = read_start("x0", x0, flat=False).ravel()
    result = solve_equations(func, x0, args, "lm", Dfun, None, None, options, fit=True)
    ier = on_host(recoded(result.solution.status, 1, 5, 0))
    known = checks.is_concrete(result.success)
    if not full_output:
        if known and not result.success:
            warn(result.message, RuntimeWarning)
        return result.x, ier
    covariance = result.get("cov_x")
    if known and covariance is not None and not (result.success and np.isfinite(covariance).all()):
        covariance = None
    return result.x, covariance, _minpack_info(result), result.message, ier


def _minpack_options(factor: Any, **options: Any) -> dict[str, Any]:
    """Those that differ from SciPy's defaults."""
    changed = {name: value for name, value in options.items() if value is not _DEFAULT_XTOL}
    return dict(changed, factor=None if factor == _DEFAULT_FACTOR else factor)


def _minpack_info(result: OptimizeResult) -> dict[str, Any]:
    names = ("nfev", "njev", "fjac", "r", "ipvt", "qtf")
    return {name: result[name] for name in names if name in result} | {"fvec": result.fun}
