"""The filter line search of Wächter and Biegler, one trial a tick.

A trial must lower the violation θ or the barrier function φ, and pass the filter. Where the
iterate is nearly feasible and the step promises enough (the switching condition), it must lower φ
by Armijo's rule instead. Restoration has no rows to weigh against φ, and always uses that rule.
`Search.escapes` is the one way past the filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.filter import Filter
from jaxopt_nl.solvers.constrained.interior_point.barrier import Subproblem
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate

CORRECTIONS = 2  # Second-order corrections tried before the step is halved.
NEARLY_FEASIBLE = 1e-4
_SLOTS = 8
_CEILING = 10.0
_MARGIN = 1e-5  # The share by which θ must fall.
_ARMIJO = 1e-8
_BLOWUP = 1e5  # No fall in θ makes up for a rise in φ by this factor.
_REACH = 10.0  # The usual limit on a move, as a multiple of max(1, |x|).


class Search(NamedTuple):
    """A search along `step` from the iterate `base`.

    Attributes:
        length: The share of the step that is on trial.
        violation: θ at the base.
        merit: φ at the base.
        error: The optimality error at the base.
        slope: The derivative of φ along the step.
        switch: The length above which the switching condition holds.
        trials: How many trials have failed, with skipped corrections counted.
    """

    base: Iterate
    step: Iterate
    length: Array
    violation: Array
    merit: Array
    error: Array
    slope: Array
    switch: Array
    trials: Array

    def judge(
        self, sub: Subproblem, past: Filter, theta: Array, phi: Array, eps: float
    ) -> tuple[Array, Array]:
        """Whether a trial is acceptable, and whether the base should then enter the filter."""
        noise = 10 * eps * abs(self.merit)
        phi, (below, under) = phi - noise, self.margins(sub)
        switching = self.length > self.switch
        armijo = phi - self.merit <= _ARMIJO * self.length * self.slope
        progress = (theta <= below) | (phi <= under)
        passes = jnp.where(switching & (self.violation <= NEARLY_FEASIBLE), armijo, progress)
        passes &= past.accepts(theta, phi) & self._is_moderate(sub, phi)
        remember = ~(switching & armijo) & self.infeasible(eps)
        return jnp.where(sub.restoring, armijo, passes), remember

    def escapes(self, sub: Subproblem, theta: Array, phi: Array) -> Array:
        """Whether a shortened step may pass a filter that bars it, since it cuts θ by a tenth.

        Old pairs can block every step from an infeasible iterate but ever shorter ones. An escape
        resets the filter, with the old θ as its ceiling, so endless escapes would drive θ to 0.
        """
        cuts = (theta < 0.9 * self.violation) & (self.violation > NEARLY_FEASIBLE)
        return cuts & (self.trials > CORRECTIONS) & ~sub.restoring & self._is_moderate(sub, phi)

    def _is_moderate(self, sub: Subproblem, phi: Array) -> Array:
        return phi - self.merit <= _BLOWUP * jnp.maximum(sub.unit, abs(self.merit))

    def margins(self, sub: Subproblem) -> tuple[Array, Array]:
        """The θ and the φ that count as progress from the base."""
        return (1 - _MARGIN) * self.violation, self.merit - _ARMIJO * self.violation * sub.unit

    def reach(self, x: Array, dx: Array, units: Array, fresh: Array) -> Array:
        """The share of the next step that moves no variable too far beyond what has been tried.

        The limit grows fast while steps run into it, so a ray is soon followed to its end.
        """
        least = jnp.maximum(units, 1.0)
        last = max_abs(self.length * self.step.x / jnp.maximum(abs(self.base.x), least))
        limit = _REACH * jnp.where(fresh, 1.0, jnp.maximum(0.2 * last, 1.0) ** 3)
        return limit / max_abs(dx / jnp.maximum(abs(x), least))

    def is_within_rounding(self, sub: Subproblem, theta: Array, phi: Array, eps: float) -> Array:
        """Whether rounding may be what decides `judge`, so that the error is the better guide.

        Removing a violation moves φ by that times its multiplier, however small the step.
        """
        worth = jnp.maximum(sub.unit, max_abs(self.base.y * sub.sizes[: self.base.y.size]))
        flat = jnp.maximum(abs(self.slope), phi - self.merit) <= eps**0.5 * worth
        return flat & (sub.restoring | (theta <= eps**0.5))

    def infeasible(self, eps: float) -> Array:
        """Whether the violation at the base is more than rounding error."""
        return self.violation > 10 * eps * (self.base.y.size + self.base.z.size)

    def wants_correction(self, theta: Array) -> Array:
        """Whether a refused trial may owe that to the curvature of the rows."""
        return (self.trials < CORRECTIONS) & ((self.trials > 0) | (theta > self.violation))

    def retreat(self, correcting: Array) -> "Search":
        """The search after a refused trial."""
        trials = jnp.where(correcting, self.trials, jnp.maximum(self.trials, CORRECTIONS)) + 1
        length = jnp.where(correcting, self.length, 0.5 * self.length)
        return self._replace(length=length, trials=trials)

    def exhausted(self, sub: Subproblem, eps: float) -> Array:
        """Whether the step has become too short to pass any test."""
        gain = jnp.where(self.slope < 0, -_ARMIJO * self.violation * sub.unit / self.slope, 1.0)
        switch = jnp.where(self.violation <= NEARLY_FEASIBLE, self.switch, 1.0)
        shortest = 0.05 * jnp.minimum(jnp.minimum(gain, switch), _MARGIN)
        too_short = self.length < jnp.where(sub.restoring, eps, jnp.maximum(shortest, eps))
        return ((self.trials > 0) & too_short) | ~jnp.isfinite(self.slope)

    def next_damping(self, sub: Subproblem, damping: Array, lengths: Array) -> Array:
        """What to add to the Hessian for the next step.

        Two halvings or more show that the model misses some curvature. This supplies about as
        much as would have shortened the step alike, and lets it fade once steps pass.
        """
        promise = jnp.maximum(
            abs(self.slope) / sub.unit, jnp.where(sub.restoring, 0.0, self.violation)
        )
        missing = 0.3 * promise / (self.length * jnp.sum((self.step.x / lengths) ** 2))
        faded = jnp.where(damping > 1e-4, 0.1 * damping, 0.0)
        raised = jnp.fmax(damping, jnp.minimum(missing, 1e4))
        return jnp.where(self.trials >= CORRECTIONS + 2, raised, faded)


def switching_length(violation: Array, descent: Array) -> Array:
    """The α at which α·descent^2.3 = θ^1.1; infinite without descent."""
    length = jnp.exp(1.1 * jnp.log(violation) - 2.3 * jnp.log(descent))
    return jnp.where(descent > 0, length, jnp.inf)


def new_filter(violation: Array) -> Filter:
    """An empty filter for a subproblem that starts at this violation."""
    return Filter.empty(_SLOTS, _CEILING * jnp.maximum(violation, 1.0))
