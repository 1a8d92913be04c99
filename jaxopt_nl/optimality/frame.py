"""The frame: conjugate directions that span a face, with the curvature along each.

One Cholesky factor gives it where the problem is well conditioned. Otherwise the curvature is
measured again along the directions, through the function, which keeps what a formed matrix rounds
away. A direction is flat if its curvature is rounding, or does not repeat at a neighbouring point.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.linalg.conjugate import conjugate
from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.dense import diagonal, divide, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.inverse import inverse_factor
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.optimality.conditions import Conditions, is_fit
from jaxopt_nl.optimality.expansion import finite, with_curvature
from jaxopt_nl.optimality.model import ROUNDINGS, Face, LocalModel, is_underdetermined
from jaxopt_nl.tracing.differences import linearize

# The passes: two conjugate, two look for a repeat, and a fit's last adds its residuals' curvature.
_REPEAT, _SEPARATE, _HESSIAN, _DONE = range(2, 6)


@dataclasses.dataclass(frozen=True)
class System:
    """K = S(H + A'ΛA)S, where S equilibrates the free unknowns, and A has the active rows.

    Along the face K is H, and across it K is stiff. So one factor, dense or sparse, serves rows of
    any rank: H dx - A'dy = a and A dx = b become K dx = a + A'Λb and dy = Λ(b - A dx).

    Attributes:
        scale: S, which is zero where a bound holds.
        roots: √Λ. Without constraints it is None, like `rows`.
        rows: √Λ A.
    """

    model: LocalModel
    face: Face
    scale: Array
    roots: Any
    rows: Any

    @classmethod
    def of(cls, model: LocalModel, face: Face) -> "System":
        """At Λ = 1/√ε, the bias of a soft row equals the rounding that it adds to H.

        Products have no factor to undo that stiffness, so for them it is moderate.
        """
        problem, jacobian = model.problem, model.expansion.jacobian
        scale = jnp.where(face.free, 1 / jnp.sqrt(model.curvature), 0.0)
        if not problem.constrained:
            return cls(model, face, scale, None, None)
        compliance = jacobian.row_squares(scale * scale) if problem.bounded else model.compliance
        penalty = problem.eps**-0.5 if model.is_stored else 30.0
        roots = jnp.where(face.active, jnp.sqrt(divide(penalty, compliance)), 0.0)
        return cls(model, face, scale, roots, jacobian.scaled(roots, None))

    def operator(self, hessian: Operator) -> Operator:
        """v -> Kv, with these products for H."""
        scale, rows = self.scale, self.rows
        if rows is None:
            return lambda v: scale * hessian(scale * v)
        return lambda v: scale * (hessian(scale * v) + rows.pull(rows.push(scale * v)))

    def side(self, a: Array, b: Array) -> Array:
        """The right side for K."""
        return self.scale * (a if self.rows is None else a + self.rows.pull(self.roots * b))

    def multipliers(self, b: Array, dx: Array) -> Array:
        """dy."""
        return b if self.rows is None else self.roots * (self.roots * b - self.rows.push(dx))


class Frame(NamedTuple):
    """The rows v of `directions` are conjugate under K, and v'Kv is in `curvatures`.

    Attributes:
        flat: Which have no curvature that can be measured; it is zero unless it roughly repeats.
            The other directions are orthogonal to those.
        lengths: The square of each, weighted by the diagonal of K. It is zero where a bound holds.
        stiffened: Whether the residuals of a fit bend some direction far more than J'J does.
    """

    directions: Array
    curvatures: Array
    flat: Array
    lengths: Any
    stiffened: Any = False

    @property
    def compliances(self) -> Array:
        """The inverse of each curvature; zero for a flat direction."""
        return jnp.where(self.flat, 0.0, divide(1.0, self.curvatures))

    def solve(self, side: Array) -> Array:
        """K⁺ `side`, which has nothing along the flat directions."""
        return (self.compliances * (self.directions @ side)) @ self.directions


def is_dense(model: LocalModel, most: int) -> bool:
    """Whether the frame is found whole: if the matrices are dense, and of at `most` this order."""
    problem = model.problem
    small = problem.n <= most and not is_underdetermined(problem)
    return small and model.is_stored and problem.structure is None


def dense_frame(system: System, accuracy: float, slack: float | None, wanted: Any = True) -> Frame:
    """The frame of a system.

    Args:
        system: K.
        accuracy: The relative error up to which the first factor is enough.
        slack: How far the Hessian of a fit may differ from J'J, relatively; None keeps J'J.
        wanted: Whether to go beyond that factor.
    """
    model, free, scale = system.model, system.face.free, system.scale
    problem, expansion = model.problem, model.expansion
    matrix, identity = expansion.hessian.dense(), jnp.eye(problem.n, dtype=bool)
    if system.rows is not None:
        matrix += system.rows.dense().T @ system.rows.dense()
    matrix = jnp.where(identity & ~free[None], 1.0, scale[:, None] * matrix * scale[None])
    weights = jnp.maximum(jnp.abs(diagonal(matrix)), 1.0)
    basis = jnp.where(identity & free[None], 1.0, jnp.zeros_like(matrix))
    whitened = jnp.where(free[None], inverse_factor(matrix), 0.0)
    # Along a curved gauge, an error in x shows as curvature of the error's size.
    error = (
        0.0 if expansion.units is not None else jnp.minimum(model.backward_error, problem.tol**0.75)
    )
    clear = jnp.sum(whitened**2 @ (problem.eps / accuracy * weights + 64 * error)) < 1
    last = _HESSIAN if is_fit(problem) and slack is not None else _SEPARATE
    # A product with a matrix is no better than its entries. One through a function has twice the
    # digits, since its error is a force that does little work along a weak direction.
    floors = problem.eps**2 * jnp.abs(diagonal(matrix))
    if problem.kind is Kind.QP:
        floors += 4 * problem.eps * expansion.diagonal * scale * scale
    # Beyond these a curvature is real even if it changes quickly, as that of x⁴ does.
    ceilings = 1024 * problem.eps * weights + 64 * error

    def conjugated(stage: Array, gram: Array, changes: Array, frame: Frame) -> Frame:
        (vectors, values, flat), testing = frame[:3], (stage == _REPEAT) | (stage == _SEPARATE)

        def repeats(margin: float, least: float) -> Array:
            doubt = jnp.minimum(margin * changes, vectors**2 @ ceilings)
            return ~testing | (jnp.abs(values) > jnp.maximum(doubt, least * vectors**2 @ floors))

        # The change in a residual's image is squared, like the curvature beside it.
        flat |= free & ~repeats(4 if expansion.units is None else 16, 4)
        count = jnp.where(testing, jnp.sum(flat & (stage == _SEPARATE), dtype=jnp.int32), problem.n)
        gram, first = select(testing, (vectors @ vectors.T, flat), (gram, free & ~flat))
        new, pivots = conjugate(vectors, gram, first, count)
        stiffened = (stage == _HESSIAN) & jnp.any(
            free & ~flat & (jnp.abs(diagonal(gram)) > 16 * values)
        )
        values = jnp.where(testing | flat, jnp.where(repeats(2, 1), values, 0.0), pivots)
        return Frame(new, values, flat, None, stiffened)

    def one_pass(carry: tuple[Array, Frame]) -> tuple[Array, Frame]:
        stage, frame = carry
        testing, bending = (stage == _REPEAT) | (stage == _SEPARATE), stage == _HESSIAN
        jitter = 2 * problem.eps * jnp.abs(expansion.at.x) + 4 * error * model.reach
        shift = jnp.where(testing, jitter * generic_vector(jitter, stage), 0.0)
        stretch = jnp.where(testing, 0.61 + 0.09 * stage.astype(scale.dtype), 1.0)
        gram, change = _measure(
            system, frame, shift, stretch, bending if last == _HESSIAN else None
        )
        if slack is None or last != _HESSIAN:
            return stage + 1, conjugated(stage, gram, change(), frame)
        alike = bending & clear & (norm((gram - basis).ravel()) <= slack)
        return stage + 1, rarely(~alike, lambda old: conjugated(stage, gram, change(), old), frame)

    stage = jnp.where(wanted, jnp.where(clear, jnp.int32(_HESSIAN), 0), _DONE)
    vectors = jnp.where(clear, whitened, basis)
    start = Frame(vectors, free.astype(scale.dtype), free & False, None, clear & False)
    frame = while_loop(lambda carry: carry[0] <= last, one_pass, (stage, start))[1]
    return frame._replace(lengths=frame.directions**2 @ weights)


def _measure(
    system: System, frame: Frame, shift: Array, stretch: Array, bending: Array | None
) -> tuple[Array, Callable[[], Array]]:
    """VKV' at x + `shift`, rounded as for `stretch` times V; and how each curvature has changed.

    The H of a fit is J'J unless it is `bending`.
    """
    model, expansion, units = system.model, system.model.expansion, system.model.expansion.units
    problem, moves = model.problem, frame.directions * system.scale[None]
    x = problem.project(expansion.at.x + shift)
    if units is None:
        product = expansion.product
        if problem.kind is not Kind.QP:
            product = with_curvature(problem, x, expansion.at.duals)[1]
        gram = jax.vmap(product)(stretch * moves) @ moves.T / stretch
        if system.rows is not None:
            across = moves @ system.rows.dense().T
            gram += across @ across.T
        return (gram + gram.T) / 2, lambda: jnp.abs(diagonal(gram) - frame.curvatures)

    weights = expansion.weights * jnp.ones_like(expansion.raw)
    if bending is None:
        push = linearize(lambda x: (problem.residual(x), None), x)[1]
        images = finite(jax.vmap(push)(stretch * moves))
        gram = (images * weights[None] ** 2) @ images.T
    else:
        left = unexplained(model, system.scale * frame.solve(system.scale * expansion.gradient))
        along, bend = Conditions(expansion.source, units, None).parts(
            x * units.x, left * units.residual
        )
        images, curved = map(finite, jax.vmap(along)(stretch * moves))
        bends = jnp.where(bending, bend(jnp.ones_like(weights)), weights**2)
        curved = jnp.where(bending, curved @ moves.T, 0.0)
        gram = (images * bends[None]) @ images.T + (curved + curved.T) / 2

    def change() -> Array:
        before = moves @ expansion.jacobian.dense().T
        return jnp.sum((images * weights[None] / stretch - before) ** 2, axis=1)

    return gram, change


def unexplained(model: LocalModel, error: Array) -> Array:
    """The residual of a fit without what an `error` in x explains; zero if the rest is noise.

    The Hessian holds Σ rᵢ∇²rᵢ. Along a weak direction even the part of r that is due to the
    rounding of x can rival J'J there.
    """
    expansion, at = model.expansion, model.expansion.at
    residual = expansion.raw - expansion.jacobian.push(error) / expansion.weights
    exact = residual @ residual <= ROUNDINGS * model.spread(at.x) ** 2
    return jnp.where(exact, 0.0, residual)
