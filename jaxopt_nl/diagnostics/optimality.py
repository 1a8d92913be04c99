"""`check_optimality`: what kind of point is this?"""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_nl.api.cache import unwrap
from jaxopt_nl.api.call import describe, readings
from jaxopt_nl.api.prepare import Prepared, prepare
from jaxopt_nl.diagnostics import cones
from jaxopt_nl.diagnostics.curvature import second_order
from jaxopt_nl.diagnostics.local import Local
from jaxopt_nl.diagnostics.names import entry_name, require_concrete
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Multipliers, Solution

_MOST_UNKNOWNS = 4096
_MEANINGS = {
    "strict minimum": "the KKT conditions hold, and f rises in every feasible direction.",
    "strict maximum": "the KKT conditions hold, but f falls in every feasible direction.",
    "saddle": "the KKT conditions hold, but f curves down along `direction`. It is no minimum.",
    "degenerate": "the KKT conditions hold, but second derivatives cannot tell if it is a minimum.",
    "irregular": (
        "no KKT multipliers exist, but the constraint gradients are degenerate and the Fritz John "
        "conditions hold. It may be a minimum."
    ),
    "not stationary": "f falls along `direction`, which the constraints allow to first order.",
    "infeasible": "a constraint or bound is violated.",
    "not finite": "a function or its gradient is NaN or infinite.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OptimalityCheck:
    """What `check_optimality` found. It prints as a report. What does not apply is None.

    Attributes:
        verdict: "strict minimum", "strict maximum", "saddle", "degenerate" (a KKT point on which
            second derivatives are silent), "irregular" (Fritz John but not KKT), "not stationary",
            "infeasible" or "not finite". All are local statements.
        kkt: Whether the KKT conditions hold.
        stationarity: The largest entry of ∇L under `multipliers`.
        violation: The largest violation of a constraint or bound.
        complementarity: The largest product of a multiplier and its slack.
        multipliers: The `Multipliers` that fit best, by nonnegative least squares.
        active: The names of the active inequalities and bounds, such as "ineq[1]".
        weakly_active: Those among them with a zero multiplier.
        strict_complementarity: Whether there are none of those.
        licq: Whether the gradients of the equalities and the active rows are independent.
        mfcq: Whether those of the equalities are, and some direction along the equalities leads
            strictly into all the active inequalities.
        fritz_john: Where KKT and MFCQ fail, `Multipliers` with largest magnitude 1 under which the
            constraint gradients cancel: the conditions hold with a weight of zero on ∇f.
        direction: A unit direction, shaped like x. Where KKT fails it is Farkas's, downhill and
            feasible to first order; at a saddle or maximum it has negative curvature.
        eigenvalues: At a KKT point, those of ∇²L along the equalities and strongly active rows.
        strongly_sufficient: Whether all of those are positive.

    Examples:
        >>> check = nl.check_optimality(lambda x: x[0] ** 2 - x[1] ** 2, jnp.zeros(2))
        >>> print(check.verdict, check.eigenvalues, abs(check.direction))
        saddle [-2.  2.] [0. 1.]
    """

    verdict: str
    kkt: bool = False
    stationarity: float = np.nan
    violation: float = np.nan
    complementarity: float = np.nan
    multipliers: Multipliers | None = None
    active: tuple[str, ...] = ()
    weakly_active: tuple[str, ...] = ()
    strict_complementarity: bool | None = None
    licq: bool | None = None
    mfcq: bool | None = None
    fritz_john: Multipliers | None = None
    direction: Any = None
    eigenvalues: np.ndarray | None = None
    strongly_sufficient: bool | None = None

    def __repr__(self) -> str:
        lines = {name: f"{getattr(self, name):.2e}" for name in _ERRORS}
        lines["active"] = ", ".join(self.active) or "none"
        if self.weakly_active:
            lines["weakly active"] = ", ".join(self.weakly_active)
        if self.licq is not None:
            lines["LICQ, MFCQ"] = ", ".join(
                "holds" if q else "fails" for q in (self.licq, self.mfcq)
            )
        if self.eigenvalues is not None and self.eigenvalues.size:
            lines["curvature"] = f"from {self.eigenvalues[0]:.3g} to {self.eigenvalues[-1]:.3g}"
        rows = [f"{name:17}{textwrap.shorten(text, 80)}" for name, text in lines.items()]
        return "\n  ".join([f"{self.verdict.capitalize()}: {_MEANINGS[self.verdict]}", *rows])


_ERRORS = ("stationarity", "violation", "complementarity")


def check_optimality(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    has_aux: bool = False,
    tol: float | None = None,
) -> OptimalityCheck:
    """Test the first- and second-order conditions at a point, wherever it came from.

    With L = f - λ·eq - μ·ineq less the terms of the bounds, a KKT point is feasible, with ∇L = 0,
    μ ≥ 0 and μ·ineq = 0. It is a strict minimum if d'∇²L d > 0 on the cone of directions that are
    feasible and level to first order. The check uses dense matrices on the host, so it takes up to
    4096 unknowns and does not run under `jit` or `vmap`.

    Args:
        fun: The objective, as in `minimize`.
        x: The point, or a `Solution`, of which only x is used.
        args: As in `minimize`.
        bounds: As in `minimize`.
        eq: As in `minimize`.
        ineq: As in `minimize`.
        has_aux: As in `minimize`.
        tol: The error that counts as zero, relative to the size of each function's gradient near
            x. The default is 1e-6 in float64 and 1e-3 in float32.

    Examples:
        >>> disc = lambda x: 2 - x @ x
        >>> check = nl.check_optimality(jnp.sum, jnp.array([-1.0, -1.0]), ineq=disc)
        >>> print(check.verdict, check.active, check.multipliers.ineq.round(6))
        strict minimum ('ineq',) 0.5
    """
    if isinstance(x, Solution) and np.ndim(x.status):
        raise ValueError("x is a batch of solutions: check one member at a time.")
    x = x.x if isinstance(x, Solution) else x
    require_concrete("check_optimality", x, args, bounds, tol)
    options = dict(bounds=bounds, eq=eq, ineq=ineq, has_aux=has_aux, tol=tol)
    prepared, flat = _flatten(describe(Kind.MINIMIZE, fun, x, args, **options))  # type: ignore[arg-type]
    problem = prepared.machine.problem
    if problem.n > _MOST_UNKNOWNS:
        raise ValueError(
            f"check_optimality takes up to {_MOST_UNKNOWNS} unknowns, not {problem.n}."
        )
    if tol is None:
        tol = 1e-6 if problem.eps < 1e-10 else 1e-3
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        return _examine(prepared, Local(problem, flat), max(float(tol), 10 * problem.eps))


def _flatten(call: Any) -> tuple[Prepared, np.ndarray]:
    """The flat problem and point, by the first reading of the call that can be traced."""
    reading = next(readings(call))
    prepared = prepare(unwrap(reading))
    problem = prepared.machine.problem
    return prepared, np.asarray(problem.layout.flatten(reading.x0, problem.dtype), float)


def _examine(prepared: Prepared, local: Local, tol: float) -> OptimalityCheck:
    (value, g, rows, normals), free, threshold = local.here, local.free, tol ** (2 / 3)
    shortfall = np.where(free, np.abs(rows), np.maximum(-rows, 0.0))
    violation = float((shortfall * local.sizes).max(initial=0.0))
    near, touching = free | ~(rows > tol**0.5), free | ~(rows > tol)
    if not all(np.isfinite(part).all() for part in (value, g, shortfall, normals[near])):
        return OptimalityCheck("not finite", violation=violation)

    # A gradient that is zero within the tolerance must not carry a huge multiplier.
    normals = np.where((near & (np.abs(normals).max(axis=1) > tol))[:, None], normals, 0.0)
    slack, y = np.where(touching | ~near, 0.0, rows), np.zeros(rows.size)
    y[near] = cones.fit_multipliers(normals[near], free[near], g, slack[near])
    force = g - y @ normals
    size = np.maximum(np.abs(g).max(), local.variation)
    rounding = 100 * local.problem.eps * np.nan_to_num(np.abs(local.hessian(y)), posinf=0.0).sum(1)
    feasible = bool(np.all(shortfall <= tol))
    kkt = feasible and bool(np.all(np.abs(force) <= tol * size + rounding))
    kkt = kkt and bool(np.all(y * slack <= tol * size.max()))

    # An interior method leaves a weakly active row with slack and multiplier both near √tol.
    active = touching | (y > tol * size.max())
    strong = free | (y > size.max() * np.maximum(tol, 100 * slack))
    weak = active & ~strong
    dependence = cones.positive_dependence(normals[active], free[active], threshold)
    check = OptimalityCheck(
        verdict="infeasible",
        kkt=kkt,
        stationarity=float(np.abs(force / local.lengths).max()),
        violation=violation,
        complementarity=float(np.abs(y * rows)[near & ~free].max(initial=0.0)),
        multipliers=_shaped(prepared, local, y / local.sizes),
        active=_names(prepared, local, active),
        weakly_active=_names(prepared, local, weak),
        strict_complementarity=not weak.any(),
        licq=cones.independent(normals[active], threshold),
        mfcq=dependence is None,
    )
    if not feasible:
        return check
    if kkt:
        found = second_order(local, y, strong, weak, bool(check.licq), threshold)._asdict()
        return dataclasses.replace(check, **found | {"direction": _unit(local, found["direction"])})

    # Farkas: what the cone of the active gradients leaves of -g is a feasible way down.
    left = g - cones.fit_multipliers(normals[touching], free[touching], g) @ normals[touching]
    check = dataclasses.replace(check, verdict="not stationary", direction=_unit(local, -left))
    if dependence is None:
        return check
    weights = np.zeros(rows.size)
    weights[active] = dependence / local.sizes[active]
    fritz_john = _shaped(prepared, local, weights / np.abs(weights).max())
    check = dataclasses.replace(check, fritz_john=fritz_john)
    # Linear constraints need no qualification: their first-order directions are truly feasible.
    return check if local.linear(active) else dataclasses.replace(check, verdict="irregular")


def _unit(local: Local, direction: np.ndarray | None) -> Any:
    if direction is None:
        return None
    direction = direction * local.lengths
    return _unflatten(local.problem.layout, direction / np.linalg.norm(direction))


def _shaped(prepared: Prepared, local: Local, y: np.ndarray) -> Multipliers:
    eq, ineq, lower, upper = local.split(y)
    lower, upper = np.maximum(lower, 0.0), upper + np.maximum(-lower, 0.0)  # of fixed variables
    layouts, x = prepared.layouts, local.problem.layout
    pairs = (layouts.get("eq"), eq), (layouts.get("ineq"), ineq), (x, lower), (x, upper)
    return Multipliers(*(layout and _unflatten(layout, values) for layout, values in pairs))


def _unflatten(layout: Layout, values: np.ndarray) -> Any:
    return layout.unflatten(jax.numpy.asarray(values), others=False)


def _names(prepared: Prepared, local: Local, chosen: np.ndarray) -> tuple[str, ...]:
    _, ineq, lower, upper = (np.flatnonzero(part).tolist() for part in local.split(chosen))
    x = local.problem.layout
    return (
        *(entry_name("ineq", prepared.layouts["ineq"], index) for index in ineq),
        *(entry_name("lower", x, index) for index in lower),
        *(entry_name("upper", x, index) for index in upper),
    )
