"""What all line searches share: a bracket that each trial narrows."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.options import Options
from jaxopt_nl.linalg.control import select

MAX_TRIALS = 60
"""The most trials along one direction."""


class Sample(NamedTuple):
    """φ(α) = f(x + αd) at one step: α, φ(α) - φ(0), and φ′(α)."""

    step: Array
    change: Array
    slope: Array


class Search(NamedTuple):
    """A search under way.

    Attributes:
        step: The step to try next.
        slope: φ′(0).
        short: The longest trial that was too short; at first the origin.
        long: The shortest trial that was too long; at first its step is infinite.
        trials: How many trials have failed.
    """

    step: Array
    slope: Array
    short: Sample
    long: Sample
    trials: Array


class LineSearch(Options, abc.ABC):
    """Base class of line searches along φ(α) = f(x + αd): subclass it with a `judge`.

    A search sees scalars only, one trial at a time. It keeps a bracket between a step that is too
    short and one that is too long. A trial that is not finite is always too long.

    Attributes:
        needs_descent: Whether φ′(0) must be negative.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class AnyDecrease(nl.LineSearch):
        ...     def judge(self, slope, trial):
        ...         return trial.change >= 0, False
        >>> solver = nl.BFGS(line_search=AnyDecrease())
        >>> print(nl.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x.round(6))
        3.0
    """

    needs_descent: ClassVar[bool] = True

    @abc.abstractmethod
    def judge(self, slope: Array, trial: Sample) -> tuple[Any, Any]:
        """Whether the trial is too long and, if not, whether too short, given φ′(0)."""

    def propose(self, near: Sample, far: Sample, bracketed: Array, trials: Array) -> Array:
        """The next step: between the two samples if `bracketed`, otherwise beyond `far`."""
        return jnp.where(bracketed, 0.5 * (near.step + far.step), 2 * far.step)

    def remember(self, value: Array) -> Any:
        """What a nonmonotone search keeps of the values of f, at the first of them."""
        return None

    def record(self, past: Any, value: Array) -> Any:
        """The same after a step to `value`."""
        return past

    def allowance(self, past: Any, value: Array) -> Array | float:
        """How far above the current `value` the decrease is measured from."""
        return 0.0

    def begin(self, slope: Array, step: Array) -> Search:
        """A search with φ′(0) = `slope` that tries `step` first."""
        zero = jnp.zeros_like(slope)
        origin, beyond = Sample(zero, zero, slope), Sample(zero + jnp.inf, zero, zero)
        return Search(step, slope, origin, beyond, zero)

    def classify(
        self,
        slope: Array,
        trial: Sample,
        limit: Array | None = None,
        allowance: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """Whether a trial is too long, and whether too short. If neither, it is accepted.

        Args:
            slope: φ′(0).
            trial: The trial.
            limit: The longest step that may be tried. It is never too short.
            allowance: The result of `allowance`.
        """
        long, short = self.judge(slope, trial._replace(change=trial.change - allowance))
        long = long | ~jnp.isfinite(trial.change) | ~jnp.isfinite(trial.slope)
        short = short & ~long
        return long, short if limit is None else short & (trial.step < limit)

    def narrow(
        self, search: Search, trial: Sample, short: Array, limit: Array | None = None
    ) -> tuple[Search, Array]:
        """The search after a trial that was too `short` or else too long, and whether it failed.

        After a failure, `search.short` is the best step, and may be zero.
        """
        lower, upper = select(short, trial, search.short), select(short, search.long, trial)
        bracketed = upper.step < jnp.inf
        near, far = select(bracketed, (lower, upper), (search.short, trial))
        step = self.propose(near, far, bracketed, search.trials)
        if limit is not None:
            step = jnp.minimum(step, limit)
        closed = lower.step >= (1 - jnp.finfo(step.dtype).eps ** 0.5) * upper.step
        failed = closed | (search.trials >= MAX_TRIALS)
        return Search(step, search.slope, lower, upper, search.trials + 1), failed
