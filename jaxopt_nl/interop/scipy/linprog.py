"""`scipy.optimize.linprog`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api.prepare import solve
from jaxopt_nl.api.quadratic import describe_lp
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.interop.scipy import running
from jaxopt_nl.interop.scipy.constraints import read_pairs
from jaxopt_nl.interop.scipy.functions import dense
from jaxopt_nl.interop.scipy.matrices import read_rows, read_vector, times
from jaxopt_nl.interop.scipy.options import read_method, read_options, unsupported
from jaxopt_nl.interop.scipy.result import OptimizeResult, summarize
from jaxopt_nl.solvers.quadratic.active_set import ActiveSetQP

LP_METHODS: dict[str, Solver | None] = {
    **dict.fromkeys(("highs", "highs-ipm", "interior-point")),
    **dict.fromkeys(("highs-ds", "simplex", "revised simplex"), ActiveSetQP()),
}
_LP_CODES = {Status.SUCCESS: 0, Status.MAX_STEPS: 1, Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}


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
    c = read_vector("c", c)
    G, h = read_rows(("A_ub", "b_ub"), A_ub, b_ub, c.size)
    A, b = read_rows(("A_eq", "b_eq"), A_eq, b_eq, c.size)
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
        none if m is None else dense(v, x.dtype) - times(m, x) for m, v in ((G, h), (A, b))
    )
    sides = dict(
        ineqlin=(slack, none if ineq is None else -ineq),
        eqlin=(con, none if eq is None else eq),
        lower=(x - dense(lb, x.dtype), lower),
        upper=(dense(ub, x.dtype) - x, -upper),
    )
    parts = {name: OptimizeResult(residual=r, marginals=m) for name, (r, m) in sides.items()}
    return summarize(solution, status, fun=solution.fun, slack=slack, con=con, **parts)


def _as_pairs(bounds: Any) -> Any:
    if hasattr(bounds, "lb"):
        return bounds
    if bounds is None or not len(bounds):
        return [(0, None)]
    return [bounds] if len(bounds) == 2 and not any(map(np.ndim, bounds)) else bounds
