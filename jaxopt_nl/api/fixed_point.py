"""`fixed_point`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxopt_nl.api import checks, names
from jaxopt_nl.api.nonlinear import root
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.solvers.equations.anderson import Anderson


def fixed_point(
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
    """Find x with g(x) = x, as the root of g(x) - x.

    The derivative is implicit, dx = (I - ∂g/∂x)⁻¹ ∂g/∂θ dθ, so its memory does not grow with the
    number of steps. Arguments that are not listed here mean what they do in `root`.

    Args:
        fun: g, called as `fun(x, *args)`. It returns a pytree shaped like x.
        x0: The start.
        args: Further arguments of `fun`.
        solver: Any solver that `root` takes. None is `Anderson()`, or with `bounds` or `fixed`
            the default of `root`.

    Returns:
        The `Solution`, whose `residual` is g(x) - x.

    Examples:
        >>> def level(p):
        ...     return nl.fixed_point(lambda x: jnp.sqrt(p + x), 1.0).x
        >>> [round(float(value), 6) for value in jax.value_and_grad(level)(2.0)]
        [2.0, 0.333333]
    """
    options = dict(locals())
    checks.function("fun", options.pop("fun"), optional=False)
    if solver is None and bounds is None and not names.listed("fixed", fixed):
        options["solver"] = Anderson()
    return root(jax.tree_util.Partial(_displacement, fun, has_aux), **options)


def _displacement(fun: Callable[..., Any], has_aux: bool, x: Any, *args: Any) -> Any:
    image = fun(x, *args)
    if not has_aux:
        return _difference(image, x)
    if not isinstance(image, tuple | list) or len(image) != 2:
        raise TypeError("has_aux=True needs fun to return a pair (value, aux).")
    return _difference(image[0], x), image[1]


def _difference(image: Any, x: Any) -> Any:
    (after, _), (before, structure) = jax.tree.flatten(image), jax.tree.flatten(x)
    found, wanted = ([jnp.shape(v) for v in side if is_numeric(v)] for side in (after, before))
    if found != wanted or len(after) != len(before):
        raise ValueError(f"fun must return arrays shaped like x, {wanted}, not {found}.")
    with jax.numpy_dtype_promotion("standard"):
        gaps = [a - b if is_numeric(b) else None for a, b in zip(after, before, strict=True)]
    return jax.tree.unflatten(structure, gaps)
