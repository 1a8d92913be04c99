"""Seeded QPs and LPs of one shape, with a known solution or a known reason to have none."""

from typing import NamedTuple

import numpy as np

N, M_INEQ, M_EQ = 10, 14, 5


class Planted(NamedTuple):
    data: list  # The stacked arguments of solve_qp, in random units.
    plain: list  # For each problem: (P, q, G, h, A, b, a solution, the units of x).


def planted(kind, count, spread=0, rows=True, inequalities=True, definite=False):
    """Sparse and dense problems with any rank, repeated rows, weak multipliers, fixed variables."""
    rng = np.random.default_rng(0)
    draws = [_draw(rng, kind, spread, rows, inequalities, definite) for _ in range(count)]
    data, plain = zip(*draws, strict=True)
    return Planted([np.stack(arrays) for arrays in zip(*data, strict=True)], list(plain))


def _draw(rng, kind, spread, rows, inequalities, definite):
    density = rng.choice([1, 0.5, 0.25])

    def sparse(m):
        return rng.normal(size=(m, N)) * (rng.random((m, N)) < density)

    def some(size, share):
        return rng.uniform(0.1, 2, size) * (rng.random(size) < share)

    def room():
        finite = rng.random(N) < rng.choice([0, 0.5, 1]) * inequalities
        return np.where(finite, some(N, 0.6), np.inf)

    root = np.vstack([sparse(rng.choice([0, 3, N + 4])), np.eye(N * definite, N)])
    G, A = sparse(M_INEQ) * (rows and inequalities), sparse(M_EQ) * rows
    A[rng.integers(M_EQ + 1) :] = 0
    if rng.random() < 0.5:
        A[-1], G[-1], G[-2] = A[0] + 2 * A[1], G[0], -G[1]
    x, slack, below, above = rng.normal(size=N), some(M_INEQ, 0.6), room(), room()
    ray = np.r_[1.0, rng.integers(-2, 3, N - 1)]
    if kind == "unbounded":
        for matrix in (root, A):
            matrix[:, 0] = -matrix[:, 1:] @ ray[1:]
        G *= np.where(G @ ray > 0, -1, 1)[:, None]
        below[ray < 0], above[ray > 0] = np.inf, np.inf
    P, h, b = root.T @ root, G @ x + slack, A @ x
    q = rng.normal(size=M_EQ) @ A - P @ x - (some(M_INEQ, 0.8) * (slack == 0)) @ G
    q += some(N, 0.8) * (below == 0) - some(N, 0.8) * (above == 0)
    if kind == "unbounded":
        q[0] -= q @ ray + 0.5
    if kind == "infeasible":
        weights, y = some(M_INEQ - 1, 0.4), rng.normal(size=M_EQ)
        G[0], h[0] = -(weights @ G[1:] + y @ A), -(weights @ h[1:] + y @ b) - 0.01
    D, E, F, (c,) = (10 ** rng.uniform(-spread, spread, size) for size in (N, M_INEQ, M_EQ, 1))
    constraints = G * np.outer(E, D), h * E, A * np.outer(F, D), b * F
    data = c * P * np.outer(D, D), c * q * D, *constraints, (x - below) / D, (x + above) / D
    return data, (P, q, G, h, A, b, x, D)


def assert_solved(problems, solution, tol=1e-6, share=1.0):
    """Every success is feasible and has the planted value, and `share` of all are successes."""
    status = np.asarray(solution.status)
    assert set(status) <= {0, 2} and np.mean(status == 0) >= share, status
    for (P, q, G, h, A, b, best, unit), x, code in zip(
        problems.plain, np.asarray(solution.x), status, strict=True
    ):
        if code == 0:
            x = x * unit
            size, value = max(1, abs(x).max()), best @ (P @ best / 2 + q)
            assert max((G @ x - h).max(), abs(A @ x - b).max()) <= tol * size
            assert abs(x @ (P @ x / 2 + q) - value) <= tol * max(size, abs(value))


def padded(q, **parts):
    """The arguments of a small problem, filled up with fixed variables and empty rows."""
    n = len(q)
    parts = {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf), "q": q, **parts}
    shapes = dict(P=(N, N), q=N, G=(M_INEQ, N), h=M_INEQ, A=(M_EQ, N), b=M_EQ, lb=N, ub=N)
    arrays = {name: np.zeros(shape) for name, shape in shapes.items()}
    for name, part in parts.items():
        arrays[name][tuple(map(slice, np.shape(part)))] = part
    return list(arrays.values())
