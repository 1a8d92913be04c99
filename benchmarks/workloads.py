"""Seeded families of problems for measuring throughput.

Members need different numbers of iterations, as they do in real batches.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_nl as nl
from benchmarks.judge import Bounds, Function, measurer


@dataclasses.dataclass(frozen=True)
class Workload:
    """Functions of one member's (x, p), and all members' starts and p, with the batch on axis 0."""

    x0: np.ndarray
    p: Any
    fun: Function
    residual: Function | None = None
    eq: Function | None = None
    ineq: Function | None = None
    bounds: Bounds = None
    quadratic: bool = False

    def solve(self, x0: Array, p: Any, tol: float | None = None) -> nl.Solution:
        """One member, by the default solver."""
        if self.quadratic:
            return nl.solve_qp(*p, tol=tol)
        if self.residual:
            return nl.least_squares(self.residual, x0, (p,), tol=tol)
        limits: dict[str, Any] = {"eq": self.eq, "ineq": self.ineq, "bounds": self.bounds}
        return nl.minimize(self.fun, x0, (p,), **limits, tol=tol)

    def answer(self, x0: Array, p: Any) -> tuple[Array, Array]:
        """One member's x and success, with default options."""
        solution = self.solve(x0, p)
        return solution.x, solution.success

    def member(self, index: int) -> tuple[np.ndarray, Any]:
        """One member's start and p."""
        return jax.tree.map(lambda leaf: leaf[index], (self.x0, self.p))

    def repeated(self, size: int, dtype: str) -> tuple[np.ndarray, Any]:
        """The starts and p of `size` members, which are these over and over."""
        return jax.tree.map(
            lambda leaf: np.resize(leaf.astype(dtype), (size, *leaf.shape[1:])), (self.x0, self.p)
        )

    def share_solved(self, x: Any, tol: float = 1e-5) -> float:
        """The share, among 256 evenly spaced answers, with violation and KKT error below `tol`."""
        x, measure = np.asarray(x), measurer(self.fun, self.eq, self.ineq, self.bounds)
        picks = np.unique(np.linspace(0, len(x) - 1, 256).astype(int))
        return float(np.mean([max(measure(x[i], self.member(i)[1])[1:]) <= tol for i in picks]))


