"""One problem of a set, in the form that `benchmarks.score` runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxopt_nl as nl


class Case(NamedTuple):
    """The call `solve(*data, x0, **limits)`, and a judge of its answer.

    Attributes:
        kind: Which of the library's functions `solve` is.
        data: The function, or the arrays of a QP.
        x0: The start; None for a QP.
        limits: The keywords `bounds`, `eq` and `ineq` that apply.
        judge: (x, whether success was claimed) -> "solved", "failed" or "false", the last being a
            claim of success far from any solution.
    """

    kind: nl.Kind
    data: tuple[Any, ...]
    x0: np.ndarray | None
    limits: dict[str, Any]
    judge: Callable[[np.ndarray, bool], str]


Listing = dict[str, Callable[[], Case]]
"""The problems of a set by name, each loaded on demand."""
