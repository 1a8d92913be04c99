"""Convex QPs of Maros and Meszaros.

The folder holds NAME.mat as in the repository qpsolvers/maros_meszaros_qpbenchmark, and optima.csv
with the columns `name` and `optimum`.
"""

import csv
import functools
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import jaxopt_nl as nl
from benchmarks.sets.case import Case, Listing

_INFINITE = 9e19


def listing(folder: Path) -> Listing:
    """The problems that optima.csv lists."""
    with (folder / "optima.csv").open() as file:
        return {
            row["name"]: functools.partial(_load, folder / f"{row['name']}.mat", row["optimum"])
            for row in csv.DictReader(file)
        }


def _load(path: Path, optimum: str) -> Case:
    """Read min x'Px/2 + q'x + r with l <= Ax <= u, whose last n rows are the bounds."""
    file = loadmat(path, spmatrix=False)
    P, rows = (file[key].toarray().astype(float) for key in "PA")
    q, low, high = (file[key].ravel().astype(float) for key in "qlu")
    low, high = np.where(low < -_INFINITE, -np.inf, low), np.where(high > _INFINITE, np.inf, high)
    n, best = len(q), float(optimum)
    rows, low, high, lb, ub = rows[:-n], low[:-n], high[:-n], low[-n:], high[-n:]
    equal = high - low < 1e-10
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    G, h = np.vstack([rows[above], -rows[below]]), np.concatenate([high[above], -low[below]])
    A, b = rows[equal], high[equal]

    def within(x: np.ndarray, tol: float) -> bool:
        """Whether each row holds to `tol` relative to its terms, and the value is right to it."""
        excess = np.concatenate([G @ x - h, abs(A @ x - b), np.maximum(lb - x, x - ub)])
        size = np.concatenate([abs(G) @ abs(x), abs(A) @ abs(x), abs(x)])
        value = 0.5 * x @ P @ x + q @ x
        error = abs(value + float(file["r"].item()) - best) / max(1, abs(value), abs(best))
        return bool(np.all(excess <= tol * np.maximum(1, size)) and error <= tol)

    def judge(x: np.ndarray, claimed: bool) -> str:
        if within(x, 1e-6):
            return "solved"
        return "false" if claimed and not within(x, 1e-3) else "failed"

    return Case(nl.Kind.QP, (P, q, G, h, A, b, lb, ub), None, {}, judge)
