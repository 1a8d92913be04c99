"""Limited-memory BFGS."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.parts.equilibration import Equilibration
from jaxopt_nl.parts.limited_memory import InverseForm
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent, Move
from jaxopt_nl.parts.line_search.wolfe import Wolfe
from jaxopt_nl.parts.metric import Preconditioner

Memory = tuple[InverseForm, Equilibration | None]


@dataclasses.dataclass(frozen=True)
class LBFGS(Descent):
    """Limited-memory BFGS: d = -Bg, where B is γM⁻¹ after the updates of the last m steps.

    γ = s'y / y'M⁻¹y comes from the newest step. Time and memory are O(mn) a step, and a sharded x
    stays sharded.

    Attributes:
        memory: m.
        line_search: The search. Steps with s'y ≤ 0, which Wolfe's conditions rule out, are not
            remembered.
        preconditioner: M⁻¹, an estimate of the inverse Hessian.
        scaling: Whether to find a diagonal M⁻¹ for unknowns of very different sizes. At step 128,
            and each time the count doubles, 8 Hessian-vector products show whether the rows of the
            Hessian are uneven. If so, 40 more even them out. `solver=None` uses it.

    Examples:
        >>> f = lambda x: jnp.sum(jnp.cosh(x - 2)) + jnp.sum(jnp.diff(x) ** 2)
        >>> print(nl.minimize(f, jnp.zeros(5000), solver=nl.LBFGS(memory=5)).x[:3].round(6))
        [2. 2. 2.]
    """

    memory: int = 10
    line_search: LineSearch = Wolfe()
    preconditioner: Preconditioner = None
    scaling: bool = False

    eager: ClassVar[bool] = True

    def validate(self) -> None:
        self.require(self.memory >= 1, "memory", "at least 1")
        self.require(
            not self.scaling or self.preconditioner is None, "preconditioner", "None with scaling"
        )

    def remember(self, problem: Problem, x: Array) -> Memory:
        return InverseForm.empty(self.memory, x), Equilibration.none(x) if self.scaling else None

    def turn(self, problem: Problem, memory: Memory, move: Move) -> tuple[Memory, Array, float]:
        model, scales = memory
        metric: Any = self.preconditioner if scales is None else scales
        model, direction = model.update(problem, move, metric)
        if scales is not None:
            scales = scales.after(problem, move, model.pairs.S, model.pairs.Y)
        return (model, scales), direction, 1.0

    def default_max_steps(self, problem: Problem) -> int:
        return 15000
