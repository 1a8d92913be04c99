"""`minimize`, `least_squares` and `root`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxopt_nl.api.call import describe
from jaxopt_nl.api.prepare import solve
from jaxopt_nl.engine.losses import Loss
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.sensitivity import Implicit


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    regularizer: Any = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> Solution:
    """Find a local minimum of f(x) subject to eq(x) = 0, ineq(x) >= 0 and lower <= x <= upper.

    The call works under `jit`, `vmap`, `grad` and `jvp`. Outside `jit` it sees the functions as
    they are now, closures and globals included, and compiles only for a trace that is new.

    Args:
        fun: The objective, called as `fun(x, *args)`. It returns a real scalar.
        x0: The start: a number, an array or a pytree, real or complex. Its dtype sets the
            precision. Leaves that are not numbers are passed through.
        args: Further arguments of `fun`, `eq` and `ineq`: a tuple of pytrees, which may hold
            strings and other objects. Anything else counts as one argument.
        bounds: The tuple (lower, upper). Each side is None, a number, or a prefix of `x0`.
            Or a dictionary from names to pairs, as in `{"tau": (0, None), "peak.width": (1, 5)}`.
            No function is evaluated outside the bounds.
        fixed: The names of the unknowns to hold at their values in `x0`; for an array, indices.
        eq: Equality constraints `eq(x, *args) = 0`, returning an array or a pytree.
        ineq: Inequality constraints `ineq(x, *args) >= 0`, likewise.
        regularizer: A penalty that is added to f, or a set that x must lie in: a term of `nl.prox`.
            A dictionary by name, or a pytree like `x0`, gives terms to parts of x, as in
            `{"weights": nl.prox.l1(0.1)}`. It combines with bounds, but not with `eq` or `ineq`.
        solver: The method, such as `nl.LBFGS(memory=20)`. None chooses by kind and size.
        tol: The largest first-order error and violation to accept. The default is 1e-8 in
            float64 and 1e-5 in float32. An error that rounding cannot reduce is accepted too.
        max_steps: The most steps to take. The default depends on the solver.
        has_aux: Whether `fun` returns a pair (value, aux).
        warm_start: An earlier solution, whose x and multipliers replace `x0`.
        history: Whether to record every iterate in `Solution.history`.
        callback: A Python function called with each `Iterate`, also under `jit`.
        derivative: How the solution is differentiated, as an `Implicit`.

    Returns:
        The `Solution`. Numerical trouble never raises: check `success` or `status`.

    Examples:
        >>> def bowl(x, centre):
        ...     return jnp.sum((x - centre) ** 2)
        >>> solution = nl.minimize(bowl, jnp.zeros(2), (jnp.array([1.0, 3.0]),), bounds=(None, 2))
        >>> print(solution.x.round(6), solution.multipliers.upper.round(6))
        [1. 2.] [0. 2.]
    """
    return solve(describe(Kind.MINIMIZE, **locals()))


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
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
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> Solution:
    """Minimize ½ Σ s² ρ((rᵢ(x) / s)²), which for the linear loss is ½|r(x)|².

    Arguments that are not listed here mean what they do in `minimize`.

    Args:
        residual: r, called as `residual(x, *args)`. It returns an array or a pytree.
        x0: The start.
        args: Further arguments of the functions.
        loss: ρ(z): "linear" z, "soft_l1" 2(√(1 + z) - 1), "huber" z up to 1 and then 2√z - 1,
            "cauchy" ln(1 + z), or "arctan" arctan z. Or a rising function of one number z, from
            which ρ(0) is subtracted.
        f_scale: s, the size of residual beyond which a robust loss sees an outlier.

    Returns:
        The `Solution`, with `residual` at x.

    Examples:
        >>> t = jnp.linspace(0, 1, 5)
        >>> def residual(x, y):
        ...     return x[0] * jnp.exp(-x[1] * t) - y
        >>> print(nl.least_squares(residual, jnp.ones(2), (2 * jnp.exp(-3 * t),)).x.round(6))
        [2. 3.]
    """
    arguments = dict(locals())
    return solve(describe(Kind.LEAST_SQUARES, arguments.pop("residual"), **arguments))


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> Solution:
    """Find x with F(x) = 0. There may be more or fewer equations than unknowns.

    Arguments that are not listed here mean what they do in `minimize`.

    Args:
        fun: F, called as `fun(x, *args)`. It returns an array or a pytree, real or complex.
        x0: The start.
        args: Further arguments of `fun`.
        tol: The largest residual to accept: by default 1e-10 in float64 and 1e-5 in float32.

    Returns:
        The `Solution`, with `residual` at x. A minimum of |F| that is no root is no success.

    Examples:
        >>> def cube_root(p):
        ...     return nl.root(lambda x: x**3 - p, 1.0).x
        >>> [round(float(value), 6) for value in jax.value_and_grad(cube_root)(8.0)]
        [2.0, 0.083333]
    """
    return solve(describe(Kind.ROOT, **locals()))
