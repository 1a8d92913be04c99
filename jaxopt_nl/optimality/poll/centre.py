"""The point under test, and the scales in x and f by which a poll compares others with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.direct_loop import Request, resolution, typical_sizes, value_or_inf
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.optimality.model import ROUNDINGS

_ULPS = tuple(8 * 2**k for k in range(7))  # The shortest steps along each axis, in roundings of x.


class Centre(NamedTuple):
    """The point under test.

    Attributes:
        ulp: The rounding of each unknown.
        resolution: How closely each is to be located.
        sizes: The size of each: at least that of its start, unless f shows that it is smaller.
        noise: The change in f that rounding explains, that of f or that of x.
        step_rise: The most that f rises on both sides, one resolution along an axis.
        slack: The change in f that `tol` allows: that rise, up to `tol` of the fall so far.
        clear_rise: A rise that leaves digits to spare for difference quotients.
        jump: A rise in one stride that shows f to be discontinuous.
        budget: How many evaluations the poll may use.
    """

    problem: Problem
    x: Array
    value: Array
    ulp: Array
    resolution: Array
    sizes: Array
    noise: Array
    step_rise: Array
    slack: Array
    clear_rise: Array
    jump: Array
    budget: Array

    @property
    def reach(self) -> Array:
        """How far a walk goes along each unknown before it counts as long."""
        return jnp.maximum(self.sizes, 1.0)


class Lowest(NamedTuple):
    """The lowest point that the poll has reached, and its evaluations so far."""

    x: Array
    value: Array
    evals: Array


def cost(problem: Problem) -> int:
    """How many evaluations `measure` takes."""
    return 2 * (len(_ULPS) + 1) * problem.n + 1


def measure(problem: Problem, request: Request) -> tuple[Centre, Array]:
    """The centre, from a few short steps each way along each axis; and whether it is a pole."""
    (x, value), eps, tol = request.best[:2], problem.eps, problem.tol
    descent = jnp.maximum(jnp.abs(value), request.origin.value - value)
    typical = typical_sizes(problem, request.origin.x)

    # Unknowns that look like zero are merely tiny, if f is higher where they are zero.
    zeroed = problem.project(jnp.where(jnp.abs(x) < tol * typical, 0.0, x))
    at_zero = jnp.where(zeroed != x, value_or_inf(problem, zeroed) - value, 0.0)
    floor = jnp.where(at_zero > tol * jnp.abs(value), 0.0, typical)
    sizes = jnp.maximum(jnp.abs(x), jnp.where(at_zero > jnp.sqrt(tol) * descent, 0.0, typical))

    ulp, least = eps * jnp.maximum(jnp.abs(x), eps * floor), resolution(problem, x, floor)
    steps = jnp.stack([least, *(count * ulp for count in _ULPS)])
    values = _along_axes(problem, x, jnp.concatenate([steps, -steps])).reshape(2, -1, problem.n)

    # The smaller of two opposite changes is not that of a wall or a jump on one side.
    step_rise = jnp.max(jnp.min(values[:, 0] - value, 0))
    rounded = jnp.minimum(jnp.max(jnp.min(jnp.abs(values[:, 1] - value), 0)), tol * descent)
    noise = jnp.maximum(_rounding(problem, value), rounded / _ULPS[0])
    slack = jnp.maximum(noise, jnp.minimum(step_rise, tol * descent))
    clear_rise = eps**-0.25 * jnp.maximum(noise, rounded)
    jump = jnp.maximum(jnp.sqrt(tol) * descent, 64 * jnp.maximum(clear_rise, step_rise))
    scales = ulp, least, sizes, noise, step_rise, slack, clear_rise, jump
    centre = Centre(problem, x, value, *scales, request.budget)
    return centre, _is_pole(problem, value, values[:, 1:])


def is_lower(centre: Centre, lowest: Lowest) -> Array:
    """Whether a point refutes the centre.

    It must be lower by more than noise. Within `tol` of x, where the search need not have looked,
    it must also be lower by more than the slack.
    """
    fall, moves = centre.value - lowest.value, jnp.abs(lowest.x - centre.x)
    far = jnp.any(moves > jnp.maximum(centre.resolution, centre.problem.tol * centre.sizes))
    return fall > jnp.where(far, centre.noise, centre.slack)


def is_open(centre: Centre, lowest: Lowest, evals: int = 1) -> Array:
    """Whether the centre is still in question, and the budget allows `evals` more evaluations."""
    return ~is_lower(centre, lowest) & (lowest.evals <= centre.budget - evals)


def _along_axes(problem: Problem, x: Array, steps: Array) -> Array:
    """For each entry of each row of `steps`, f after that step along that axis alone."""
    index = jnp.arange(problem.n, dtype=jnp.int32)

    def at(k: Array) -> Array:
        step = jnp.where(index == k % problem.n, steps[k // problem.n], 0.0)
        return value_or_inf(problem, problem.project(x + step))

    return lax.map(at, jnp.arange(steps.size, dtype=jnp.int32)).reshape(steps.shape)


def _rounding(problem: Problem, value: Array) -> Array:
    return ROUNDINGS * (problem.eps * jnp.abs(value) + jnp.finfo(value.dtype).tiny)


def _is_pole(problem: Problem, value: Array, values: Array) -> Array:
    """Whether, from some side, f falls no less with each halving of the distance to x.

    Then the falls have no finite sum. They are equal at a logarithmic pole and grow at a stronger
    one, while at a cusp |d|^p they shrink by 2^-p. No offset or scale of f enters. `values` are at
    the distances `_ULPS`, whose two halves are compared.
    """
    near, middle, far = values[:, 0], values[:, 3], values[:, 6]
    inner, outer, falls = middle - near, far - middle, jnp.diff(values, axis=1)
    # Among the many sides that a search polls, noise alone would sometimes be monotonic.
    regular = jnp.all(falls > 0, 1) & jnp.all(falls[:, :-1] > 2 / 3 * falls[:, 1:], 1)
    regular &= inner > 16 * _rounding(problem, near)
    goes_on = near - value > inner / 4  # A jump beside x would not.
    return jnp.any(regular & goes_on & (inner >= 7 / 8 * outer))
