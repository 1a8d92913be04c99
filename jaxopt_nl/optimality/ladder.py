"""Asking f itself, at a ladder of lengths, along the directions where the model shows no minimum.

If f falls, the solver can go on from there. If it changes only far off, through a tail too weak to
be followed, the point is on a plateau. If it never changes, or starts to at a corner, as a hinge
does, the direction is free.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.linalg.control import select, while_loop
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.loops import take
from jaxopt_nl.optimality import walks
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel
from jaxopt_nl.optimality.newton import Correction

_GROUPS = 8  # Insensitive unknowns this far apart in x share a walk.


class Survey(NamedTuple):
    """What f has shown.

    Attributes:
        fall: By how much it falls, beyond its noise, on the way to `x`; zero if it does not.
        plateau: Which unknowns are on a plateau.
        degenerate: Whether f rises along a flat direction, so that x has no derivative.
    """

    fall: Array
    x: Array
    plateau: Array
    degenerate: Array

    @classmethod
    def none(cls, model: LocalModel) -> "Survey":
        """Nothing."""
        at, none = model.expansion.at, jnp.zeros(model.problem.n, bool)
        return cls(jnp.zeros_like(at.value), at.x, none, jnp.asarray(False))


class Unresolved(NamedTuple):
    """What the model cannot vouch for. Sizes are at least those of the start.

    Attributes:
        flat: The unknowns that a flat direction moves.
        insensitive: Those whose whole size does nothing to f, and whose slopes do not place them.
        grown: For each, the share of its size over which a flat direction must stay level. It is
            all if the unknown has outgrown its start until the squares of that are rounding, and
            an eighth if it has grown into terms that cancel, as a quaternion's do.
        step: Whether the step is over √tol of some size, or converges only linearly, as it also
            does to an inflection.
        ray: The way that unknowns have come, if they now do so little that their slope may be
            noise on a tail. Such a tail falls by ε over a distance of their size / ln(1/ε).
    """

    flat: Array
    insensitive: Array
    grown: Array
    step: Array
    ray: Array

    @classmethod
    def of(
        cls, model: LocalModel, step: Correction, start: Array, decrease: Array, slow: Array
    ) -> "Unresolved":
        """For a solve that has fallen by `decrease` from `start`, and may be `slow`."""
        problem, expansion, shape, eps = (
            model.problem,
            model.expansion,
            step.shape,
            model.problem.eps,
        )
        x, first = jnp.abs(expansion.at.x), model.sizes(start)
        sizes = jnp.maximum(x, first)
        effect = sizes * (jnp.abs(expansion.gradient) + sizes * expansion.diagonal)
        alone, dead = step.face.free, expansion.diagonal == 0
        if problem.constrained:
            alone &= expansion.jacobian.column_sizes() == 0
        if expansion.coupled is not None:
            alone &= ~expansion.coupled
        if problem.kind is Kind.ROOT and model.is_stored and expansion.units is not None:
            terms = sizes * expansion.jacobian.column_terms(expansion.units.residual)
            dead |= terms * eps < jnp.finfo(x.dtype).tiny
            effect = jnp.where(dead, 0.0, effect)
        moving = jnp.abs(step.x) > jnp.sqrt(problem.tol) * sizes
        flat = shape.flat.astype(x.dtype) @ shape.directions**2 * model.curvature > 64**-2
        insensitive = alone & (effect <= model.noise) & (moving | dead | flat)
        ray = jnp.zeros_like(x)
        if problem.kind is Kind.MINIMIZE:
            least = (ROUNDINGS * float(np.log(eps))) ** 2 * (model.noise + eps * decrease)
            weak = alone & (effect <= least) & (x > 8 * first)
            # Or f has all but vanished, and its curvature cannot account for the fall.
            vanished = jnp.abs(expansion.at.value) <= eps**0.5 * decrease
            vanished &= (x * x @ expansion.diagonal < decrease) & (max_abs(x) > 8 * max_abs(start))
            ray = jnp.where(weak | (alone & vanished), expansion.at.x - start, 0.0)
        grown = jnp.where((x > 8 * first) & model.terms_cancel, jnp.full_like(x, 1 / 8), 0.0)
        grown = jnp.where(x > eps**-0.5 * first, 1.0, grown) * float(not problem.constrained)
        return cls(
            flat, insensitive, grown, (slow | jnp.any(moving)) & (not problem.constrained), ray
        )


def survey(
    model: LocalModel, step: Correction, unresolved: Unresolved, wanted: Array, decrease: Array
) -> Survey:
    """Walk both ways along insensitive unknowns, the step, the ray, and the frame's directions.

    An objective may be the difference of terms as large as its `decrease` since the start,
    so along a flat direction their rounding counts as noise too. Along a direction with some
    curvature, and among constraints, `tol` of that decrease may be left.
    """
    problem, at, shape, insensitive = (
        model.problem,
        model.expansion.at,
        step.shape,
        unresolved.insensitive,
    )
    groups, size = min(problem.n, _GROUPS), jnp.abs(at.value)
    group = jnp.arange(problem.n, dtype=jnp.int32) % groups
    few = jnp.any(
        insensitive[None] & (group[None] == jnp.arange(groups, dtype=jnp.int32)[:, None]), 1
    )
    others = jnp.stack([unresolved.step, jnp.any(unresolved.ray != 0)])
    # Nothing is lower than an exact fit.
    wanted &= ~((at.value <= model.noise) & (problem.kind is Kind.LEAST_SQUARES))
    asked = wanted & jnp.concatenate([few, others, shape.flat | shape.negative | shape.soft])
    unseen = 0.0 if problem.has_residual else ROUNDINGS * problem.eps * decrease

    def first_from(k: Any) -> Array:
        index = jnp.arange(asked.size, dtype=jnp.int32)
        return 2 * jnp.min(jnp.where(asked & (index >= k), index, asked.size))

    def one_side(carry: tuple[Array, Array, walks.Walk, Survey]) -> tuple[Any, ...]:
        job, felt, other, found = carry
        k, back, own = job // 2, job % 2 == 1, model.sizes(at.x)
        alone, is_ray = k < groups, k == groups + 1
        is_flat, soft = (
            take(jnp.pad(flags, (groups + 2, 0)), k) for flags in (shape.flat, shape.soft)
        )
        soft |= (k == groups) | is_ray
        ways = jnp.concatenate([step.x[None], unresolved.ray[None], shape.directions])
        way = jnp.where(insensitive & (group == k), jnp.copysign(own, generic_vector(own)), 0.0)
        way = jnp.where(alone, way, take(ways, jnp.maximum(k - groups, 0)))
        # At the tip of a cone no force is left, and the curvature is no guide to sizes.
        tip = jnp.all(model.expansion.gradient == 0) & (size > 0)
        reach = jnp.maximum(model.reach, jnp.sqrt(2 * size / model.curvature))
        sizes = jnp.where(insensitive | (reach == 0) | tip | is_ray, own, reach)
        way /= jnp.where(back, -1.0, 1.0).astype(way.dtype) * max_abs(way / sizes)
        this, moved = walks.climb(model, way, tip, alone | soft), jnp.abs(way) > sizes / 64

        lenient = soft | problem.constrained
        margin = jnp.where(is_flat, problem.tol * size + unseen, 0.0)
        fall = this.fall - jnp.where(lenient, problem.tol * jnp.maximum(size, decrease), margin)
        lower = fall, problem.project(at.x + this.length * way)
        sloped = jnp.any(moved & (model.expansion.diagonal > 0))
        tail = alone & (walks.has_tail(problem.eps, this) | (sloped & (this.last == 0)))
        tail |= back & ~is_ray & walks.is_endless(problem.eps, this, other)
        endless = is_ray & back & (other.last <= jnp.minimum(size, unseen))
        fades = (this.onset > 1 / 128) & (this.steepness * this.onset < problem.eps**0.5 * decrease)
        tail |= endless & (sloped | fades | walks.has_tail(problem.eps, this))
        tail |= alone & fades & (size < unseen) & (this.steepness * this.onset < unseen)
        # An unknown that is merely tiny is felt far off, just as its curvature says.
        change = this.steepness * this.onset + ROUNDINGS * model.noise
        foreseen = 64 * (way * this.onset) ** 2 @ model.expansion.diagonal > change
        tail &= ~(alone & foreseen & (this.onset > 1) & (this.onset < jnp.inf))
        # A direction that is flat only this far out is no gauge: the model has lost rank.
        lost = (is_flat | alone) & (this.onset <= jnp.minimum(this.room, unresolved.grown))
        pinned = back & (is_flat | alone) & walks.rises(this, alone) & walks.rises(other, alone)
        found = Survey(
            *select(fall > found.fall, lower, (found.fall, found.x)),
            found.plateau | (moved & (tail | lost)),
            found.degenerate | pinned,
        )
        job = jnp.where(back, first_from(k + 1), job + 1)
        return job, felt | (this.onset < jnp.inf), this, found

    first = first_from(0), jnp.asarray(False), walks.unwalked(size), Survey.none(model)
    _, felt, _, found = while_loop(lambda carry: carry[0] < 2 * asked.size, one_side, first)
    # An f that nothing changes is more likely to have underflowed than to be constant.
    blank = wanted & ~felt & jnp.all(insensitive) & (not problem.constrained)
    return found._replace(plateau=found.plateau | blank)
