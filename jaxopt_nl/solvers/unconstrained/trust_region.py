"""The trust-region method, with any step on any model of the Hessian."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import all_finite, divide
from jaxopt_nl.linalg.subproblem import Method
from jaxopt_nl.linalg.trust_region import Step
from jaxopt_nl.parts.curvature.derivatives import Derivative
from jaxopt_nl.parts.curvature.secant import Update, check_weight
from jaxopt_nl.parts.metric import Preconditioner
from jaxopt_nl.parts.trust_region.model import Memory, Model
from jaxopt_nl.parts.trust_region.radius import check_rule, judge_step

_LARGEST_EXACT = 200  # unknowns for which the exact step is the default
_LEAST_SHARE = 4.0**-60  # of the radius, that rejections in a row may leave


class _State(NamedTuple):
    point: Point
    step: Step  # the one to try next
    radius: Array
    memory: Memory
    started: Array
    lowest: Array  # the least f at any iterate
    noise: Array  # the changes in f that may be rounding error
    rejections: Array


@dataclasses.dataclass(frozen=True)
class TrustRegion(Solver):
    """Minimize the model g's + ½s'Hs over √(s'Ms) ≤ Δ, and adjust Δ by how well it predicted f.

    With an exact or finite-difference Hessian it leaves saddles along negative curvature.

    Attributes:
        step: How the model is minimized, as in `linalg.trust_region_step`. By default "exact" up
            to 200 unknowns and "steihaug" beyond. "cauchy", "steihaug" and "gltr" need only
            products Hv, so with a Hessian from derivatives they take O(n) memory.
        hessian: "exact", "finite_difference", or one of the updates of `QuasiNewton`.
        weight: For hessian="broyden", the share of DFP, from 0 to 1; ½ by default.
        radius: The first Δ. By default it is the distance to the model's minimum along -M⁻¹g.
        preconditioner: M⁻¹. By default M = I, except that the "exact" and "dogleg" steps stretch
            variables whose curvature is very far below the largest. Give 1.0 to prevent that.
        accept_ratio: A step that achieves less than this share of the predicted decrease is
            rejected, and Δ becomes `shrink` times its length.
        good_ratio: A step on the boundary that achieves this share multiplies Δ by `grow`.

    Examples:
        >>> f = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2  # g never leaves the axis of the saddle
        >>> print(abs(nl.minimize(f, jnp.array([1.0, 0.0]), solver=nl.TrustRegion()).x).round(6))
        [0. 1.]
    """

    step: Literal[Method, None] = None
    hessian: Literal[Derivative, Update] = "exact"
    weight: float | None = None
    radius: float | None = None
    preconditioner: Preconditioner = None
    accept_ratio: float = 0.1
    good_ratio: float = 0.75
    shrink: float = 0.25
    grow: float = 2.0

    def validate(self) -> None:
        check_rule(self)
        check_weight(self, self.hessian, self.weight)
        if self.radius is not None:
            self.require(
                (self.radius > 0) & (self.radius < jnp.inf), "radius", "positive and finite"
            )

    def init(self, problem: Problem, start: Start) -> _State:
        model, x, zero = self._model(problem), start.x, jnp.zeros((), problem.dtype)
        if model.dense:
            problem.require_dense(problem.n, problem.n, self, "TrustRegion(step='steihaug')")
        no = jnp.asarray(False)
        return _State(
            point=Point(x, zero, jnp.zeros_like(x)),
            step=Step(jnp.zeros_like(x), zero, zero, no),
            radius=zero if self.radius is None else jnp.asarray(self.radius, problem.dtype),
            memory=model.remember(x),
            started=no,
            lowest=zero + jnp.inf,
            noise=zero,
            rejections=jnp.int32(0),
        )

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        model, before, tried, first = self._model(problem), state.point, state.step, ~state.started
        evaluated = problem.evaluate(before.x + tried.s)
        trial = Point(evaluated.x, evaluated.value, evaluated.gradient)

        ratio = _ratio(state, trial)
        accepted, radius = judge_step(self, ratio, state.radius, tried.norm, tried.boundary)
        accepted, radius = accepted | first, jnp.where(first, state.radius, radius)
        point = select(accepted, trial, before)
        rejections = jnp.where(accepted, 0, state.rejections + 1)

        memory = model.update(state.memory, before, trial, accepted, first, ratio)
        step, radius, saddle = model.minimize(memory, point, radius, first & (self.radius is None))

        lost = jnp.all(point.x + step.s == point.x) & ~(accepted & step.boundary)
        spent = self.shrink ** rejections.astype(problem.dtype) < _LEAST_SHARE
        stalled = lost | ~(step.decrease > 0) | spent
        largest_value = jnp.maximum(jnp.abs(before.value), jnp.abs(point.value))
        noise = jnp.where(accepted, problem.eps**0.5 * largest_value, state.noise)
        lowest = jnp.minimum(state.lowest, point.value)
        state = _State(
            point, step, radius, memory, state.started | first, lowest, noise, rejections
        )
        stop = stop_if((stalled, Status.STALLED))
        return state, Report(evaluated, accepted, stop, hold=saddle & ~stalled)

    def default_max_steps(self, problem: Problem) -> int:
        return 10_000

    def _model(self, problem: Problem) -> Model:
        step = self.step or ("exact" if problem.n <= _LARGEST_EXACT else "steihaug")
        return Model(problem, step, self.hessian, self.weight, self.preconditioner)


def _ratio(state: _State, trial: Point) -> Array:
    """The actual decrease over the predicted one, or NaN where f or g is not finite.

    Changes in f that may be rounding error are measured by the trapezoid rule on the slopes too.
    """
    before, step = state.point, state.step
    decrease = before.value - trial.value
    trapezoid = -0.5 * (before.gradient + trial.gradient) @ step.s
    noisy = (step.decrease <= state.noise) & (trial.value <= state.lowest + state.noise)
    decrease = jnp.where(noisy, jnp.maximum(decrease, trapezoid), decrease)
    return jnp.where(
        all_finite(trial.value, trial.gradient), divide(decrease, step.decrease), jnp.nan
    )
