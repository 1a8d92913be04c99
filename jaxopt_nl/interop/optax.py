"""Any optax optimizer as a solver."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import all_finite


class _State(NamedTuple):
    x: Array
    retreat: Array  # The last point at which f and its gradient were finite.
    optimizer: list[Array]  # The leaves of optax's state, with random keys as plain integers.


@dataclasses.dataclass(frozen=True)
class Optax(Solver):
    """An optax optimizer, with a stopping test, batching and implicit derivatives.

    Each step is x⁺ = x + `transformation.update(∇f(x), ...)`. The transformation sees a tree like
    `x0`, with None for leaves that are no arrays, so masks and per-layer rules work. It is also
    offered `value`, `grad` and `value_fn`. With bounds, each step is projected on them. A step to
    a point where f is not finite is halved.

    Attributes:
        transformation: An `optax.GradientTransformation`. Build it once: like a function, a new
            one compiles again.

    Examples:
        >>> import optax
        >>> f = lambda p: (p["w"] - 3) ** 2 + (p["b"] + 1) ** 2
        >>> solution = nl.minimize(f, {"w": 0.0, "b": 0.0}, solver=nl.Optax(optax.adam(0.1)))
        >>> print(solution.x["w"].round(6), solution.success)
        3.0 True
    """

    transformation: Any

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def validate(self) -> None:
        usable = all(callable(getattr(self.transformation, f, None)) for f in ("init", "update"))
        self.require(usable, "transformation", "an optax optimizer, such as optax.adam(1e-2)")

    @property
    def _steps_over_kinks(self) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> _State:
        leaves = jax.tree.leaves(self._first_state(problem, start.x))
        return _State(start.x, start.x, [_plain(leaf) for leaf in leaves])

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        import optax  # Slow to import, and few solves need it.

        def value_fn(params: Any) -> Array:
            return problem.objective(problem.project(problem.flatten(params)))

        point = problem.evaluate(state.x)
        blank, structure = jax.tree.flatten(self._first_state(problem, state.x))
        optimizer = jax.tree.unflatten(structure, map(_typed, state.optimizer, blank))
        params, grad = problem.unflatten(point.x), problem.unflatten(point.gradient)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            updates, optimizer = optax.with_extra_args_support(self.transformation).update(
                grad, optimizer, params, value=point.value, grad=grad, value_fn=value_fn
            )
        leaves = zip(jax.tree.leaves(optimizer), state.optimizer, strict=True)
        stepped = _State(
            problem.project(point.x + problem.flatten(updates)),
            point.x,
            [_plain(new).astype(old.dtype) for new, old in leaves],
        )
        finite = all_finite(point.value, point.gradient)
        halved = state._replace(x=0.5 * (state.x + state.retreat))
        searches = optax.tree.get_all_with_path(optimizer, "num_linesearch_steps")
        evals = 1 + sum(jnp.asarray(count, jnp.int32) for _, count in searches)
        lost = ~all_finite(state.x)  # No halving brings this back: the engine ends the solve.
        return select(finite, stepped, halved), Report(point, finite | lost, evals=evals)

    def default_max_steps(self, problem: Problem) -> int:
        return 10000

    def _first_state(self, problem: Problem, x: Array) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return self.transformation.init(problem.unflatten(x))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf)


def _typed(leaf: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
