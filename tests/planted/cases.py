"""Batches of random problems whose answer is chosen first. NumPy only.

All families share one model with fixed shapes, so one compiled program solves any draw. In the
planted units u = x / unit, with t = Bu - c:

    objective   ½|t|² + bend Σ √(1 + t²) + wave Σ cos t + q·u + offset
    residual    t + bend tanh t - y
    eq          Au - b + wave sin(Tu)
    ineq        h - Gu - ½(Nu)²

Without `wave` the program is convex. The solver sees x, and the functions times `weight` and
`*_scale`: all powers of two, so that a scaled problem is exactly the same problem.
"""

from typing import NamedTuple

import numpy as np

N_UNKNOWNS, N_TERMS, N_EQ, N_INEQ = 7, 10, 2, 6

FAMILIES = ("qp", "lp", "program", "box", "free", "fit", "root")
CONSTRAINED = ("qp", "lp", "program")
BOUNDED = (*CONSTRAINED, "box")
RESIDUAL = ("fit", "root")

STARTS = ("near", "far", "zero", "beside", "answer")
SCALINGS = ("objective", "row", "variable")


class Traits(NamedTuple):
    """What the members of a batch have in common."""

    nullity: int = 0  # The rank of B falls short by this much.
    condition: float = 1.0  # Decades between the curvatures of the objective.
    active: int = 2  # Inequalities that hold with equality; the last row never does.
    at_bounds: int = 1
    degenerate: bool = False  # Zero multipliers, dependent rows and fixed variables.
    convex: bool = True
    start: str = "near"
    fate: str = "solvable"  # Or "infeasible" (for a root: there is none), or "unbounded".


class Case(NamedTuple):
    """A batch of problems. `answer` is a KKT point in planted units, if they are solvable."""

    B: np.ndarray
    c: np.ndarray
    y: np.ndarray
    q: np.ndarray
    bend: np.ndarray
    wave: np.ndarray
    offset: np.ndarray
    A: np.ndarray
    b: np.ndarray
    T: np.ndarray
    G: np.ndarray
    h: np.ndarray
    N: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    answer: np.ndarray
    weight: np.ndarray
    unit: np.ndarray
    residual_scale: np.ndarray
    eq_scale: np.ndarray
    ineq_scale: np.ndarray

    def map(self, function, *others):
        return Case(*(function(*fields) for fields in zip(self, *others, strict=True)))

    def astype(self, dtype):
        return self.map(lambda field: field.astype(dtype))


def fates(family):
    """What can become of a problem of this family."""
    infeasible = ("infeasible",) if family in (*CONSTRAINED, "root") else ()
    return ("solvable", *infeasible, *(() if family in RESIDUAL else ("unbounded",)))


def times(matrix, vector):
    return np.einsum("kij,kj->ki", matrix, vector)


def transposed_times(matrix, vector):
    return np.einsum("kij,ki->kj", matrix, vector)


