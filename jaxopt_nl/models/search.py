"""The guess of a sum of shapes, by variable projection.

Each shape is linear in its amplitudes. So a few candidates for its other parameters are ranked by
what they explain beside the other shapes, and the best is refined on a shrinking grid.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.linalg.control import fori_loop
from jaxopt_nl.linalg.dense import divide

_REFINEMENTS = 3
_SWEEPS = 3


class Axis(NamedTuple):
    """Inputs as `low + span * u`, with the samples on the last axis of u, which is in [0, 1]."""

    u: Array
    low: Array
    span: Array
    used: Array

    @classmethod
    def of(cls, x: Array, used: Array) -> "Axis":
        """All coordinates get one span, so that round things stay round."""
        known = jnp.broadcast_to(used, x.shape) & jnp.isfinite(x)
        low = jnp.min(x, axis=-1, where=known, initial=jnp.inf, keepdims=True)
        span = jnp.max(x - low, where=known, initial=0.0)
        span = jnp.where(span > 0, span, 1.0)
        return cls(jnp.where(jnp.isnan(x) | ~used, 0.0, (x - low) / span), low[..., 0], span, used)


class Searchable(Protocol):
    """A shape in the units of its `Axis`. The vector θ holds its nonlinear parameters."""

    def basis(self, u: Array, theta: Array) -> Array:
        """The curves, as rows, that its amplitudes multiply."""

    def candidates(self, axis: Axis, residual: Array) -> Array:
        """Rows θ, of which one is near any shape that `residual` may hold. Ties go to the first."""

    def moved(self, axis: Axis, theta: Array, step: Array) -> Array:
        """θ after a step in which 1 is about half the spacing of the candidates."""


def best_fit(shapes: Sequence[Searchable], axes: Sequence[Axis], y: Array) -> list[Any]:
    """θ and the amplitudes of each shape. Shapes of one kind come in the order of their θ[0]."""
    used = axes[0].used
    size = jnp.max(jnp.abs(y), where=used, initial=0.0)
    y = jnp.where(used, divide(y, size), 0.0)

    def basis(k: int, theta: Array) -> Array:
        return jnp.where(used, shapes[k].basis(axes[k].u, theta), 0.0)

    thetas = [shape.candidates(axis, y)[0] for shape, axis in zip(shapes, axes, strict=True)]
    nonlinear = [k for k, theta in enumerate(thetas) if theta.size]

    def sweep(first_half: Array, number: Array, thetas: list[Array]) -> list[Array]:
        thetas, first_half = list(thetas), first_half & (number == 0)
        for k in nonlinear:
            placed = [(number > 0) | (j < k or j not in nonlinear) for j in range(len(shapes))]
            others = [
                jnp.where(placed[j], basis(j, t), 0.0) for j, t in enumerate(thetas) if j != k
            ]
            known = _orthonormal(jnp.concatenate([y[None][:0], *others]))[0]
            residual = y - (known @ y) @ known
            thetas[k] = _best(shapes[k], axes[k], known, residual, thetas[k], first_half)
        return thetas

    def attempt(first_half: Array) -> tuple[list[Array], Array]:
        found = fori_loop(0, _SWEEPS, functools.partial(sweep, first_half), thetas)
        whole = _orthonormal(jnp.concatenate([basis(k, t) for k, t in enumerate(found)]))[0]
        return found, jnp.linalg.norm(y - (whole @ y) @ whole)

    if len(nonlinear) > 1:
        # The first shape may spread over what belongs to two. So also try a narrow start.
        both, misfits = lax.map(attempt, jnp.array([False, True]))
        thetas = [rows[jnp.argmin(misfits)] for rows in both]
    else:
        thetas = sweep(jnp.asarray(False), jnp.int32(0), thetas)
    for kind in dict.fromkeys((type(shapes[k]), thetas[k].size) for k in nonlinear):
        alike = [k for k in nonlinear if (type(shapes[k]), thetas[k].size) == kind]
        rows = jnp.stack([thetas[k] for k in alike])
        for k, theta in zip(alike, rows[jnp.argsort(rows[:, 0])], strict=True):
            thetas[k] = theta
    curves = [basis(k, theta) for k, theta in enumerate(thetas)]
    whole, transform = _orthonormal(jnp.concatenate(curves))
    ends = np.cumsum([len(rows) for rows in curves])[:-1]
    return list(zip(thetas, jnp.split(size * ((whole @ y) @ transform), ends), strict=True))


def _best(
    shape: Searchable, axis: Axis, known: Array, residual: Array, latest: Array, first_half: Array
) -> Array:
    """The θ that explains most of a residual, which is orthogonal to the `known` rows.

    If `first_half`, only the first half of the candidates count.
    """

    def gain(theta: Array) -> Array:
        rows = jnp.where(axis.used, shape.basis(axis.u, theta), 0.0)
        explained = _orthonormal(rows, known)[0] @ residual
        return jnp.nan_to_num(explained @ explained)

    grid = jnp.asarray([*itertools.product((0, -1, 1), repeat=latest.size)], latest.dtype)

    def refine(number: Array, theta: Array) -> Array:
        steps = grid * 0.6 ** number.astype(theta.dtype)
        rows = jax.vmap(lambda step: shape.moved(axis, theta, step))(steps)
        return rows[jnp.argmax(lax.map(gain, rows))]

    rows = jnp.concatenate([shape.candidates(axis, residual), latest[None]])
    gains = jnp.where(first_half & (2 * np.arange(len(rows)) > len(rows)), 0.0, lax.map(gain, rows))
    tied = gains >= (1 - 1e-4) * jnp.max(gains)
    return fori_loop(0, _REFINEMENTS, refine, rows[jnp.argmax(tied)])


def _orthonormal(rows: Array, known: Array | None = None) -> tuple[Array, Array]:
    """Q = T·rows, and T, by Gram-Schmidt. A row that others, or the `known`, span becomes zero."""
    least = 1e-3 * jnp.linalg.norm(rows, axis=1)
    rows = rows if known is None else rows - (rows @ known.T) @ known
    transform, index = jnp.eye(len(rows), dtype=rows.dtype), np.arange(len(rows))[:, None]
    for k in range(len(rows)):
        length = jnp.linalg.norm(rows[k])
        scale = jnp.where(length > least[k], divide(1.0, length), 0.0)
        shares = rows @ (scale * rows[k])
        rows, transform = (
            jnp.where(index == k, scale * m, m - (index > k) * shares[:, None] * scale * m[k])
            for m in (rows, transform)
        )
    return rows, transform
