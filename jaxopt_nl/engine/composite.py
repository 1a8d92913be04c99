"""The regularizer of a problem: its terms, each on a part of the flat unknowns, and the bounds."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.regularizer import Box, Regularizer, clip
from jaxopt_nl.linalg.dense import divide

_MOST_FOLLOWERS = 32  # Each costs a Hessian product and a vector.


class Part(NamedTuple):
    """Where the array of one term lies in the flat vector.

    Attributes:
        spans: The starts and stops of its entries. Imaginary parts follow all the real ones.
        bounded: Whether any of those entries has a bound.
    """

    spans: tuple[tuple[int, int], ...]
    shape: tuple[int, ...]
    is_complex: bool
    bounded: bool

    def read(self, flat: Array, join: Callable[[Array, Array], Array] = lax.complex) -> Array:
        """The array, in which `join` makes one entry of a real and an imaginary part."""
        entries = jnp.concatenate([flat[start:stop] for start, stop in self.spans])
        return (join(*jnp.split(entries, 2)) if self.is_complex else entries).reshape(self.shape)

    def write(self, flat: Array, array: Array) -> Array:
        """The vector with the array in its place. A real array stands for both complex parts."""
        entries, done = array.ravel(), 0
        if self.is_complex:
            other = jnp.imag(entries) if jnp.iscomplexobj(entries) else entries
            entries = jnp.concatenate([jnp.real(entries), other])
        for start, stop in self.spans:
            flat = jnp.concatenate([flat[:start], entries[done : done + stop - start], flat[stop:]])
            done += stop - start
        return flat


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite:
    """r(x), the sum of terms on disjoint parts of x, within the bounds `box`.

    Its methods take a step for each entry, which is a diagonal metric. `admissible` makes one that
    every term accepts.
    """

    terms: tuple[Regularizer, ...]
    box: Box
    parts: tuple[Part, ...] = dataclasses.field(metadata={"static": True})

    def value(self, x: Array) -> Array:
        """r(x), for an x in its domain."""
        pairs = zip(self.terms, self.parts, strict=True)
        values = [jnp.asarray(term.value(part.read(x)), x.dtype) for term, part in pairs]
        return sum(values, jnp.zeros((), x.dtype))

    def proximal(self, z: Array, steps: Array) -> tuple[Array, Array]:
        """The p that minimizes r(p) + Σ (p - z)² / (2 steps), and r(p)."""
        point, total = clip(z, self.box), jnp.zeros((), z.dtype)
        for term, part in zip(self.terms, self.parts, strict=True):
            found, value = term._proximal(*self._arguments(part, z, steps))
            point, total = part.write(point, found), total + value
        return point, total

    def into_domain(self, z: Array, steps: Array) -> Array:
        """The nearest point of the sets and the bounds; NaN if they have none in common."""
        point = clip(z, self.box)
        for term, part in zip(self.terms, self.parts, strict=True):
            point = part.write(point, term._into_domain(*self._arguments(part, z, steps)))
        return point

    def largest(self, sizes: Array) -> Array:
        """For each entry, the largest of the `sizes` in the array, or the row, that it is in."""
        for term, part in zip(self.terms, self.parts, strict=True):
            sizes = part.write(sizes, term._largest(part.read(sizes, jnp.maximum)))
        return sizes

    def admissible(self, curvature: Array) -> Array:
        """The least curvatures above these whose inverses the terms take as steps."""
        for term, part in zip(self.terms, self.parts, strict=True):
            own = part.read(curvature, jnp.maximum)
            curvature = part.write(curvature, own if term._weighted else term._largest(own))
        return curvature

    def filled(self, curvature: Array, force: Array) -> Array:
        """The curvatures, with the force for any that is zero, or else the largest, or else one."""
        tiny = float(jnp.finfo(force.dtype).tiny)
        curvature = jnp.where(curvature > tiny, curvature, force)
        most = jnp.max(curvature)
        return jnp.where(curvature > tiny, curvature, jnp.where(most > tiny, most, 1.0))

    def metric(self, curvature: Array, x: Array, gradient: Array) -> Array:
        """The inverse steps for a gradient step at x, where f has this curvature.

        Where f is nearly linear, a step must not be so long that it rounds x away. On a manifold
        it must be shorter than x.
        """
        force, eps = jnp.abs(gradient), float(jnp.finfo(x.dtype).eps)
        share = np.where(self.where(lambda term: term._is_manifold, x.size), 4.0, eps**0.25)
        least = divide(force, self.largest(jnp.abs(x))) * share.astype(x.dtype)
        least = jnp.where(self.where(lambda _: True, x.size), least, 0.0)
        return self.admissible(self.filled(self.admissible(jnp.maximum(curvature, least)), force))

    def where(self, test: Callable[[Regularizer], bool], n: int) -> np.ndarray:
        """Which of the n entries belong to a term that passes a test."""
        chosen = np.zeros(n, bool)
        for term, part in zip(self.terms, self.parts, strict=True):
            for start, stop in part.spans:
                chosen[start:stop] = test(term)
        return chosen

    def followers(self, n: int) -> np.ndarray:
        """The indices of the entries without a term, if they are few enough to centre on."""
        free = np.flatnonzero(~self.where(lambda _: True, n)).astype(np.int32)
        return free if self.terms and free.size <= _MOST_FOLLOWERS else free[:0]

    def _arguments(self, part: Part, z: Array, steps: Array) -> tuple[Array, Array, Box]:
        box = None
        if self.box is not None and part.bounded:
            box = part.read(self.box[0]), part.read(self.box[1])
        return part.read(z), part.read(steps, jnp.minimum), box


def terms_of(problem: Problem) -> Composite:
    """The regularizer of a problem. Without one, it is the bounds alone."""
    if problem.regularizer is not None:
        return problem.regularizer
    return Composite((), (problem.lower, problem.upper) if problem.bounded else None, ())
