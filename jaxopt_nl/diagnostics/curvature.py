"""The second-order conditions at a KKT point."""

from typing import NamedTuple

import numpy as np

from jaxopt_nl.diagnostics import cones
from jaxopt_nl.diagnostics.local import Local


class SecondOrder(NamedTuple):
    """What curvature says. A `direction` is a critical one along which it is negative."""

    verdict: str
    eigenvalues: np.ndarray
    strongly_sufficient: bool
    direction: np.ndarray | None


def second_order(
    local: Local, y: np.ndarray, strong: np.ndarray, weak: np.ndarray, licq: bool, threshold: float
) -> SecondOrder:
    """Test d'Wd on the critical cone, for the multipliers y and the two kinds of active rows."""
    normals, own, hessian = local.here.normals, local.hessian(0 * y), local.hessian(y)
    basis = cones.null_space(normals[strong], threshold)
    if basis.size == 0:
        return SecondOrder("strict minimum", np.zeros(0), True, None)
    moving = np.abs(basis).max(axis=1) > local.problem.eps
    own, hessian = (np.where(np.outer(moving, moving), part, 0.0) for part in (own, hessian))
    if not np.isfinite(hessian).all():
        return SecondOrder("degenerate", np.full(basis.shape[1], np.nan), False, None)

    terms = np.abs(own) + np.abs(hessian - own)
    scales = _equilibrate(terms)
    drift = _drift(local, y, strong, hessian, basis, threshold) * np.outer(moving, moving)

    def eigenvectors(basis: np.ndarray) -> np.ndarray:
        balanced = scales[:, None] * np.linalg.qr(basis / scales[:, None])[0]
        return balanced @ np.linalg.eigh(balanced.T @ hessian @ balanced)[1]

    def sign(d: np.ndarray) -> float:
        """That of d'Wd, or 0 if rounding or the error in x could account for it."""
        noise = 100 * local.problem.eps * (np.abs(d) @ terms @ np.abs(d)) + 4 * abs(d @ drift @ d)
        return np.sign(d @ hessian @ d) if abs(d @ hessian @ d) > noise else 0.0

    user = np.linalg.qr(basis * local.lengths[:, None])[0] / local.lengths[:, None]
    eigenvalues = np.linalg.eigvalsh(user.T @ hessian @ user)
    signs = [sign(d) for d in eigenvectors(basis).T]
    if min(signs) > 0:
        return SecondOrder("strict minimum", eigenvalues, True, None)

    critical = list(
        cones.critical_directions(normals[strong], normals[weak], threshold, eigenvectors)
    )
    downhill = [d for d in critical if sign(d) < 0]
    if not downhill:
        curved = cones.searchable(normals[weak]) and all(sign(d) > 0 for d in critical)
        return SecondOrder("strict minimum" if curved else "degenerate", eigenvalues, False, None)

    # Without LICQ other multipliers may give another W, unless the constraints are linear.
    if not licq and not local.linear(strong | weak):
        return SecondOrder("degenerate", eigenvalues, False, None)
    maximum = max(signs) < 0 and not (strong & ~local.free).any()
    return SecondOrder("strict maximum" if maximum else "saddle", eigenvalues, False, downhill[0])


def _drift(
    local: Local,
    y: np.ndarray,
    strong: np.ndarray,
    hessian: np.ndarray,
    basis: np.ndarray,
    threshold: float,
) -> np.ndarray:
    """How W changes over one Newton step towards the exact KKT point.

    Near a flat point such as that of x³, curvature is of the size of its own change.
    """
    here = local.here
    normal = -np.linalg.lstsq(here.normals[strong], here.rows[strong], rcond=threshold)[0]
    slope = basis.T @ (here.gradient + hessian @ normal)
    reduced = basis.T @ hessian @ basis
    scales = _equilibrate(np.abs(reduced))
    balanced = reduced * np.outer(scales, scales)
    tangent = np.linalg.lstsq(balanced, scales * slope, rcond=100 * local.problem.eps)[0]
    move = normal - basis @ (scales * tangent)
    there, y = local.at(move), np.where(strong, y, 0.0)
    if not (np.isfinite(there.gradient).all() and np.isfinite(there.normals[strong]).all()):
        return hessian
    left = there.gradient - y[strong] @ there.normals[strong]
    y[strong] += np.linalg.lstsq(there.normals[strong].T, left, rcond=threshold)[0]
    return np.nan_to_num(local.hessian(y, move) - hessian)


def _equilibrate(sizes: np.ndarray) -> np.ndarray:
    """Scales s for which each nonzero row of diag(s)·sizes·diag(s) has a largest entry near 1."""
    scales = np.ones(len(sizes))
    for _ in range(12):
        largest = (sizes * np.outer(scales, scales)).max(axis=1)
        scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return scales
