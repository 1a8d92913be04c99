"""The schedule of penalty and barrier methods: minimize roughly, tighten, and go on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts.scaling import lengths
from jaxopt_nl.parts.sequential.driver import State
from jaxopt_nl.parts.sequential.model import Local, objective_size, row_scales, violations

_STEPS = 50  # The most steps at one level.
_FAILURES = 6  # Levels in a row that leave the violation as it was, before that is final.


class Path(NamedTuple):
    """A level ν of the path, on which scaled violations and slacks are about ν.

    Attributes:
        level: ν, a pure number.
        scales: Factors that make the rows comparable.
        softness: σ: row i costs violationᵢ²/2σᵢ.
        weight: τ, the weight of a barrier: ν in the units of f.
        violation: The largest scaled violation when the level began.
        steps: Steps taken at this level.
        failures: How many levels in a row have not reduced the violation.
    """

    level: Array
    scales: Array
    softness: Array
    weight: Array
    violation: Array
    steps: Array
    failures: Array

    @classmethod
    def first(cls, problem: Problem, level: Array | float) -> "Path":
        """A path that begins at `level`, once `followed` has seen the start."""
        rows = jnp.ones(problem.m_eq + problem.m_ineq, problem.dtype)
        level, zero = jnp.asarray(level, problem.dtype), jnp.int32(0)
        return cls(level, rows, rows, level, level, zero, zero)

    @property
    def locally_infeasible(self) -> Array:
        """Whether tightening no longer reduces the violation."""
        return self.failures >= _FAILURES

    def followed(self, problem: Problem, state: State, local: Local, shrink: float) -> "Path":
        """The path at a new iterate: one level on, if the last step was the end of this one."""
        first, plan, reach = state.age == 0, state.plan, lengths(problem, local.x)
        failing = violations(problem, local.values)
        violation = max_abs(self.scales * failing)
        centred = plan.predicted <= jnp.maximum(self.weight, 1e3 * plan.noise)
        diverging = violation > 10 * jnp.maximum(self.violation, 0.1)  # The penalty is too weak.

        level = jnp.where(first, self.level, jnp.maximum(shrink * self.level, problem.eps**2))
        scales = row_scales(local, reach)
        size = jnp.maximum(objective_size(local, reach), max_abs(plan.y / scales))
        softness, weight = level / size / scales / scales, level * size
        opened = Path(level, scales, softness, weight, max_abs(scales * failing), *self[-2:])
        unmoved = (violation > 0.999 * self.violation) & ~diverging
        tightened = opened._replace(
            softness=jnp.clip(
                softness,
                jnp.where(self.locally_infeasible, self.softness, shrink**3 * self.softness),
                self.softness,
            ),
            weight=jnp.clip(weight, shrink**2 * self.weight, shrink * self.weight),
            steps=jnp.zeros_like(self.steps),
            failures=jnp.where(unmoved & (violation > 10 * level), self.failures + 1, 0),
        )
        done = centred | diverging | (self.steps >= _STEPS)
        return select(first, opened, select(done, tightened, self._replace(steps=self.steps + 1)))

    def cost(self, failing: Array) -> Array:
        """Σ violationᵢ²/2σᵢ."""
        return 0.5 * (failing @ (failing / self.softness))
