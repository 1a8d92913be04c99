"""Regularized problems beside JAXopt and scikit-learn, at equal accuracy.

    taskset -c 0 python -m benchmarks.regularized [WORKLOAD ...]

A member is solved if it is within 1e-6 of the answer, relative to its largest entry, and a
hypergradient if it is within 1e-4. The answers are found in NumPy, from the face that the library
finds, and are checked against the optimality conditions. Each peer runs at the loosest of several
tolerances at which it solves 99%; the library runs with its defaults.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl
from benchmarks import common

_TOLERANCES = [10.0**-k for k in range(5, 10)]
_MOST_STEPS = 20_000


class Workload(NamedTuple):
    """Right answers as rows, and entrants. A peer maps a tolerance to its function."""

    answers: np.ndarray
    accuracy: float
    ours: dict[str, Callable[[], Any]]
    peers: dict[str, Callable[[float], Callable[[], Any]]]


def _regression(rng: np.random.Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, of which a tenth matter."""
    A, k = rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 1)), max(n // 10, 1)
    return A, A[:, :k] @ (rng.uniform(1, 2, k) * rng.choice([-1, 1], k)) + 0.3 * rng.normal(size=m)


def _cost(x: Any, data: Any) -> Any:
    return 0.5 * jnp.sum((data[0] @ x - data[1]) ** 2)


def _lasso(A: Any, b: Any, weight: Any) -> Any:
    term = nl.prox.l1(weight)
    return nl.least_squares(lambda x: A @ x - b, jnp.zeros(A.shape[1]), regularizer=term).x


def _exact_lasso(A: np.ndarray, b: np.ndarray, weight: float, guess: Any) -> tuple[Any, Any]:
    """The solution with the signs of a guess, and its derivative in the weight."""
    on, x, slope = np.asarray(guess) != 0, np.zeros(A.shape[1]), np.zeros(A.shape[1])
    signs, gram = np.sign(np.asarray(guess)[on]), A[:, on].T @ A[:, on]
    x[on], slope[on] = np.linalg.solve(
        gram, np.stack([A[:, on].T @ b - weight * signs, -signs], 1)
    ).T
    assert (np.sign(x[on]) == signs).all() and abs(A.T @ (b - A @ x)).max() < weight * (1 + 1e-9)
    return x, slope


def _fista(search: bool, tol: float, A: Any, b: Any, weight: Any) -> Any:
    """JAXopt's, with its line search or with the step 1/L."""
    import jaxopt

    lipschitz = None if search else _largest_eigenvalue(A)
    solver = jaxopt.ProximalGradient(
        _cost,
        jaxopt.prox.prox_lasso,
        stepsize=0.0 if search else lambda _: 1 / lipschitz,
        tol=tol,
        maxiter=_MOST_STEPS,
        implicit_diff_solve=functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=1e-10),
    )
    return solver.run(jnp.zeros(A.shape[1]), weight, (A, b)).params


def _fistas(run: Callable[[Callable[..., Any], int], Callable[[], Any]]) -> dict[str, Any]:
    """The peers of a lasso, from `run(solve, chunk)`. Chunks spare them their slowest member."""

    def entrant(search: bool, chunk: int, tol: float) -> Callable[[], Any]:
        return run(functools.partial(_fista, search, tol), chunk)

    ways = {
        "JAXopt/1": (True, 1),
        "JAXopt/1, step 1/L": (False, 1),
        "JAXopt/16, step 1/L": (False, 16),
    }
    return {name: functools.partial(entrant, *way) for name, way in ways.items()}


def _largest_eigenvalue(A: Any) -> Any:
    def step(_: Any, v: Any) -> Any:
        return A.T @ (A @ (v / jnp.linalg.norm(v)))

    return 1.05 * jnp.linalg.norm(jax.lax.fori_loop(0, 20, step, jnp.ones(A.shape[1])))


def _batched(function: Callable[..., Any], *arrays: Any, chunk: int = 0) -> Callable[[], Any]:
    def in_chunks(*arrays: Any) -> Any:
        return jax.lax.map(
            lambda row: function(*row), arrays, batch_size=chunk if chunk > 1 else None
        )

    batch = in_chunks if chunk else jax.vmap(function)
    return functools.partial(jax.jit(batch), *map(jnp.asarray, arrays))


def lassos(count: int, m: int, n: int) -> Workload:
    """Lassos with their own data, and weights from 1% to 30% of the one that gives zero."""
    rng = np.random.default_rng(0)
    A, b = map(np.stack, zip(*(_regression(rng, m, n) for _ in range(count)), strict=True))
    weights = abs(np.einsum("kij,ki->kj", A, b)).max(1) * 10 ** rng.uniform(-2, -0.5, count)
    guesses = np.asarray(_batched(_lasso, A, b, weights)())
    answers = np.stack([_exact_lasso(*row)[0] for row in zip(A, b, weights, guesses, strict=True)])
    peers = _fistas(lambda solve, chunk: _batched(solve, A, b, weights, chunk=chunk))
    return Workload(answers, 1e-6, {"ours": _batched(_lasso, A, b, weights)}, peers)


