"""`scipy.optimize.linprog`, `lsq_linear` and `nnls`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.nonlinear import least_squares
from jaxopt_nl.api.prepare import solve
from jaxopt_nl.api.quadratic import describe_lp, solve_qp
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.interop.scipy import running
from jaxopt_nl.interop.scipy.constraints import active_mask, read_pairs, read_sides
from jaxopt_nl.interop.scipy.fits import fit_settings
from jaxopt_nl.interop.scipy.functions import dense
from jaxopt_nl.interop.scipy.options import Settings, read_method, read_options, unsupported
from jaxopt_nl.interop.scipy.result import OptimizeResult, checked, on_host, recoded, summarize
from jaxopt_nl.solvers.quadratic.active_set import ActiveSetQP

LP_METHODS: dict[str, Solver | None] = {
    **dict.fromkeys(("highs", "highs-ipm", "interior-point")),
    **dict.fromkeys(("highs-ds", "simplex", "revised simplex"), ActiveSetQP()),
}
_LP_CODES = {Status.SUCCESS: 0, Status.MAX_STEPS: 1, Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}
_DEFAULT_TOL = 1e-10


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str | Solver = "highs",
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> OptimizeResult:
    """Minimize c'x with A_ub x ≤ b_ub and A_eq x = b_eq, as SciPy does, also under `jit`.

    `callback` and integer unknowns are refused, and `x0` only warns.

    Args:
        bounds: One (min, max) pair, or one for each unknown. By default x ≥ 0.
        method: "highs-ds", "simplex" and "revised simplex" get `ActiveSetQP`. The others get
            `InteriorPointQP`, whose answer lies between the vertices if several are optimal.
        options: `maxiter`, `disp`, `tol` and HiGHS's tolerances.

    Returns:
        An `OptimizeResult` with x, fun, slack, con, nit, success, message, and status: 0 for
        success, 1 at the limit, 2 if infeasible, 3 if unbounded, and 4 otherwise. Its ineqlin,
        eqlin, lower and upper each hold residual and marginals.

    Examples:
        >>> result = nl.scipy.linprog([-1, -2], A_ub=[[1, 1], [1, 3]], b_ub=[4, 6])
        >>> print(result.x.round(6), result.ineqlin.marginals.round(6))
        [3. 1.] [-0.5 -0.5]
    """
    unsupported(callback=callback, x0=x0, integrality=np.any(integrality) or None)
    settings = read_options(read_method(method, LP_METHODS), options, None)
    c = _vector("c", c)
    G, h = _rows(("A_ub", "b_ub"), A_ub, b_ub, c.size)
    A, b = _rows(("A_eq", "b_eq"), A_eq, b_eq, c.size)
    lb, ub = read_pairs(_as_pairs(bounds), c.size) or (-np.inf, np.inf)
    limits = dict(solver=settings.solver, tol=settings.tol, max_steps=settings.max_steps)
    # Set after the checks, bounds that cross give the status that a branching script expects.
    call = describe_lp(c, G, h, A, b, **limits)
    solution = solve(dataclasses.replace(call, bounds=([lb], [ub])))
    if settings.verbose:
        running.report(solution)

    x, (eq, ineq, lower, upper) = solution.x, solution.multipliers
    none, status = jnp.zeros(0, x.dtype), jnp.int32(4)
    for ours, theirs in _LP_CODES.items():
        status = jnp.where(is_any(solution.status, ours), np.int32(theirs), status)
    slack, con = (
        none if m is None else dense(v, x.dtype) - _times(m, x) for m, v in ((G, h), (A, b))
    )
    sides = dict(
        ineqlin=(slack, none if ineq is None else -ineq),
        eqlin=(con, none if eq is None else eq),
        lower=(x - dense(lb, x.dtype), lower),
        upper=(dense(ub, x.dtype) - x, -upper),
    )
    parts = {name: OptimizeResult(residual=r, marginals=m) for name, (r, m) in sides.items()}
    return summarize(solution, status, fun=solution.fun, slack=slack, con=con, **parts)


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


def nnls(A: Any, b: Any, *, maxiter: int | None = None, atol: None = None) -> tuple[Any, Any]:
    """Minimize |Ax - b| with x ≥ 0, as SciPy does, but also under `jit`, `vmap` and `grad`.

    Returns:
        (x, |Ax - b|). A failure raises `RuntimeError`, or under a trace gives NaN.

    Examples:
        >>> x, distance = nl.scipy.nnls([[1, 0], [0, 1]], [2, -3])
        >>> print(x.round(6), distance.round(6))
        [2. 0.] 3.0
    """
    if atol is not None:
        raise ValueError("atol has no effect in SciPy either, which has dropped it: leave it out.")
    (A, b), start, limit = _system(A, b), None, maxiter or None
    if A.shape[0] < A.shape[1]:  # Of many answers, take a vertex, which is sparse.
        rows = jax.lax.stop_gradient(jnp.column_stack([dense(A), dense(b, dense(A).dtype)]))
        gram = jnp.matmul(rows.T, rows, precision="highest")[:-1]
        start = solve_qp(gram[:, :-1], -gram[:, -1], lb=0, solver=ActiveSetQP(), max_steps=limit).x
    result = _fit(A, b, (0.0, np.inf), fit_settings(None, maxiter=limit), start)
    return on_host(checked((result.x, jnp.sqrt(2 * result.cost)), result.success, result))


def _system(A: Any, b: Any) -> tuple[Any, Any]:
    shape = np.shape(A)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a matrix with rows and columns, not of shape {shape}.")
    return _rows(("A", "b"), A, b, shape[1])


def _fit(A: Any, b: Any, bounds: Any, settings: Settings, start: Any = None) -> OptimizeResult:
    with jax.numpy_dtype_promotion("standard"):
        x0 = jnp.zeros(A.shape[1], jnp.result_type(A.dtype, b.dtype, float))
    solution = least_squares(
        _misfit,
        x0 if start is None else start.astype(x0.dtype),
        (_entries(A), b),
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


def _numbers(name: str, value: Any, infinite: bool = False) -> Any:
    """Real numbers, which must be finite if they are known."""
    if not all(map(checks.is_concrete, jax.tree.leaves(value))):
        return dense(value)
    value = value if sp.issparse(value) else np.asarray(value)
    entries = value.tocoo().data if sp.issparse(value) else value
    if entries.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {entries.dtype}.")
    if not np.all(np.isfinite(entries) | (infinite & (entries == np.inf))):
        raise ValueError(f"{name} must not contain NaN or infinity.")
    return value * 1.0


def _vector(name: str, value: Any, infinite: bool = False) -> Any:
    value = _numbers(name, value, infinite)
    if sum(length > 1 for length in value.shape) > 1:
        raise ValueError(f"{name} must be a vector, not of shape {value.shape}.")
    return value.reshape(-1)


def _rows(names: tuple[str, str], matrix: Any, side: Any, n: int) -> tuple[Any, Any]:
    """A matrix and its right side, or None twice if there are no rows."""
    matrix = _numbers(names[0], [] if matrix is None else matrix)
    side = _vector(names[1], [] if side is None else side, infinite=names[1] == "b_ub")
    if not side.size and 0 in matrix.shape:
        return None, None
    if matrix.shape != (side.size, n):
        raise ValueError(
            f"{names[0]} must have a row for each of the {side.size} entries of {names[1]}, and "
            f"{n} columns, but has shape {matrix.shape}."
        )
    return matrix, side


def _as_pairs(bounds: Any) -> Any:
    if hasattr(bounds, "lb"):
        return bounds
    if bounds is None or not len(bounds):
        return [(0, None)]
    return [bounds] if len(bounds) == 2 and not any(map(np.ndim, bounds)) else bounds


def _entries(matrix: Any) -> Any:
    """An array as it is, and a sparse matrix as its values, rows and columns."""
    return (lambda m: (m.data, m.row, m.col))(matrix.tocoo()) if sp.issparse(matrix) else matrix


def _times(matrix: Any, x: Array) -> Array:
    return _misfit(x, _entries(matrix), np.zeros(matrix.shape[0]))


def _misfit(x: Array, matrix: Any, b: Any) -> Array:
    b = dense(b, x.dtype)
    if isinstance(matrix, tuple):
        values, rows, columns = matrix
        return (-b).at[rows].add(dense(values, x.dtype) * x[columns])
    return jnp.dot(dense(matrix, x.dtype), x, precision="highest") - b
