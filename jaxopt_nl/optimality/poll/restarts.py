"""Where the search goes on after a poll: from a lower point, or from one nearby as a trial.

Straight walks see only a short way along a valley that bends, and nothing along a jump. There the
search itself is started again beside x. It falls to the valley's floor, and if that slopes, one of
two opposite trials ends lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import Request, Restart, typical_sizes, value_or_inf
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.optimality.poll.centre import Centre
from jaxopt_nl.optimality.poll.dilation import Shape
from jaxopt_nl.optimality.poll.walks import Axes

BETWEEN = 3
"""How many points `is_among_dips` evaluates."""

_LONG, _SHORT = 1 / 8, 1 / 256  # The distances of trials from x, over its size.
_AT_JUMP, _IN_VALLEY = 5, 4  # How many trials must find nothing lower.


class Unresolved(NamedTuple):
    """What the walks cannot settle. In one unknown they settle everything.

    Attributes:
        jump: f is discontinuous beside x.
        valley: The contours are so long that curvatures differ by more than 1/√ε.
        growth: Several unknowns that f feels have outgrown their start, as along an oblique tail.
    """

    jump: Array
    valley: Array
    growth: Array

    @classmethod
    def of(cls, centre: Centre, axes: Axes, shape: Shape, request: Request) -> "Unresolved":
        """What the walks leave undecided."""
        problem = centre.problem
        felt = jnp.all(axes.onset < centre.sizes[None] / 8, 0)
        grown = jnp.abs(centre.x) > 4 * typical_sizes(problem, request.origin.x)
        return cls(
            jnp.any(axes.rise > centre.jump) & (problem.n > 1),
            shape.elongation > problem.eps**-0.25,
            jnp.sum(felt & grown) > 1,
        )

    @property
    def trials(self) -> Array:
        """How many trials they call for."""
        nearby = jnp.where(self.jump, _AT_JUMP, jnp.where(self.valley, _IN_VALLEY, 0))
        return nearby.astype(jnp.int32) + self.growth.astype(jnp.int32)


def from_lower(centre: Centre, shape: Shape, unresolved: Unresolved, x: Array) -> Restart:
    """At a lower point, with edges like the contours, in proportion to the move there."""
    sizes = jnp.maximum(jnp.abs(x), centre.sizes)
    moved = max_abs(divide(x - centre.x, sizes))
    share = jnp.where(unresolved.jump, 0.1, jnp.minimum(256 * moved, 0.1))
    shaped = divide(shape.basis.T, max_abs(divide(shape.basis, sizes[:, None])))
    spans = ~unresolved.jump & jnp.all(jnp.any(shape.basis != 0, 0) | (sizes == 0))
    plain = jnp.diag(sizes * generic_vector(x, centre.budget))
    return Restart(x, share * jnp.where(spans, shaped, plain))


def next_trial(centre: Centre, shape: Shape, unresolved: Unresolved, request: Request) -> Restart:
    """After growth, the first trial starts half as far out again. The others start around x.

    In a valley they lie each way along it: two far off, and two at a distance that is short beside
    both x and its travel. At a jump they lie in directions that have no pattern.
    """
    number = request.trials - unresolved.growth.astype(jnp.int32)
    travel, generic = centre.x - request.origin.x, generic_vector(centre.x, centre.budget)
    columns, relative = divide(shape.basis, centre.sizes[:, None]), divide(travel, centre.sizes)
    longest = columns[:, jnp.argmax(jnp.max(jnp.abs(columns), 0))]
    # The sign of a column is arbitrary, so two opposite trials take theirs from the travel.
    way = divide(longest, max_abs(longest))
    way = jnp.where((way @ relative < 0) == (number % 2 == 0), -way, way)

    short = jnp.clip(max_abs(relative) / 64, jnp.sqrt(centre.problem.tol), _SHORT)
    lengths = jnp.where((number < 2) | unresolved.jump, _LONG, short) * centre.sizes
    step = jnp.where(number < 0, travel / 2, lengths * jnp.where(unresolved.jump, generic, way))
    edges = jnp.diag(jnp.where(unresolved.jump, lengths, lengths / 8) * generic)
    return Restart(centre.problem.project(centre.x + step), edges)


def runs_off(centre: Centre, unresolved: Unresolved, request: Request) -> Array:
    """Whether the trial that started farther out has stayed there, and come as low."""
    travel = divide(request.tested - request.origin.x, centre.sizes)
    beyond = divide(request.reached.x - request.tested, centre.sizes)
    level = centre.value + jnp.maximum(centre.clear_rise, 16 * centre.step_rise)
    stayed = (request.reached.value <= level) & (beyond @ travel > travel @ travel / 4)
    return unresolved.growth & (request.trials == 1) & stayed


def is_among_dips(centre: Centre, unresolved: Unresolved, request: Request) -> Array:
    """Whether f jumps, and even the lowest trial has ended higher, behind a ridge.

    Then x is one dip among many, as in noise, and not the lowest step of a staircase.
    """
    problem, (end, value) = centre.problem, request.reached[:2]
    shares = jnp.linspace(0, 1, BETWEEN + 2, dtype=value.dtype)[1:-1]
    between = lax.map(
        lambda t: value_or_inf(problem, problem.project(centre.x + t * (end - centre.x))), shares
    )
    allowed = jnp.maximum(16 * centre.slack, problem.tol * jnp.abs(centre.value))
    return unresolved.jump & (value > centre.value + allowed) & (jnp.max(between) > value + allowed)
