"""Following the central path of a QP to a solution, or to a proof that there is none.

Steps come from the condensed system for as long as that solves the Newton equations well, and
from the augmented system afterwards. Sparse matrices have one system for both. A solve that
gets stuck passes through the later `Phase`s.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.status import Status, is_any, stop_if
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import all_finite, divide, max_abs
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.parts.quadratic import mehrotra, newton
from jaxopt_nl.parts.quadratic.certificates import proves_infeasible, proves_ray
from jaxopt_nl.parts.quadratic.mehrotra import Iterate, Residuals
from jaxopt_nl.parts.quadratic.scaling import ScaledQP

_QUICK_STEPS = 15  # Steps after which a solve counts as hard.
_PATIENCE = 20  # Steps without progress that end a phase.
_POLISH = 5  # The same, once the tolerance is met.


class Phase(enum.IntEnum):
    """Which problem the iteration works on."""

    SOLVE = 0
    RECESSION = 1  # With d = 0, which keeps every ray and nothing else.
    FEASIBILITY = 2  # With ½|x|² in place of q'x, which has a minimum if it is feasible.
    RETRY = 3  # The QP again, from far inside, which is slower and safer.


class Path(NamedTuple):
    """The state of the iteration.

    Attributes:
        error: The largest of the relative residuals, the duality gap and the complementarity.
        least_error: The least error of this phase.
        idle: Steps since that last fell.
        fresh: Whether the next step is the one that finds a starting point.
        augmented: Whether steps use the augmented system and are checked for certificates.
        ray: Whether a ray of descent is known.
        stop: Why the iteration cannot go on, or `RUNNING`.
    """

    at: Iterate
    left: Residuals
    error: Array
    least_error: Array
    idle: Array
    steps: Array
    phase: Array
    fresh: Array
    augmented: Array
    ray: Array
    stop: Array

    @property
    def on_problem(self) -> Array:
        """Whether the iterate belongs to the QP itself rather than to an auxiliary problem."""
        return (self.phase == int(Phase.SOLVE)) | (self.phase == int(Phase.RETRY))


def cold_start(qp: ScaledQP) -> Path:
    """A state whose first step minimizes the objective plus the squares of the nearer rows."""
    at = _inside(qp, qp.d, 1.0)
    unknown, zero, no = jnp.full((), jnp.inf, qp.d.dtype), jnp.int32(0), jnp.asarray(False)
    left = Residuals(qp.q, at.s - qp.d)
    return Path(at, left, unknown, unknown, zero, zero, zero, ~no, no, no, stop_if())


def warm_start(qp: ScaledQP, x: Array, z: Array) -> Path:
    """A given point and multipliers, moved inside by about as much as they are wrong."""
    slack = qp.d - qp.rows(x)
    wrong = jnp.where(qp.signed, jnp.minimum(slack, z), jnp.where(qp.present, slack, 0.0))
    shift = jnp.maximum(max_abs(wrong), max_abs(qp.P @ x + qp.q + qp.columns(z)))
    mu = jnp.maximum(0.3 * shift, jnp.finfo(x.dtype).eps) ** 2
    at = mehrotra.centre(qp, x, z - slack, z, mu)
    return cold_start(qp)._replace(at=at, fresh=jnp.asarray(False))


def measure(qp: ScaledQP, path: Path) -> tuple[Path, tuple[Array, Array, Array]]:
    """The state with the errors of its iterate, and the products Px, Rx and R'z."""
    x, s, z = path.at
    Px, Rx, Rz = qp.P @ x, qp.rows(x), qp.columns(z)
    dual = Px + jnp.where(path.phase == int(Phase.FEASIBILITY), x, qp.q) + Rz
    primal = jnp.where(qp.present, Rx + s - _sides(qp, path.phase), 0.0)
    length, slope = mehrotra.sizes(path.at)
    gap = s @ z / jnp.maximum(jnp.abs(x @ (Px / 2 + qp.q)), jnp.minimum(1.0, 1 / qp.cost_unit))
    # Where a slack and its multiplier both vanish, x is only as accurate as the root of the gap.
    allowance = 30 if x.dtype == jnp.float64 else 2
    undecided = jnp.minimum(s / length, jnp.abs(z) / slope) / allowance
    rows = max_abs(jnp.maximum(jnp.abs(primal) / jnp.maximum(length, s), undecided))
    error = jnp.maximum(jnp.maximum(rows, max_abs(dual) / slope), gap)
    improved = (error < 0.9 * path.least_error) & (path.least_error > jnp.finfo(x.dtype).eps)
    least_error, idle = select(improved, (error, jnp.int32(0)), (path.least_error, path.idle + 1))
    path = path._replace(
        left=Residuals(dual, primal), error=error, least_error=least_error, idle=idle
    )
    return path, (Px, Rx, Rz)


