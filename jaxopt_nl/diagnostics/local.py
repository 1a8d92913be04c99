"""A problem near one point, in NumPy, with its bounds as constraints and every row of size one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.engine.problem import Duals, Problem
from jaxopt_nl.linalg.generic import generic_vector

_STRIDE = 0.1  # of the probe that measures how much gradients vary


class Linearization(NamedTuple):
    """Values and gradients at a point. The rows are eq, ineq, then the finite bounds."""

    value: float
    gradient: np.ndarray
    rows: np.ndarray
    normals: np.ndarray


class Local:
    """The problem in the variables x/max(1, |x|), with each constraint divided by its size.

    Attributes:
        here: The `Linearization` at x.
        free: Which rows are equalities. A variable with equal bounds gives one.
        sizes: What each row was divided by.
        variation: For each variable, how much f's slope changes over a long move, capped at 1.
    """

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self.problem, self.x, self.lengths = problem, x, np.maximum(1.0, np.abs(x))
        self.bounds = np.asarray(problem.lower, float), np.asarray(problem.upper, float)
        lower, upper = self.bounds
        fixed = lower == upper
        self.below, self.above = np.isfinite(lower), np.isfinite(upper) & ~fixed
        kinds = [np.ones(problem.m_eq), np.zeros(problem.m_ineq), fixed[self.below]]
        self.free = np.concatenate([*kinds, fixed[self.above]]).astype(bool)
        self._linearize, self._hessian = jax.jit(problem.linearize), jax.jit(problem.hessian)

        # A gradient that vanishes here has a size all the same: that which it takes nearby.
        self.sizes = np.ones(self.free.size)
        here, pattern = self.at(np.zeros_like(x)), np.asarray(generic_vector(jnp.asarray(x, "f4")))
        nearby = [self.at(side * _STRIDE * pattern) for side in (1, -1)]
        self.variation = _variation(here.gradient, [near.gradient for near in nearby])
        varying = _variation(here.normals, [near.normals for near in nearby])
        self._constant = np.all([near.normals == here.normals for near in nearby], axis=(0, 2))
        sizes = np.maximum(np.abs(here.normals), varying).max(axis=1)
        self.sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        self.here = self.at(np.zeros_like(x))

    def at(self, move: np.ndarray) -> Linearization:
        """The linearization after a move, which stops at the bounds."""
        x, (lower, upper) = self._moved(move), self.bounds
        point = jax.tree.map(lambda leaf: np.asarray(leaf, float), self._linearize(x))
        x, identity = x.astype(float), np.eye(x.size)
        rows = np.concatenate(
            [point.eq, point.ineq, (x - lower)[self.below], (upper - x)[self.above]]
        )
        blocks = point.eq_jacobian, point.ineq_jacobian, identity[self.below], -identity[self.above]
        normals = np.vstack(blocks) * self.lengths / self.sizes[:, None]
        gradient = point.gradient * self.lengths
        return Linearization(float(point.value), gradient, rows / self.sizes, normals)

    def hessian(self, y: np.ndarray, move: np.ndarray | float = 0.0) -> np.ndarray:
        """The Hessian of the Lagrangian with the multipliers y, after a move."""
        eq, ineq, _, _ = self.split(y / self.sizes)
        duals = Duals(jnp.asarray(eq, self.problem.dtype), jnp.asarray(ineq, self.problem.dtype))
        matrix = np.asarray(self._hessian(self._moved(move), duals), float)
        return 0.5 * (matrix + matrix.T) * np.outer(self.lengths, self.lengths)

    def linear(self, chosen: np.ndarray) -> bool:
        """Whether the chosen rows keep their gradients at the points probed nearby."""
        return bool(self._constant[chosen].all())

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each row, as those of eq, ineq, all lower bounds and all upper bounds."""
        ends = np.cumsum([self.problem.m_eq, self.problem.m_ineq, self.below.sum()])
        eq, ineq, *sides = np.split(values, ends)
        lower, upper = np.zeros((2, self.x.size), values.dtype)
        lower[self.below], upper[self.above] = sides
        return [eq, ineq, lower, upper]

    def _moved(self, move: np.ndarray | float) -> np.ndarray:
        lower, upper = np.minimum(self.bounds[0], self.x), np.maximum(self.bounds[1], self.x)
        return np.clip(self.x + move * self.lengths, lower, upper).astype(self.problem.dtype)


def _variation(here: np.ndarray, nearby: list[np.ndarray]) -> np.ndarray:
    changes = np.nan_to_num(np.abs(np.array(nearby) - here), posinf=0.0)
    return np.minimum(changes.max(axis=0) / _STRIDE, 1.0)
