"""`scipy.optimize.root_scalar`, `brentq`, `bisect` and `newton`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.bounds import is_number_list
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.status import Status, is_any
from jaxopt_nl.interop.scipy import running
from jaxopt_nl.interop.scipy.functions import (
    Function,
    dense,
    read_args,
    read_derivative,
    read_points,
)
from jaxopt_nl.interop.scipy.options import read_method, unsupported, warn
from jaxopt_nl.interop.scipy.result import OptimizeResult, checked, on_host
from jaxopt_nl.solvers.equations.bracketing import Bracketing
from jaxopt_nl.solvers.equations.broyden import Secant
from jaxopt_nl.solvers.equations.newton_raphson import NewtonRaphson

METHODS: dict[str, Solver] = {
    "bisect": Bracketing(interpolate=False),
    **dict.fromkeys(("brentq", "brenth", "ridder", "toms748"), Bracketing()),
    **dict.fromkeys(("newton", "halley"), NewtonRaphson()),
    "secant": Secant(),
}
_XTOL, _RTOL = 2e-12, 4 * 2.0**-52
_NEWTON_TOL = 1.48e-8


def root_scalar(
    f: Callable[..., Any],
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    maxiter: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve f(x, *args) = 0 for one number, as SciPy does, but also under `jit`, `vmap` and `grad`.

    Args:
        f: The function, written with `jax.numpy`.
        method: "bisect", "brentq", "brenth", "ridder" and "toms748" get `Bracketing`; "newton" and
            "halley" get `NewtonRaphson`; "secant" gets `Secant`. By default the arguments decide.
        bracket: Two points at which f has opposite signs.
        fprime: The derivative, or True if `f` returns it too. By default autodiff.
        fprime2: True if `f` returns the second derivative as well. It is not used.
        x0: The start, without a bracket.
        x1: A second point, for the secant method.
        xtol: With `rtol`: the bracket closes to xtol + rtol·|x|. Without a bracket, the larger of
            the two is the largest residual to accept.
        maxiter: The most steps to take.
        options: `xtol`, `rtol` and `maxiter` again.

    Returns:
        An `OptimizeResult` with root, converged, flag, iterations, function_calls and method. A
        pole or a jump has not converged.

    Examples:
        >>> result = nl.scipy.root_scalar(lambda x: x**3 - 8, bracket=[0, 5])
        >>> print(result.root.round(6), result.flag)
        2.0 converged
    """
    given: dict[str, Any] = {"xtol": xtol, "rtol": rtol, "maxiter": maxiter, **(options or {})}
    xtol, rtol = (checks.positive(name, given.pop(name), or_zero=True) for name in ("xtol", "rtol"))
    maxiter = given.pop("maxiter")
    unsupported(**given, fprime2=fprime2 if callable(fprime2) else None)
    if method is None:
        unbracketed = "secant" if x1 is not None and not (fprime or fprime2) else "newton"
        method = unbracketed if bracket is None else "brentq"
    solver = read_method(method, METHODS)
    f = checks.function("f", f, optional=False)
    if fprime2 is True:
        f, fprime = Partial(_first_two, f), True
    equation = Function(f, read_args(args), jac=read_derivative("fprime", fprime, joint=True))

    if isinstance(solver, Bracketing):
        ends = read_points("bracket", bracket, 2)
        start, tol = ends[0], _share(ends, xtol, rtol)
        bounds = ends.min(), ends.max()
    elif x0 is None:
        raise ValueError(f"method={method!r} needs x0: give a start, or a bracket.")
    else:
        start, bounds = read_points("x0", [x0], 1, finite=False)[0], None
        tol = jnp.maximum(xtol, rtol) if xtol and rtol else xtol or rtol or None
        if isinstance(solver, Secant) and x1 is not None:
            solver = Secant(previous=jnp.asarray(x1))  # type: ignore[arg-type]
    call = describe(
        Kind.ROOT, equation, start, bounds=bounds, solver=solver, tol=tol, max_steps=maxiter
    )
    solution, fields, _ = running.run(call, running.no_fields if bounds is None else _ends)
    converged = solution.success
    if bounds is not None and checks.is_concrete(solution.x):
        if not converged and not np.prod(np.sign(fields["ends"])) <= 0:
            raise ValueError(f"f(a) and f(b) must have different signs, not {fields['ends']}.")
        # The bracket has closed on a value that is small, but noisier than rounding explains.
        converged |= solution.status == int(Status.STALLED)
    counts = dict(iterations=solution.steps, function_calls=solution.evals)
    result = OptimizeResult(on_host(dict(root=solution.x, converged=converged, **counts)))
    result.update(method=method.lower(), solution=solution)
    if checks.is_concrete(converged):
        result.update(flag=result["flag"], converged=bool(converged))
    return result


