"""A problem of each kind whose answer NumPy can give, to check a device against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_nl as nl


class Reference(NamedTuple):
    """The length of one member's data p, its solve, and its x by other means and in float64."""

    size: int
    solve: Callable[[Array], nl.Solution]
    answer: Callable[[np.ndarray], np.ndarray]


class Comparison(NamedTuple):
    """The share of successes, and the largest relative errors of x and of its derivative."""

    success: float
    x_error: float
    slope_error: float


def free() -> Reference:
    """Ridge regression by `minimize`."""
    A = _normal(40, 12)

    def solve(p: Array) -> nl.Solution:
        return nl.minimize(lambda x: jnp.sum((A @ x - p) ** 2) + x @ x, jnp.zeros(12))

    return Reference(40, solve, lambda p: np.linalg.solve(A.T @ A + np.eye(12), p @ A))


def bounded() -> Reference:
    """Nonnegative least squares by `minimize`."""
    A = _normal(20, 6)

    def solve(p: Array) -> nl.Solution:
        return nl.minimize(lambda x: jnp.sum((A @ x - p) ** 2), jnp.ones(6), bounds=(0, None))

    return Reference(20, solve, lambda p: scipy.optimize.nnls(A, p)[0])


def fit() -> Reference:
    """The angle and the shift that bring points of the plane nearest to noisy copies."""
    u, v = _normal(2, 16)
    points = u + 1j * v

    def seen(p: Any) -> tuple[Any, Any]:
        return 0.6 * u - 0.8 * v + 0.3 * p[:16], 0.8 * u + 0.6 * v + 0.3 * p[16:]

    def residual(x: Array, p: Array) -> tuple[Array, Array]:
        cos, sin, (east, north) = jnp.cos(x[0]), jnp.sin(x[0]), seen(p)
        return cos * u - sin * v + x[1] - east, sin * u + cos * v + x[2] - north

    def answer(p: np.ndarray) -> np.ndarray:
        copies = np.array([1, 1j]) @ seen(p)
        angle = np.angle(np.vdot(points - points.mean(), copies))
        shift = np.mean(copies - np.exp(1j * angle) * points)
        return np.array([angle, shift.real, shift.imag])

    return Reference(32, lambda p: nl.least_squares(residual, jnp.zeros(3), (p,)), answer)


def root() -> Reference:
    """Cubic equations in mixed unknowns."""
    A = np.eye(8) + _normal(8, 8) / 8

    def solve(p: Array) -> nl.Solution:
        return nl.root(lambda x: (A @ x) ** 3 + A @ x - p, jnp.zeros(8))

    return Reference(8, solve, lambda p: np.linalg.solve(A, _cardano(p)))


def fixed_point() -> Reference:
    """An equilibrium layer, whose matrix products a GPU would by default do in TF32."""
    W = _normal(128, 128) / 32

    def answer(p: np.ndarray) -> np.ndarray:
        z = np.zeros(128)
        for _ in range(60):
            z = np.tanh(z @ W + p)
        return z

    return Reference(128, lambda p: nl.fixed_point(lambda z: jnp.tanh(z @ W + p), 0 * p), answer)


def qp() -> Reference:
    """The nearest point of the unit simplex."""

    def solve(p: Array) -> nl.Solution:
        return nl.solve_qp(np.eye(8), -p, A=np.ones((1, 8)), b=np.ones(1), lb=0.0)

    def answer(p: np.ndarray) -> np.ndarray:
        return np.maximum(p - np.max((np.cumsum(np.sort(p)[::-1]) - 1) / np.arange(1, 9)), 0)

    return Reference(8, solve, answer)


def constrained() -> Reference:
    """The nearest point of the unit ball whose entries sum to zero."""

    def solve(p: Array) -> nl.Solution:
        limits: dict[str, Any] = {"eq": jnp.sum, "ineq": lambda x: 1 - x @ x}
        return nl.minimize(lambda x: jnp.sum((x - p) ** 2), jnp.zeros(8), **limits)

    return Reference(8, solve, lambda p: (p - p.mean()) / max(np.linalg.norm(p - p.mean()), 1))


def sparse() -> Reference:
    """A chain of cubic equations, by sparse factors."""

    def equations(x: Array, p: Array) -> Array:
        link = x - 0.5 * jnp.pad(x[:-1], (1, 0))
        return link**3 + link - p

    def solve(p: Array) -> nl.Solution:
        return nl.root(equations, 0 * p, (p,), solver=nl.LevenbergMarquardt(sparse=True))

    links = np.eye(100) - 0.5 * np.eye(100, k=-1)
    return Reference(100, solve, lambda p: np.linalg.solve(links, _cardano(p)))


ALL = {
    make.__name__: make for make in (fit, free, fixed_point, root, bounded, qp, constrained, sparse)
}


def compiled(reference: Reference, members: int = 64) -> Callable[[], Comparison]:
    """Compile a batch and its reverse-mode derivative. The result runs and judges them."""
    p, direction = _normal(2, members, reference.size)
    below, wanted, above = (
        np.array([reference.answer(row) for row in p + step * direction])
        for step in (-1e-6, 0, 1e-6)
    )
    weights = _normal(wanted.shape[1])

    def weighed(p: Array) -> tuple[Array, tuple[Array, Array]]:
        solution = reference.solve(p)
        return solution.x @ weights, (solution.x, solution.success)

    data = jnp.asarray(p)
    program = jax.jit(jax.vmap(jax.grad(weighed, has_aux=True))).lower(data).compile()

    def compare() -> Comparison:
        gradient, (x, success) = jax.device_get(program(data))
        slopes = np.sum(gradient * direction, 1), (above - below) @ weights / 2e-6
        return Comparison(float(np.mean(success)), _error(x, wanted), _error(*slopes))

    return compare


def _error(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.abs(found - wanted).max() / np.abs(wanted).max())


def _normal(*shape: int) -> np.ndarray:
    """Seeded numbers that float32 holds exactly, so that both dtypes solve the same problem."""
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32).astype(float)


def _cardano(p: np.ndarray) -> np.ndarray:
    """The real root of x³ + x = p."""
    return 2 / np.sqrt(3) * np.sinh(np.arcsinh(1.5 * np.sqrt(3) * p) / 3)
