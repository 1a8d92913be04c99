"""Minimizing a quadratic model q plus a regularizer r.

Accelerated steps, which cost one product each, come near the face of the answer. Then Newton's
method runs on the forward-backward envelope (Patrinos and Bemporad, 2013), a smooth function with
the same minimum. For a polyhedral r and a convex q it is convex and piecewise quadratic, so with
exact line searches the method ends on the answer however ill-conditioned q is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.composite import Composite
from jaxopt_nl.linalg.control import rarely, vary, varying_axes, while_loop
from jaxopt_nl.linalg.dense import diagonal, max_abs, norm
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.linalg.operators import Stored
from jaxopt_nl.linalg.scalar import falling_root
from jaxopt_nl.parts.proximal.accelerated import Momentum, Sample, advance

_NEAR = 2.0**-8  # The share of the first residual at which Newton's method takes over.
_EXACT = 2.0**-10  # The share of its first slope that a line search leaves.


def minimize_model(
    terms: Composite, x: Array, gradient: Array, hessian: Array, metric: Array, eps: float
) -> tuple[Array, Array]:
    """The p that minimizes g'(p - x) + ½(p - x)'H(p - x) + r(p), and r(p).

    If the model is not convex on the face that is reached, p is merely lower than x.
    """
    near, first = _approach(terms, x, gradient, hessian, metric, eps)
    scaled = hessian * lax.rsqrt(metric[:, None] * jnp.ones_like(metric)[None])
    scaled *= lax.rsqrt(metric)[None]
    bound = jnp.minimum(norm(scaled.ravel()), jnp.max(jnp.sum(jnp.abs(scaled), axis=0)))
    bound = 1.125 * jnp.maximum(bound, 1.0)
    scale = lax.rsqrt(bound * metric)
    envelope = _Envelope(terms, x, scale * gradient, scaled / bound, scale, eps)
    return envelope.descend((near.point - x) / scale, near.residual <= eps**0.5 * first)


def _approach(
    terms: Composite, x: Array, gradient: Array, hessian: Array, metric: Array, eps: float
) -> tuple[Momentum, Array]:
    """Accelerated steps, for about the work of a few factors; and the first residual."""
    most = x.size + 8

    def step(carry: tuple[Array, Array, Momentum]) -> tuple[Array, Array, Momentum]:
        count, first, state = carry
        move = state.trial - x
        change = hessian @ move
        value = move @ (gradient + change / 2)
        sample = Sample(state.trial, value, terms.value(state.trial), gradient + change)
        state = advance(terms, state, sample, metric, eps)[0]
        first = jnp.where(count == 0, state.residual, first)
        return jnp.where(state.residual > _NEAR * first, count + 1, most), first, state

    start = jnp.int32(0), jnp.zeros((), x.dtype), Momentum.at(x)
    _, first, state = while_loop(lambda carry: carry[0] < most, step, start)
    return state, first


class _Iterate(NamedTuple):
    steps: Array
    move: Array
    settled: Array  # Whether the last step was the whole of Newton's, or no more may be taken.
    last: Array
    point: Array
    penalty: Array


@dataclasses.dataclass(frozen=True)
class _Envelope:
    """The model in the units `scale` of a move from x, in which the proximal step is one.

    With Q = I - H, the proximal point p of a move d, and the residual R = d - p, the envelope has
    the gradient QR and the Hessian Q(I - PQ), where P is the derivative of the operator.
    """

    terms: Composite
    x: Array
    gradient: Array
    hessian: Array
    scale: Array
    eps: float

    def descend(self, move: Array, solved: Array) -> tuple[Array, Array]:
        """The proximal point, and r there, at the end of Newton's steps from a move."""
        most, size = 2 * self.x.size + 20, max_abs(self.x / self.scale)

        def step(at: _Iterate) -> _Iterate:
            force = self.gradient + self.hessian @ at.move
            (moved, penalty), push, point = jax.linearize(
                self._proximal, at.move - force, has_aux=True
            )
            # Along the face the residual comes from slopes, since d - p rounds away a weak force.
            plain = at.move - moved
            pull = jax.linear_transpose(push, plain)
            residual = plain + pull((force - plain, jnp.ones_like(penalty)))[0]
            rounding = 16 * self.eps * (size + max_abs(at.move) + max_abs(self.gradient))
            done = at.last | (at.settled & (max_abs(residual) <= rounding))
            done |= ~(max_abs(residual) > 0)

            def newton(at: _Iterate) -> _Iterate:
                direction, convex = self._direction(lambda v: push(v)[0], residual)
                length = self._search(at.move, force, residual, direction)
                move = at.move + length * direction
                short = max_abs(direction) <= self.eps**0.5 * max_abs(move) + self.eps * size
                last = short | ~convex | jnp.all(move == at.move) | (at.steps >= most)
                return at._replace(move=move, settled=length >= 1 - _EXACT, last=last)

            at = rarely(~done, newton, at._replace(point=point, penalty=penalty))
            return at._replace(steps=jnp.where(done, -1, at.steps + 1))

        start = _Iterate(jnp.int32(0), move, solved, solved, self.x, jnp.zeros((), move.dtype))
        return while_loop(lambda at: at.steps >= 0, step, start)[-2:]

    def _proximal(self, move: Array) -> tuple[tuple[Array, Array], Array]:
        point, penalty = self.terms.proximal(self.x + self.scale * move, self.scale**2)
        return ((point - self.x) / self.scale, penalty), point

    def _direction(self, tangent: Operator, residual: Array) -> tuple[Array, Array]:
        """The d = Pw - R with (I - PQ)d = -R, and whether the model curves upwards along it.

        w solves the symmetric system (P - PQP)w = -PQR, which does not fix it across the face.
        """
        identity = vary(jnp.eye(residual.size, dtype=residual.dtype), varying_axes(residual))
        each = jax.vmap(tangent)
        across = identity - each(identity)
        matrix = each((across + each(self.hessian)).T) + self.eps**0.5 * across
        scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), self.eps**2))
        side = tangent(self.hessian @ residual - residual)
        w = scale * Stored(matrix).inverse(None, scale, self.eps)(scale * side)
        convex = w @ matrix @ w >= -(self.eps**0.5) * jnp.sum((w / scale) ** 2)
        return tangent(w) - residual, convex

    def _search(self, move: Array, force: Array, residual: Array, direction: Array) -> Array:
        """The share of a direction, at most all, at which the envelope stops falling."""
        change = self.hessian @ direction
        way = direction - change
        enough = _EXACT * jnp.abs(residual @ way)

        def fall(t: Array) -> tuple[Any, Any, Any]:
            here, pushed = move + t * direction, force + t * change
            (moved, _), (along, rise), _ = jax.jvp(
                self._proximal, (here - pushed,), (way,), has_aux=True
            )
            slope = (here - moved) @ (way - along) + pushed @ along + rise
            return -slope, -way @ (way - along + change), enough

        one = jnp.ones((), move.dtype)
        return falling_root(fall, 0 * one, one, one)