def brentq(
    f: Callable[..., Any],
    a: ArrayLike,
    b: ArrayLike,
    args: Any = (),
    xtol: ArrayLike = _XTOL,
    rtol: ArrayLike = _RTOL,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """The root of f between a and b, as in SciPy, but also under `jit`, `vmap` and `grad`.

    The method is `Bracketing`. Arguments that are not listed mean what they do in `root_scalar`.

    Args:
        full_output: Whether to return (root, the result of `root_scalar`).
        disp: Whether a failure raises `RuntimeError`, or under a trace gives NaN.

    Examples:
        >>> print(nl.scipy.brentq(jnp.cos, 0, 3).round(6))
        1.570796
    """
    result = root_scalar(f, args, bracket=(a, b), xtol=xtol, rtol=rtol, maxiter=maxiter)
    return _returned(result, full_output, disp)


def bisect(
    f: Callable[..., Any],
    a: ArrayLike,
    b: ArrayLike,
    args: Any = (),
    xtol: ArrayLike = _XTOL,
    rtol: ArrayLike = _RTOL,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """`brentq` by bisection alone.

    Examples:
        >>> print(nl.scipy.bisect(jnp.cos, 0, 3).round(6))
        1.570796
    """
    result = root_scalar(f, args, "bisect", (a, b), xtol=xtol, rtol=rtol, maxiter=maxiter)
    return _returned(result, full_output, disp)


def newton(
    func: Callable[..., Any],
    x0: Any,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    tol: ArrayLike = _NEWTON_TOL,
    maxiter: int = 50,
    fprime2: Callable[..., Any] | None = None,
    x1: Any = None,
    rtol: ArrayLike = 0.0,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """A root near x0, as `scipy.optimize.newton` finds it, but also under `jit`, `vmap` and `grad`.

    With `fprime` or a complex start the method is `NewtonRaphson`, and otherwise `Secant`.
    `fprime2` only warns. Arguments that are not listed mean what they do in `root_scalar` and
    `brentq`.

    Args:
        x0: The start. For an array, `func` acts entry by entry, and each entry is solved apart.
            If only some of them fail, that gives a `RuntimeWarning`.
        tol: If it is changed, the largest residual to accept.
        full_output: Whether to return (root, result); for an array, (root, converged, zero_der).

    Examples:
        >>> print(nl.scipy.newton(lambda x: x**2 - jnp.array([4.0, 9.0]), [1, 1]).round(6))
        [2. 3.]
    """
    unsupported(fprime2=fprime2)
    args, xtol = read_args(args, lists=True), None if tol is _NEWTON_TOL else tol
    method = "newton" if fprime or np.iscomplexobj(x0) else "secant"
    solve = functools.partial(root_scalar, method=method, xtol=xtol, rtol=rtol, maxiter=maxiter)
    if np.size(x0) == 1:
        result = solve(func, args, fprime=fprime, x0=x0, x1=x1)
        stuck = not disp and result.converged is False and result.iterations < maxiter
        if stuck:
            warn(result.message, RuntimeWarning)
        return _returned(result, full_output, disp)

    starts, args = dense(x0), tuple(dense(a) if is_number_list(a) else a for a in args)
    starts = starts.astype(Layout.of(starts).numeric[0].dtype)

    def entry(start: Array, index: Array) -> OptimizeResult:
        slope = fprime and Partial(_entry, fprime, starts, index)
        return solve(Partial(_entry, func, starts, index), args, fprime=slope, x0=start)

    found = jax.vmap(entry)(starts.ravel(), jnp.arange(starts.size))
    zero_der = is_any(found.solution.status, Status.SINGULAR, Status.NO_ROOT)
    flat = found.root, found.converged, zero_der
    roots = Roots._make(on_host([part.reshape(starts.shape) for part in flat]))
    if not checks.is_concrete(roots.root):
        return roots if full_output else jnp.where(roots.converged, roots.root, jnp.nan)
    if not (roots.converged.any() or roots.zero_der.any()):
        raise RuntimeError(f"All entries failed to converge. {found.message[0]}")
    if not roots.converged.all():
        warn(f"{np.sum(~roots.converged)} entries failed to converge.", RuntimeWarning)
    return roots if full_output else roots.root


class Roots(NamedTuple):
    """What `newton` finds for an array of starts."""

    root: Any
    converged: Any
    zero_der: Any


def _entry(function: Callable[..., Any], like: Array, index: Array, x: Array, *args: Any) -> Array:
    values = function(jnp.broadcast_to(x, like.shape), *args)
    return jnp.broadcast_to(values, like.shape).ravel()[index]


def _returned(result: OptimizeResult, full_output: bool, disp: bool) -> Any:
    root = checked(result.root, result.converged, result) if disp else result.root
    return (root, result) if full_output else root


def _share(ends: Any, xtol: Any, rtol: Any) -> Any:
    """A width relative to x that is within xtol + rtol·|x| throughout the bracket."""
    xtol, rtol = _XTOL if xtol is None else xtol, _RTOL if rtol is None else rtol
    return jax.lax.stop_gradient(rtol + xtol / jnp.maximum(jnp.max(jnp.abs(ends)), 1.0))


def _first_two(f: Callable[..., Any], *arguments: Any) -> Any:
    return f(*arguments)[:2]


def _ends(call: Call, problem: Problem, solution: Solution) -> dict[str, Any]:
    return {"ends": jax.lax.map(problem.residual, jnp.stack([problem.lower, problem.upper]))[:, 0]}
