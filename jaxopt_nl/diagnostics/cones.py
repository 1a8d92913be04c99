"""The linear algebra of optimality conditions, in NumPy, for constraint gradients of size one.

`normals` holds the gradients as rows, and `free` marks the equalities, whose multipliers may have
either sign.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

_MOST_WEAK = 10  # constraints for which every face of the critical cone is searched


def fit_multipliers(
    normals: np.ndarray, free: np.ndarray, target: np.ndarray, slack: np.ndarray | None = None
) -> np.ndarray:
    """The y that minimizes |target - normals'y|² + |slack·y|², with y ≥ 0 unless `free`."""
    from scipy.optimize import nnls  # It is slow to import, and only this check needs it.

    system = normals.T if slack is None else np.vstack([normals.T, np.diag(slack)])
    system = np.hstack([system, -system[:, free]])
    size = np.abs(target).max(initial=0.0)
    if system.size == 0 or size == 0:
        return np.zeros(len(normals))
    padded = np.pad(target / size, (0, len(system) - len(target)))
    y = size * nnls(system, padded, maxiter=100 * system.shape[1])[0]
    y[: len(normals)][free] -= y[len(normals) :]
    return y[: len(normals)]


def null_space(normals: np.ndarray, threshold: float) -> np.ndarray:
    """Orthonormal columns that span what the rows send to nearly zero."""
    _, values, vectors = np.linalg.svd(normals)
    return vectors[np.sum(values > threshold) :].T


def independent(normals: np.ndarray, threshold: float) -> bool:
    """Whether the rows are linearly independent."""
    return bool(np.sum(np.linalg.svd(normals, compute_uv=False) > threshold) == len(normals))


def positive_dependence(
    normals: np.ndarray, free: np.ndarray, threshold: float
) -> np.ndarray | None:
    """A y ≠ 0 with normals'y = 0 and y ≥ 0 unless `free`. There is none exactly under MFCQ."""
    if not independent(normals[free], threshold):
        y = np.zeros(len(normals))
        y[free] = np.linalg.svd(normals[free])[0][:, -1]
        return y
    if free.all():
        return None
    # The last equation makes the multipliers of the inequalities sum to one.
    extended = np.column_stack([normals, ~free])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    y = fit_multipliers(extended, free, target)
    return y if np.linalg.norm(target - y @ extended) <= threshold else None


def critical_directions(
    strong: np.ndarray,
    weak: np.ndarray,
    threshold: float,
    eigenvectors: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """Directions of the cone {strong·d = 0, weak·d ≥ 0}, among them that of least curvature.

    That direction is an eigenvector on the span of one of the cone's faces. If there are too many
    faces to search, which `searchable` tells, only the largest and the smallest are.
    """
    faces = itertools.product([False, True], repeat=len(weak))
    for tight in faces if searchable(weak) else ([False] * len(weak), [True] * len(weak)):
        basis = null_space(np.vstack([strong, weak[np.array(tight, bool)]]), threshold)
        for d in eigenvectors(basis).T:
            for sign in (1, -1):
                if np.all(sign * (weak @ d) >= -threshold * np.linalg.norm(d)):
                    yield sign * d
                    break


def searchable(weak: np.ndarray) -> bool:
    """Whether `critical_directions` covers every face."""
    return len(weak) <= _MOST_WEAK
