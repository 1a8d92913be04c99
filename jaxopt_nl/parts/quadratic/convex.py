"""A convex QP solved as an inner loop, for methods that have one as their subproblem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Quadratic
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.parts.quadratic.mehrotra import Iterate
from jaxopt_nl.parts.quadratic.path import Path, advance, cold_start, measure
from jaxopt_nl.parts.quadratic.scaling import equilibrate


class QPResult(NamedTuple):
    """The best point found, with Px + q = A'duals.eq - G'duals.ineq + lower - upper."""

    x: Array
    duals: Duals
    lower: Array
    upper: Array
    status: Array
    steps: Array


class _Search(NamedTuple):
    path: Path
    best: Iterate
    least: Array


def solve_convex_qp(
    qp: Quadratic,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    tol: Array | float | None = None,
    max_steps: int = 100,
) -> QPResult:
    """Solve a QP by the interior-point method. P must be positive semidefinite.

    Args:
        qp: The matrices, of any rank and scale. Entries of h may be +∞.
        lower: Lower bounds, which may be infinite, or equal to the upper ones.
        upper: Upper bounds.
        tol: The relative error to reach; 2e-11 in float64 and 2e-5 in float32 by default.
        max_steps: The step limit.
    """
    endless = jnp.full_like(qp.q, jnp.inf)
    box = (-endless if lower is None else lower, endless if upper is None else upper)
    scaled = equilibrate(qp, None if lower is None and upper is None else box)
    goal = jnp.asarray(jnp.finfo(qp.q.dtype).eps ** 0.68 if tol is None else tol, qp.q.dtype)

    def going(search: _Search) -> Array:
        running = (search.path.stop == int(Status.RUNNING)) & (search.path.steps < max_steps)
        return running & (search.least > goal)

    def step(search: _Search) -> _Search:
        path, _ = measure(scaled, advance(scaled, search.path, goal))
        better = (path.error < search.least) & path.on_problem
        return _Search(path, *select(better, (path.at, path.error), (search.best, search.least)))

    start = cold_start(scaled)
    end = while_loop(going, step, _Search(start, start.at, endless[0]))
    status = stop_if(
        (end.least <= goal, Status.SUCCESS),
        (~jnp.isfinite(end.least), Status.NOT_FINITE),
        (end.path.stop == int(Status.RUNNING), Status.MAX_STEPS),
    )
    status = jnp.where(status == int(Status.RUNNING), end.path.stop, status)
    x = jnp.clip(scaled.user_point(end.best.x), *box)
    duals, on_lower, on_upper = scaled.user_multipliers(end.best.z, qp.b.size)
    if scaled.bounded:
        slope = qp.P @ x + qp.q - duals.eq @ qp.A + duals.ineq @ qp.G
        fixed = box[0] == box[1]
        on_lower = jnp.where(fixed, jnp.maximum(slope, 0.0), on_lower)
        on_upper = jnp.where(fixed, jnp.maximum(-slope, 0.0), on_upper)
    return QPResult(x, duals, on_lower, on_upper, status, end.path.steps)
