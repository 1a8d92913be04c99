"""The accelerated proximal gradient method."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.composite import terms_of
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.optimality.centring import Centring
from jaxopt_nl.optimality.chart import chart_data
from jaxopt_nl.parts.proximal.accelerated import (
    Momentum,
    Sample,
    advance,
    is_rounding,
    reported,
)


class ProximalGradientState(NamedTuple):
    """The momentum, the centring and the diagonal metric of its steps, and the number of ticks."""

    momentum: Momentum
    centring: Centring
    metric: Array
    ticks: Array


@dataclasses.dataclass(frozen=True)
class ProximalGradient(Solver):
    """FISTA with restarts: x⁺ = prox(y - Γ∇f(y)), from y = x + β(x - x⁻). It needs O(n) memory.

    A step costs one gradient. The lengths Γ follow the changes in that gradient, so they grow
    where f is flatter on the face of the answer. The momentum restarts when it points uphill
    (O'Donoghue and Candès, 2015). y is kept within the sets and the bounds.

    Attributes:
        accelerated: Whether to use momentum. Without it this is ISTA, or projected gradient.
        scaling: Whether each unknown gets a step of its own, from a few Hessian products, so that
            their units matter little, and so do the means of columns beside a free intercept.

    Examples:
        >>> z, term, solver = jnp.array([3.0, 0.5]), nl.prox.l1(), nl.ProximalGradient()
        >>> print(nl.least_squares(lambda x: x - z, z, regularizer=term, solver=solver).x.round(6))
        [2. 0.]
    """

    accelerated: bool = True
    scaling: bool = True

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.MINIMIZE, Kind.LEAST_SQUARES})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "regularizer"})

    def default_max_steps(self, problem: Problem) -> int:
        return 20_000

    def init(self, problem: Problem, start: Start) -> ProximalGradientState:
        momentum, metric = Momentum.at(start.x), jnp.ones_like(start.x)
        return ProximalGradientState(momentum, Centring.none(problem), metric, jnp.int32(0))

    def tick(
        self, problem: Problem, state: ProximalGradientState
    ) -> tuple[ProximalGradientState, Report]:
        terms, (momentum, centring, metric, ticks) = terms_of(problem), state
        x, value, gradient = problem.evaluate(momentum.trial)[:3]

        def measured(_: tuple[Centring, Array]) -> tuple[Centring, Array]:
            data = chart_data(problem, x)
            found = Centring.of(problem, data)
            return found, terms.metric(data.curvature, x, found.gradient(gradient))

        if self.scaling:
            # The curvature changes on the way, so it is measured at the ticks 0, 16, 64, 256, ...
            due = (ticks & (ticks - 1) == 0) & (ticks & 0x2AAAAAAF == 0) & jnp.isfinite(value)
            centring, metric = rarely(due, measured, (centring, metric))
        origin = momentum.base.x
        momentum = _converted(momentum, centring, origin, 1.0)
        sample = Sample(momentum.trial, value, terms.value(x), centring.gradient(gradient))
        momentum, kept = advance(terms, momentum, sample, metric, problem.eps, self.accelerated)
        base, steps = momentum.base.x, momentum.steps
        stalled = is_rounding(momentum.trial - base, base, steps, problem.eps / 8)
        seen = reported(problem, sample, momentum.point, steps)._replace(x=x)
        report = Report(seen, kept, stop_if((stalled, Status.STALLED)))
        momentum = _converted(momentum, centring, origin, -1.0)
        return ProximalGradientState(momentum, centring, metric, ticks + 1), report


def _converted(momentum: Momentum, centring: Centring, x: Array, sign: float) -> Momentum:
    """Its points in the centred coordinates that agree at x; with a `sign` of -1, back again."""
    trial, point, base = (
        centring.point(y, x, -sign) for y in (momentum.trial, momentum.point, momentum.base.x)
    )
    gradient = centring.gradient(momentum.base.gradient, sign)
    sample = momentum.base._replace(x=base, gradient=gradient)
    return momentum._replace(trial=trial, point=point, base=sample)
