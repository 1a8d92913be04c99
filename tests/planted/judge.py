"""An independent check of solutions, in NumPy and float64, with derivatives written by hand."""

import numpy as np

from jaxopt_nl import Status
from tests.planted.cases import BOUNDED, CONSTRAINED, RESIDUAL, times, transposed_times

SLACK = 10.0
"""An error may exceed the tolerance by this factor, since norms and weights differ."""

ROUNDINGS = 200.0
"""An error of this many roundings of the terms that make it up is no error."""


def tolerance(family, dtype):
    """The documented default of `tol`."""
    return 1e-5 if dtype == np.float32 else 1e-10 if family == "root" else 1e-8


def value(family, case, u):
    """The objective in planted units, without its offset."""
    t, bend = times(case.B, u) - case.c, case.bend[:, None]
    if family in RESIDUAL:
        return np.sum((t + bend * np.tanh(t) - case.y) ** 2, axis=1) / 2
    terms = t**2 / 2 + bend * np.sqrt(1 + t**2) + case.wave[:, None] * np.cos(t)
    return np.sum(terms, axis=1) + np.sum(case.q * u, axis=1)


def conditions(family, case, solution):
    """Each KKT condition as (name, error, size of its terms, natural size, user's unit)."""
    u = solution.x / case.unit
    size, bend, wave = np.maximum(np.abs(u), 1.0), case.bend[:, None], case.wave[:, None]
    t = times(case.B, u) - case.c
    t_terms = (1 + bend + wave) * (times(np.abs(case.B), size) + np.abs(case.c) + 1)
    weight = case.weight[:, None]
    if family in RESIDUAL:
        r, t_terms = t + bend * np.tanh(t) - case.y, t_terms + np.abs(case.y)
        if family == "root":
            yield "residual", np.abs(r), t_terms, 1.0, case.residual_scale
            return
        gain = 1 + bend * (1 - np.tanh(t) ** 2)
        slope, t_terms, q = gain * r, gain * t_terms, 0.0
        weight = case.residual_scale[:, :1] ** 2
    else:
        slope, q = t + bend * t / np.sqrt(1 + t**2) - wave * np.sin(t), case.q
    gradient = transposed_times(case.B, slope) + q
    force, terms = gradient, transposed_times(np.abs(case.B), t_terms) + np.abs(q)
    natural = np.abs(gradient) if family in BOUNDED else np.zeros_like(u)

    pairs = []  # (multiplier, slack, size of the slack's terms), in planted units.
    found = solution.multipliers
    if family in CONSTRAINED:
        Tu, Nu = times(case.T, u), times(case.N, u)
        eq = times(case.A, u) - case.b + wave * np.sin(Tu)
        ineq = case.h - times(case.G, u) - Nu**2 / 2
        A, G = case.A + (wave * np.cos(Tu))[..., None] * case.T, case.G + Nu[..., None] * case.N
        A_terms = np.abs(case.A) + wave[..., None] * np.abs(case.T)
        G_terms = np.abs(case.G) + times(np.abs(case.N), size)[..., None] * np.abs(case.N)
        on_eq, on_ineq = found.eq * case.eq_scale / weight, found.ineq * case.ineq_scale / weight
        force = force - transposed_times(A, on_eq) + transposed_times(G, on_ineq)
        terms = terms + transposed_times(A_terms, np.abs(on_eq))
        terms = terms + transposed_times(G_terms, np.abs(on_ineq))
        pairs.append((on_ineq, ineq, times(G_terms, size) + np.abs(case.h)))
        yield "eq", np.abs(eq), times(A_terms, size) + np.abs(case.b), 1.0, case.eq_scale
        yield "ineq", -ineq, pairs[0][2], 1.0, case.ineq_scale
    if family in BOUNDED:
        on_lower, on_upper = found.lower * case.unit / weight, found.upper * case.unit / weight
        force = force - on_lower + on_upper
        pairs += [(on_lower, u - case.lower, size), (on_upper, case.upper - u, size)]
        outside = (u < case.lower) | (u > case.upper)
        yield "bounds", np.where(outside, np.inf, 0.0), 0.0, 1.0, 1.0
    yield "stationarity", np.abs(force), terms, natural, weight / case.unit

    level = np.abs(value(family, case, u) + case.offset)[:, None]
    for multiplier, slack, slack_terms in pairs:
        yield "sign", np.where(multiplier < 0, np.inf, 0.0), 0.0, 1.0, 1.0
        slack = np.where(multiplier == 0, 0.0, np.abs(slack))
        # Either factor may be mere rounding.
        product_terms = multiplier * slack_terms + slack * np.max(terms, axis=1, keepdims=True)
        steepest = np.max(natural, axis=1, keepdims=True)
        yield "complementarity", multiplier * slack, product_terms, level + steepest, weight


def faults(family, traits, case, solution):
    """For each member, what is untrue about its status, or "".

    A success must meet the KKT conditions to `tol` in the user's units, and to √tol in the planted
    ones, in which no scaling can hide an error. On a convex problem it must reach the optimum.
    """
    dtype = case.q.dtype
    tol, eps = tolerance(family, dtype), float(np.finfo(dtype).eps)
    case, found = case.astype(float), np.full(len(case.q), "", object)
    names = np.array([Status(code).name for code in solution.status])
    success = solution.success

    def blame(members, fault):
        found[members & (found == "")] = fault

    blame(success != (names == "SUCCESS"), "success and status disagree")
    blame(names == "RUNNING", "still running")
    blame(~np.isfinite(solution.x).all(axis=1), "x is not finite")
    blame(names == "NONCONVEX", "false NONCONVEX")
    if traits.fate != "solvable":
        blame(success, f"false SUCCESS: {traits.fate}")
    if traits.convex or traits.fate != "solvable":
        blame((names == "INFEASIBLE") & (traits.fate != "infeasible"), "false INFEASIBLE")
        blame((names == "UNBOUNDED") & (traits.fate != "unbounded"), "false UNBOUNDED")
    with np.errstate(all="ignore"):
        for name, error, terms, natural, unit in conditions(family, case, solution):
            excess = (error - ROUNDINGS * eps * terms) / SLACK
            hidden = ~(excess <= np.sqrt(tol) * np.maximum(natural, 1.0))
            blame(success & hidden.any(axis=1), f"false SUCCESS: {name}")
            # The rows' natural size is one only in planted units.
            relative = natural * unit if name in ("stationarity", "complementarity") else 0.0
            plain = ~(excess * unit <= tol * np.maximum(relative, 1.0))
            blame(success & plain.any(axis=1), f"false SUCCESS: {name} above tol")
        if traits.convex and family not in RESIDUAL:
            best = value(family, case, case.answer)
            gap = np.abs(value(family, case, solution.x / case.unit) - best)
            blame(
                success & ~(gap <= SLACK * np.sqrt(tol) * (1 + np.abs(best))),
                "false SUCCESS: value",
            )
    return found
