"""Samples of CUTEst for methods that take only some problems. The judge stays that of the set."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl
from benchmarks.judge import Errors
from benchmarks.sets import cutest
from benchmarks.sets.case import Case


def _degrees(case: Case) -> tuple[float, float]:
    """The degrees of the objective and of the constraints along a line: 1, 2 or infinity."""
    functions = [case.data[0], *(case.limits[k] for k in ("eq", "ineq") if k in case.limits)]
    evaluate = jax.jit(lambda x: jnp.hstack([function(x) for function in functions]))
    way = np.random.default_rng(0).uniform(0.5, 1, case.x0.shape) * np.maximum(abs(case.x0), 1)
    values = np.array([evaluate(case.x0 + t * way) for t in range(4)])
    flat = [abs(np.diff(values, k, 0)).max(0) <= 1e-12 * abs(values).max(0) for k in (2, 3)]
    degrees = np.select(flat, [1, 2], np.inf)
    return degrees[0], degrees[1:].max(initial=1)


def _square(case: Case) -> Case | None:
    rows = jax.eval_shape(case.data[0], case.x0).size
    return case if rows == case.x0.size and not case.limits else None


def _slope(case: Case) -> Case:
    """The equation φ′(t)/φ′(0) = 0, for f along the steepest way down from the start."""
    down = -np.asarray(jax.jit(jax.grad(case.data[0]))(case.x0))
    size = np.linalg.norm(down)

    def slope(t: Any) -> Any:
        return jax.jvp(case.data[0], (case.x0 + t[0] * down / size,), (down / size**2,))[1][None]

    def judge(t: np.ndarray, claimed: bool) -> str:
        error = abs(float(jax.jit(slope)(t)[0]))
        return cutest.verdict("root", np.nan, Errors(np.nan, error, 0.0), claimed)

    return Case(nl.Kind.ROOT, (slope,), np.zeros(1), {}, judge)


def _equalities(case: Case) -> Case | None:
    return case if [*case.limits] == ["eq"] else None


def _linear(case: Case) -> Case | None:
    return case if _degrees(case)[1] == 1 else None


def _quadratic(limits: set[str], least: float, case: Case) -> Case | None:
    """The matrices of a QP that has no other `limits`, and no eigenvalue of P below `least`."""
    if not {*case.limits} <= limits or not np.all(np.less_equal(_degrees(case), (2, 1))):
        return None
    fun, (lb, ub) = case.data[0], case.limits.get("bounds", (None, None))

    @jax.jit
    def matrices(x: Any) -> list[Any]:
        found = [jax.hessian(fun)(x), jax.grad(fun)(x)]
        for rows, sign in ((case.limits.get("ineq"), -1), (case.limits.get("eq"), 1)):
            found += [sign * jax.jacfwd(rows)(x), -sign * rows(x)] if rows else [None, None]
        return found

    data = matrices(np.zeros_like(case.x0))
    if np.linalg.eigvalsh(data[0])[0] < least * np.abs(data[0]).max(initial=1e-300):
        return None
    return Case(nl.Kind.QP, (*data, lb, ub), None, {}, case.judge)


_ANY = {"bounds", "eq", "ineq"}
_BOTH = ("bounded", "constrained")

SAMPLES: dict[str, tuple[tuple[str, ...], Callable[[Case], Case | None], int]] = {
    "unconstrained": (("unconstrained",), lambda case: case, 4),
    "bounded": (("bounded",), lambda case: case, 4),
    "fit": (("fit",), lambda case: case, 5),
    "square": (("root",), _square, 1),
    "slope": (("unconstrained",), _slope, 6),
    "constrained": (("constrained",), lambda case: case, 8),
    "equalities": (("constrained",), _equalities, 3),
    "linear": (("constrained",), _linear, 4),
    "definite": (_BOTH, functools.partial(_quadratic, _ANY, 1e-10), 1),
    "box": (("bounded",), functools.partial(_quadratic, {"bounds"}, -np.inf), 1),
    "affine": (("constrained",), functools.partial(_quadratic, {"eq"}, -np.inf), 1),
}
"""The kinds that a sample draws on; the form it gives a problem, or None; and its stride."""


def cases(sample: str) -> Iterator[tuple[str, Case]]:
    """The problems of a sample, with their names."""
    kinds, form, stride = SAMPLES[sample]
    formed = ((name, form(load())) for name, load in cutest.listing(kinds).items())
    yield from [(name, case) for name, case in formed if case is not None][::stride]
