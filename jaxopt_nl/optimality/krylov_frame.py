"""The frame of a large problem, which is explored rather than formed.

A factor, if there is one, stands for the first pass, and conjugate gradients on exact products do
the rest. They are first run on ½e'Ke from a generic e, where the error is known at every step. It
vanishes if K is definite, and shows the weakest curvature on the way. Otherwise what is left of it
is a flat direction, or a negative one turns up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.conjugate import CGState, descend
from jaxopt_nl.linalg.control import fori_loop, rarely
from jaxopt_nl.linalg.dense import divide, max_abs, norm
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.linalg.loops import put, take
from jaxopt_nl.optimality.frame import System
from jaxopt_nl.optimality.model import ROUNDINGS

_ACCURACY = 1 / 32  # Of a step, and of the probe, whose entries start near one.


class Probe(NamedTuple):
    """What became of the generic error.

    Attributes:
        direction: What is left of it if `flat`, or a direction of `negative` curvature.
        weakest: The least curvature of K if that is definite and has no factor; else zero.
        resolved: Whether the products have reached every direction that has curvature.
    """

    direction: Array
    flat: Array
    negative: Array
    weakest: Array
    resolved: Array


class Response(NamedTuple):
    """K⁻¹b; its first iterate, which hardly moves along weak directions; and whether it is done."""

    point: Array
    early: Array
    finished: Array


@dataclasses.dataclass(frozen=True)
class KrylovFrame:
    """A system, with `product` for its H, and an approximate inverse."""

    system: System
    product: Operator
    inverse: Operator

    @classmethod
    def of(cls, system: System, product: Operator) -> "KrylovFrame":
        """Factor the system if it is stored."""
        model = system.model
        if not model.is_stored:
            return cls(system, product, lambda v: v)
        hessian, eps = model.expansion.hessian, model.problem.eps
        return cls(system, product, hessian.inverse(system.rows, system.scale, eps))

    def solve(self, side: Array, noise: Any, limit: Any) -> Response:
        """The response to a `side` with this rounding error, from at most `limit` products."""
        return self._run(side, None, noise, None, limit, True)[0]

    def explore(
        self, sides: Array, noise: Array, limits: Array, curved: Operator | None
    ) -> tuple[Probe, Response]:
        """The probe, then the response to each row of `sides`. The first limit is the probe's.

        A fit is first probed with what its residuals add to J'J, `curved`, in case of a saddle.
        One loop serves all, because each holds a copy of the user's function.
        """
        model, scale, eps = self.system.model, self.system.scale, self.system.model.problem.eps
        seen = (scale > 0) & (model.is_stored | (model.expansion.diagonal > 0))
        start, zero = jnp.where(seen, generic_vector(scale), 0.0), jnp.zeros_like(scale)
        probes = 1 if curved is None else 2
        sides = jnp.concatenate([zero[None]] * probes + [sides])
        limits = jnp.concatenate([limits[: probes - 1], limits])

        def job(k: Array, carry: tuple[Probe, Response]) -> tuple[Probe, Response]:
            (probe, responses), probing = carry, k < probes
            # Only along a flat direction does noise lead far, and only there is it worth resisting.
            rounding = jnp.where(
                probe.flat, ROUNDINGS * noise, jnp.where(probe.weakest > 0, 0.0, noise)
            )
            rounding = jnp.where(probing, 4 * eps, rounding)
            given = take(sides, k), jnp.where(probing, start, 0.0), rounding, probe.weakest

            def product(v: Array) -> Array:
                image = self.product(v)
                return image if curved is None else rarely(k == 0, lambda w: w + curved(v), image)

            response, run = dataclasses.replace(self, product=product)._run(
                *given, take(limits, k), ~probe.flat | model.problem.constrained
            )
            left, negative = max_abs(run.point) > _ACCURACY, run.bend < 0
            weakest = jnp.where(left | model.is_stored, 0.0, jnp.minimum(run.weakest, 1.0))
            direction = jnp.where(negative, run.direction, run.point)
            found = Probe(direction, left & ~negative, negative, weakest, run.finished)
            probe = jax.tree.map(
                lambda new, old: jnp.where(probing & ~probe.negative, new, old), found, probe
            )
            return probe, Response(
                *(put(a, k, b) for a, b in zip(responses, response, strict=True))
            )

        no, blank = jnp.asarray(False), jnp.zeros_like(sides)
        first = Probe(zero, no, no, zero[0], no), Response(blank, blank, limits < 0)
        probe, responses = fori_loop(jnp.int32(0), jnp.int32(len(sides)), job, first)
        resolved = jnp.asarray(True)
        if not model.is_stored:
            asked = probe.resolved & probe.flat
            resolved = rarely(asked, lambda _: self._is_flat(probe.direction), probe.resolved)
        return probe._replace(resolved=resolved), Response(*(rows[probes:] for rows in responses))

    def _is_flat(self, direction: Array) -> Array:
        """Whether the curvature along a direction is rounding, and not merely out of reach."""
        unit = direction / norm(direction)
        both = jnp.stack([unit, 0.7 * unit])
        once, again = jax.vmap(self.system.operator(self.product))(both) @ unit
        eps = self.system.model.problem.eps
        return (once <= eps**1.25) | (4 * jnp.abs(again / 0.7 - once) > once)

    def _run(
        self,
        side: Array,
        start: Array | None,
        noise: Any,
        weakest: Array | None,
        limit: Any,
        insist: Any,
    ) -> tuple[Response, CGState]:
        model, scale, size = self.system.model, self.system.scale, max_abs(side)
        eps, shortest = model.problem.eps, jnp.min(divide(model.reach, scale, jnp.inf))
        negligible = divide(jnp.sqrt(model.problem.tol) / 4 * shortest, size)
        side = divide(side, size)
        noise = divide(noise, size, noise) + eps * jnp.abs(side)

        def is_enough(point: Array, residual: Array) -> Array:
            if weakest is None:
                return jnp.asarray(False)
            accurate = norm(residual) <= weakest * jnp.maximum(_ACCURACY * norm(point), negligible)
            return jnp.where(size == 0, max_abs(point) <= _ACCURACY, accurate)

        operator = self.system.operator(self.product)
        run = descend(operator, self.inverse, side, start, noise, is_enough, limit, insist)
        return Response(size * run.point, size * run.early, run.finished), run
