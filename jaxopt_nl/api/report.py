"""Fits and intervals as text: tables, with the digits that the errors allow."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_nl.api.names import labels
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.solution import is_readable

_ROWS = 40
_STRONG = 0.9
_PAIRS = 8


def flat(tree: Any) -> np.ndarray:
    """The numbers of a tree in the order of the flat parameters, on the host."""
    leaves = map(np.asarray, filter(is_numeric, jax.tree.leaves(tree)))
    parts = ((v.real, v.imag) if np.iscomplexobj(v) else (v,) for v in leaves)
    return np.concatenate([part.ravel() for both in parts for part in both], dtype=float)


def is_printable(tree: Any) -> bool:
    """Whether all arrays of a result are known to this process."""
    return all(map(is_readable, filter(is_numeric, jax.tree.leaves(tree))))


def of_fit(fit: Any, statistics: Sequence[str]) -> str:
    """The report of one fit that has succeeded."""
    details, errors = fit.details, flat(fit.std_error)
    notes = np.select(
        [details.fixed, details.on_bound, np.isinf(errors)],
        ["fixed", "on a bound", "not determined"],
        "",
    )
    rows = (
        (
            name,
            _rounded(value, error, 2),
            "" if note == "fixed" else f"± {_rounded(error, error, 2)}",
            note,
        )
        for name, value, error, note in zip(labels(fit.x), flat(fit.x), errors, notes, strict=True)
    )
    head = f"FitSolution: SUCCESS after {fit.steps} steps and {fit.evals} evaluations"
    return "\n  ".join([head, *_table(rows, "<><<"), *_correlations(fit, errors), *statistics])


def of_intervals(found: Any) -> str:
    """The table of a `ProfileInterval`, or the counts of a batch."""
    if not is_printable(found):
        return f"ProfileInterval(lower={found.lower!r}, upper={found.upper!r})"
    if shape := np.shape(found.success):
        counts = f"{np.sum(found.success)} succeeded, {np.sum(found.improved)} improved on the fit"
        return f"ProfileInterval: a batch of shape {shape}; {counts}"
    if found.improved:
        return "ProfileInterval: profiling found a better optimum. Fit again from its `best`."
    if not found.fit.success:
        return f"ProfileInterval: the fit has failed.\n{found.fit!r}"
    rows = [("", "value", "lower", "upper")]
    columns = map(flat, (found.fit.x, found.lower, found.upper))
    for name, *numbers in zip(labels(found.fit.x), *columns, strict=True):
        sides = np.abs(np.array(numbers[1:]) - numbers[0])
        if not (found.success and np.isnan(sides).all()):
            least = min((side for side in sides if 0 < side < np.inf), default=0.0)
            rows.append((name, *(_rounded(number, least, 4) for number in numbers)))  # type: ignore[arg-type]
    head = f"ProfileInterval: {100 * float(found.level):.4g}% confidence"
    advice = "An end that is nan was not found: bound the parameters, or use float64."
    return "\n  ".join([head, *_table(rows, "<>>>"), *[advice] * (not found.success)])


def _rounded(value: float, error: float, digits: int) -> str:
    """The value, to the place of the last of so many digits of the error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    place = math.floor(math.log10(error)) - digits + 1
    size = math.floor(math.log10(max(abs(value), error)))
    place = max(place, size - 15)
    if size >= -4 and place <= 0:
        return f"{value:z.{-place}f}"
    if size >= 0 and size < 6:
        return f"{round(value, -place):z.0f}"
    return f"{value / 10.0**size:z.{size - place}f}e{size:+03d}"


def _table(rows: Iterable[Sequence[str]], alignment: str) -> list[str]:
    shown = list(itertools.islice(rows, _ROWS + 1))
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    lines = ["  ".join(map(format, row, formats)).rstrip() for row in shown]
    return lines[:_ROWS] + ["..."] * (len(lines) > _ROWS)


def _correlations(fit: Any, errors: np.ndarray) -> list[str]:
    """The strongest ones among the parameters that are listed."""
    if (factor := fit.details.factor) is None:
        return []
    kept = np.flatnonzero(((errors > 0) & np.isfinite(errors))[:_ROWS])
    rows = np.asarray(factor.columns, float)[kept][:, ~np.asarray(factor.flat)] / errors[kept, None]
    matrix, names = rows @ rows.T, list(itertools.islice(labels(fit.x), _ROWS))
    strong = np.argwhere(np.triu(np.abs(matrix) >= _STRONG, 1))
    pairs = sorted(strong, key=lambda pair: -abs(matrix[*pair]))
    lines = [
        f"correlation of {names[kept[i]]} and {names[kept[j]]}: {matrix[i, j]:+.4f}"
        for i, j in pairs[:_PAIRS]
    ]
    return lines + [f"and {len(pairs) - _PAIRS} more beyond ±{_STRONG}"] * (len(pairs) > _PAIRS)
