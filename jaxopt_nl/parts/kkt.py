"""Newton systems of constrained problems, solved without pivoting.

    [ K   -J' ] [dx]   [a]
    [ J    D  ] [dy] = [b]        D diagonal and >= 0

With D raised to a small positive D̃, the system has the inertia of a minimum exactly when
K + J'D̃⁻¹J is positive definite, whatever the rank of J. So one factorization, dense or sparse,
both tests the inertia and solves, and iterative refinement removes the bias of D̃.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.inertia import until_definite
from jaxopt_nl.linalg.matrix import Matrix, add_diagonal, by_column, diagonal, entries, total
from jaxopt_nl.linalg.saddle import Saddle, saddle

_FIRST_SHIFT = 1e-4
_LARGEST_SHIFT = 1e20
_REFINEMENTS = 10
_STRETCH = 1e4  # The most that a round of refinement may lengthen its correction.


class Factorization(NamedTuple):
    """A system whose K has been shifted until its inertia is right.

    Attributes:
        curvature: K, with the shift.
        softness: D.
        system: The system with D̃ in place of D.
        factor: Its factor.
        primal_scale: The size of each diagonal entry of K.
        dual_scale: The size of each diagonal entry of JK⁻¹J' + D.
        shift: The multiple of the metric that was added to K.
    """

    curvature: Matrix
    softness: Array
    system: Saddle
    factor: Any
    primal_scale: Array
    dual_scale: Array
    shift: Array

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """dx and dy. If the rows conflict, dx is a least-squares solution and dy is huge."""
        n, right = a.size, jnp.concatenate([a, b])
        scale = jnp.concatenate([self.primal_scale, self.dual_scale])
        enough = jnp.finfo(a.dtype).eps ** 0.8 * jnp.sum(right * (right / scale))
        solution = refine(lambda left: self._correction(left[:n], left[n:]), right, scale, enough)
        return solution[:n], solution[n:]

    def _correction(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The solution for D̃ in place of D, and the true matrix times it."""
        dx, dy, change = self.system.solve(self.factor, a, b)
        image = self.curvature @ dx - dy @ self.system.jacobian, change + self.softness * dy
        return jnp.concatenate([dx, dy]), jnp.concatenate(image)


def factorize(
    curvature: Matrix, jacobian: Matrix, softness: Array, metric: Array, units: Array, last: Array
) -> Factorization:
    """Factor the system, adding to K the least multiple of `metric` tried that fixes its inertia.

    Args:
        curvature: K.
        jacobian: J.
        softness: The diagonal of D.
        metric: A positive diagonal in the units of K: what counts as a curvature of 1.
        units: A positive diagonal in the units of D, for rows of J that vanish.
        last: The last nonzero shift of an earlier call, or 0. The search starts near it.
    """
    eps = jnp.finfo(curvature.dtype).eps
    primal_scale = jnp.abs(diagonal(curvature)) + metric
    squares = entries(jacobian) * (entries(jacobian) / by_column(jacobian, primal_scale))
    reach = total(jacobian, squares, 1) + eps * units
    # Rounding blurs K by eps/D̃ and D̃ biases the rows by itself; refinement mends the bias sooner.
    system = saddle(curvature, jacobian, 1 / jnp.maximum(softness, eps**0.6 * reach))
    first = jnp.where(last > 0, jnp.maximum(last / 3, eps**2), _FIRST_SHIFT)

    def grow(shift: Array) -> Array:
        growth = jnp.where((last > 0) & (shift < 1e5 * last), 8 * shift, 100 * shift)
        return jnp.where(shift > 0, growth, first)

    shift, factor = until_definite(
        lambda shift: system.factor(shift * metric),
        system.blank(),
        first=jnp.zeros_like(last),
        grow=grow,
        may_grow=lambda shift: shift < _LARGEST_SHIFT,
    )
    shifted = add_diagonal(curvature, shift * metric)
    scales = primal_scale, reach + softness
    return Factorization(shifted, softness, system, factor, *scales, shift)


def refine(
    correction: Callable[[Array], tuple[Array, Array]], right: Array, scale: Array, enough: Array
) -> Array:
    """Iterative refinement, until the sum of the residual's squares over `scale` is `enough`.

    `correction` gives an approximate solution for a residual, and the true matrix times it. Each
    round takes the combination of its correction and the last one that leaves the least residual,
    so rows that are nearly dependent need only a few rounds.
    """

    def inner(u: Array, v: Array) -> Array:
        return jnp.sum(u * (v / scale))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, rounds, error, solution, left, last_move, last_image = carry
        move, image = correction(left)
        overlap = divide(inner(image, last_image), inner(last_image, last_image))
        move, image = move - overlap * last_move, image - overlap * last_image
        length = jnp.clip(divide(inner(left, image), inner(image, image)), -_STRETCH, _STRETCH)
        length = jnp.where(rounds == 0, 1.0, length)
        solution, left = solution + length * move, left - length * image
        now = inner(left, left)
        going = (now > enough) & (now < 0.9 * error) & (rounds + 1 < _REFINEMENTS)
        return going, rounds + 1, now, solution, left, move, jnp.where(rounds == 0, 0.0, image)

    zero = jnp.zeros_like(right)
    start: tuple[Array, ...] = (
        jnp.asarray(True),
        jnp.int32(0),
        jnp.full_like(enough, jnp.inf),
        zero,
        right,
        zero,
        zero,
    )
    return while_loop(lambda carry: carry[0], improve, start)[3]
