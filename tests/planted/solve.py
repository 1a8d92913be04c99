"""The planted problems as a user would pose them."""

import functools

import jax
import jax.numpy as jnp

import jaxopt_nl as nl
from tests.planted.cases import BOUNDED, CONSTRAINED

MAX_STEPS = 400
"""Far more than a sound solve needs here; it keeps hopeless members cheap."""


def objective(x, case):
    u = x / case.unit
    t = case.B @ u - case.c
    terms = t**2 / 2 + case.bend * jnp.sqrt(1 + t**2) + case.wave * jnp.cos(t)
    return case.weight * (jnp.sum(terms) + case.q @ u + case.offset)


def residual(x, case):
    t = case.B @ (x / case.unit) - case.c
    return case.residual_scale * (t + case.bend * jnp.tanh(t) - case.y)


def eq(x, case):
    u = x / case.unit
    return case.eq_scale * (case.A @ u - case.b + case.wave * jnp.sin(case.T @ u))


def ineq(x, case):
    u = x / case.unit
    return case.ineq_scale * (case.h - case.G @ u - (case.N @ u) ** 2 / 2)


def solve_one(family, case, **options):
    """Solve one member."""
    x0, bounds = case.start * case.unit, (case.lower * case.unit, case.upper * case.unit)
    if family in ("qp", "lp"):
        B, G, A = (matrix / case.unit[None] for matrix in (case.B, case.G, case.A))
        P, q = case.weight * (B.T @ B), case.weight * (case.q / case.unit - case.c @ B)
        G, h = case.ineq_scale[:, None] * G, case.ineq_scale * case.h
        A, b = case.eq_scale[:, None] * A, case.eq_scale * case.b
        return nl.solve_qp(P, q, G, h, A, b, *bounds, **options)
    if family in ("fit", "root"):
        return (nl.root if family == "root" else nl.least_squares)(residual, x0, (case,), **options)
    if family in BOUNDED:
        options["bounds"] = bounds
    if family in CONSTRAINED:
        options |= {"eq": eq, "ineq": ineq}
    return nl.minimize(objective, x0, (case,), **options)


def front(family):
    """The family whose compiled program this one shares. An LP is a QP with P = 0."""
    return "qp" if family == "lp" else family


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve_batch(family, case, solver):
    return jax.vmap(lambda member: solve_one(family, member, solver=solver, max_steps=MAX_STEPS))(
        case
    )


def solve(family, case, solver=None):
    """Solve a batch in the dtype of its data, with x64 off for float32. The result is NumPy."""
    with jax.enable_x64(case.q.dtype == "float64"):
        return jax.device_get(_solve_batch(front(family), case, solver))
