"""The Levenberg-Marquardt method, as a trust-region method in scaled variables."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.sparsity import CHOICES, Sparsity, is_choice
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import divide, drawn_together, norm
from jaxopt_nl.parts.stagnation import Stagnation
from jaxopt_nl.solvers.equations import restarts, second_order
from jaxopt_nl.solvers.equations.models import DenseModel, KrylovModel, Model, Proposal, SparseModel
from jaxopt_nl.solvers.equations.progress import (
    count_step,
    decrease,
    has_stagnated,
    is_stationary,
    value_noise,
)

_LINEAR = 1e-6  # A ratio this near to 1 shows that the step was far too short to meet curvature.
_CORRECTION = 0.1  # The length of a correction, as a share of the step that it corrects.

# What the next evaluation is of.
_START, _STEP, _CORRECTED_STEP = range(3)


class State(NamedTuple):
    """The iterate, and the step from it that the next tick tries."""

    point: Point
    step: Proposal
    trial: Array  # The end of the step, or of its correction.
    radius: Array
    scale: Array
    least_size: Array  # Stands in for |Dx| as x goes to zero.
    mode: Array
    attempt: restarts.Attempt | None
    secant: second_order.SecondOrder | None
    stagnation: Stagnation | None


class _Agreement(NamedTuple):
    """How well f at the end of a step agrees with the model."""

    finite: Array
    ratio: Array  # The actual decrease over the predicted one.
    in_noise: Array  # Whether both are lost in the noise of f.
    shrink: Array  # The share of the step at which a parabola through both ends is lowest.

    @classmethod
    def of(cls, problem: Problem, state: State, end: Point, norms: Array) -> "_Agreement":
        step, finite = state.step, jnp.isfinite(end.value + jnp.sum(norms))
        noise = value_noise(problem, state.point.value, norm(norms * end.x))
        actual, in_noise = decrease(state.point, end, step.decrease, noise)
        ratio = jnp.where(finite & (step.decrease > 0), actual / step.decrease, -jnp.inf)
        shrink = jnp.fmin(jnp.fmax(0.5 * step.slope / (step.slope + actual), 0.1), 0.5)
        return cls(finite, ratio, in_noise, shrink)


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """Minimize |r + Jp| over |Dp| ≤ Δ, so that (J'J + λD²)p = -J'r for some λ ≥ 0.

    D holds the largest norm that each column of J has had, which makes the iterates independent
    of the units of x. Δ follows the ratio of the actual decrease to the predicted one. A short step
    that does poorly has usually run up the wall of a curved valley, so it is judged only after a
    much shorter step from its end. A step that fails is shortened along its own line. Steps are
    projected on the bounds, and solved for again with the clipped variables held.

    With fewer residuals than unknowns, steps come from JJ' + λI. D then also chooses among the
    solutions, and would send the weakest variables farthest. So it evens out only gross
    differences between the columns.

    A fit goes on until |Dp| ≤ tol·|Dx| as well, since a small gradient does not fix the digits of
    an ill-conditioned one. A sparse fit gives up once 15 steps, or as many as evaluate 10⁷ entries
    of J, have neither lowered f by tol·f nor found a smaller gradient.

    Attributes:
        step: "exact" forms J, of any shape and rank, and finds λ with Cholesky factors, or with
            the SVD of J where J'J is too ill-conditioned. "steihaug" runs truncated CG on products
            with J and J', in O(m + n) memory, and estimates D from a few more.
        hessian: "gauss_newton" models the Hessian by J'J. "secant" adds an estimate of Σ rᵢ∇²rᵢ
            once f falls slowly, which makes convergence to a large residual superlinear. It needs
            exact steps. `solver=None` uses it for dense fits that are not tiny.
        scaling: Whether to scale by D; otherwise D = I.
        radius: The first Δ. By default |Dx₀|, or |r| if that is zero.
        restarts: For a root, how often to begin again before giving up with `NO_ROOT`: first with
            the equations equilibrated, then from displaced starts, every other time with 50
            undamped steps. Unless it is 0, an attempt whose damped steps are slow tries a few
            full Newton steps, and goes on from the lowest point that they find.
        sparse: Whether J is sparse: None for whichever is cheaper, True, False, or a `Sparsity`
            that supplies its pattern. A sparse J needs exact steps and the Gauss-Newton model.
        accept_ratio: The share of the predicted decrease above which a step is taken.
        poor_ratio: The share below which Δ shrinks.
        good_ratio: The share above which Δ becomes at least `grow` times the step.

    Examples:
        >>> def valley(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> solver = nl.LevenbergMarquardt()
        >>> print(nl.least_squares(valley, jnp.array([-1.2, 1.0]), solver=solver).x.round(6))
        [1. 1.]
    """

    step: Literal["exact", "steihaug"] = "exact"
    hessian: Literal["gauss_newton", "secant"] = "gauss_newton"
    scaling: bool = True
    radius: float | None = None
    restarts: int = 4
    sparse: bool | Sparsity | None = None
    accept_ratio: float = 1e-4
    poor_ratio: float = 0.25
    good_ratio: float = 0.75
    grow: float = 2.0

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.LEAST_SQUARES, Kind.ROOT})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def validate(self) -> None:
        accept, poor, good = self.accept_ratio, self.poor_ratio, self.good_ratio
        self.require((accept >= 0) & (accept < poor), "accept_ratio", "from 0 to below poor_ratio")
        self.require((good >= poor) & (good < 1), "good_ratio", "from poor_ratio to below 1")
        self.require(self.grow >= 1, "grow", "at least 1")
        self.require(self.radius is None or self.radius > 0, "radius", "positive")
        self.require(self.restarts >= 0, "restarts", "at least 0")
        dense_if_needed = self.step == "exact" or self.hessian == "gauss_newton"
        self.require(dense_if_needed, "hessian", "'gauss_newton' with step='steihaug'")
        self.require(is_choice(self.sparse), "sparse", CHOICES)
        plain = self.step == "exact" and self.hessian == "gauss_newton"
        self.require(plain or not self.sparse, "sparse", "None unless steps are exact Gauss-Newton")

    def _sparse_option(self) -> bool | Sparsity | None:
        return self.sparse if self.step == "exact" and self.hessian == "gauss_newton" else False

    def factors(self, problem: Problem) -> bool:
        return self.step == "exact"

    def init(self, problem: Problem, start: Start) -> State:
        if self.step == "exact" and problem.structure is None:
            other = 'LevenbergMarquardt(step="steihaug")'
            problem.require_dense(problem.m_residual, problem.n, self, other)
        x, zero = start.x, jnp.zeros((), problem.dtype)
        again = problem.kind is Kind.ROOT and self.restarts > 0
        return State(
            point=Point(x, zero, jnp.zeros_like(x)),
            step=Proposal.staying(x),
            trial=x,
            radius=zero,
            scale=jnp.zeros_like(x),
            least_size=zero,
            mode=jnp.int32(_START),
            attempt=restarts.first_attempt(problem, x) if again else None,
            secant=second_order.no_term(problem) if self.hessian == "secant" else None,
            stagnation=None if problem.structure is None else Stagnation.first(problem.dtype),
        )

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        exact = DenseModel if problem.structure is None else SparseModel
        model = (exact if self.step == "exact" else KrylovModel).at(problem, state.trial)
        point, attempt = model.point, state.attempt
        if attempt is not None:
            sizes = jnp.abs(point.residual) + model.row_sizes(point.x)
            attempt = restarts.equilibrate(attempt, sizes)
            model = model.weighted(_weights(model, attempt))
        undamped = jnp.asarray(False) if attempt is None else attempt.undamped
        state, accepted = self._advance(problem, state, model, undamped)

        step, base = state.step, state.point
        stalled = jnp.all(step.x == base.x) | ~jnp.isfinite(step.length)
        if problem.kind is Kind.LEAST_SQUARES:
            stalled |= step.length <= problem.eps**2 * jnp.sqrt(2 * base.value)
            if state.stagnation is not None:
                counted = count_step(problem, state.stagnation, base, state.scale)
                stagnation = select(accepted, counted, state.stagnation)
                entries = problem.structure.colourings["residual"].pattern.size
                stalled |= has_stagnated(stagnation, entries)
                state = state._replace(stagnation=stagnation)
            size = jnp.maximum(norm(state.scale * base.x), state.least_size)
            hold = (step.length > problem.tol * size) & ~stalled
            return state, Report(point, accepted, stop_if((stalled, Status.STALLED)), hold=hold)

        stalled |= jnp.abs(step.slope) <= problem.eps * base.value
        if attempt is not None:
            latest = point.x, attempt.merit(point.residual)
            x, merit = select(undamped, latest, (base.x, base.value))
            attempt, again, x = restarts.advance(problem, attempt, x, merit, stalled, self.restarts)
            trial, mode = select(again, (x, jnp.int32(_START)), (state.trial, state.mode))
            state = state._replace(trial=trial, mode=mode, attempt=attempt)
            stalled &= ~again
        stationary = stalled & is_stationary(problem, base, state.scale)
        stop = stop_if((stationary, Status.NO_ROOT), (stalled, Status.STALLED))
        return state, Report(point, accepted, stop)

    def _advance(
        self, problem: Problem, state: State, model: Model, undamped: Array
    ) -> tuple[State, Array]:
        """Accept, correct or shorten the step that led to the model's point."""
        point = Point(model.point.x, model.point.value, model.point.gradient)
        step, first, norms = state.step, state.mode == _START, model.column_norms()
        anew, fit = first | undamped, _Agreement.of(problem, state, point, norms)
        correct = self._needs_correction(state, fit) & ~undamped
        accepted = (fit.finite & anew) | ((fit.ratio > self.accept_ratio) & ~correct)

        scale = self._next_scale(problem, jnp.where(anew, 0.0, state.scale), norms)
        size = norm(scale * point.x)
        radius = jnp.where(
            first, self._first_radius(problem, point, size), self._next_radius(state, fit)
        )
        secant = state.secant
        if secant is not None and isinstance(model, DenseModel):
            learnt = second_order.update(problem, secant, state.point, model, scale, anew)
            secant = select(accepted, learnt, secant)
            model = dataclasses.replace(model, term=secant.term)
        reach = jnp.where(correct, _CORRECTION * step.length, jnp.where(undamped, jnp.inf, radius))
        new = model.propose(problem, scale, reach, accepted | correct)

        shorter = step.shortened(problem, state.point.x, fit.shrink)
        shorter = shorter._replace(length=jnp.where(first, jnp.nan, shorter.length))
        step = select(accepted, new, select(correct, step, shorter))
        following = State(
            point=select(accepted, point, state.point),
            step=step,
            trial=jnp.where(correct & jnp.isfinite(new.length), new.x, step.x),
            radius=jnp.where(correct, state.radius, radius),
            scale=jnp.where(accepted, scale, state.scale),
            least_size=jnp.where(first, 1e-4 * size, state.least_size),
            mode=jnp.where(correct, jnp.int32(_CORRECTED_STEP), _STEP),
            attempt=state.attempt,
            secant=secant,
            stagnation=state.stagnation,
        )
        return following, accepted

    def _next_scale(self, problem: Problem, scale: Array, norms: Array) -> Array:
        if not self.scaling:
            return jnp.ones_like(scale)
        if problem.m_residual < problem.n:
            # Two columns then differ by at most 1/√ε in JJ'.
            norms = drawn_together(norms, problem.eps**-0.125)
        return jnp.maximum(scale, norms)

    def _needs_correction(self, state: State, fit: _Agreement) -> Array:
        """Whether a short step did poorly, or less than well where it was Δ that limited it."""
        length = state.step.length
        expected = jnp.where(length > 0.9 * state.radius, self.good_ratio, self.poor_ratio)
        short = length < 0.5 * norm(state.scale * state.point.x)
        return (fit.ratio < expected) & short & (state.mode == _STEP) & fit.finite & ~fit.in_noise

    def _next_radius(self, state: State, fit: _Agreement) -> Array:
        length, radius = state.step.length, state.radius
        grown = jnp.where(jnp.abs(fit.ratio - 1) < _LINEAR, 5.0 * self.grow, self.grow) * length
        radius = jnp.where(fit.ratio > self.good_ratio, jnp.maximum(radius, grown), radius)
        return jnp.where(fit.ratio < self.poor_ratio, fit.shrink * length, radius)

    def _first_radius(self, problem: Problem, point: Point, size: Array) -> Array:
        if self.radius is not None:
            return jnp.asarray(self.radius, problem.dtype)
        length = jnp.sqrt(2 * point.value)
        return jnp.where(size > 0, jnp.maximum(size, problem.eps**0.5 * length), length)


def _weights(model: Model, attempt: restarts.Attempt) -> Array:
    """The weights of the equations in the next step.

    A full Newton step does not depend on them, but its rounding does. So it gets those which even
    out the rows of J, and without which J'J may lose all weak directions.
    """
    if isinstance(model, KrylovModel):
        return attempt.weights

    def even(_: Array) -> Array:
        return divide(1.0, model.row_sizes(divide(1.0, model.column_norms())), 1.0)

    return rarely(attempt.undamped, even, attempt.weights)
