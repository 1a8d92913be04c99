"""Six ways to solve the KKT system of a QP that has only equalities.

Each takes the right side of

    P dx + A'dz = a
    A dx        = b

and returns (dx, dz). Steps after the first are iterative refinement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Problem
from jaxopt_nl.engine.solver import Report, Start
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.cg import cg
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import all_finite, divide, max_abs
from jaxopt_nl.linalg.krylov import as_operator
from jaxopt_nl.linalg.minres import minres
from jaxopt_nl.parts.metric import Preconditioner, inverse_metric
from jaxopt_nl.parts.quadratic import basis as factors
from jaxopt_nl.parts.quadratic import newton, products
from jaxopt_nl.parts.quadratic.certificates import convexity, proves_infeasible, proves_ray
from jaxopt_nl.parts.quadratic.scaling import ScaledQP, zero_tolerance
from jaxopt_nl.solvers.quadratic.base import QPSolver, report, scale

_LARGEST_ORDER = 2048  # Of a KKT system for which an iterative method forms matrices.


class _Metric(NamedTuple):
    """M⁻¹, which stands in for P⁻¹, and what stands in for (AP⁻¹A')⁻¹."""

    primal: Any
    dual: Any


class _State(NamedTuple):
    qp: ScaledQP | None  # None if only products are used.
    prepared: Any
    convex: Array
    x: Array
    z: Array
    least_error: Array  # The least residual so far.
    idle: Array  # Steps since then.


@dataclass(frozen=True)
class EqualityQP(QPSolver):
    """Solve min ½x'Px + q'x subject to Ax = b through its KKT system.

    P need only be positive semidefinite on the null space of A, and the rows may be dependent.
    Negative curvature or a linear descent in that space gives `UNBOUNDED`, and inconsistent
    rows give `INFEASIBLE`.

    Past 2048 unknowns and rows, the three iterative methods use only products with P, A and A',
    which may be sparse, and invert AM⁻¹A' by CG. Lanczos's process then looks for negative
    curvature, and a linear descent or inconsistent rows end as `STALLED`.

    Attributes:
        method: "full_space" factors the whole system. "range_space" solves with AP⁻¹A', and
            gives `SINGULAR` unless P is invertible. "null_space" eliminates variables and
            factors Z'PZ. "projected_cg" runs CG within Ax = b. "minres" runs on the whole
            system, preconditioned by diag(M, AM⁻¹A'). "uzawa" alternates x ← x - M⁻¹∇L and
            λ ← λ - ω(Ax - b).
        preconditioner: A positive definite M⁻¹ ≈ P⁻¹ for the last three methods. By default M
            is P for "uzawa", and otherwise the diagonal that equilibration finds.
        step: Uzawa's ω. With M = P the method converges if ω·λmax(AP⁻¹A') < 2. By default it
            is chosen from the eigenvalues of AM⁻¹A'.

    Examples:
        >>> solver = nl.EqualityQP(method="null_space")
        >>> print(nl.solve_qp(jnp.eye(2), [0.0, 0.0], A=[[1.0, 1.0]], b=[2.0], solver=solver).x)
        [1. 1.]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"eq"})
    method: Literal[
        "full_space", "range_space", "null_space", "projected_cg", "minres", "uzawa"
    ] = "full_space"
    preconditioner: Preconditioner = None
    step: float | None = None

    def validate(self) -> None:
        direct = self.method.endswith("_space")
        self.require(
            self.preconditioner is None or not direct, "preconditioner", "None for a direct method"
        )
        if self.step is not None:
            self.require(self.method == "uzawa", "step", "None unless method is 'uzawa'")
            self.require(self.step > 0, "step", "positive")

    def factors(self, problem: Problem) -> bool:
        return self.method.endswith("_space") or problem.n + problem.m_eq <= _LARGEST_ORDER

    def init(self, problem: Problem, start: Start) -> _State:
        unknown, zero = jnp.full((), jnp.inf, problem.dtype), jnp.int32(0)
        if not self.factors(problem):
            prepared = self._estimate(products.ProductQP.of(problem))
            return _State(
                None, prepared, jnp.asarray(False), start.x, -start.duals.eq, unknown, zero
            )
        order = problem.n + problem.m_eq
        problem.require_dense(order, order, self, 'EqualityQP(method="projected_cg")')
        qp = scale(problem)
        x, z = (
            qp.scaled_point(start.x),
            qp.scaled_multipliers(start.duals, start.lower, start.upper),
        )
        return _State(qp, self._factor(qp), convexity(qp.P)[0], x, z, unknown, zero)

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        qp: Any = products.ProductQP.of(problem) if state.qp is None else state.qp
        prepared = self._metric(qp, *state.prepared) if state.qp is None else state.prepared
        x, z = state.x, state.z
        a, b = -(qp.P @ x + qp.q + qp.columns(z)), qp.d - qp.rows(x)
        error = jnp.maximum(max_abs(a), max_abs(b))
        dx, dz = _METHODS[self.method](qp, prepared, a, b)

        uzawa = self.method == "uzawa"
        improved = error < (0.999 if uzawa else 0.5) * state.least_error
        least_error, idle = select(
            improved, (error, jnp.int32(0)), (state.least_error, state.idle + 1)
        )
        converged, broken = error <= problem.tol, ~all_finite(dx, dz)
        stuck = broken | (idle >= (200 if uzawa else 3)) | (error * problem.eps > least_error + 1)
        stop = stop_if(
            (broken & jnp.isinf(state.least_error), Status.SINGULAR), (stuck, Status.STALLED)
        )

        def diagnose(stop: Array) -> Array:
            if state.qp is not None:
                return _diagnose(qp, state.convex, stop)
            falls = products.has_negative_curvature(qp, state.prepared[0])
            falls &= max_abs(b) <= problem.tol**0.5 * (1 + max_abs(qp.d))
            return jnp.where(falls, int(Status.UNBOUNDED), stop)

        stop = rarely(stuck | (converged & ~state.convex), diagnose, stop)
        if state.qp is None:
            outcome = Report(problem.evaluate(x), duals=Duals(-z, z[:0]))
        else:
            outcome = report(problem, qp, x, z, jnp.zeros_like(qp.present))
        outcome = outcome._replace(stop=stop, hold=~converged | is_any(stop, Status.UNBOUNDED))
        return state._replace(x=x + dx, z=z + dz, least_error=least_error, idle=idle), outcome

    def default_max_steps(self, problem: Problem) -> int:
        return 20_000 if self.method == "uzawa" else 100

    def _estimate(self, qp: products.ProductQP) -> tuple[products.Diagonals, Array | None]:
        """The diagonals, and Uzawa's ω."""
        diagonals = products.Diagonals.of(qp)
        if self.method != "uzawa" or self.step is not None or not qp.d.size:
            return diagonals, None if self.step is None else jnp.asarray(self.step, qp.q.dtype)
        primal = self._metric(qp, diagonals, None).primal
        values = products.spectrum(lambda z: qp.rows(primal @ qp.columns(z)), qp.d)
        return diagonals, self._omega(values)

    def _metric(self, qp: Any, diagonals: products.Diagonals, omega: Array | None) -> _Metric:
        """The metric as products."""
        given = diagonals.primal if self.preconditioner is None else self.preconditioner
        primal = products.Product(as_operator(given))
        if self.method != "uzawa":
            return _Metric(primal, products.schur_inverse(qp, primal, diagonals))
        if self.preconditioner is None:
            primal = products.inverse(qp.P.apply, diagonals.primal)
        return _Metric(primal, products.Product(as_operator(omega)))

    def _omega(self, spectrum: Array) -> Array:
        largest = jnp.max(spectrum, initial=0.0)
        least = jnp.maximum(jnp.min(spectrum, initial=jnp.inf), 0.1 * largest)
        return divide(2.0 if self.preconditioner is None else 0.5, largest + least)

    def _factor(self, qp: ScaledQP) -> Any:
        if self.method == "full_space":
            return None
        if self.method == "null_space":
            return factors.factorize(qp, qp.present)
        if self.preconditioner is not None:
            given = inverse_metric(self.preconditioner, qp.q)
            primal = qp.cost_unit * given / jnp.outer(qp.x_unit, qp.x_unit)
        elif self.method in ("range_space", "uzawa"):
            primal = jnp.linalg.inv(qp.P)
            primal = jnp.where(max_abs(primal) * _small(qp) < 1, primal, jnp.nan)
        else:
            primal = jnp.eye(qp.q.size, dtype=qp.q.dtype)
        schur = qp.C @ primal @ qp.C.T
        if self.method != "uzawa":  # Dependent rows give zero eigenvalues, which are left out.
            return _Metric(
                primal,
                jnp.linalg.pinv(schur, rtol=_small(qp), hermitian=True) if schur.size else schur,
            )
        if self.step is not None:
            return _Metric(primal, jnp.diag(self.step * qp.row_unit**2 / qp.cost_unit))
        omega = self._omega(jnp.linalg.eigvalsh(schur))
        return _Metric(primal, omega * jnp.eye(qp.d.size, dtype=omega.dtype))


def _full_space(qp: ScaledQP, _: None, a: Array, b: Array) -> tuple[Array, Array]:
    small = jnp.asarray(_small(qp), a.dtype)
    return newton.augmented(qp, jnp.where(qp.present, 1 / small, 0.0), small, 1.0)(a, b)


def _range_space(qp: ScaledQP, metric: _Metric, a: Array, b: Array) -> tuple[Array, Array]:
    dz = metric.dual @ (qp.rows(metric.primal @ a) - b)
    return metric.primal @ (a - qp.columns(dz)), dz


def _null_space(qp: ScaledQP, basis: factors.Basis, a: Array, b: Array) -> tuple[Array, Array]:
    dx = basis.of_rows(b) @ basis.directions
    dx += basis.newton_step(qp.P @ dx - a)
    return dx, factors.multipliers(qp, basis, qp.P @ dx - a)


def _projected_cg(qp: ScaledQP, metric: _Metric, a: Array, b: Array) -> tuple[Array, Array]:
    def multipliers(residual: Array) -> Array:
        return _range_space(qp, metric, residual, jnp.zeros_like(b))[1]

    def reduced(residual: Array) -> Array:
        """r - A'w, which M⁻¹ maps into the null space of A."""
        return residual - qp.columns(multipliers(residual))

    dx = _range_space(qp, metric, jnp.zeros_like(a), b)[0]
    right_side = reduced(reduced(a - qp.P @ dx))
    negligible = max_abs(right_side) <= _small(qp) * max_abs(a - qp.P @ dx)
    dx += cg(
        lambda v: reduced(qp.P @ v),
        jnp.where(negligible, 0.0, right_side),
        preconditioner=lambda r: metric.primal @ reduced(r),
        tol=_small(qp) ** 0.6,
    ).x
    return dx, multipliers(a - qp.P @ dx)


def _minres(qp: ScaledQP, metric: _Metric, a: Array, b: Array) -> tuple[Array, Array]:
    n = a.size

    def kkt(v: Array) -> Array:
        return jnp.concatenate([qp.P @ v[:n] + qp.columns(v[n:]), qp.rows(v[:n])])

    def blocks(v: Array) -> Array:
        return jnp.concatenate([metric.primal @ v[:n], metric.dual @ v[n:]])

    both = minres(kkt, jnp.concatenate([a, b]), preconditioner=blocks).x
    return both[:n], both[n:]


def _uzawa(qp: ScaledQP, metric: _Metric, a: Array, b: Array) -> tuple[Array, Array]:
    dx = metric.primal @ a
    return dx, metric.dual @ (qp.rows(dx) - b)


_METHODS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "full_space": _full_space,
    "range_space": _range_space,
    "null_space": _null_space,
    "projected_cg": _projected_cg,
    "minres": _minres,
    "uzawa": _uzawa,
}