def path(count: int, m: int, n: int) -> Workload:
    """One lasso at many weights, with the derivative of a validation loss in each."""
    both = _regression(np.random.default_rng(0), 2 * m, n)
    (A, held_out), (b, target) = (np.split(array, 2) for array in both)
    weights = abs(A.T @ b).max() * np.geomspace(0.01, 0.9, count)

    def hypergradient(solve: Callable[..., Any], chunk: int = 0) -> Callable[[], Any]:
        data, others = (jnp.asarray(A), jnp.asarray(b)), (held_out, target)
        return _batched(
            jax.grad(lambda weight: _cost(solve(*data, weight), others)), weights, chunk=chunk
        )

    guesses, answers = _batched(functools.partial(_lasso, A, b), weights)(), []
    for weight, guess in zip(weights, np.asarray(guesses), strict=True):
        x, slope = _exact_lasso(A, b, weight, guess)
        answers.append((held_out @ x - target) @ held_out @ slope)
    return Workload(
        np.array(answers), 1e-4, {"ours": hypergradient(_lasso)}, _fistas(hypergradient)
    )


def projections(count: int, n: int, solved: bool) -> Workload:
    """Points onto the simplex: by the operator, or `solved` as problems with a verdict."""
    import jaxopt

    z = np.random.default_rng(0).normal(size=(count, n))
    ranked = -np.sort(-z)
    levels = (np.cumsum(ranked, 1) - 1) / np.arange(1, n + 1)
    answers = np.maximum(z - levels.max(1, keepdims=True), 0)
    project, start = jaxopt.projection.projection_simplex, jnp.full(n, 1 / n)
    if not solved:
        ours = {"ours": _batched(nl.prox.simplex().project, z)}
        return Workload(answers, 1e-6, ours, {"JAXopt": lambda _: _batched(project, z)})

    def distance(x: Any, z: Any) -> Any:
        return 0.5 * jnp.sum((x - z) ** 2)

    def theirs(tol: float) -> Callable[[], Any]:
        solver = jaxopt.ProjectedGradient(
            distance, project, stepsize=1.0, acceleration=False, tol=tol
        )
        return _batched(lambda z: solver.run(start, 1.0, z).params, z)

    def nearest(z: Any) -> Any:
        return nl.minimize(distance, start, (z,), regularizer=nl.prox.simplex()).x

    return Workload(answers, 1e-6, {"ours": _batched(nearest, z)}, {"JAXopt, step 1": theirs})


def large(m: int, n: int) -> Workload:
    """One lasso, with 5% of the weight that gives zero."""
    from sklearn.linear_model import Lasso

    A, b = _regression(np.random.default_rng(0), m, n)
    weight, by_columns = 0.05 * abs(A.T @ b).max(), np.asfortranarray(A)
    answer = _exact_lasso(A, b, weight, _lasso(A, b, weight))[0]

    def theirs(tol: float) -> Callable[[], Any]:
        model = Lasso(weight / m, fit_intercept=False, tol=tol, max_iter=_MOST_STEPS, copy_X=False)
        return lambda: model.fit(by_columns, b).coef_

    ours = functools.partial(jax.jit(_lasso), jnp.asarray(A), jnp.asarray(b), weight)
    return Workload(answer[None], 1e-6, {"ours": ours}, {"scikit-learn": theirs})


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "lassos": functools.partial(lassos, 1024, 50, 20),
    "wide": functools.partial(lassos, 32, 60, 150),
    "path": functools.partial(path, 50, 60, 150),
    "simplex": functools.partial(projections, 4096, 50, False),
    "nearest": functools.partial(projections, 4096, 50, True),
    "large": functools.partial(large, 1000, 5000),
}


def share_solved(workload: Workload, result: Any) -> float:
    """The share of the members that a result has right."""
    answers = workload.answers.reshape(len(workload.answers), -1)
    errors = abs(np.reshape(result, answers.shape) - answers).max(1)
    return float(np.mean(errors <= workload.accuracy * abs(answers).max(1)))


def race(name: str, workload: Workload, peers: bool) -> list[dict[str, Any]]:
    """A row for each entrant."""
    runs, rows = dict(workload.ours), []
    for peer, make in workload.peers.items() if peers else ():
        shares: dict[float, float] = {}
        for tol in _TOLERANCES:
            shares[tol] = share_solved(workload, make(tol)())
            if shares[tol] >= 0.99:
                break
        tol = max(shares, key=shares.__getitem__)
        runs[f"{peer}, tol {tol:.0e}"] = make(tol)
    for entrant, run in runs.items():
        _, warm, result = common.timed(run)
        share = share_solved(workload, result)
        rate = share * len(workload.answers) / warm
        rows.append(dict(workload=name, entrant=entrant, solved=share, rate=rate))
        print(f"{name:9}{entrant:40}{share:7.1%}{rate:12.4g} a second", flush=True)
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args(arguments)
    common.announce()
    warnings.filterwarnings("ignore", "JAXopt")
    rows = [
        row
        for name in options.workloads or WORKLOADS
        for row in race(name, WORKLOADS[name](), not options.alone)
    ]
    common.save(options.json, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
