"""Anderson acceleration of a fixed-point iteration."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import cholesky, cholesky_solve, divide
from jaxopt_nl.solvers.equations.damping import require_square


class State(NamedTuple):
    """The iterate, the step from it, and the latest differences, scaled so that |Δf| ≤ 1."""

    x: Array
    residual: Array
    step: Array
    moves: Array  # Rows Δx + βΔf.
    changes: Array  # Rows Δf.
    stored: Array  # How many differences have been stored; -1 before the first tick.
    ceiling: Array  # How high an accelerated step may still take |f|.


@dataclasses.dataclass(frozen=True)
class Anderson(Solver):
    """Accelerate x⁺ = x + βf(x), where f(x) = g(x) - x, with the last few iterates.

    With their differences in the columns of ΔX and ΔF, γ minimizes |f - ΔFγ| and
    x⁺ = x + βf - (ΔX + βΔF)γ. On an affine map, while memory lasts, x - ΔXγ is the iterate of
    GMRES. A step costs one value of g, no derivative, and O(n) memory.

    An accelerated step may raise |f| only up to a ceiling, which falls each time. Otherwise the
    memory is cleared and the plain step taken. Under `root`, f is the function itself, so its
    sign should make x + βf(x) move towards the root.

    Attributes:
        memory: How many differences to keep. 0 gives the plain iteration.
        mixing: β.

    Examples:
        >>> print(f"{nl.fixed_point(jnp.cos, 1.0, solver=nl.Anderson(memory=3)).x:.6f}")
        0.739085
    """

    memory: int = 5
    mixing: float = 1.0

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.ROOT})

    def validate(self) -> None:
        self.require(self.memory >= 0, "memory", "at least 0")
        self.require(self.mixing != 0, "mixing", "other than 0")

    def init(self, problem: Problem, start: Start) -> State:
        require_square(problem, self)
        x, zero = start.x, jnp.zeros_like(start.x)
        rows = jnp.zeros((min(self.memory, problem.n), problem.n), x.dtype)
        return State(x, zero, zero, rows, rows, jnp.int32(-1), jnp.zeros((), x.dtype))

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        x, mixing = state.x + state.step, jnp.asarray(self.mixing, problem.dtype)
        f = problem.residual(x)
        length, first, plain = jnp.linalg.norm(f), state.stored < 0, state.stored <= 0
        rises = ~plain & (length > jnp.linalg.norm(state.residual))
        accepted = first | (jnp.isfinite(length) & ~(rises & (length > state.ceiling)))
        ceiling = jnp.where(
            first, 10 * length, jnp.where(rises & accepted, 0.9, 1.0) * state.ceiling
        )

        moves, changes, stored, step = state.moves, state.changes, jnp.int32(0), mixing * f
        if len(changes):
            moved, change = accepted & ~first, f - state.residual
            # The ridge then covers the rounding of Δf too, and x does not follow what that shows.
            rounding = problem.eps * jnp.where(change == 0, 0.0, x) / mixing
            unit = divide(1.0, jnp.sqrt(jnp.sum(change**2 + rounding**2 / _ridge(f))))
            row = jnp.maximum(state.stored, 0) % len(changes)
            pair = unit * (x - state.x + mixing * change), unit * change
            moves, changes = (
                rows.at[row].set(jnp.where(moved, new, 0.0))
                for rows, new in zip((moves, changes), pair, strict=True)
            )
            stored = jnp.where(moved, state.stored + 1, 0)
            step -= _weights(changes, stored, f) @ moves

        retreat = jnp.where(plain, 0.5 * state.step, mixing * state.residual)
        kept = select(accepted, (x, f, step), (state.x, state.residual, retreat))
        still = jnp.all(kept[0] + kept[2] == kept[0]) & (stored == 0)
        report = Report(
            Point(x, problem.cost(f), residual=f), accepted, stop_if((still, Status.STALLED))
        )
        return State(*kept, moves, changes, stored, ceiling), report


def _ridge(f: Array) -> float:
    return 100 * float(jnp.finfo(f.dtype).eps)


def _weights(changes: Array, stored: Array, f: Array) -> Array:
    """The γ that minimizes |f - ΔFγ| over the first `stored` rows, with a slight ridge."""
    used = jnp.arange(len(changes), dtype=jnp.int32) < stored
    gram = jnp.where(used[:, None] & used[None], changes @ changes.T, 0.0)
    ridge = _ridge(f) * jnp.eye(len(changes), dtype=f.dtype)
    factor, definite = cholesky(gram + ridge)
    return jnp.where(used & definite, cholesky_solve(factor, jnp.where(used, changes @ f, 0.0)), 0)
