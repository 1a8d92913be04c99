"""A solve whose loop belongs to the user."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxopt_nl.api import nonlinear, quadratic
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, describe, readings
from jaxopt_nl.api.prepare import conclude, prepare
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.state import State
from jaxopt_nl.runtime import pool

_DESCRIBE: dict[Any, Callable[..., Call]] = {
    nonlinear.minimize: lambda *a, **k: describe(Kind.MINIMIZE, *a, **k),
    nonlinear.least_squares: lambda residual, *a, **k: describe(
        Kind.LEAST_SQUARES, residual, *a, **k
    ),
    nonlinear.root: lambda *a, **k: describe(Kind.ROOT, *a, **k),
    quadratic.solve_qp: quadratic.describe_qp,
    quadratic.solve_lp: quadratic.describe_lp,
}


class Stepwise(NamedTuple):
    """The three pure functions of a solve.

    Attributes:
        init: `init()` evaluates the start and returns the state, a pytree of arrays.
        step: `step(state)` takes one step. It leaves a state that has ended as it is.
        solution: `solution(state)` is the `Solution` so far, `RUNNING` until the solve ends.
    """

    init: Callable[[], Any]
    step: Callable[[Any], Any]
    solution: Callable[[Any], Solution]


def stepwise(front: Callable[..., Solution], /, *arguments: Any, **keywords: Any) -> Stepwise:
    """Split the call `front(*arguments, **keywords)` into `init`, `step` and `solution`.

    The state holds arrays only. It can be a `lax.scan` carry, and its leaves can be saved and put
    back into the structure of `init()` to resume with the same version of this library. Once the
    solve has succeeded, `solution` has the usual implicit derivative.

    Args:
        front: `minimize`, `least_squares`, `root`, `solve_qp` or `solve_lp`.
        *arguments: Its arguments.
        **keywords: Its keywords.

    Examples:
        >>> init, step, solution = nl.stepwise(nl.minimize, lambda x: jnp.cosh(x - 2), 0.0)
        >>> state = init()
        >>> while solution(state).status == nl.Status.RUNNING:
        ...     state = step(state)
        >>> round(float(solution(state).x), 6)
        2.0
    """
    return stages(read_call("stepwise", front, arguments, keywords))


def read_call(caller: str, front: Any, arguments: tuple[Any, ...], keywords: Any) -> Call:
    """Check a function such as `minimize` and its arguments, which were handed to `caller`."""
    if front not in _DESCRIBE:
        names = ", ".join(f"nl.{known.__name__}" for known in _DESCRIBE)
        raise TypeError(f"{caller} takes one of {names} first, then its arguments; not {front!r}.")
    inspect.signature(front).bind(*arguments, **keywords)
    return _DESCRIBE[front](*arguments, **keywords)


def stages(call: Call) -> Stepwise:
    """The three functions of a checked call."""

    def compiled(function: Callable[..., Any], state: Any) -> Any:
        return call_compiled(function, ((reading, state) for reading in readings(call)))

    return Stepwise(
        lambda: compiled(_step, None),
        lambda state: compiled(_step, state),
        lambda state: compiled(_solution, state),
    )


def _step(given: tuple[Call, State | None]) -> State:
    """One more accepted point. Without a state, that is the start."""
    call, state = given
    program = jax.lax.stop_gradient(pool.compile_machine(prepare(call).machine))
    if state is None:
        return pool.advance(program, program.init(), lambda progress: progress.ticks == 0)
    _check_state(state, program.init.shapes)
    steps = state.progress.outcome.steps
    return pool.advance(program, state, lambda progress: progress.outcome.steps == steps)


def _solution(given: tuple[Call, State]) -> Solution:
    call, state = given
    prepared = prepare(call)
    _check_state(state, jax.eval_shape(prepared.machine.init))
    return conclude(prepared, state.progress.outcome)


def _check_state(state: Any, wanted: State) -> None:
    have, want = ([getattr(v, "shape", ()) for v in jax.tree.leaves(s)] for s in (state, wanted))
    if not isinstance(state, State) or have != want:
        raise ValueError("state belongs to another solve: pass what this init or step returned.")