def valley(size: int = 8192, seed: int = 0) -> Workload:
    """Chained Rosenbrock in 10 unknowns, steepness 1 to 100: cheap function, uneven counts."""
    rng = np.random.default_rng(seed)

    def fun(x: Array, p: Any) -> Array:
        return jnp.sum(p * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Workload(rng.uniform(-2, 2, (size, 10)), 10 ** rng.uniform(0, 2, size), fun)


def peak(size: int = 8192, seed: int = 0) -> Workload:
    """Fit a Gaussian peak on a background to 64 noisy samples, from one fixed guess."""
    rng = np.random.default_rng(seed)
    t = np.linspace(-1, 1, 64)

    def residual(x: Any, y: Any) -> Array:
        return x[0] * jnp.exp(-0.5 * ((t.astype(x.dtype) - x[1]) / x[2]) ** 2) + x[3] - y

    truth = rng.uniform([1, -0.3, 0.1, 0], [5, 0.3, 0.4, 1], (size, 4))
    y = np.asarray(jax.vmap(residual, (0, None))(truth, 0.0)) + rng.normal(0, 0.1, (size, 64))
    x0 = np.tile([2.0, 0.0, 0.3, 0.5], (size, 1))
    return Workload(x0, y, lambda x, y: 0.5 * jnp.sum(residual(x, y) ** 2), residual)


def logistic(size: int = 512, seed: int = 0) -> Workload:
    """Ridge logistic regression, 32 weights and 256 samples a member: the function dominates."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(size, 256, 32)) * np.logspace(0, -1, 32)
    score = np.einsum("bij,bj->bi", features, rng.normal(size=(size, 32)))
    labels = np.sign(score + rng.logistic(size=score.shape))

    def fun(x: Array, p: Any) -> Array:
        features, labels, ridge = p
        return jnp.mean(jnp.logaddexp(0, -labels * (features @ x))) + 0.5 * ridge * x @ x

    return Workload(np.zeros((size, 32)), (features, labels, 10 ** rng.uniform(-4, -1, size)), fun)


def qp(size: int = 2048, seed: int = 0) -> Workload:
    """Dense convex QP, p = (P, q, G, h, A, b): 16 unknowns, 24 rows Gx <= h, 4 rows Ax = b."""
    rng = np.random.default_rng(seed)
    root, G, A = (rng.normal(size=(size, rows, 16)) for rows in (16, 24, 4))
    P = root @ root.transpose(0, 2, 1) / 16 + 0.01 * np.eye(16)
    inside = rng.normal(size=(size, 16, 1))
    h = (G @ inside)[..., 0] + rng.uniform(0, 1, (size, 24))
    return Workload(
        np.zeros((size, 16)),
        (P, rng.normal(size=(size, 16)), G, h, A, (A @ inside)[..., 0]),
        lambda x, p: 0.5 * x @ p[0] @ x + p[1] @ x,
        eq=lambda x, p: p[4] @ x - p[5],
        ineq=lambda x, p: p[3] - p[2] @ x,
        quadratic=True,
    )


def hs71(size: int = 4096, seed: int = 0) -> Workload:
    """Hock-Schittkowski 71 with varied right-hand sides and starts: a tiny nonconvex program."""
    rng = np.random.default_rng(seed)
    return Workload(
        rng.uniform(1, 5, (size, 4)),
        rng.uniform([15, 30], [35, 50], (size, 2)),
        lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        eq=lambda x, p: x @ x - p[1:],
        ineq=lambda x, p: x[0] * x[1] * x[2] * x[3] - p[:1],
        bounds=(np.full(4, 1.0), np.full(4, 5.0)),
    )


def steer(size: int = 256, seed: int = 0) -> Workload:
    """Drive a unicycle past a disc in 10 stages: 50 unknowns, 30 equalities, 10 inequalities.

    x.reshape(10, 5) has rows (speed, turn rate, east, north, heading); p is the starting pose.
    """
    rng = np.random.default_rng(seed)
    pose = rng.uniform([-3, -1, -1], [-2, 1, 1], (size, 3))

    def fun(x: Array, p: Any) -> Array:
        return jnp.sum(x.reshape(10, 5) ** 2 * jnp.array([[0.1, 0.1, 1, 1, 0.1]], x.dtype))

    def eq(x: Array, p: Any) -> Array:
        stage = x.reshape(10, 5)
        speed, turn = stage[:, 0], stage[:, 1]
        before = jnp.concatenate([p[None], stage[:-1, 2:]])
        rate = jnp.stack([speed * jnp.cos(before[:, 2]), speed * jnp.sin(before[:, 2]), turn], 1)
        return (stage[:, 2:] - before - 0.3 * rate).ravel()

    def ineq(x: Array, p: Any) -> Array:
        stage = x.reshape(10, 5)
        return (stage[:, 2] + 1.2) ** 2 + stage[:, 3] ** 2 - 0.25

    limit = np.tile([1.5, 2, np.inf, np.inf, np.inf], 10)
    x0 = np.tile(np.hstack([np.zeros((size, 2)), pose]), 10)
    return Workload(x0, pose, fun, eq=eq, ineq=ineq, bounds=(-limit, limit))


def denoise(size: int = 1, seed: int = 0) -> Workload:
    """One large problem: smoothed total-variation denoising of a 512 x 512 image."""
    rng = np.random.default_rng(seed)
    image = np.kron(rng.uniform(size=(size, 8, 8)), np.ones((64, 64)))
    image = image + rng.normal(0, 0.1, image.shape)

    def fun(x: Array, p: Any) -> Array:
        u = x.reshape(512, 512)
        edges = sum(jnp.sum(jnp.sqrt(jnp.diff(u, axis=a) ** 2 + 1e-4)) for a in (0, 1))
        return 0.5 * jnp.sum((u - p) ** 2) + 0.1 * edges

    return Workload(image.reshape(size, -1), image, fun)


ALL = {make.__name__: make for make in (valley, peak, logistic, qp, hs71, steer, denoise)}