def draw(family, traits, rng, count):
    """`count` problems of one family."""
    n, smooth = N_UNKNOWNS, family not in ("qp", "lp")

    def normal(*shape):
        return rng.normal(size=(count, *shape))

    answer = normal(n) * (rng.random((count, n)) > 0.15)
    B = _matrix(rng, count, n if family == "root" else N_TERMS, traits) * (family != "lp")
    A, T, G, N = normal(N_EQ, n), normal(N_EQ, n), normal(N_INEQ, n), normal(N_INEQ, n)
    N *= 0.4 * smooth * (rng.random((count, N_INEQ, 1)) < 0.6)
    bend = smooth * rng.uniform(0, 0.5 if family in RESIDUAL else 3.0, count)
    wave = np.zeros(count)
    if smooth and not traits.convex and traits.fate == "solvable":
        wave = rng.uniform(0.5, 2.0, count)
        bend = 6 * bend if family in RESIDUAL else bend

    # Until the end, A and G are the Jacobians at the answer.
    active = np.broadcast_to(np.arange(N_INEQ) < min(traits.active, N_INEQ - 1), (count, N_INEQ))
    slack = np.where(active, 0.0, rng.uniform(0.2, 2.0, active.shape))
    on_eq, on_ineq = normal(N_EQ), active * rng.uniform(0.3, 2.0, active.shape)
    lower, upper, on_bounds = _box(rng, answer, traits, family in BOUNDED)
    if traits.degenerate:
        on_ineq *= rng.random(on_ineq.shape) < 0.6
        A[:, 1] = A[:, 0] * rng.choice([0.0, 1.0, -0.7], (count, 1))
        G[:, 2] = 0.6 * G[:, 0] + rng.choice([0.0, 1.3], (count, 1)) * G[:, 1]
    gap = np.zeros((count, N_EQ))
    if traits.fate == "infeasible":
        _contradict(rng, A, gap, G, slack, lower, upper, answer)
    if traits.fate == "unbounded":
        ray = _open_ray(rng, (B, A, N), G, lower, upper)

    t = normal(B.shape[1])
    c = times(B, answer) - t
    slope = t + bend[:, None] * t / np.sqrt(1 + t**2) - wave[:, None] * np.sin(t)
    q = on_bounds - transposed_times(B, slope)
    if family in CONSTRAINED:
        q += transposed_times(A, on_eq) - transposed_times(G, on_ineq)
    if traits.fate == "unbounded":
        descent = rng.uniform(0.1, 2.0, (count, 1))
        q -= ray * (np.sum(q * ray, 1, keepdims=True) + descent) / np.sum(ray**2, 1, keepdims=True)

    y = t + bend[:, None] * np.tanh(t)
    if family == "fit":
        y -= _misfit(rng, (1 + bend[:, None] / np.cosh(t) ** 2)[..., None] * B)
    if family == "root" and traits.fate == "infeasible":
        B[:, 1], c[:, 1], y[:, 1] = B[:, 0], c[:, 0], y[:, 0] + rng.uniform(0.1, 1.0, count)

    A = A - (wave[:, None] * np.cos(times(T, answer)))[..., None] * T
    b = times(A, answer) + wave[:, None] * np.sin(times(T, answer)) + gap
    G = G - times(N, answer)[..., None] * N
    h = slack + times(G, answer) + times(N, answer) ** 2 / 2
    distance = {"near": 1.0, "far": 30.0, "beside": 1e-6, "answer": 0.0}.get(traits.start)
    start = np.zeros_like(answer) if distance is None else answer + distance * normal(n)
    offset = smooth * rng.choice([0.0, -10.0, 1e3], count)
    ones = map(np.ones_like, (bend, answer, y, b, h))
    return Case(
        B, c, y, q, bend, wave, offset, A, b, T, G, h, N, lower, upper, start, answer, *ones
    )


def _matrix(rng, count, rows, traits):
    left = np.linalg.qr(rng.normal(size=(count, rows, N_UNKNOWNS)))[0]
    right = np.linalg.qr(rng.normal(size=(count, N_UNKNOWNS, N_UNKNOWNS)))[0]
    singular = 2 * np.logspace(0, -traits.condition / 2, N_UNKNOWNS)
    singular[N_UNKNOWNS - traits.nullity :] = 0
    return left * singular @ right


def _box(rng, answer, traits, bounded):
    """Bounds around the answer, and the force with which they hold it."""
    below, above = rng.uniform(0.2, 3.0, (2, *answer.shape))
    below, above = (
        np.where(bounded & (rng.random(answer.shape) < 0.6), room, np.inf)
        for room in (below, above)
    )
    held = bounded & (rng.random(answer.shape).argsort(axis=1) < traits.at_bounds)
    side = held * rng.choice([-1.0, 1.0], answer.shape)
    force = side * rng.uniform(0.3, 2.0, answer.shape)
    fixed = held & traits.degenerate & (rng.random(answer.shape) < 0.25)
    if traits.degenerate:
        force *= rng.random(answer.shape) < 0.6
    below[(side > 0) | fixed], above[(side < 0) | fixed] = 0.0, 0.0
    return answer - below, answer + above, force


