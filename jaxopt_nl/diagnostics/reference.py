"""Numerical derivatives with a bound on the error of each entry."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

_RATIO = 3.1  # between steps; not a power of two, whose roundings would repeat
_SAFETY = 10.0  # on estimated errors
_RESOLVED = 1e-2  # the relative error below which an estimate is more than noise


class Reference(NamedTuple):
    """Derivatives of each output (columns) along each direction (rows).

    Attributes:
        value: The best estimate.
        error: A bound on its error; not finite if there is no estimate.
        kinked: Whether the slopes on the two sides differ.
        analytic: Whether `value` is that of the complex step.
    """

    value: np.ndarray
    error: np.ndarray
    kinked: np.ndarray
    analytic: bool = False

    def excess(self, found: np.ndarray, tol: float) -> np.ndarray:
        """How far each entry is off, in units of what is allowed; zero without an estimate."""
        with np.errstate(all="ignore"):
            off = np.abs(found - self.value)
            ratio = np.where(off == 0, 0.0, off / (tol * np.abs(self.value) + self.error))
        return np.where(np.isfinite(self.error), np.where(np.isnan(ratio), np.inf, ratio), 0.0)

    def confirmed_by(self, exact: np.ndarray | None, tol: float) -> "Reference":
        """This reference sharpened by the complex step, provided that the two agree."""
        if exact is None or self.kinked.any() or (self.excess(exact, tol) > 1).any():
            return self
        # Terms may cancel within an entry, so its error is relative to its neighbours too.
        known = np.where(np.isfinite(exact), np.abs(exact), 0.0)
        error = np.minimum(self.error, tol * known.max())
        return Reference(exact, np.where(known > 0, error, self.error), self.kinked, True)

    def combined(
        self, values: Callable[[np.ndarray], np.ndarray], errors: Callable[[np.ndarray], np.ndarray]
    ) -> "Reference":
        """The reference for weighted sums of the outputs."""
        return self._replace(value=values(self.value), error=errors(self.error))

    def remarks(self, names: list[str]) -> list[str]:
        """Sentences on the limits of this reference, given a name for each direction."""
        notes = []
        if not self.analytic:
            notes.append(
                "The function is not complex-analytic (abs, max, a cast to real or the like), so "
                "the complex step was left out. That is no fault of the derivative."
            )
        if self.kinked.any():
            name = names[int(np.argmax(self.kinked.any(axis=1)))]
            notes.append(
                f"The function has a kink here in {name}: any slope between the two sides passes, "
                "and second derivatives were not checked."
            )
        if not np.isfinite(self.error).all():
            name = names[int(np.argmin(np.isfinite(self.error).all(axis=1)))]
            notes.append(f"The function is not finite just beside {name}, which was not checked.")
        return notes


def central_differences(
    function: Callable[[Array], Array], x: Array, directions: np.ndarray, eps: float
) -> Reference:
    """Central differences over a geometric series of steps, keeping the best for each entry."""
    compiled, point = jax.jit(function), np.asarray(x)
    centre = np.asarray(compiled(point), float)

    def along(direction: np.ndarray) -> tuple[np.ndarray, ...]:
        moved = direction != 0
        lengths = np.abs(point[moved] / direction[moved]).astype(float)
        longest = 0.03 * max(1.0, lengths.min())
        shortest = eps**0.6 * np.clip(np.where(lengths > 0, lengths, 1e-4).min(), 1e-15, None)
        shortest = max(shortest, 16 * eps * lengths.max())
        count = max(4, int(np.log(longest / shortest) / np.log(_RATIO)) + 1)
        steps = longest / _RATIO ** np.arange(count)[:, None]
        ahead, behind = (
            np.array([compiled((point + t * direction).astype(point.dtype)) for t in side], float)
            for side in (steps, -steps)
        )
        return _best_step(steps, ahead - centre, centre - behind, centre, eps, lengths.max())

    with np.errstate(all="ignore"):
        value, error, kinked = map(np.array, zip(*map(along, directions), strict=True))
    return Reference(value, error, kinked)


def _best_step(
    steps: np.ndarray, ahead: np.ndarray, behind: np.ndarray, f: np.ndarray, eps: float, x: float
) -> tuple[np.ndarray, ...]:
    """The slope, its error and whether it jumps, from the changes of f on both sides of x."""
    slopes, gaps = (ahead + behind) / (2 * steps), (ahead - behind) / steps
    rounding = eps * (np.abs(f) + np.abs(ahead) + np.abs(behind) + x * np.abs(slopes)) / steps
    changes = np.abs(np.diff(slopes, axis=0))
    errors = _SAFETY * (np.maximum(changes[:-1] / _RATIO**2, changes[1:]) + rounding[1:-1])
    errors, slopes = np.where(np.isfinite(errors), errors, np.inf), slopes[1:-1]

    # The gap between the one-sided slopes, extrapolated to a step of zero.
    jumps = np.abs(_RATIO * gaps[1:] - gaps[:-1]) / (_RATIO - 1)
    steady = np.abs(jumps[:-1] - jumps[1:]) < _RESOLVED * jumps[1:]
    doubts = errors + jumps[1:]

    # Long steps over a wiggle and short ones lost in rounding both look calm, but neither resolves
    # a slope. So relative error decides, and absolute error only if no step resolves one.
    relative = np.nan_to_num(doubts / np.abs(slopes), nan=np.inf)
    resolved = relative.min(axis=0) < _RESOLVED
    best = np.where(resolved, relative.argmin(0), np.nan_to_num(doubts, nan=np.inf).argmin(0))
    slope, error, jump, steady = (
        np.take_along_axis(table, best[None], 0)[0] for table in (slopes, errors, jumps[1:], steady)
    )
    return slope, error + 0.501 * jump, steady & (jump > error)
