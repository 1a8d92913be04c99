"""The searches by values beside SciPy's, with equal numbers of evaluations.

    python -m benchmarks.values cutest        NelderMead, on CUTEst problems of up to 12 unknowns
    python -m benchmarks.values multimodal    DifferentialEvolution, on standard test functions

Neither side uses derivatives. A budget is in evaluations for each unknown.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_nl as nl
from benchmarks import common
from benchmarks.sets import cutest

Row = tuple[str, str, int | None, str]
"""The problem, the solver, the budget and the verdict."""

MOST_UNKNOWNS = 12


def _levy(x: Any, xp: Any) -> Any:
    w = 1 + (x - 1) / 4
    inner = xp.sum((w[:-1] - 1) ** 2 * (1 + 10 * xp.sin(math.pi * w[:-1] + 1) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + xp.sin(2 * math.pi * w[-1]) ** 2)
    return xp.sin(math.pi * w[0]) ** 2 + inner + last


def _ackley(x: Any, xp: Any) -> Any:
    funnel = 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x * x)))
    return 20 + math.e - funnel - xp.exp(xp.mean(xp.cos(2 * math.pi * x)))


def _griewank(x: Any, xp: Any) -> Any:
    return 1 + x @ x / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1.0, len(x) + 1))))


def _michalewicz(x: Any, xp: Any) -> Any:
    ridges = xp.sin(x) * xp.sin(np.arange(1.0, len(x) + 1) * x * x / math.pi) ** 20
    return {2: 1.8013034, 5: 4.6876582, 10: 9.6601517}[len(x)] - xp.sum(ridges)


MULTIMODAL: dict[str, tuple[Callable[..., Any], float, float]] = {
    "Ackley": (_ackley, -32.768, 32.768),
    "Griewank": (_griewank, -600, 600),
    "Levy": (_levy, -10, 10),
    "Michalewicz": (_michalewicz, 0, math.pi),
    "Rastrigin": (lambda x, xp: xp.sum(x * x + 10 - 10 * xp.cos(2 * math.pi * x)), -5.12, 5.12),
    "Rosenbrock": (
        lambda x, xp: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        -5,
        10,
    ),
    "Schwefel": (lambda x, xp: xp.sum(418.9828873 - x * xp.sin(xp.sqrt(xp.abs(x)))), -500, 500),
    "Styblinski-Tang": (lambda x, xp: xp.sum((x**4 - 16 * x * x + 5 * x) / 2 + 39.1661657), -5, 5),
}
"""Each function, less its least value, and the sides of its box."""


def lowest_within(budgets: Sequence[int], search: Callable[..., Any], f: Any) -> list[np.ndarray]:
    """The lowest point among the first evaluations of `search(f)`, for each budget."""
    points, values = [], []

    def counted(x: np.ndarray) -> float:
        if len(values) == max(budgets):
            raise TimeoutError
        points.append(x.copy())
        values.append(math.inf if math.isnan(value := float(f(x))) else value)
        return values[-1]

    with contextlib.suppress(TimeoutError), np.errstate(all="ignore"):
        search(counted)
    return [points[np.argmin(values[:budget])] for budget in budgets]


def local(names: Sequence[str], budgets: Sequence[int] = (200, 1000)) -> Iterator[Row]:
    """SciPy's method gets tolerances of zero, so that it uses its whole budget."""
    for name, load in cutest.listing(("unconstrained", "bounded")).items():
        if int(load.args[0]["n"]) > MOST_UNKNOWNS or (names and name not in names):  # type: ignore
            continue
        case = load()
        f, n, bounds = case.data[0], case.x0.size, case.limits.get("bounds")
        for budget in (*budgets, None):
            solver = nl.NelderMead(max_evals=np.array(budget * n if budget else 2**30))
            found = nl.minimize(f, case.x0, bounds=bounds, solver=solver)
            yield name, "NelderMead", budget, case.judge(np.asarray(found.x), bool(found.success))
        for adaptive in (False, True):
            search = functools.partial(
                scipy.optimize.minimize,
                x0=np.clip(case.x0, *bounds) if bounds else case.x0,
                method="Nelder-Mead",
                bounds=bounds and scipy.optimize.Bounds(*bounds),
                options=dict(adaptive=adaptive, xatol=0, fatol=0, maxfev=10**9, maxiter=10**9),
            )
            points = lowest_within([budget * n for budget in budgets], search, jax.jit(f))
            for budget, x in zip(budgets, points, strict=True):
                yield name, "SciPy" + ", adaptive" * adaptive, budget, case.judge(x, False)
        jax.clear_caches()


def multimodal(names: Sequence[str], budgets: Sequence[int] = (500, 3000)) -> Iterator[Row]:
    """Five seeds in 2, 5 and 10 dimensions. A run is solved within 1e-4 of the global minimum."""
    for name in names or MULTIMODAL:
        formula, low, high = MULTIMODAL[name]
        ours, theirs = (functools.partial(formula, xp=xp) for xp in (jnp, np))
        for n, seed, budget in ((n, s, b) for n in (2, 5, 10) for s in range(5) for b in budgets):
            most = budget * n
            solver = nl.DifferentialEvolution(
                key=jax.random.key(seed), polish=False, max_evals=np.array(most)
            )
            found = nl.minimize(ours, np.full(n, float(low)), bounds=(low, high), solver=solver)
            search = functools.partial(  # A tenth of the budget is left for its polish.
                scipy.optimize.differential_evolution,
                bounds=[(low, high)] * n,
                maxiter=int(0.9 * budget / 15) - 1,
                rng=seed,
            )
            points = {
                "DifferentialEvolution": found.x,
                "SciPy": lowest_within([most], search, theirs)[0],
            }
            for who, x in points.items():
                solved = theirs(np.asarray(x)) <= 1e-4
                yield f"{name} {n}", who, budget, "solved" if solved else "failed"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    sets = {"cutest": local, "multimodal": multimodal}
    parser = common.parser(__doc__)
    parser.add_argument("set", choices=sets)
    parser.add_argument("--names", nargs="+", default=(), help="only these problems")
    options = parser.parse_args(arguments)
    rows = list(sets[options.set](options.names))
    keys = ("name", "solver", "budget", "verdict")
    common.save(options.json, [dict(zip(keys, row, strict=True)) for row in rows])
    tallies: dict[Any, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for _, solver, budget, verdict in rows:
        tallies[solver, budget or "none"][verdict] += 1
    for (solver, budget), tally in tallies.items():
        counts = f"{tally['solved']} solved of {tally.total()}, {tally['false']} false"
        print(f"{solver:23}budget {budget:<6}{counts}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
