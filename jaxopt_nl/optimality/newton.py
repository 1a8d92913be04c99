"""The Newton step of the local model, on the face where that model has its minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.linalg.control import rarely, select, while_loop, zeros_like_result
from jaxopt_nl.linalg.dense import divide, max_abs, norm
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.optimality.conditions import Conditions
from jaxopt_nl.optimality.expansion import finite, needs_no_transpose
from jaxopt_nl.optimality.frame import System, dense_frame, is_dense
from jaxopt_nl.optimality.krylov_frame import KrylovFrame
from jaxopt_nl.optimality.model import FRAMED, ROUNDINGS, Face, LocalModel

RESOLUTION = 32
"""A direction is beyond the dtype if its condition number times ε exceeds one over this."""


class Shape(NamedTuple):
    """What the frame says beside the step.

    Attributes:
        directions: As rows. Along those that are `flat` or `negative`, the model shows no minimum.
        soft: Along which the noise of f hides a real part of x, so that a slope may be noise too.
        resolved: Whether every other direction is known to be positive, and is in the step.
        cancels: Whether x lies along a direction that is beyond the dtype.
        stiffened: Whether only the curvature of a fit's residuals holds x along some direction.
    """

    directions: Array
    flat: Array
    negative: Array
    soft: Array
    resolved: Array
    cancels: Array
    stiffened: Any = False


class Correction(NamedTuple):
    """The Newton step to the solution of the model.

    Attributes:
        x: The step in x.
        y: The step in the multipliers.
        longest: The share of it that keeps the inactive constraints.
        damped: A step in x that hardly moves along the weakest directions.
        settled: Whether the bounds that hold are known, if there are no other constraints.
    """

    x: Array
    y: Array
    longest: Array
    damped: Array
    face: Face
    shape: Shape
    settled: Any = True


def most_products(problem: Problem) -> int:
    """The limit on conjugate gradients with a factor: two for each weak direction, up to 29."""
    return min(2 * problem.n + 2, 60)


def negligible_length(model: LocalModel) -> Array:
    """Of a step, over the reach of x. tol/16 is five roundings at float32's default."""
    tol = model.problem.tol
    return jnp.maximum(tol / 16, 4 * model.problem.eps) if model.is_stored else jnp.sqrt(tol)


def correction(model: LocalModel, limit: Array, convex: bool) -> Correction:
    """The step, from at most `limit` products for each solve; a `convex` model needs no probe.

    A constraint holds only if the model, released from it, would cross it. The forces at x cannot
    tell, since rounding x changes them by more than a multiplier along a weak direction. So faces
    are exchanged by block pivoting, and by Murty's rule where that gains nothing. If they do not
    settle, as at a degenerate vertex, the guess stands.
    """
    problem, dense = model.problem, is_dense(model, FRAMED)
    most = (
        4 * problem.n + 16
        if dense and not problem.constrained
        else 2
        if problem.constrained and not dense
        else 4
    )
    if not (problem.bounded or problem.m_ineq) or (convex and not dense):
        return _on_face(model, model.face, limit, convex)

    on_face = jax.jit(lambda face: _on_face(model, face, limit, convex))  # It is traced once.

    def pivot(carry: tuple[Array, Array, Face, Correction]) -> tuple[Any, ...]:
        count, fewest, face, kept = carry
        step = on_face(face)
        wrong, bound = _misplaced(model, step)
        index, total = jnp.arange(wrong.size, dtype=jnp.int32), jnp.sum(wrong, dtype=jnp.int32)
        wrong &= (total < fewest) | (index == jnp.max(jnp.where(wrong, index, -1)))
        face = Face(face.free ^ wrong[: problem.n], face.active ^ wrong[problem.n :], bound)
        if not problem.constrained:
            step = step._replace(settled=total == 0)
        kept = select((count == 0) | (total == 0), step, kept)
        count = jnp.where((total == 0) | (limit == 0), most, count + 1)
        return count, jnp.minimum(total, fewest), face, kept

    blank = zeros_like_result(on_face, model.face)
    first = jnp.int32(0), jnp.int32(2**30), model.face, blank
    return while_loop(lambda carry: carry[0] < most, pivot, first)[3]


