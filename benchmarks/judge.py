"""The errors at a point, measured without the library's help."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

Function = Callable[..., Any]
Bounds = tuple[np.ndarray, np.ndarray] | None


class Errors(NamedTuple):
    """The objective, the violation, and the relative KKT error under the best multipliers."""

    value: float
    violation: float
    kkt: float


def measurer(
    fun: Function, eq: Function | None, ineq: Function | None, bounds: Bounds
) -> Callable[..., Errors]:
    """(x, *args) -> the errors of min fun with eq = 0, ineq >= 0 and the bounds."""
    lower, upper = bounds or (-np.inf, np.inf)

    def linearize(rows: Function | None, x: Any, *args: Any) -> tuple[Any, Any]:
        if rows is None:
            return jnp.zeros(0), jnp.zeros((0, x.size))
        return rows(x, *args), jax.jacfwd(rows)(x, *args)

    @jax.jit
    def evaluate(*at: Any) -> tuple[Any, ...]:
        return *jax.value_and_grad(fun)(*at), *linearize(eq, *at), *linearize(ineq, *at)

    def measure(x: Any, *args: Any) -> Errors:
        x = np.asarray(x, float)
        with jax.enable_x64(True):
            f, g, ce, je, ci, ji = map(np.asarray, evaluate(x, *args))
        if not all(np.isfinite(part).all() for part in (x, f, ce, ci)):
            return Errors(np.nan, np.inf, np.inf)
        outside = np.maximum(lower - x, x - upper) / np.maximum(1, abs(x))
        violation = float(np.concatenate([[0], abs(ce), -ci, outside]).max())
        if not all(np.isfinite(part).all() for part in (g, je, ji)):
            return Errors(float(f), violation, np.inf)
        slack, error = np.concatenate([0 * ce, 0 * ce, ci, x - lower, upper - x]), g
        if (present := np.isfinite(slack)).any():
            normals = np.vstack([je, -je, ji, np.eye(x.size), -np.eye(x.size)])
            error = _least_error(g, normals[present], slack[present])
        return Errors(float(f), violation, float(abs(error).max() / max(1, abs(g).max())))

    return measure


def _least_error(gradient: np.ndarray, normals: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The errors of stationarity and complementarity under the best multipliers >= 0."""
    system = np.vstack([normals.T, np.diag(np.maximum(slack, 0))])
    system = system / np.maximum(np.linalg.norm(system, axis=0), 1e-300)
    target = np.concatenate([gradient, np.zeros(len(normals))])
    return target - system @ nnls(system, target, maxiter=100 * len(normals))[0]