def advance(qp: ScaledQP, path: Path, tol: Array) -> Path:
    """Take one step. The new state needs `measure` before the next."""
    if isinstance(qp.C, Sparse):
        return _advance_sparsely(qp, path, tol)
    at, left, eps = path.at, path.left, float(jnp.finfo(qp.q.dtype).eps)
    # The first step is damped heavily; the others by what Cholesky can still resolve.
    rho = jnp.where(path.fresh, 0.1, jnp.asarray(eps**0.6, tol.dtype))
    delta = jnp.where(path.fresh, 0.1, jnp.asarray(eps**0.5, tol.dtype))
    solve = newton.condensed(qp, mehrotra.weights(qp, at, delta), rho)
    step = mehrotra.direction(qp, at, left, solve, plain=path.fresh)

    # A step is accurate if, taken in full, it would remove nine tenths of each residual.
    dual = max_abs(qp.P @ step.x + qp.columns(step.z) + left.dual) - 0.1 * max_abs(left.dual)
    primal = delta * max_abs(step.z) - 0.1 * max_abs(left.primal)
    accurate = jnp.maximum(dual, primal) <= 0.1 * jnp.clip(tol, 1e-3 * path.error, path.error)
    augmented = ~path.fresh & (path.augmented | ~accurate | (path.steps >= _QUICK_STEPS))
    wanted = augmented & is_any(path.stop, Status.RUNNING)

    moved = select(path.fresh, _enter(qp, at, step), mehrotra.move(qp, at, step))
    path = path._replace(
        at=select(augmented, at, moved),
        steps=path.steps + 1,
        fresh=jnp.asarray(False),
        augmented=augmented,
    )
    return rarely(wanted, lambda path: _advance_augmented(qp, path, tol), path)


def _advance_augmented(qp: ScaledQP, path: Path, tol: Array) -> Path:
    """A step from the augmented system, and the search for a reason to stop."""
    path = select(path.on_problem & (path.least_error <= tol), _with_true_slacks(qp, path), path)
    at, projecting = path.at, path.phase == int(Phase.FEASIBILITY)
    solve = mehrotra.accurate_system(qp, at, projecting.astype(at.x.dtype))
    step = mehrotra.direction(qp, at, path.left, solve)
    return _decide(qp, path, mehrotra.move(qp, at, step), _certificates(qp, at, step), tol)


def _with_true_slacks(qp: ScaledQP, path: Path) -> Path:
    """The state with no slack below the room d - Rx that its row has.

    The proximal term lets a slack vanish while its row keeps a room of up to δz. The row is then
    held as if it were active, and no step can free it, so features of that size would stay wrong.
    """
    room = jnp.where(qp.signed, jnp.maximum(-path.left.primal, 0.0), 0.0)
    at, left = path.at._replace(s=path.at.s + room), path.left
    return path._replace(at=at, left=left._replace(primal=left.primal + room))


