"""The quadratic model of a trust-region method: its Hessian, its metric and its minimizer."""

import dataclasses
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.gltr import gltr_step
from jaxopt_nl.linalg.krylov import Operator, as_operator
from jaxopt_nl.linalg.subproblem import Method
from jaxopt_nl.linalg.truncated_cg import downhill_curvature_step, steihaug_step
from jaxopt_nl.linalg.trust_region import (
    Step,
    cauchy_step,
    change_variables,
    dogleg_step,
    metric_root,
    spectral_step,
    spectrum,
)
from jaxopt_nl.parts.curvature.derivatives import (
    balancing_root,
    forcing_term,
    hessian_matrix,
    hessian_product,
)
from jaxopt_nl.parts.curvature.secant import Secant, Update
from jaxopt_nl.parts.line_search.descent import unit_step
from jaxopt_nl.parts.metric import Preconditioner, dual_norm, precondition

_PROBES = 50  # products Hv spent looking for negative curvature at a stationary point


class Memory(NamedTuple):
    """What a model keeps between steps. Whatever it does not need is None."""

    hessian: Any  # a matrix from derivatives, or a `Secant`
    root: Any  # of a metric that the user gave
    first_slope: Array


@dataclasses.dataclass(frozen=True)
class Model:
    """One choice of step, Hessian and metric, for one problem."""

    problem: Problem
    step: Method
    hessian: Any
    weight: float | None
    preconditioner: Preconditioner

    @property
    def secant(self) -> bool:
        """Whether H is learnt from steps."""
        return self.hessian in get_args(Update)

    @property
    def factored(self) -> bool:
        """Whether the step needs H as a matrix."""
        return self.step in ("exact", "dogleg")

    @property
    def dense(self) -> bool:
        """Whether there is an n by n matrix."""
        return self.secant or self.factored

    def remember(self, x: Array) -> Memory:
        """The memory before the first point."""
        hessian: Any = jnp.zeros((x.size, x.size), x.dtype) if self.factored else None
        if self.secant:
            hessian = Secant.start(self.preconditioner, x)
        given = self.factored and self.preconditioner is not None
        return Memory(
            hessian, metric_root(self._inverse, x) if given else None, jnp.zeros_like(x[0])
        )

    def update(
        self,
        memory: Memory,
        before: Point,
        trial: Point,
        accepted: Array,
        first: Array,
        ratio: Array,
    ) -> Memory:
        """The memory after a trial, whose decrease was `ratio` times the predicted one."""
        g, hessian = trial.gradient, memory.hessian
        if self.secant:
            # A rejected step teaches too, unless it went far beyond where any quadratic holds.
            s, y = trial.x - before.x, g - before.gradient
            learnt = hessian.sized(self.hessian, self.preconditioner, s, y)
            learnt = learnt.learn(self.hessian, self.weight, s, y)
            blank = hessian.reset(1 / unit_step(trial.x, self._inverse(g)))
            hessian = select(first, blank, select(ratio > -10, learnt, hessian))
        elif self.factored:
            hessian = jnp.where(
                accepted, hessian_matrix(self.hessian, self.problem, trial), hessian
            )
        slope = jnp.where(first, dual_norm(self.preconditioner, g), memory.first_slope)
        return Memory(hessian, memory.root, slope)

    def minimize(
        self, memory: Memory, point: Point, radius: Array, choose: Array
    ) -> tuple[Step, Array, Array]:
        """The step, its radius (a first one if `choose`), and whether f curves down somewhere."""
        hessian, g = memory.hessian.matrix if self.secant else memory.hessian, point.gradient
        root, inverse = None, as_operator(None if self.factored else self._inverse)
        if self.factored:
            root = balancing_root(hessian, point) if memory.root is None else memory.root
            hessian, g = change_variables(root, hessian, g)
        product = (
            as_operator(hessian)
            if self.dense
            else hessian_product(self.hessian, self.problem, point)
        )
        radius = rarely(choose, lambda _: _first_radius(product, g, inverse), radius)

        if self.step == "exact":
            values, vectors = spectrum(hessian)
            step = spectral_step(values, vectors, g, radius)
            saddle = (values[0] < -(self.problem.eps**0.5) * max_abs(values)) & (not self.secant)
        else:
            if self.step == "dogleg":
                step = dogleg_step(hessian, g, radius)
            else:
                step = self._iterate(product, g, radius, memory.first_slope)
            step, saddle = self._leave_saddle(step, product, point, g, radius, inverse)
        return step._replace(s=as_operator(root)(step.s)), radius, saddle

    def _inverse(self, v: Array) -> Array:
        return precondition(self.preconditioner, v)

    def _iterate(self, product: Operator, g: Array, radius: Array, first_slope: Array) -> Step:
        if self.step == "cauchy":
            return cauchy_step(product, g, radius, self._inverse)
        eta = forcing_term(dual_norm(self.preconditioner, g), first_slope, 0.5, 0.1)
        krylov = steihaug_step if self.step == "steihaug" else gltr_step
        return krylov(product, g, radius, self._inverse, eta, 2 * g.size + 20)

    def _leave_saddle(
        self,
        step: Step,
        product: Operator,
        point: Point,
        g: Array,
        radius: Array,
        inverse: Operator,
    ) -> tuple[Step, Array]:
        """Steps built from g alone can miss negative curvature: where g vanishes, look for it."""
        if self.secant:
            return step, jnp.asarray(False)

        def probe(_: tuple[Step, Array]) -> tuple[Step, Array]:
            limit = min(_PROBES, 2 * g.size)
            curved = downhill_curvature_step(product, g, radius, inverse, limit)
            return select(curved.decrease > step.decrease, curved, step), curved.boundary

        spent = max_abs(point.gradient) <= self.problem.tol
        spent |= ~(step.decrease > self.problem.eps * jnp.abs(point.value))
        return rarely(spent, probe, (step, jnp.asarray(False)))


def _first_radius(product: Operator, g: Array, inverse: Operator) -> Array:
    """The length over which the slope along -M⁻¹g changes by its own size; 1 if there is none."""
    u = inverse(g)
    slope = jnp.sqrt(g @ u)
    u = divide(1.0, slope) * u
    length = divide(slope, jnp.abs(u @ product(u)))
    return jnp.where((length > 0) & jnp.isfinite(length), length, 1.0)