def _diagnose(qp: ScaledQP, convex: Array, otherwise: Array) -> Array:
    """Whether the rows conflict or the objective falls for ever along them."""
    basis = factors.factorize(qp, qp.present)
    x = factors.onto_face(qp, basis, jnp.zeros_like(qp.q))
    excess = jnp.where(basis.to_rows(basis.tied, qp.d.size), 0.0, qp.rows(x) - qp.d)
    farkas = excess + factors.multipliers(qp, basis, qp.columns(excess))
    held = basis.owner == factors.HELD
    x += basis.newton_step(qp.P @ x + qp.q)
    gradient = qp.P @ x + qp.q
    ray = basis.conjugate(
        qp.P, -jnp.where(held, basis.directions @ gradient, 0.0) @ basis.directions
    )
    terms = max_abs(jnp.abs(qp.P) @ jnp.abs(x) + jnp.abs(qp.q)) * max_abs(ray)
    linear = gradient @ ray < -10 * zero_tolerance(x) * terms
    linear &= factors.curvature(qp.P, ray) <= 0
    curved = factors.least_curvature(qp.P, basis, held)[0] < 0
    status = stop_if(
        (proves_infeasible(qp, farkas[None], x), Status.INFEASIBLE),
        (jnp.where(convex, proves_ray(qp, ray[None]), linear | curved), Status.UNBOUNDED),
    )
    return jnp.where(is_any(status, Status.RUNNING), otherwise, status)


def _small(qp: ScaledQP) -> float:
    """The relative size below which a pivot or an eigenvalue is rounding."""
    return float(jnp.finfo(qp.q.dtype).eps) ** 0.85
