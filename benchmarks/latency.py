"""The time of one small warm solve, beside SciPy's on NumPy functions with exact derivatives.

python -m benchmarks.latency
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize as so

import jaxopt_nl as nl
from benchmarks import common

_T = np.linspace(0, 4, 32)
_Y = 2.5 * np.exp(-1.3 * _T) + 0.5 + 0.02 * np.sin(40 * _T)


def _valley(x: Any) -> Any:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _valley_gradient(x: np.ndarray) -> np.ndarray:
    bend = 200 * (x[1] - x[0] ** 2)
    return np.array([-2 * x[0] * bend - 2 * (1 - x[0]), bend])


def _disc(x: Any) -> Any:
    return 1 - x @ x


def _decay(x: Any, xp: Any = jnp) -> Any:
    return x[0] * xp.exp(-x[1] * _T) + x[2] - _Y


def _decay_jacobian(x: np.ndarray, _: Any) -> np.ndarray:
    fall = np.exp(-x[1] * _T)
    return np.stack([fall, -x[0] * _T * fall, np.ones_like(fall)], 1)


def _cubic(x: Any) -> Any:
    return x**3 + x + 0.5 * x[::-1] - _Y[:4]


def _cubic_jacobian(x: np.ndarray) -> np.ndarray:
    return np.diag(3 * x**2 + 1) + 0.5 * np.eye(4)[::-1]


def problems() -> Iterator[tuple[str, np.ndarray, Callable[..., Any], Callable[..., Any]]]:
    """A name, a start, and our solve and SciPy's as functions of the start."""
    minimize = functools.partial(so.minimize, _valley, jac=_valley_gradient, tol=1e-8)
    disc = {"type": "ineq", "fun": _disc, "jac": lambda x: -2 * x}
    yield "valley", np.array([-1.2, 1.0]), lambda x: nl.minimize(_valley, x), minimize
    yield (
        "valley in a disc",
        np.zeros(2),
        lambda x: nl.minimize(_valley, x, ineq=_disc),
        lambda x: minimize(x, method="SLSQP", constraints=disc),
    )
    yield (
        "decay fit",
        np.ones(3),
        lambda x: nl.least_squares(_decay, x),
        lambda x: so.least_squares(_decay, x, _decay_jacobian, method="lm", args=(np,)),
    )
    yield (
        "cubic system",
        np.ones(4),
        lambda x: nl.root(_cubic, x),
        lambda x: so.root(_cubic, x, jac=_cubic_jacobian),
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = common.parser(__doc__).parse_args(arguments)
    common.announce()
    print(f"{'problem':17}{'first call':>12}{'plain call':>13}{'under jit':>13}{'SciPy':>13}")
    results = []
    for name, x0, ours, theirs in problems():
        start = jnp.asarray(x0)
        calls: Any = (ours, start), (jax.jit(lambda x, ours=ours: ours(x).x), start), (theirs, x0)
        plain, jitted, scipy = (common.timed(functools.partial(*c), 1.0, 500) for c in calls)
        if not (plain.result.success and np.allclose(plain.result.x, scipy.result.x, atol=1e-4)):
            raise SystemExit(f"{name}: the answers differ, {plain.result.x} and {scipy.result.x}")
        times = {"plain": plain.warm, "jit": jitted.warm, "scipy": scipy.warm}
        results.append({"problem": name, "first_call": plain.first, **times})
        print(f"{name:17}{plain.first:10.2f} s", *(f"{1e6 * t:9.0f} µs" for t in times.values()))
    common.save(options.json, results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
