"""The proximal Newton method."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.first_order import no_duals
from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import diagonal, divide, max_abs, norm
from jaxopt_nl.optimality.centring import Centring
from jaxopt_nl.optimality.expansion import finite, with_curvature
from jaxopt_nl.parts.proximal.accelerated import Sample, is_rounding, reported
from jaxopt_nl.parts.proximal.subproblem import minimize_model
from jaxopt_nl.solvers.proximal.gradient import ProximalGradient, ProximalGradientState
from jaxopt_nl.tracing.differences import value_and_jacobian

_MISFIT = 2.0**-10  # Of the change in the gradient, up to which the Hessian is kept.


class _Model(NamedTuple):
    """The Hessian for centred steps, if it is kept, and the scale of its curvature."""

    centring: Centring
    hessian: Any
    curvature: Array


class _Newton(NamedTuple):
    """The iterate and its model.

    Attributes:
        outdated: Whether the model must be formed again.
        damping: μ.
        error: The size of the gradient mapping at the iterate; infinite before it is evaluated.
    """

    at: Sample
    model: _Model
    outdated: Array
    damping: Array
    error: Array


class _State(NamedTuple):
    opening: ProximalGradientState | None
    newton: _Newton


@dataclasses.dataclass(frozen=True)
class ProximalNewton(Solver):
    """Newton's method for f + r: each step minimizes ∇f'd + ½d'(H + μD)d + r(x + d).

    H is the Hessian, or J'J for least squares, and D is about its diagonal. μ starts at zero and
    follows the success of the steps, as in Levenberg and Marquardt's method. So a lasso takes one
    such step, and neither the units of the unknowns nor their correlation slows the method. The
    model is minimized by a semismooth Newton method, which factors an n by n matrix a few times.

    Attributes:
        gradient_steps: The most steps of `ProximalGradient` to take first, which often finish an
            easy problem for less than one Newton step costs. The default is 2n beyond 64 unknowns,
            unless there are four times as many residuals; otherwise it is 0.

    Examples:
        >>> z, term, solver = jnp.array([3.0, 0.5]), nl.prox.l1(), nl.ProximalNewton()
        >>> print(nl.least_squares(lambda x: x - z, z, regularizer=term, solver=solver).x.round(6))
        [2. 0.]
    """

    gradient_steps: int | None = None

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.MINIMIZE, Kind.LEAST_SQUARES})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "regularizer"})

    def factors(self, problem: Problem) -> bool:
        return True

    def validate(self) -> None:
        count = self.gradient_steps
        usable = count is None or (isinstance(count, int) and count >= 0)
        self.require(usable, "gradient_steps", "None or an integer of at least 0")

    def default_max_steps(self, problem: Problem) -> int:
        return 1000 + self._gradient_steps(problem)

    def init(self, problem: Problem, start: Start) -> _State:
        x, n, zero = start.x, problem.n, jnp.zeros((), problem.dtype)
        problem.require_dense(max(n, problem.m_residual), n, self, "ProximalGradient")
        opening = ProximalGradient().init(problem, start) if self._gradient_steps(problem) else None
        # Carried through the opening, a matrix would cost as much as the gradient steps do.
        hessian = None if opening else jnp.zeros((n, n), x.dtype)
        model = _Model(Centring.none(problem), hessian, jnp.zeros_like(x))
        at = Sample(x, zero, zero, jnp.zeros_like(x))
        return _State(opening, _Newton(at, model, jnp.asarray(True), zero, zero + jnp.inf))

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        opening, newton = state
        if opening is None:
            newton, report = _newton_step(problem, newton)
            return _State(None, newton), report
        most, x = self._gradient_steps(problem), newton.at.x

        def by_gradient(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            opening, report = ProximalGradient().tick(problem, carry[0])
            assert report.stop is not None
            ticks = jnp.where(is_any(report.stop, Status.RUNNING), opening.ticks, most)
            return opening._replace(ticks=ticks), report.point, report.accepted

        def by_newton(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            newton, report = _newton_step(problem, carry[0])
            return newton, report.point, report.accepted, report.stop

        early, point = opening.ticks < most, Point(x, newton.error, x)
        opening, point, kept = rarely(early, by_gradient, (opening, point, early))
        at = newton.at._replace(x=jnp.where(early, opening.momentum.point, x))
        carry = newton._replace(at=at), point, kept, stop_if()
        newton, point, kept, stop = rarely(~early, by_newton, carry)
        return _State(opening, newton), Report(point, kept, stop)

    def _gradient_steps(self, problem: Problem) -> int:
        if self.gradient_steps is not None:
            return self.gradient_steps
        return 2 * problem.n if max(64, problem.m_residual // 4) < problem.n else 0


def _newton_step(problem: Problem, state: _Newton) -> tuple[_Newton, Report]:
    """Minimize the model, and judge the point that this gives. The first step only evaluates."""
    terms, eps, old, first = terms_of(problem), problem.eps, state.at, jnp.isinf(state.error)
    model, outdated, keeps = state.model, state.outdated, state.model.hessian is not None
    if not keeps:
        model = model._replace(hessian=jnp.zeros((problem.n, problem.n), problem.dtype))
    model = rarely((outdated | (not keeps)) & ~first, lambda m: _model(problem, old.x, m), model)
    centring = model.centring
    old = old._replace(gradient=centring.gradient(old.gradient))
    metric = terms.metric(model.curvature, old.x, old.gradient)

    def proposal(_: tuple[Array, Array]) -> tuple[Array, Array]:
        damped = model.hessian + jnp.diag(state.damping * metric)
        return minimize_model(terms, old.x, old.gradient, damped, (1 + state.damping) * metric, eps)

    x, penalty = rarely(~first, proposal, (old.x, terms.value(old.x)))
    x, move = centring.point(x, old.x), x - old.x
    _, value, plain = problem.evaluate(x)[:3]
    new = Sample(x, value, penalty, gradient := centring.gradient(plain))
    steps = 1 / terms.metric(model.curvature, x, gradient)
    point = terms.proximal(x - steps * gradient, steps)[0]
    error = max_abs((x - point) / jnp.sqrt(steps))

    change, length = model.hessian @ move, (metric * move) @ move
    promise = old.penalty - penalty - move @ (old.gradient + change / 2)
    fall = old.value - value + old.penalty - penalty
    noise = 8 * eps * (abs(old.value) + abs(old.penalty) + abs(old.gradient) @ abs(old.x))
    noise += eps * jnp.sqrt(abs(old.value)) * norm(jnp.sqrt(model.curvature) * old.x)
    # Where f is too coarse to judge a step, the gradient does.
    blurred = (jnp.abs(promise) <= noise) & (-fall <= 4 * noise)
    falls = (promise > 0) & (fall >= 0.1 * promise)
    kept = first | (jnp.isfinite(fall + error) & jnp.where(blurred, error < state.error, falls))
    stalled = (blurred & ~(error < state.error / 2)) | is_rounding(move, old.x, 1 / metric, eps / 4)

    damping = _damping(state.damping, kept, promise, fall, length)
    misfit = max_abs((gradient - old.gradient - change) * jnp.sqrt(steps))
    outdated = first | (kept & (misfit > _MISFIT * max_abs(change * jnp.sqrt(steps))))
    at = select(kept, new._replace(gradient=plain), state.at)
    error = jnp.where(kept, jnp.nan_to_num(error), state.error)
    model = model if keeps else model._replace(hessian=None)
    following = _Newton(at, model, outdated, jnp.where(first, 0.0, damping), error)
    seen = reported(problem, new, point, steps)
    return following, Report(seen, kept, stop_if((stalled & ~first, Status.STALLED)))


def _model(problem: Problem, x: Array, last: _Model) -> _Model:
    """The scale of an unknown falls slowly, so that a step cannot run off where f levels out."""
    if problem.has_residual:
        jacobian = problem.linearize(x).jacobian
        centring, taken = last.centring.fitted(lambda v: (jacobian @ v) @ jacobian)
        centred = jax.vmap(centring.gradient)(jacobian)
        hessian = finite(centred.T @ centred)
    else:
        centring, taken = last.centring.fitted(with_curvature(problem, x, no_duals(problem))[1])

        def gradient(y: Array) -> Array:
            return centring.gradient(problem.evaluate(centring.point(y, x)).gradient)

        hessian = finite(value_and_jacobian(gradient, x, problem.n)[1])
    centring, rest = centring.split(taken, diagonal(hessian))
    undo = jax.vmap(lambda row: rest.gradient(row, -1.0))
    hessian = undo(undo(hessian).T)
    # This is the diagonal if the matrix is semidefinite, and is not zero at a saddle like xy.
    sizes = jnp.abs(hessian)
    coupled = jnp.max(sizes * divide(sizes, jnp.maximum(diagonal(sizes)[:, None], sizes)), axis=0)
    return _Model(centring, hessian, jnp.maximum(coupled, last.curvature / 4))


def _damping(damping: Array, kept: Array, promise: Array, fall: Array, length: Array) -> Array:
    """After a failure, the μ with which the model would have foreseen it, within limits."""
    missed = jnp.fmin(jnp.fmax(promise - fall, jnp.abs(promise)), 32 * jnp.abs(promise))
    raised = jnp.maximum(damping + divide(2 * missed, length), 2 * damping)
    raised = jnp.where(jnp.isfinite(raised) & (raised > 0), raised, 16 * damping + 1)
    return jnp.where(kept, jnp.where(fall > 0.75 * promise, damping / 8, damping), raised)
