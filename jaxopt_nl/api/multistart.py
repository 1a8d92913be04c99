"""`multistart`: one problem from many starts, as one batch."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.cache import Static, call_compiled, unwrap, wrap
from jaxopt_nl.api.call import Call, describe, readings
from jaxopt_nl.api.columns import unmasked
from jaxopt_nl.api.prepare import conclude, feasible, prepare
from jaxopt_nl.engine.layout import Layout, is_numeric
from jaxopt_nl.engine.losses import Loss
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.state import Outcome
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.parts.sampling import latin_hypercube, sampling_box
from jaxopt_nl.runtime import pool

_KINDS = {"minimize": Kind.MINIMIZE, "least_squares": Kind.LEAST_SQUARES, "root": Kind.ROOT}
_SAMPLES = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultistartSolution(Solution):
    """The best `Solution` that `multistart` found, and the rest.

    Attributes:
        runs: The `Solution` from every start, as a batch in the order of `starts`.
        starts: The starts, moved into the bounds, with a leading axis on each leaf.
        ranking: The indices of the runs, best first.

    Examples:
        >>> found = nl.multistart(lambda x: x**2 - 4, jnp.array([-1.0, 3.0]), kind="root")
        >>> print(found.starts, found.runs.x.round(6))
        [-1.  3.] [-2.  2.]
    """

    runs: Solution
    starts: Any
    ranking: Array


def multistart(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    key: Array | None = None,
    samples: int | None = None,
    kind: Literal["minimize", "least_squares", "root"] = "minimize",
    bounds: Any = None,
    fixed: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    regularizer: Any = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> MultistartSolution:
    """Solve one problem from many starts, and return the lowest feasible point found.

    A run that did not succeed wins only if it is feasible and clearly lower than every success;
    the result then has that run's status. If no run is feasible, the least violation wins.
    The derivative is that of the winning local solution. Arguments that are not listed here mean
    what they do in `minimize` and `least_squares`.

    Args:
        fun: The objective, or the residual for the kinds "least_squares" and "root".
        x0: Without `key`, the starts: an array or a pytree with a leading axis on each leaf, or a
            Python list of starts. With `key`, one point, which is also the first start.
        args: Further arguments of the functions.
        key: A `jax.random` key with which to draw the other starts, as a Latin hypercube in the
            bounds. An infinite side counts as lying 2 max(|x0|, 1) from `x0`.
        samples: With `key`, the number of starts: 64 by default.
        kind: Which function to run from each start.
        fixed: The names of the unknowns to hold at their values in the first start.

    Returns:
        A `MultistartSolution`: the best `Solution`, with all of them in `runs`.

    Examples:
        >>> def ripples(x):
        ...     return jnp.sum(x**2 - 10 * jnp.cos(3 * x)) + 20
        >>> best = nl.multistart(ripples, jnp.full(2, 4.0), key=jax.random.key(0), bounds=(-5, 5))
        >>> print(best.fun.round(6), best.runs.fun[0].round(2), best.runs.x.shape)
        0.0 34.32 (64, 2)
    """
    _check_kind(kind, (eq, ineq, regularizer), loss, f_scale)
    if key is None:
        if samples is not None:
            raise ValueError("samples needs a key to draw with: pass key=jax.random.key(0).")
        x0, given = _read_starts(unmasked("x0", x0))
    else:
        _check_key(key)
        samples, given = _read_samples(samples), None
    call = describe(
        _KINDS[kind],
        fun,
        x0,
        args,
        bounds=bounds,
        fixed=fixed,
        eq=eq,
        ineq=ineq,
        regularizer=regularizer,
        loss=loss,
        f_scale=f_scale,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        has_aux=has_aux,
        history=history,
        callback=callback,
        derivative=derivative,
    )
    return call_compiled(_search, ((c, given, key, Static(samples)) for c in readings(call)))


def _search(request: tuple[Call, list[Array] | None, Array, int]) -> MultistartSolution:
    call, given, key, samples = request
    prepared = prepare(call)
    machine, problem = prepared.machine, prepared.machine.problem
    if given is None:
        starts = _latin_hypercube(problem, machine.start.x, key, samples)
    else:
        starts = jax.vmap(lambda one: Layout.of(one).flatten(one, problem.dtype))(given)
    starts = jax.vmap(lambda x: feasible(problem, x))(starts)

    def run(x: Array) -> Outcome:
        return pool.run(dataclasses.replace(machine, start=machine.start._replace(x=x)))

    outcomes = jax.vmap(run)(starts)
    ranking = _rank(problem, outcomes)
    # Concluding the winner apart makes its derivative cost one linear solve, not one a start.
    best = conclude(prepared, jax.tree.map(lambda rows: rows[ranking[0]], outcomes))
    return MultistartSolution(
        **vars(best),
        runs=unwrap(jax.vmap(lambda outcome: wrap(conclude(prepared, outcome)))(outcomes)),
        starts=unwrap(jax.vmap(lambda x: wrap(problem.layout.unflatten(x)))(starts)),
        ranking=ranking,
    )


def _latin_hypercube(problem: Problem, x0: Array, key: Array, samples: int) -> Array:
    """x0, then points of which each coordinate visits each of `samples - 1` equal slices once."""
    draws = jax.random.uniform(key, (2, samples - 1, problem.n), x0.dtype)
    return jnp.concatenate([x0[None], latin_hypercube(*sampling_box(problem, x0), draws)])


def _rank(problem: Problem, outcomes: Outcome) -> Array:
    """Feasible runs by value, then the others by violation."""
    value, violation = outcomes.best.value, outcomes.best.violation
    tol, success = lax.stop_gradient(problem.tol), is_any(outcomes.status, Status.SUCCESS)
    usable = success | (jnp.isfinite(value) & ~is_any(outcomes.status, Status.NOT_FINITE))
    feasible = success | (usable & (violation <= tol) & ~is_any(outcomes.status, Status.INFEASIBLE))
    # A failure at the same minimum as a success may be lower by rounding, or by its violation.
    handicap = jnp.where(success, 0.0, tol + jnp.sqrt(tol) * jnp.abs(value))
    measure = jnp.where(feasible, value + handicap, violation)
    return jnp.lexsort((~success, measure, ~feasible, ~usable)).astype(jnp.int32)


def _check_kind(kind: Any, terms: tuple[Any, ...], loss: Any, f_scale: Any) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
    if kind == "root" and any(term is not None for term in terms):
        raise ValueError("kind='root' takes no eq, ineq or regularizer: use kind='least_squares'.")
    robust = loss != "linear" or not (isinstance(f_scale, numbers.Real) and f_scale == 1)
    if robust and kind != "least_squares":
        raise ValueError(f"loss and f_scale are for kind='least_squares', not {kind!r}.")


def _check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and len(shape or ()) == 1):
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {key!r}.")


def _read_samples(samples: Any) -> int:
    if samples is None:
        return _SAMPLES
    if not isinstance(samples, numbers.Integral) or int(samples) < 1:
        raise ValueError(f"samples must be a Python integer of at least 1, not {samples!r}.")
    return int(samples)


def _read_starts(starts: Any) -> tuple[Any, list[Any]]:
    """The first start, and the numeric leaves of all of them, each with a leading axis."""
    if type(starts) is list and starts:
        return starts[0], _stack(starts)
    leaves = _numbers(starts)
    counts = {np.shape(leaf)[:1] for leaf in leaves}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "Without a key, x0 must hold one or more starts along the first axis of each leaf, but "
            f"has shapes {[np.shape(leaf) for leaf in leaves]}; to sample around one, pass a key."
        )
    return jax.tree.map(lambda leaf: leaf[0] if is_numeric(leaf) else leaf, starts), leaves


def _stack(starts: list[Any]) -> list[Any]:
    forms = {(jax.tree.structure(one), *map(np.shape, _numbers(one))) for one in starts}
    if len(forms) != 1:
        raise ValueError(
            "x0 is a list, which counts as a list of starts, but its items differ in structure or "
            "shape; if it is one pytree of batched leaves, make it a tuple."
        )
    columns = zip(*map(_numbers, starts), strict=True)
    with jax.numpy_dtype_promotion("standard"):
        return [(np if all(map(checks.is_concrete, c)) else jnp).stack(c) for c in columns]


def _numbers(tree: Any) -> list[Any]:
    return list(filter(is_numeric, jax.tree.leaves(tree)))