def _misplaced(model: LocalModel, step: Correction) -> tuple[Array, Array]:
    """Which bounds and rows pull, or are crossed, after a step; and each unknown's bound."""
    problem, expansion, at, face = model.problem, model.expansion, model.expansion.at, step.face
    force, noise = (
        expansion.gradient + expansion.hessian.push(step.x),
        problem.eps / 4 * model.force_terms,
    )
    slack, rows = negligible_length(model), face.active[:0]
    if problem.constrained:
        force -= expansion.jacobian.pull(step.y)
        y = (jnp.concatenate(at.duals) + step.y) * jnp.sqrt(model.compliance)
        pulls = y < -norm(noise / jnp.sqrt(model.curvature))
        crossed = at.rows + expansion.jacobian.push(step.x) < -slack * expansion.row_terms
        rows = jnp.where(face.active, pulls, crossed) & ~first_order.is_equality(problem, y)
    end = at.x + step.x
    nearest = problem.project(end)
    pulls = jnp.where(face.bound == problem.lower, -force, force) > noise
    crossed = jnp.abs(end - nearest) > slack * model.reach
    wrong = jnp.where(face.free, crossed, pulls & (problem.lower < problem.upper))
    return jnp.concatenate([wrong, rows]), jnp.where(face.free, nearest, face.bound)


def _on_face(model: LocalModel, face: Face, limit: Array, convex: bool) -> Correction:
    problem, expansion, at = model.problem, model.expansion, model.expansion.at
    jacobian, y, one = expansion.jacobian, jnp.concatenate(at.duals), jnp.ones((), at.x.dtype)
    if not model.is_stored and needs_no_transpose(problem):
        dx = gmres(jacobian.push, -at.rows, tol=1e-2, max_steps=limit, memory=8).x
        return Correction(dx, y, one, dx, face, _unexplored(dx))
    system, force, rows, held = System.of(model, face), expansion.gradient, y, jnp.zeros_like(at.x)
    if problem.bounded:
        held = jnp.where(face.free, 0.0, face.bound - at.x)
        force += expansion.hessian.push(held)
    if problem.constrained:
        released = jnp.where(face.active, 0.0, y)
        force, rows = force + jacobian.pull(released), at.rows + jacobian.push(held)
    read = _by_dense_frame if is_dense(model, FRAMED) else _by_krylov_frame
    dx, damped, shape = read(system, system.side(-force, -rows), limit, convex)
    dx, damped = system.scale * dx, system.scale * damped
    shape = shape._replace(directions=shape.directions * system.scale[None])
    if not problem.constrained:
        return Correction(held + dx, y, one, held + damped, face, shape)

    change = jnp.where(face.active, 0.0, jacobian.push(held + dx))
    rate = max_abs(divide(jnp.minimum(change, 0.0), at.rows))
    if problem.bounded:
        rate = jnp.maximum(rate, max_abs(divide(dx, first_order.room(problem, at.x, -dx))))
    dy = system.multipliers(-rows, dx) - released
    return Correction(held + dx, dy, 1 / jnp.maximum(rate, 1.0), held + damped, face, shape)


