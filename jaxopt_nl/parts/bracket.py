"""A sign change of a scalar function: looking for one, and narrowing it.

An infinite value has a sign like any other. NaN marks a point outside the function's domain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import select

_GOLDEN = (5**0.5 - 1) / 2
_PATIENCE = 3  # Points within which the ratio of the ends must fall to its square root.


class Search(NamedTuple):
    """Points of one sign, spreading to both sides. Each array holds the lower side, then the upper.

    A side tries its bound. Towards an infinite bound the stride is squared each time, and from a
    NaN it bisects back to the edge of the domain.
    """

    x: Array  # The farthest points that have the sign.
    f: Array  # F there. NaN while no point has had a sign.
    limit: Array  # The bounds, or the nearest points where F is NaN.
    blocked: Array  # Whether the limit is such a point.
    stride: Array

    @classmethod
    def around(cls, x: Array, f: Array, bounds: Array) -> "Search":
        """The search from x, where F is f."""
        both = jnp.ones_like(bounds)
        return cls(x * both, f * both, bounds, jnp.zeros(2, bool), 2 * both)

    def proposal(self) -> tuple[Array, Array, Array]:
        """The next point, its side as a mask, and whether there is one. Sides take turns."""
        far = jnp.finfo(self.x.dtype).max / 4
        outward = self.x + jnp.sign(self.limit) * self.stride * jnp.maximum(jnp.abs(self.x), 1.0)
        x = jnp.where(jnp.isfinite(self.limit), self.limit, jnp.clip(outward, -far, far))
        x = jnp.where(self.blocked, middle(self.x, self.limit), x)
        left = (x != self.x) & ~(self.blocked & (x == self.limit))
        upper = left[1] & (~left[0] | (self.stride[1] <= self.stride[0]))
        return jnp.where(upper, x[1], x[0]), jnp.stack([~upper, upper]), jnp.any(left)

    def extended(self, x: Array, f: Array, side: Array, bounds: Array) -> "Search":
        """The search once its proposal has shown no change of sign."""
        # A zero may be a root or underflow. The search strides past it, and returns if that fails.
        unsigned = jnp.isnan(f) | (f == 0)
        passing = (f == 0) & ~self.blocked & (jnp.abs(x) < jnp.finfo(x.dtype).max / 4)
        outside = side & unsigned & ~(passing & jnp.isinf(self.limit))
        moved = Search(
            jnp.where(side & ~unsigned, x, self.x),
            jnp.where(side & ~unsigned, f, self.f),
            jnp.where(outside, x, self.limit),
            self.blocked | outside,
            jnp.where(side, self.stride**2, self.stride),
        )
        return select(jnp.isnan(self.f[0]) & ~unsigned, Search.around(x, f, bounds), moved)


class Bracket(NamedTuple):
    """F has opposite signs at a, the newest point, and at b. c is the end that a replaced."""

    a: Array
    b: Array
    c: Array
    fa: Array
    fb: Array
    fc: Array
    span: Array  # log(b/a) when it last halved.
    idle: Array  # Points since then.
    misses: Array  # Points within the bracket at which F was NaN.
    missed: Array  # Whether the last one was.

    @classmethod
    def of(cls, a: Array, fa: Array, b: Array, fb: Array) -> "Bracket":
        """The bracket between a and b."""
        zero = jnp.int32(0)
        return cls(a, b, a, fa, fb, fa, _span(a, b), zero, zero, jnp.asarray(False))

    @property
    def best(self) -> tuple[Array, Array]:
        """The end where |F| is least, and F there."""
        return select(jnp.abs(self.fa) <= jnp.abs(self.fb), (self.a, self.fa), (self.b, self.fb))

    def is_within(self, share: Array) -> Array:
        """Whether the ends differ by at most this share of their size, or one is a root."""
        return (jnp.abs(self.b - self.a) <= share * jnp.abs(self.a)) | (self.fa == 0)

    def is_closed(self) -> Array:
        """Whether no point is left to try."""
        centre, bits = middle(self.a, self.b), jnp.finfo(self.a.dtype).bits
        return (centre == self.a) | (centre == self.b) | (self.fa == 0) | (self.misses > 2 * bits)

    def proposal(self, interpolate: bool) -> Array:
        """The zero of the inverse parabola if that is monotone (Chandrupatla), else halfway."""
        a, b, c, fa, fb, fc = self[:6]
        x = 0.5 * a + 0.5 * b
        if interpolate:
            xi, phi = _ratio(a - b, c - b), _ratio(fa - fb, fc - fb)
            monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            # From the better end, so that a root very near to it keeps its digits.
            p, fp, q, fq = select(jnp.abs(fa) <= jnp.abs(fb), (a, fa, b, fb), (b, fb, a, fa))
            step = (q - p) * _ratio(fp, fq - fp) * _ratio(fc, fq - fc)
            step += (c - p) * _ratio(fp, fc - fp) * _ratio(fq, fc - fq)
            least = jnp.finfo(a.dtype).eps * jnp.abs(p)
            step = jnp.sign(q - p) * jnp.maximum(jnp.abs(step), least)
            x = jnp.where(monotone, p + step, x)
        share = self.misses.astype(a.dtype) * _GOLDEN % 1
        x = jnp.where(self.missed, (1 - share) * a + share * b, x)
        inside = (x > jnp.minimum(a, b)) & (x < jnp.maximum(a, b))
        return jnp.where(inside & (self.idle < _PATIENCE), x, middle(a, b))

    def narrowed(self, x: Array, f: Array) -> "Bracket":
        """The bracket once F(x) = f is known."""
        ends = (self.b, self.fb, self.a, self.fa)
        b, fb, c, fc = select(jnp.sign(f) == jnp.sign(self.fa), ends, ends[2:] + ends[:2])
        halved = _span(x, b) <= 0.5 * self.span
        span = jnp.where(halved, _span(x, b), self.span)
        idle = jnp.where(halved, 0, self.idle + 1)
        kept = Bracket(x, b, c, f, fb, fc, span, idle, self.misses, jnp.asarray(False))
        lost = self._replace(idle=0 * self.idle, misses=self.misses + 1, missed=jnp.asarray(True))
        return select(jnp.isnan(f), lost, kept)


def middle(a: Array, b: Array) -> Array:
    """A point that leaves about half of the floating-point numbers from a to b on each side."""
    near, far = _sizes(a, b)
    geometric = jnp.sign(0.5 * a + 0.5 * b) * jnp.sqrt(near) * jnp.sqrt(far)
    point = jnp.where(far > 2 * near, geometric, a + 0.5 * (b - a))
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0.0, point)


def _span(a: Array, b: Array) -> Array:
    """The logarithm of the ratio of the ends, or of both to the least number if 0 is between."""
    near, far = _sizes(a, b)
    across = jnp.log(far) + jnp.log(near) - 2 * jnp.log(jnp.finfo(a.dtype).tiny)
    along = jnp.where(far > 2 * near, jnp.log(far) - jnp.log(near), (far - near) / far)
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, across, along)


def _sizes(a: Array, b: Array) -> tuple[Array, Array]:
    a, b = (jnp.maximum(jnp.abs(end), jnp.finfo(a.dtype).tiny) for end in (a, b))
    return jnp.minimum(a, b), jnp.maximum(a, b)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom == 0, jnp.inf, bottom)
