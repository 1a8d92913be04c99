"""Derivatives that stay finite where a function is finite but some step of it is singular.

The chain rule gives 0·∞ for a zero dose under a power, for a norm at the origin, and for an
exponential that overflows in a denominator. The operations at risk, which `singularities.py`
finds, are replayed with finite slopes. The slope is zero where their value is not finite, since a
finite result cannot depend on it, and very steep where only the slope is infinite. All other
operations stay as they are, and so do all values.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.tracing.dataflow import at_places
from jaxopt_nl.tracing.modes import moving_indices
from jaxopt_nl.tracing.nesting import descended, rewritten
from jaxopt_nl.tracing.programs import Traced, apply, equations
from jaxopt_nl.tracing.singularities import CUSPS, SOURCES, Curvature, Guard, guards

_HEADROOM = 2.0**-20  # A capped slope stays this far below overflow, for the tangent beside it.

Operation = Callable[..., Array]


def with_finite_slopes(function: Traced, x: Array) -> Traced:
    """`function` of x, or an equal one whose derivatives avoid 0·∞."""
    if not {e.primitive.name for e in equations(function.program)} & {*CUSPS, *SOURCES, "div"}:
        return function
    found = guards(function.program)
    rules: Any = {place: functools.partial(_guarded, guard) for place, guard in found.items()}
    return rewritten(function, at_places(rules, descended), x) if rules else function


def steepness(like: Array) -> float:
    """The slope that stands in for an infinite one. Its square leaves room for a sum."""
    return float(jnp.finfo(like.dtype).max) ** 0.25


def _guarded(guard: Guard, equation: Any, inputs: list[Any]) -> list[Array]:
    def operation(*at: Array) -> Array:
        return apply(equation, *at)[0]

    with equation.ctx.manager:  # It holds the mesh that the equation was traced on.
        if equation.primitive.name == "mul":
            return [_finite_product(operation, guard.capped)(*inputs)]
        again = None
        if guard.curvature is not Curvature.STEEP:
            again = _for_curvature(operation, guard, equation.primitive.name)
        return [_finite(operation, guard.capped, again=again)(*inputs)]


def _finite(
    operation: Operation,
    capped: bool,
    shown: Operation | None = None,
    again: Operation | None = None,
    factor: Operation | None = None,
) -> Operation:
    """An elementwise operation with finite slopes, whose own slopes are finite in turn.

    Args:
        operation: The operation.
        capped: Whether slopes near overflow are cut.
        shown: A function that gives its value in place of `operation`.
        again: A function that gives its value within its derivative rule. Second derivatives
            differentiate that function.
        factor: A function whose value multiplies its slopes.
    """

    @jax.custom_jvp
    def guarded(*at: Array) -> Array:
        return (shown or operation)(*at)

    def slope(i: int, at: Sequence[Array]) -> Array:
        def both(*at: Array) -> tuple[Array, Array]:
            def along(one: Array) -> Array:
                return operation(*at[:i], one, *at[i + 1 :])

            return jax.jvp(along, (at[i],), (jnp.ones_like(at[i]),))

        def limited(*at: Array) -> Array:
            rate = _limited(capped, *both(*at), at[0])
            return rate if factor is None else rate * factor(*at)

        return _finite(lambda *at: both(*at)[1], capped, limited)(*at)

    def rule(at: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        changes = [slope(i, at) * tangents[i] for i in moving_indices(tangents)]
        return (again or guarded)(*at), sum(changes[1:], changes[0])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def _for_curvature(operation: Operation, guard: Guard, name: str) -> Operation:
    """The operation within a first derivative. Only differentiating that once more changes it.

    Beside the cusp of a square root, the value times the slope is ½. So the square of a norm gets
    its Hessian, which the value 0 would lose.
    """

    def on_cusp(*at: Array) -> Array:
        steep = at[1] < 1 if name == "pow" else True
        return (operation(*at) == 0) & steep

    def beside(*at: Array) -> Array:
        product = 1.0 if name in ("acos", "acosh") else 0.5
        return jnp.where(on_cusp(*at), product / steepness(at[0]), operation(*at))

    def undefined(*at: Array) -> Array:
        return jnp.where(on_cusp(*at), jnp.nan, jnp.ones_like(operation(*at)))

    if guard.curvature is Curvature.UNKNOWN:
        return _finite(operation, guard.capped, factor=undefined)
    return _finite(operation, guard.capped, again=_finite(operation, guard.capped, beside))


@functools.partial(jax.jit, static_argnums=0)
def _limited(capped: bool, result: Array, rate: Array, first: Array) -> Array:
    """The slope that stands in for `rate`. A NaN stays where the first operand is negative."""
    high, steep = np.array([_largest(capped, rate), steepness(rate)], rate.dtype)
    limit = jnp.where(jnp.isfinite(rate), high, steep)
    usable = jnp.isfinite(result) & ((rate == rate) | ((first < 0) & (first >= -high)))
    return jnp.where(usable, jax.lax.clamp(-limit, rate, limit), jnp.zeros_like(rate))


def _largest(capped: bool, like: Array) -> float:
    return (_HEADROOM if capped else 1.0) * float(jnp.finfo(like.dtype).max)


def _finite_product(operation: Operation, capped: bool) -> Operation:
    """`_finite` for a product, in far fewer operations. A capped factor gives no slope."""

    @jax.custom_jvp
    def guarded(*at: Array) -> Array:
        return operation(*at)

    def rule(at: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value, changes = guarded(*at), []
        finite, high = jnp.isfinite(value), _largest(capped, value)
        for i in moving_indices(tangents):
            other = at[1 - i]
            changes.append(jnp.where(finite & (jnp.abs(other) <= high), other, 0.0) * tangents[i])
        return value, sum(changes[1:], changes[0])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