def _by_dense_frame(system: System, side: Array, limit: Array, _: bool) -> tuple[Any, Any, Shape]:
    model, problem, eps = system.model, system.model.problem, system.model.problem.eps
    directions, curvatures, flat, lengths, stiffened = dense_frame(system, 1 / 64, 0.5, limit > 0)
    slopes, sizes, least = directions @ side, jnp.abs(curvatures), 4 * eps * lengths
    damping = least if problem.constrained else eps**-0.25 * least  # Stiff rows enlarge `least`.
    moves, damped = (jnp.where(flat, 0.0, divide(slopes, sizes + more)) for more in (0.0, damping))
    if model.expansion.units is None:
        # A real slope without curvature, as in an LP, leads on to the next constraint.
        rounding = ROUNDINGS * eps * jnp.abs(directions) @ (system.scale * model.terms)
        moves = jnp.where(flat & (jnp.abs(slopes) > rounding), divide(slopes, least), moves)
    x = divide(model.expansion.at.x, system.scale)
    response = jnp.sum(divide((directions @ x) ** 2, jnp.where(flat, eps * least, sizes)))
    if problem.constrained and problem.has_residual:  # Its Hessian has half the digits of its J.
        sizes = jnp.maximum(sizes, 4 * eps * least)
    hidden = flat & _predicts_large_decrease(model, slopes, sizes)
    resolved = ~jnp.any(hidden) | (problem.kind in (Kind.ROOT, Kind.QP))
    soft = jnp.zeros_like(flat)
    if problem.kind is Kind.MINIMIZE and not problem.constrained:
        softest = jnp.minimum(divide(2.0**16 * model.noise, x @ x, 1.0), eps**0.5)
        soft = ~flat & (curvatures > 0) & (curvatures < softest * lengths)
    negative, cancels = ~flat & (curvatures < 0), _cancels(eps, x, response)
    shape = Shape(directions, flat, negative, soft, resolved, cancels, stiffened)
    return moves @ directions, damped @ directions, shape


def _predicts_large_decrease(model: LocalModel, slope: Array, curvature: Array) -> Array:
    """Rounding that passes for a little curvature does not also promise a good part of f."""
    value = jnp.maximum(jnp.abs(model.expansion.at.value), ROUNDINGS * model.noise)
    return (curvature > 0) & (2 * slope**2 > value * curvature)


def _cancels(eps: float, x: Array, response: Array) -> Array:
    """From x'K⁻¹x, which is largest if x lies along the weakest direction."""
    return (RESOLUTION * eps) ** 2 * response > x @ x


def _by_krylov_frame(
    system: System, side: Array, limit: Array, convex: bool
) -> tuple[Array, Array, Shape]:
    model, problem, at = system.model, system.model.problem, system.model.expansion.at
    frame = KrylovFrame.of(system, model.expansion.product)
    noise = problem.eps * system.scale * model.force_terms
    if convex or problem.kind is Kind.ROOT:
        step = frame.solve(side, noise, limit)
        return step.point, step.early, _unexplored(side)
    exact = (model.noise >= at.value) & problem.has_residual
    x, blurred = divide(at.x, system.scale), RESOLUTION * model.noise > jnp.abs(at.value)
    limits = jnp.stack([jnp.where(exact, 0, limit), limit, jnp.where(blurred, limit, 0)])
    probe, found = frame.explore(jnp.stack([side, x]), noise, limits, _curved(model))
    # A factor leaves only what is flat beside its rounding, and constraints leave much of that.
    explored = probe.resolved | probe.negative | model.is_stored
    resolved = exact | (explored & (found.finished[0] | problem.constrained))
    if problem.constrained and problem.has_residual:
        way, bend = probe.direction, system.operator(model.expansion.product)
        hidden = lambda _: _predicts_large_decrease(model, way @ side, way @ bend(way))  # noqa: E731
        resolved &= ~rarely(probe.flat, hidden, jnp.asarray(False))
    rows = probe.direction[None], probe.flat[None], probe.negative[None], jnp.zeros(1, bool)
    shape = Shape(*rows, resolved, _cancels(problem.eps, x, x @ found.point[1]))
    return found.point[0], found.early[0], shape


def _curved(model: LocalModel) -> Operator | None:
    """v -> Σ ρ'ᵢ∇²rᵢ v, for a fit."""
    expansion, units = model.expansion, model.expansion.units
    if units is None:
        return None
    conditions = Conditions(expansion.source, units, None)
    along = conditions.parts(expansion.at.x * units.x, expansion.raw * units.residual)[0]
    return lambda v: finite(along(v)[1])


def _unexplored(x: Array) -> Shape:
    none = jnp.zeros(0, bool)
    return Shape(x[None][:0], none, none, none, jnp.asarray(True), jnp.asarray(False))