def _advance_sparsely(qp: ScaledQP, path: Path, tol: Array) -> Path:
    """A step from sparse factors. Certificates are costly, and wait until progress pauses."""
    at, projecting = path.at, path.phase == int(Phase.FEASIBILITY)
    damping, error = 0.1 * path.fresh.astype(tol.dtype), jnp.minimum(path.error, 1.0)
    error = 0.01 * jnp.clip(tol, 1e-3 * error, error)
    solve = mehrotra.sparse_system(qp, at, damping + projecting.astype(tol.dtype), damping, error)
    step = mehrotra.direction(qp, at, path.left, solve, plain=path.fresh)
    moved = select(path.fresh, _enter(qp, at, step), mehrotra.move(qp, at, step))
    no, paused = jnp.asarray(False), (path.idle % 3 == 2) | ~path.on_problem
    certificates = rarely(paused, lambda _: _certificates(qp, at, step), (no, no))
    following = _decide(qp, path._replace(steps=path.steps + 1, fresh=no), moved, certificates, tol)
    return select(is_any(path.stop, Status.RUNNING), following, path)


def _certificates(qp: ScaledQP, at: Iterate, step: Iterate) -> tuple[Array, Array]:
    """Whether the step or the iterate is a ray of descent, and whether one shows infeasibility."""
    ray = proves_ray(qp, jnp.stack([step.x, at.x]))
    return ray, proves_infeasible(qp, jnp.stack([step.z, at.z]), at.x)


def _decide(
    qp: ScaledQP, path: Path, moved: Iterate, certificates: tuple[Array, Array], tol: Array
) -> Path:
    """Move, begin another phase, or stop."""
    at, projecting = path.at, path.phase == int(Phase.FEASIBILITY)
    finite, ray = all_finite(*moved), path.ray | certificates[0]
    terms = jnp.maximum(mehrotra.sizes(at)[0], at.s)
    feasible = projecting & (max_abs(path.left.primal / terms) <= tol)
    met = path.least_error <= tol
    stuck = ~finite | (path.idle >= jnp.where(met, _POLISH, _PATIENCE))
    last = jnp.where(path.on_problem, met | (path.phase == int(Phase.RETRY)), projecting & ray)
    stop = stop_if(
        (certificates[1], Status.INFEASIBLE),
        (ray & feasible, Status.UNBOUNDED),
        (stuck & last, Status.STALLED),
    )
    done = stuck | (met & ~path.on_problem)
    phase = jnp.where(ray, int(Phase.FEASIBILITY), path.phase + done.astype(jnp.int32))
    going = is_any(stop, Status.RUNNING)
    moves, changes = going & finite, going & (phase != path.phase)
    stepped = path._replace(at=select(moves, moved, at), ray=ray, stop=stop)
    return select(changes, _begin(qp, stepped, phase), stepped)


def _begin(qp: ScaledQP, path: Path, phase: Array) -> Path:
    """The state at the start of a later phase."""
    far = jnp.asarray(float(jnp.finfo(qp.d.dtype).eps) ** -0.3, qp.d.dtype)
    at = _inside(qp, _sides(qp, phase), jnp.where(phase == int(Phase.RETRY), far, 10))
    return path._replace(at=at, phase=phase, least_error=jnp.full_like(far, jnp.inf))


def _inside(qp: ScaledQP, sides: Array, depth: Array | float) -> Iterate:
    """The origin, with s ≥ depth and sz = depth² on the signed rows."""
    s = jnp.where(qp.signed, jnp.maximum(sides, depth), 0.0)
    return Iterate(jnp.zeros_like(qp.q), s, divide(depth**2, s))


def _enter(qp: ScaledQP, at: Iterate, step: Iterate) -> Iterate:
    """Take the whole step, then move inside by as much as it left any row violated."""
    slack = at.s + step.s
    shift = 0.7 * jnp.max(-slack, initial=0.4)
    return mehrotra.centre(qp, step.x, -slack, step.z, shift**2)


def _sides(qp: ScaledQP, phase: Array) -> Array:
    return jnp.where(phase == int(Phase.RECESSION), 0.0, qp.d)
