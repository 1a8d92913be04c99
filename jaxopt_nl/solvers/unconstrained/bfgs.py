"""BFGS on a dense inverse Hessian."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.parts.box_step import box_step
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, unit_step
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner, guess_units, inverse_metric


class _Memory(NamedTuple):
    inverse: Array
    blank: Array  # Whether no update has been made.
    units: Array  # Zero until the start has been seen.


@dataclasses.dataclass(frozen=True)
class BFGS(Descent):
    """BFGS: d = -Bg, with B⁺ = τ(I - ρsy')B(I - ρys') + ρss'/κ and ρ = 1/s'y.

    With bounds, d minimizes the model g'd + ½d'B⁻¹d within them, and f is never evaluated outside.

    Attributes:
        line_search: The search. Steps with s'y ≤ 0, which Wolfe's conditions rule out, give no
            update.
        preconditioner: M⁻¹, the first B. By default that is the multiple of the identity which
            moves x by about 1, or a diagonal matrix if the start or the first step shows variables
            of very different sizes.
        self_scaling: Whether to choose τ and κ to save steps; otherwise both are 1. The update
            corrects a B that is too small only slowly, so τ enlarges it until κy'By ≥ s'y (and
            sizes the first B either way). κs'y is the curvature at the end of the step, from the
            cubic through both ends (Biggs), so κ = 1 on a quadratic.

    Examples:
        >>> f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(nl.minimize(f, jnp.array([-1.2, 1.0]), solver=nl.BFGS()).x.round(6))
        [1. 1.]
    """

    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None
    self_scaling: bool = True

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    eager: ClassVar[bool] = True

    def remember(self, problem: Problem, x: Array) -> _Memory:
        problem.require_dense(problem.n, problem.n, self, "LBFGSB" if problem.bounded else "LBFGS")
        return _Memory(jnp.zeros((x.size, x.size), x.dtype), jnp.asarray(True), jnp.zeros_like(x))

    def turn(self, problem: Problem, memory: _Memory, move: Move) -> tuple[_Memory, Array, float]:
        unscaled = move.fresh | (memory.blank & move.taken)
        memory = rarely(unscaled, lambda old: self._first(problem, old, move), memory)
        memory = self._update(memory, move, move.free_y(problem))
        x, g = move.point.x, move.point.gradient
        if not problem.bounded:
            return memory, -(memory.inverse @ g), 1.0
        g = jnp.where(move.arrived, g, 0.0)  # Ends the pivoting at once.
        step = box_step(
            memory.inverse, g, problem.lower - x, problem.upper - x, move.blocked(problem)
        )
        return memory, step, 1.0

    def _update(self, memory: _Memory, move: Move, y: Array) -> _Memory:
        inverse, blank, s = memory.inverse, memory.blank, move.s
        By = inverse @ y
        sy, yBy = s @ y, y @ By
        learn = move.taken & (sy > 0) & (yBy > 0) & (yBy < jnp.inf)
        tau = kappa = scale = jnp.ones_like(sy)
        if self.self_scaling:
            kappa = jnp.clip(1 - 6 * move.skew / sy, 0.3, 3.0)
            tau = jnp.where(blank, sy / yBy, jnp.maximum(1.0, sy / (kappa * yBy)))
            scale = jnp.where(learn, tau, jnp.where(move.taken, 2 * move.step, 1.0))
        u = jnp.where(learn, s / sy, 0.0)
        v = jnp.where(learn, 0.5 * (1 / kappa + tau * yBy / sy) * s - tau * By, 0.0)
        inverse = scale * inverse + (jnp.outer(u, v) + jnp.outer(v, u))
        return _Memory(inverse, blank & ~learn, memory.units)

    def _first(self, problem: Problem, memory: _Memory, move: Move) -> _Memory:
        """The B that the updates start from."""
        x, g, units, renew = move.point.x, move.point.gradient, memory.units, move.fresh
        if self.preconditioner is not None:
            first = inverse_metric(self.preconditioner, x)
        else:
            # A variable that starts at zero hides its unit until a step has changed the gradient.
            opening, units = units[0] == 0, jnp.where(units == 0, 1.0, units)
            sizes = jnp.where(opening, x, jnp.where(move.taken, divide(1.0, move.y * units), 0.0))
            change = guess_units(sizes, g * units, jnp.where(opening, 1e2, 1e5))
            units, renew = units * change, renew | jnp.any(change != 1)
            downhill = move.free_gradient(problem) * units
            first = jnp.diag(unit_step(x / units, downhill) * units * units)
        return _Memory(jnp.where(renew, first, memory.inverse), jnp.asarray(True), units)

    def default_max_steps(self, problem: Problem) -> int:
        return 10000
