"""The user's functions, traced once into flat form."""

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.api import debugging
from jaxopt_nl.api.cache import wrap
from jaxopt_nl.api.integers import call_on_numbers
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.tracing.fingerprints import Program
from jaxopt_nl.tracing.lapack import guarded
from jaxopt_nl.tracing.modes import in_both_modes
from jaxopt_nl.tracing.programs import equations, trace
from jaxopt_nl.tracing.references import without_references
from jaxopt_nl.tracing.singular import with_finite_slopes

_PIECEWISE = frozenset(
    {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "select_n", "sign", "sort", "sqrt"}
)


class Flattened(NamedTuple):
    """A function from flat x to (flat result, aux), how that unflattens, and if it may kink."""

    function: Any
    layout: Layout
    is_piecewise: bool


def flatten_function(
    name: str,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    x: Array,
    *,
    scalar: bool = False,
    has_aux: bool = False,
) -> Flattened:
    """Trace `function(x, *args)`, checking what it returns."""
    layouts = []

    def flat(x: Array) -> tuple[Array, Any]:
        result, aux = call_user(name, function, layout.unflatten(x), *args), None
        if has_aux:
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise TypeError(f"has_aux=True needs {name} to return a pair (value, aux).")
            result, aux = result
        layouts.append(Layout.of(result))
        _check_result(name, result, layouts[0], scalar)
        values = layouts[0].flatten(result, x.dtype)
        return values.reshape(()) if scalar else values, wrap(aux)

    traced = trace(flat, x)
    piecewise = any(line.primitive.name in _PIECEWISE for line in equations(traced.program))
    for rewrite in (without_references, with_finite_slopes, guarded):
        traced = rewrite(traced, x)
    return Flattened(in_both_modes(traced, x), layouts[0], piecewise)


def precisely() -> AbstractContextManager[Any]:
    """A context for matrix products at the highest precision, unless the user has set one.

    A GPU's default keeps three digits, which no tolerance allows for.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def call_user(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` within a trace, with advice if it cannot be traced."""
    recorded = any(isinstance(leaf, Program) for leaf in jax.tree.leaves((function, arguments)))
    try:
        with precisely():
            call = operator.call if recorded else call_on_numbers
            return debugging.noted(call, function, *arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value: "
            "use jnp.where, jnp.maximum or jax.lax.cond instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} hands a traced value to numpy, math or float(), or uses it as a shape: "
            "write the function with jax.numpy."
        ) from error


def _check_result(name: str, result: Any, layout: Layout, scalar: bool) -> None:
    if result is None:
        raise TypeError(f"{name} returned None: is its return statement missing?")
    if layout.others:
        found = getattr(layout.others[0], "dtype", type(layout.others[0]).__name__)
        hint = "return g(x), to mean g(x) >= 0" if name == "ineq" else "return the value itself"
        raise TypeError(f"{name} must return numbers, not {found}: {hint}.")
    if not scalar:
        return
    if len(layout.numeric) != 1:
        raise TypeError(
            f"{name} must return one scalar, not {len(layout.numeric)} values: "
            "pass has_aux=True if it returns (value, aux)."
        )
    if jnp.issubdtype(layout.numeric[0].dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return a real number, not a complex one: take jnp.real.")
    if layout.size != 1:
        raise TypeError(
            f"{name} must return a scalar, not shape {layout.numeric[0].shape}: sum it, "
            "or use least_squares for a vector of residuals."
        )
