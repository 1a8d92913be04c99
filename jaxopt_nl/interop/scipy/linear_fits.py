"""`scipy.optimize.lsq_linear` and `nnls`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxopt_nl.api.nonlinear import least_squares
from jaxopt_nl.api.quadratic import solve_qp
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.interop.scipy import running
from jaxopt_nl.interop.scipy.constraints import active_mask, read_sides
from jaxopt_nl.interop.scipy.functions import dense
from jaxopt_nl.interop.scipy.least_squares import fit_settings
from jaxopt_nl.interop.scipy.matrices import as_arrays, misfit, read_rows
from jaxopt_nl.interop.scipy.options import Settings, read_method, warn
from jaxopt_nl.interop.scipy.result import OptimizeResult, checked, on_host, recoded, summarize
from jaxopt_nl.solvers.quadratic.active_set import ActiveSetQP

_DEFAULT_TOL = 1e-10


def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: ArrayLike = _DEFAULT_TOL,
    lsq_solver: str | None = None,
    lsmr_tol: Any = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> OptimizeResult:
    """Minimize ½|Ax - b|² within bounds, as SciPy does, but also under `jit`, `vmap` and `grad`.

    Both of SciPy's methods get `LevenbergMarquardt`. `lsmr_tol` and `lsmr_maxiter` only warn.

    Args:
        A: An array, or one of SciPy's sparse matrices.
        tol: If it is changed, the tolerance on the gradient.
        lsq_solver: "exact", or "lsmr" for matrix-free steps.

    Returns:
        An `OptimizeResult` with x, cost, fun, optimality, active_mask, nit, success, message and
        status: 1 for success, 0 at the limit, and -1 otherwise. Outside a trace, a dense A adds
        unbounded_sol, from `numpy.linalg.lstsq`.

    Examples:
        >>> result = nl.scipy.lsq_linear([[1, 0], [1, 1]], [2, 1], bounds=(0, 3))
        >>> print(result.x.round(6), result.active_mask)
        [1.5 0. ] [ 0 -1]
    """
    read_method(method, dict.fromkeys(("trf", "bvls")))
    if lsq_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"lsq_solver must be None, 'exact' or 'lsmr', not {lsq_solver!r}.")
    options = dict(maxiter=max_iter, verbose=verbose, lsmr_tol=lsmr_tol, lsmr_maxiter=lsmr_maxiter)
    options.update(tol=None if tol is _DEFAULT_TOL else tol)
    settings = fit_settings(None, tr_solver=lsq_solver, **options)
    A, b = _system(A, b)
    result = _fit(A, b, read_sides(bounds), settings)
    if isinstance(A, np.ndarray) and isinstance(b, np.ndarray):
        result["unbounded_sol"] = np.linalg.lstsq(A, b)
    return result


def nnls(A: Any, b: Any, *, maxiter: int | None = None, atol: Any = None) -> tuple[Any, Any]:
    """Minimize |Ax - b| with x ≥ 0, as SciPy does, but also under `jit`, `vmap` and `grad`.

    Returns:
        (x, |Ax - b|). A failure raises `RuntimeError`, or under a trace gives NaN.

    Examples:
        >>> x, distance = nl.scipy.nnls([[1, 0], [0, 1]], [2, -3])
        >>> print(x.round(6), distance.round(6))
        [2. 0.] 3.0
    """
    if atol is not None:
        warn("atol has no effect, here or in SciPy: leave it out.", DeprecationWarning)
    (A, b), start, limit = _system(A, b), None, maxiter or None
    if A.shape[0] < A.shape[1]:  # Of many answers, take a vertex, which is sparse.
        rows = jax.lax.stop_gradient(jnp.column_stack([dense(A), dense(b, dense(A).dtype)]))
        gram = jnp.matmul(rows.T, rows, precision="highest")[:-1]
        start = solve_qp(gram[:, :-1], -gram[:, -1], lb=0, solver=ActiveSetQP(), max_steps=limit).x
        # At a degenerate vertex, rounding leaves entries beside their bounds that belong on them.
        columns = jnp.sqrt(jnp.diagonal(gram))
        noise = 16 * len(start) * jnp.finfo(start.dtype).eps * jnp.max(start * columns)
        start = jnp.where(start * columns > noise, start, 0.0)
    result = _fit(A, b, (0.0, np.inf), fit_settings(None, maxiter=limit), start)
    return on_host(checked((result.x, jnp.sqrt(2 * result.cost)), result.success, result))


def _system(A: Any, b: Any) -> tuple[Any, Any]:
    shape = np.shape(A)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a matrix with rows and columns, not of shape {shape}.")
    return read_rows(("A", "b"), A, b, shape[1])


def _fit(A: Any, b: Any, bounds: Any, settings: Settings, start: Any = None) -> OptimizeResult:
    with jax.numpy_dtype_promotion("standard"):
        x0 = jnp.zeros(A.shape[1], jnp.result_type(A.dtype, b.dtype, float))
    solution = least_squares(
        misfit,
        x0 if start is None else start.astype(x0.dtype),
        (as_arrays(A), b),
        bounds=bounds,
        solver=settings.solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
        callback=print_iterate if settings.verbose > 1 else None,
    )
    if settings.verbose:
        running.report(solution)
    sides = (dense(side, x0.dtype) for side in bounds or (-np.inf, np.inf))
    fields = dict(cost=solution.fun, fun=solution.residual, optimality=solution.optimality)
    mask = active_mask(solution.x, *sides)
    return summarize(solution, recoded(solution.status, 1, 0, -1), active_mask=mask, **fields)
