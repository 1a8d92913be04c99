"""`scipy.optimize.differential_evolution`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxopt_nl.api import checks, defaults
from jaxopt_nl.api.call import describe
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.interop.scipy import running
from jaxopt_nl.interop.scipy.constraints import read_constraints, read_pairs
from jaxopt_nl.interop.scipy.functions import Function, dense, read_args, read_start
from jaxopt_nl.interop.scipy.options import read_options
from jaxopt_nl.interop.scipy.result import OptimizeResult, summarize
from jaxopt_nl.solvers.direct.differential_evolution import DifferentialEvolution

_MUTATION, _RECOMBINATION = (0.5, 1), 0.7


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: Any = 0.01,
    mutation: Any = _MUTATION,
    recombination: Any = _RECOMBINATION,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool = True,
    init: Any = "latinhypercube",
    atol: Any = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Look for the global minimum within bounds, as SciPy does, but also under `jit` and `vmap`.

    The method is `DifferentialEvolution`, which evaluates each generation as one batch. Another
    `strategy`, `workers`, or a sequence other than the Latin hypercube as `init`, only warns.

    Args:
        func: The objective, written with `jax.numpy`.
        bounds: `Bounds`, or a finite (min, max) pair for each unknown.
        maxiter: The most generations.
        popsize: The members for each unknown.
        tol: With `atol`: if one is tighter than the default tolerance, it takes its place.
        mutation: F, or the pair between which it is drawn. If it is not given, F adapts.
        recombination: CR. If it is not given, CR adapts.
        rng: Or `seed`: an integer, a NumPy generator or a `jax.random` key. With None, NumPy's
            global generator supplies one.
        callback: Called after each generation, with `intermediate_result`, or with x and a number
            that grows as the population converges. Outside `jit` and `vmap`, it can end the solve
            by returning True or raising `StopIteration`.
        polish: Whether the local solve at the end may use derivatives.
        init: "latinhypercube", or the first members as rows.
        constraints: `LinearConstraint`, `NonlinearConstraint` and `Bounds` objects.
        x0: The first member.
        integrality: Which unknowns are rounded before the functions see them.
        vectorized: Whether `func` takes members as columns.

    Returns:
        An `OptimizeResult` with x, fun, success, status (a `Status`), message, nit, nfev and maxcv.

    Examples:
        >>> ripples = lambda x: jnp.sum((x - 1) ** 2 - 10 * jnp.cos(6 * (x - 1)))
        >>> print(nl.scipy.differential_evolution(ripples, [(-5, 5)] * 2, rng=0).x.round(6))
        [1. 1.]
    """
    if updating not in ("immediate", "deferred") or (rng is not None and seed is not None):
        raise ValueError("updating must be 'immediate' or 'deferred', and rng or seed be None.")
    lower, upper = _read_box(bounds)
    whole = np.broadcast_to(
        np.asarray(False if integrality is None else integrality, bool), lower.shape
    )
    if whole.any():  # Each integer gets an equal share of the box.
        lower = jnp.where(whole, jnp.ceil(lower) - 0.499, lower)
        upper = jnp.where(whole, jnp.floor(upper) + 0.499, upper)
    start = lower + 0.382 * (upper - lower) if x0 is None else read_start("x0", x0)
    population: Any = max(int(popsize * lower.size), 5)
    if not isinstance(init, str):
        population = dense(init, float) if x0 is None else dense(init, float).at[0].set(start)
    rates = tuple(mutation) if np.ndim(mutation) else mutation
    solver = DifferentialEvolution(
        population,
        _read_key(seed if rng is None else rng),
        mutation=None if mutation is _MUTATION else rates,
        crossover=None if recombination is _RECOMBINATION else recombination,
        polish=checks.flag("polish", polish),
    )
    options = dict(maxiter=maxiter, verbose=2 * bool(disp), tol=tol, fatol=atol or None)
    options.update(strategy=None if strategy == "best1bin" else strategy)
    options.update(init=init if isinstance(init, str) and init != "latinhypercube" else None)
    eps = float(jnp.finfo(jnp.result_type(start * 1.0)).eps)
    options.update(workers=None if workers == 1 else workers)
    settings = read_options(solver, options, defaults.tolerance(Kind.MINIMIZE, eps))

    func, grid = checks.function("func", func, optional=False), tuple(whole.tolist())
    eq, ineq = (f and Partial(_on_grid, grid, False, f) for f in read_constraints(constraints))
    call = describe(
        Kind.MINIMIZE,
        Function(Partial(_on_grid, grid, bool(vectorized), func), read_args(args, lists=True)),
        start,
        bounds=(lower, upper),
        eq=eq,
        ineq=ineq,
        solver=solver,
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    watcher = running.watcher(callback, "fun", "convergence")
    solution, _, stopped = running.run(call, running.no_fields, watcher, settings.verbose)
    fields = dict(fun=solution.fun, maxcv=solution.violation, constr_violation=solution.violation)
    result = summarize(solution, solution.status, x=_rounded(grid, solution.x), **fields)
    del result["njev"]
    if stopped:
        return running.halted(result, 99, "callback function requested stop early")
    return result


def _read_box(bounds: Any) -> tuple[Any, Any]:
    sides = read_pairs(bounds, 1 if hasattr(bounds, "lb") else len(bounds))
    if sides is None or any(checks.is_concrete(s) and not np.isfinite(s).all() for s in sides):
        raise ValueError("bounds must hold a finite (min, max) for each unknown.")
    return sides[0] + 0 * sides[1], sides[1] + 0 * sides[0]


def _read_key(rng: Any) -> Any:
    if isinstance(rng, Array):
        counts = rng.ndim == 0 and jnp.issubdtype(rng.dtype, jnp.integer)
        return jax.random.PRNGKey(rng) if counts else rng
    if isinstance(rng, int | np.integer):
        return jax.random.PRNGKey(np.uint32(int(rng) % 2**32))
    source: Any = np.random if rng is None or rng is np.random else rng
    source = source if hasattr(source, "bytes") else np.random.default_rng(source)
    return np.frombuffer(source.bytes(8), np.uint32)


def _rounded(grid: tuple[bool, ...], x: Array) -> Array:
    return jnp.where(np.array(grid), jnp.round(x), x) if any(grid) else x


def _on_grid(grid: tuple[bool, ...], column: bool, function: Any, x: Array, *args: Any) -> Any:
    x = _rounded(grid, x)
    return function(x[:, None] if column else x, *args)