def _contradict(rng, A, gap, G, slack, lower, upper, answer):
    """Set rows against rows, one equality against the other, or a row against the bounds."""
    count = len(A)
    way, margin = rng.integers(3, size=count), 10 ** rng.uniform(-1, 0.5, count)
    weights = rng.uniform(0.2, 1.0, (count, N_INEQ - 1)) * (np.arange(N_INEQ - 1) < 3)
    rows, equalities, box = way == 0, way == 1, way == 2
    G[rows, -1] = -transposed_times(G[:, :-1], weights)[rows]
    slack[rows, -1] = (-np.sum(weights * slack[:, :-1], axis=1) - margin)[rows]
    A[equalities, 1], gap[equalities, 1] = A[equalities, 0], margin[equalities]
    lower[box], upper[box] = np.maximum(lower, answer - 3)[box], np.minimum(upper, answer + 3)[box]
    corner = np.where(G[box, -1] > 0, lower[box], upper[box])
    slack[box, -1] = np.sum(G[box, -1] * (corner - answer[box]), axis=1) - margin[box]


def _open_ray(rng, blind, G, lower, upper):
    """Make e₀ + e₁, or e₀, a feasible direction without curvature, also once data are rounded."""
    ray = np.zeros_like(lower)
    ray[:, 0], ray[:, 1] = 1.0, rng.integers(2, size=len(ray))
    for matrix in (*blind, G):
        matrix[..., 0] = -ray[:, 1:2] * matrix[..., 1]
    G[..., 0] -= rng.uniform(0.2, 1.0, G.shape[:2]) * rng.integers(2, size=G.shape[:2])
    upper[ray > 0] = np.inf
    return ray


def _misfit(rng, jacobian):
    """A residual that no step can reduce to first order; zero for a third of the members."""
    noise = rng.normal(size=jacobian.shape[:2]) * rng.choice([0.0, 1e-4, 1e-2], (len(jacobian), 1))
    basis = np.linalg.qr(jacobian)[0]
    return noise - times(basis, transposed_times(basis, noise))


def scaled(family, case, what, power, rng):
    """The objective, one row or one variable of each member, times 2 ** power."""
    factor, count = 2.0**power, len(case.q)

    def one_of(size):
        return np.where(np.arange(size) == rng.integers(size, size=(count, 1)), factor, 1.0)

    if what == "variable":
        return case._replace(unit=one_of(N_UNKNOWNS))
    if what == "row" and family == "root":
        return case._replace(residual_scale=one_of(N_UNKNOWNS))
    if what == "row" and family in CONSTRAINED:
        rows = one_of(N_EQ + N_INEQ)
        return case._replace(eq_scale=rows[:, :N_EQ], ineq_scale=rows[:, N_EQ:])
    if family in RESIDUAL:
        return case._replace(residual_scale=factor * case.residual_scale)
    return case._replace(weight=factor * case.weight)


def permuted(case, rng):
    """The same problems with unknowns, terms and rows in another order."""
    fields = case._asdict()
    for names, axis in (
        ("B A T G N q lower upper start answer unit", -1),
        ("B c y residual_scale", 1),
        ("A b T eq_scale", 1),
        ("G h N ineq_scale", 1),
    ):
        order = rng.permutation(fields[names.split()[0]].shape[axis])
        fields |= {name: np.take(fields[name], order, axis) for name in names.split()}
    return Case(**fields)


def repeated(case):
    """The last inequality, which is slack at the answer, replaced by a copy of the first."""
    rows = [*range(N_INEQ - 1), 0]
    return case._replace(G=case.G[:, rows], h=case.h[:, rows], N=case.N[:, rows])
