"""The elastic quadratic program, and a dual active-set method that solves it from a warm start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide


class ElasticQP(NamedTuple):
    """min g's + ½s'Bs + Σ max[-yᵢ(c + As)ᵢ - ½σᵢyᵢ²] over lower ≤ s ≤ upper, for B ≻ 0.

    Each maximum is over |yᵢ| ≤ weightᵢ for an equality, and 0 ≤ yᵢ ≤ weightᵢ for an inequality.
    With σ = 0 a row costs its weight times its violation, so it is a hard constraint whenever
    that weight exceeds its multiplier. With σ > 0 and an infinite weight it costs violation²/2σ.
    The program always has a solution, whatever the rank of A.

    Attributes:
        softness: σ.
        unit: A length for each variable, in which the entries of B and g are of order one.
    """

    hessian: Array
    gradient: Array
    jacobian: Array
    values: Array
    equality: Array
    weights: Array
    softness: Array
    lower: Array
    upper: Array
    unit: Array


class Step(NamedTuple):
    """A step with the multipliers y of the rows and z of the box: g + Bs = A'y + z."""

    s: Array
    y: Array
    z: Array


class _Search(NamedTuple):
    step: Step
    working: Array  # Rows whose multipliers may move, then variables that are held at a side.
    at_upper: Array
    entered: Array
    slack: Array  # The relative violation that is put down to rounding.
    passes: Array
    done: Array


def solve_elastic(qp: ElasticQP, guess: Step, extra_rows: int) -> Step:
    """Solve `qp`, starting from the multipliers of `guess`.

    The dual is a concave program over a box, so any multipliers are a start. Each pass moves
    those of the working set towards their optimum. One that reaches its limit leaves the set; if
    none does, the most violated row or side enters. A right guess costs one factorization.

    Args:
        qp: The program.
        guess: Any earlier step of the same shapes.
        extra_rows: How many rows the working set may hold besides an independent set, such as
            equalities, which may depend on each other.
    """
    m, n = qp.jacobian.shape
    eps = float(jnp.finfo(qp.gradient.dtype).eps)
    scaled, norms = _equilibrate(qp, eps)
    least = jnp.where(qp.equality, -scaled.weights, 0.0)
    pinned = qp.lower >= qp.upper

    def improve(search: _Search) -> _Search:
        target = _solve_working_set(scaled, extra_rows, search, eps)
        floor = jnp.concatenate([least, jnp.where(search.at_upper | pinned, -jnp.inf, 0.0)])
        ceiling = jnp.concatenate(
            [scaled.weights, jnp.where(search.at_upper & ~pinned, 0.0, jnp.full_like(z, jnp.inf))]
        )
        now, wanted = jnp.concatenate(search.step[1:]), jnp.concatenate(target[1:])
        allowed = jnp.clip(wanted, floor, ceiling)
        room = jnp.where(allowed != wanted, divide(allowed - now, wanted - now), jnp.inf)
        leaving = jnp.arange(m + n) == jnp.argmin(room)
        blocked = jnp.any(jnp.isfinite(room))
        moved = jnp.clip(now + jnp.min(room, initial=1.0) * (wanted - now), floor, ceiling)
        moved = jnp.where(leaving | ~blocked, allowed, moved)

        step = Step(target.s, moved[:m], moved[m:])
        excess = jnp.where(search.working, 0.0, _excess(scaled, least, step, search.slack))
        entering = (jnp.arange(m + n) == jnp.argmax(excess)) & (excess > 0) & ~blocked
        # In exact arithmetic a row never leaves at once: its violation was only noise.
        spurious = jnp.any(leaving & search.entered & (room == 0))
        return _Search(
            step,
            (search.working & ~(leaving & blocked)) | entering,
            jnp.where(entering[m:], step.s > scaled.upper, search.at_upper),
            entering,
            jnp.where(spurious, 10 * search.slack, search.slack),
            search.passes + 1,
            ~blocked & ~jnp.any(entering),
        )

    y = jnp.clip(guess.y * norms, least, scaled.weights)
    z = jnp.where(jnp.isfinite(jnp.where(guess.z < 0, qp.upper, qp.lower)), guess.z * qp.unit, 0.0)
    working = jnp.concatenate([(y > least) & (y < scaled.weights), (z != 0) | pinned])
    first = _Search(
        Step(jnp.zeros_like(z), y, z),
        working,
        z < 0,
        jnp.zeros_like(working),
        jnp.asarray(10 * eps, z.dtype),
        jnp.int32(0),
        jnp.asarray(False),
    )
    s, y, z = while_loop(lambda at: ~at.done & (at.passes < 5 * (m + n) + 20), improve, first).step
    s = jnp.where(z > 0, qp.lower, jnp.where(z < 0, qp.upper, s * qp.unit))
    y = jnp.where(jnp.abs(y) >= scaled.weights, jnp.sign(y) * qp.weights, y / norms)
    return Step(jnp.clip(s, qp.lower, qp.upper), y, z / qp.unit)


