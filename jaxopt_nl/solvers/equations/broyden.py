"""Broyden's method, and the secant method that it becomes in one unknown."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.solvers.equations.damping import Damped, Direction, Move, State


@dataclasses.dataclass(frozen=True)
class Broyden(Damped):
    """Step along -B⁻¹F and set B⁺ = B + (y - Bs)s'/(s's), the nearest matrix with B⁺s = y.

    It keeps the inverse of B, so a step costs O(n²) and one value of F. Convergence is superlinear
    from a good B₀. B is reset to J if the update would make it singular or its direction fails.

    Attributes:
        damped: As in `NewtonRaphson`.
        initial: B₀: the "jacobian" at the start, or the "identity". Then no derivative is taken at
            all: where B must be reset, differences of F stand in for J.

    Examples:
        >>> F = lambda x: jnp.array([x[0] + x[1] - 3, x @ x - 9])
        >>> print(abs(nl.root(F, jnp.array([1.0, 5.0]), solver=nl.Broyden()).x).round(6))
        [0. 3.]
    """

    initial: Literal["jacobian", "identity"] = "jacobian"

    def remember(self, problem: Problem, x: Array) -> Array:
        return jnp.eye(problem.n, dtype=x.dtype)

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        if self.initial == "identity":
            problem = dataclasses.replace(problem, function=_differenced(problem))
        return super().tick(problem, state)

    def turn(self, problem: Problem, inverse: Array, move: Move) -> tuple[Array, Direction]:
        updated, regular = update_inverse(inverse, move.s, move.y, problem.eps**0.75)
        renew = move.refresh | ~regular
        if self.initial == "identity":
            updated, renew = jnp.where(move.first, inverse, updated), renew & ~move.first
        inverse = rarely(
            renew, lambda _: jnp.linalg.inv(problem.linearize(move.x).jacobian), updated
        )
        return inverse, Direction(-inverse @ move.residual, -move.residual @ move.residual, renew)


def _differenced(problem: Problem) -> Callable[[Array], tuple[Array, None]]:
    """The problem's function, whose derivative is made of forward differences."""
    residual = jax.custom_jvp(problem.residual)

    @residual.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        x, F = primals[0], problem.residual(primals[0])
        moved = x + problem.eps**0.5 * jnp.where(
            x == 0, 1.0, jnp.maximum(abs(x), 0.01 * max_abs(x))
        )

        def column(j: Array) -> Array:
            return (problem.residual(x.at[j].set(moved[j])) - F) / (moved[j] - x[j])

        return F, tangents[0] @ jax.lax.map(column, jnp.arange(problem.n))

    return lambda x: (residual(x), None)


def update_inverse(inverse: Array, s: Array, y: Array, margin: float) -> tuple[Array, Array]:
    """W⁺ = W + (s - Wy)s'W/(s'Wy), and whether the cosine of s and Wy exceeds the margin."""
    guess = inverse @ y
    regular = jnp.abs(s @ guess) > margin * jnp.linalg.norm(s) * jnp.linalg.norm(guess)
    return inverse + jnp.outer((s - guess) / (s @ guess), s @ inverse), regular


@dataclasses.dataclass(frozen=True)
class Secant(Damped):
    """x⁺ = x - F(x)(x - x⁻)/(F(x) - F(x⁻)) in one unknown: order 1.618, with no derivative.

    Attributes:
        damped: Whether to halve each step until |F| falls, and to replace x⁻ by a point close
            to x where that fails.
        previous: The first x⁻. By default a point close to the start.

    Examples:
        >>> print(f"{nl.root(lambda x: x**2 - 2, 2.0, solver=nl.Secant(previous=1.0)).x:.6f}")
        1.414214
    """

    previous: float | None = None

    fallback_model: ClassVar[None] = None

    def remember(self, problem: Problem, x: Array) -> None:
        if problem.n != 1:
            raise ValueError(
                f"solver=Secant is for one real unknown, not {problem.n}: use Broyden for a "
                "system, or jax.vmap for separate equations."
            )

    def turn(self, problem: Problem, memory: None, move: Move) -> tuple[None, Direction]:
        x, F = move.x, move.residual
        other = x + problem.eps**0.5 * jnp.where(x == 0, 1.0, x)
        renew = close = move.refresh
        if self.previous is not None:
            other = jnp.where(move.first, jnp.asarray(self.previous, x.dtype), other)
            close &= ~move.first
        s, y = rarely(renew, lambda _: (x - other, F - problem.residual(other)), (move.s, move.y))
        return None, Direction(-F * s / y, -F @ F, close)
