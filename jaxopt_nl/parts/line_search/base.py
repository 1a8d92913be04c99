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

    def advance(
        self,
        search: Search,
        change: Array,
        slope: Array,
        limit: Array | None = None,
        allowance: Array | float = 0.0,
    ) -> tuple[Search, Array, Array]:
        """Judge the trial at `search.step`, where φ - φ(0) = `change` and φ′ = `slope`.

        Args:
            search: The search so far.
            change: φ(α) - φ(0).
            slope: φ′(α).
            limit: The longest step that may be tried. It is never too short.
            allowance: The result of `allowance`.

        Returns:
            The search with its next step, whether this trial is accepted, and whether the search
            has failed. After a failure `search.short` is the best step, and may be zero.
        """
        trial = Sample(search.step, change, slope)
        long, short = self.judge(search.slope, trial._replace(change=change - allowance))
        long = long | ~jnp.isfinite(change) | ~jnp.isfinite(slope)
        short = short & ~long
        if limit is not None:
            short &= trial.step < limit
        lower, upper = select(short, trial, search.short), select(long, trial, search.long)
        bracketed = upper.step < jnp.inf
        near, far = select(bracketed, (lower, upper), (search.short, trial))
        step = self.propose(near, far, bracketed, search.trials)
        if limit is not None:
            step = jnp.minimum(step, limit)
        closed = lower.step >= (1 - jnp.finfo(slope.dtype).eps ** 0.5) * upper.step
        failed = (long | short) & (closed | (search.trials >= MAX_TRIALS))
        return Search(step, search.slope, lower, upper, search.trials + 1), ~(long | short), failed
