"""Limited-memory BFGS within bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.parts.equilibration import Equilibration
from jaxopt_nl.parts.limited_memory import DirectForm
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move, longest_step
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.solvers.unconstrained.lbfgs import LBFGS


@dataclasses.dataclass(frozen=True)
class LBFGSB(Descent):
    """L-BFGS-B: minimize the limited-memory model q(s) = g's + ½s'Hs roughly, within the bounds.

    A generalized Cauchy point on the projected gradient path picks the active bounds. The model
    is then minimized over the other variables, and a line search follows. The Cauchy point comes
    from a search on the model, as in Lin and Moré's TRON, so no breakpoints are sorted. Memory is
    O(mn), and f is never evaluated outside the bounds. Without bounds this is `LBFGS`.

    Attributes:
        memory: m, the number of steps that make up H.
        line_search: The search. It stops at the first bound on its way.
        scaling: Whether to find units for unknowns of very different sizes, as `LBFGS` does.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.arange(4.0)) ** 2)
        >>> print(nl.minimize(f, jnp.ones(4), bounds=(0.5, 2.5), solver=nl.LBFGSB()).x.round(6))
        [0.5 1.  2.  2.5]
    """

    memory: int = 10
    line_search: LineSearch = Wolfe()
    scaling: bool = False

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    eager: ClassVar[bool] = True

    def validate(self) -> None:
        self.require(self.memory >= 1, "memory", "at least 1")

    def remember(self, problem: Problem, x: Array) -> Any:
        if not problem.bounded:
            return LBFGS(self.memory, scaling=self.scaling).remember(problem, x)
        return DirectForm.empty(self.memory, x), Equilibration.none(x) if self.scaling else None

    def turn(self, problem: Problem, memory: Any, move: Move) -> tuple[Any, Array, Array | float]:
        if not problem.bounded:
            return LBFGS(self.memory, scaling=self.scaling).turn(problem, memory, move)
        model, scales = memory
        if scales is None:
            model, step = _model_step(problem, model, move)
            return (model, None), step, 1.0
        units = scales.units(problem.dtype)
        box = dataclasses.replace(problem, lower=problem.lower / units, upper=problem.upper / units)
        model, step = _model_step(box, model, move.in_units(units))
        following = scales.after(problem, move, model.pairs.S, model.pairs.Y, units)
        model = model.forgotten(jnp.any(following.exponents != scales.exponents))
        return (model, following), units * step, 1.0

    def default_max_steps(self, problem: Problem) -> int:
        return 15000


def _model_step(problem: Problem, memory: DirectForm, move: Move) -> tuple[DirectForm, Array]:
    """The model after a move, and its step within the problem's bounds."""
    x, g = move.point.x, move.point.gradient
    least, most = problem.lower - x, problem.upper - x
    downhill = -move.free_gradient(problem)
    model = memory.update(problem, move)
    multiply = model.operator()

    cauchy, Hs = cauchy_point(multiply, g, model.pairs.scale * downhill, least, most, move.arrived)
    slope = g + Hs
    newton = model.solve_free((cauchy > least) & (cauchy < most), -slope)
    # Of the Newton step projected on the box and cut off at it, take the better for the model.
    projected = jnp.clip(cauchy + newton, least, most)
    change = (projected - cauchy) @ (slope + 0.5 * multiply(projected - cauchy))
    cut = jnp.minimum(1.0, longest_step(least - cauchy, most - cauchy, newton))
    better = change <= cut * (1 - 0.5 * cut) * (slope @ newton)
    step = jnp.where(better, projected, jnp.clip(cauchy + cut * newton, least, most))
    return model, step


def cauchy_point(
    multiply: Callable[[Array], Array],
    gradient: Array,
    downhill: Array,
    least: Array,
    most: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """A step s = clip(t·downhill) with q(s) ≤ g's/4, and Hs.

    t starts at the minimum of q on the path's first segment, and is halved until the test holds.
    """

    def visit(t: Array) -> tuple[Array, Array, Array]:
        step = jnp.clip(t * downhill, least, most)
        return t, step, multiply(step)

    def too_far(carry: tuple[Array, Array, Array]) -> Array:
        t, step, Hs = carry
        return wanted & (t > shortest) & (step @ (0.75 * gradient + 0.5 * Hs) > 0)

    first = -(gradient @ downhill) / (downhill @ multiply(downhill))
    first = jnp.where((first > 0) & (first < jnp.inf), first, 1.0)
    shortest = first * jnp.finfo(first.dtype).eps
    return while_loop(too_far, lambda carry: visit(0.5 * carry[0]), visit(first))[1:]
