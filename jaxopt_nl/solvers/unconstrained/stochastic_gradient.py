"""Stochastic and incremental gradient descent over minibatches."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.linalg.control import fori_loop, select
from jaxopt_nl.linalg.dense import all_finite
from jaxopt_nl.parts.line_search.descent import unit_step


class _State(NamedTuple):
    x: Array  # Where the last pass ended.
    anchor: Point  # Where it began.
    ceiling: Array  # f at the start.
    rate: Array  # The adaptive step, or the factor on the given one.
    reversals: Array
    passes: Array


@dataclasses.dataclass(frozen=True)
class StochasticGradient(Solver):
    """x⁺ = x - αĝ, where ĝ is the gradient on a minibatch.

    Write the objective as `fun(x, data, *rest)`, a mean over the first axis of every array in
    `data`. A minibatch is the same call on some of the rows. One step of the solve is a pass of
    ⌈rows / `batch_size`⌉ updates; after each, the gradient on all the data is judged. Sampling
    noise limits the accuracy, so set `tol` or `max_steps` to suit, or use `reduce_variance`.

    Attributes:
        batch_size: The rows in a minibatch. With None the objective is a single term.
        key: The random key. The order "random" needs one, and "incremental" takes none.
        order: "random" draws rows with replacement, and "incremental" cycles through them.
        step: α, as a number or a function of the number of updates so far (an optax schedule).
            With None, α doubles until a pass overshoots, and is then divided by one more than
            the number of passes that have done so (Kesten's rule).
        reduce_variance: Whether to subtract from ĝ its error at the start of the pass (SVRG).
            A constant step then converges linearly on a strongly convex f.

    Examples:
        >>> rows = jnp.linspace(0.0, 4.0, 64)
        >>> solver = nl.StochasticGradient(8, jax.random.key(0), reduce_variance=True)
        >>> loss = lambda x, rows: jnp.mean((x - rows) ** 2)
        >>> print(nl.minimize(loss, 0.0, (rows,), solver=solver).x.round(6))
        2.0
    """

    batch_size: int | None = None
    key: Array | None = None
    order: Literal["random", "incremental"] = "random"
    step: float | Callable[[Array], Array] | None = None
    reduce_variance: bool = False

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.MINIMIZE})
    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})

    def validate(self) -> None:
        size, step = self.batch_size, self.step
        counted = size is None or (isinstance(size, numbers.Integral) and size > 0)
        self.require(counted, "batch_size", "a positive integer or None")
        if size is not None and self.order == "random":
            self.require(isinstance(self.key, Array), "key", "a jax.random.key, to draw rows with")
        else:
            self.require(self.key is None, "key", "None unless there are random minibatches")
        if not (step is None or callable(step)):
            number = isinstance(step, numbers.Real | Array | np.ndarray) and np.ndim(step) == 0
            self.require(number and step > 0, "step", "a positive number, a function or None")

    @property
    def minibatch(self) -> int | None:
        return self.batch_size

    @property
    def _steps_over_kinks(self) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> _State:
        x, zero = start.x, jnp.zeros((), problem.dtype)
        return _State(x, Point(x, zero, jnp.zeros_like(x)), zero, zero, zero, jnp.int32(0))

    def tick(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        point, first = problem.evaluate(state.x), state.passes == 0
        ceiling = jnp.where(first, point.value, state.ceiling)
        accepted = all_finite(point.value, point.gradient)
        rate, reversals = state.rate, state.reversals
        if self.step is None:
            accepted &= point.value <= ceiling + problem.eps**0.5 * jnp.abs(ceiling)
            overshot = point.gradient @ (point.x - state.anchor.x) > 0
            reversals += (overshot | ~accepted).astype(problem.dtype)
            rate = jnp.where(reversals == 0, 2 * rate, rate)
            opening = unit_step(point.x, point.gradient) / self._updates(problem)
            rate = jnp.where(first, opening, rate)
        else:
            rate = jnp.where(first, 1.0, rate)
        rate = jnp.where(accepted, rate, 0.25 * rate)
        anchor = select(accepted, Point(point.x, point.value, point.gradient), state.anchor)
        x = self._pass(problem, anchor, rate / (1 + reversals), state.passes)
        following = _State(x, anchor, ceiling, rate, reversals, state.passes + 1)
        return following, Report(point, accepted)

    def _updates(self, problem: Problem) -> int:
        return 1 if self.batch_size is None else -(-problem.m_samples // self.batch_size)

    def _pass(self, problem: Problem, anchor: Point, rate: Array, passes: Array) -> Array:
        updates = self._updates(problem)

        def update(i: Array, x: Array) -> Array:
            step: Any = 1.0 if self.step is None else self.step
            if callable(step):
                with jax.numpy_dtype_promotion("standard"):
                    step = step(passes * updates + i)
            gradient = self._estimate(problem, anchor, x, passes, i)
            return problem.project(x - rate * jnp.asarray(step, x.dtype) * gradient)

        return fori_loop(jnp.int32(0), jnp.int32(updates), update, anchor.x)

    def _estimate(
        self, problem: Problem, anchor: Point, x: Array, passes: Array, i: Array
    ) -> Array:
        size, samples = self.batch_size, problem.m_samples
        if size is None:
            return anchor.gradient
        if self.key is None:
            # A pass that overruns the rows wraps around, and the next goes on from there.
            begin = passes % samples * (-samples % size) + i * size
            rows = (begin + jnp.arange(size, dtype=jnp.int32)) % samples
        else:
            key = jax.random.fold_in(jax.random.fold_in(self.key, passes), i)
            rows = jax.random.randint(key, (size,), 0, samples, jnp.int32)
        gradient = jax.grad(problem.minibatch_objective)
        if self.reduce_variance:
            return gradient(x, rows) - gradient(anchor.x, rows) + anchor.gradient
        return gradient(x, rows)