def _equilibrate(qp: ElasticQP, eps: float) -> tuple[ElasticQP, Array]:
    """The program in its own units with rows of norm one, and the norms that they had."""
    jacobian = qp.jacobian * qp.unit[None, :]
    norms = jnp.maximum(jnp.max(jnp.abs(jacobian), axis=1), jnp.sqrt(qp.softness))
    norms = jnp.maximum(norms, eps * jnp.abs(qp.values))
    norms = jnp.where(norms > 0, norms, 1.0)
    scaled = ElasticQP(
        hessian=qp.unit[:, None] * qp.hessian * qp.unit[None, :],
        gradient=qp.gradient * qp.unit,
        jacobian=jacobian / norms[:, None],
        values=qp.values / norms,
        equality=qp.equality,
        weights=qp.weights * norms,
        softness=qp.softness / norms / norms,
        lower=qp.lower / qp.unit,
        upper=qp.upper / qp.unit,
        unit=jnp.ones_like(qp.unit),
    )
    return scaled, norms


def _solve_working_set(qp: ElasticQP, extra_rows: int, search: _Search, eps: float) -> Step:
    """The stationary point with the working rows and sides as equalities.

    A proximal term on the multipliers keeps the matrix regular. Where rows contradict each other
    it yields a very long move of the multipliers, which ends when one of them meets its limit.
    """
    m, n = qp.jacobian.shape
    held = search.working[m:]
    size = extra_rows + 2 * n + 1  # No more rows than this are worth a place in the matrix.
    rows = jnp.argsort(~search.working[:m])[:size] if m > size else slice(None)
    working = search.working[:m][rows]
    coupling = jnp.where(working[:, None] & ~held[None, :], qp.jacobian[rows], 0.0)
    hessian = jnp.where(held[:, None] | held[None, :], jnp.eye(n, dtype=coupling.dtype), qp.hessian)
    corner = jnp.diag(jnp.where(working, -qp.softness[rows] - eps**0.8, -1.0))
    factors = lu_factor(jnp.block([[hessian, coupling.T], [coupling, corner]]))

    def imbalance(s: Array, y: Array) -> Array:
        return (qp.gradient - y @ qp.jacobian) + qp.hessian @ s

    s, y = jnp.where(held, jnp.where(search.at_upper, qp.upper, qp.lower), 0.0), search.step.y
    for _ in range(2):  # The second pass removes the proximal term's bias.
        dual = jnp.where(held, 0.0, imbalance(s, y))
        primal = jnp.where(working, _residual(qp, s, y)[rows], 0.0)
        change = lu_solve(factors, jnp.concatenate([dual, primal]))
        s, y = s - change[:n], y.at[rows].add(change[n:])
    return Step(s, y, jnp.where(held, imbalance(s, y), 0.0))


def _residual(qp: ElasticQP, s: Array, y: Array) -> Array:
    return qp.values + qp.jacobian @ s + qp.softness * y


def _excess(qp: ElasticQP, least: Array, step: Step, slack: Array) -> Array:
    """How far each row, then each side, is from agreeing with its multiplier, beyond rounding."""
    residual = _residual(qp, step.s, step.y)
    wants_more = jnp.where(step.y < qp.weights, -residual, 0.0)
    wants_less = jnp.where(step.y > least, residual, 0.0)
    size = jnp.abs(qp.values) + jnp.abs(qp.jacobian) @ jnp.abs(step.s)
    rows = jnp.maximum(wants_more, wants_less) - slack * size
    sides = jnp.maximum(qp.lower - step.s, step.s - qp.upper) - slack * jnp.abs(step.s)
    return jnp.concatenate([rows, sides])
