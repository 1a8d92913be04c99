"""Derivatives that stay finite where a function is finite but some step of it is singular.

The chain rule gives 0·∞ for a zero dose under a power, for a norm at the origin, and for an
exponential that overflows in a denominator. The operations at risk are replayed with finite slopes:
none where their value is not finite, since a finite result cannot depend on it, and a very steep
one where only the slope is. All other operations stay as they are.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxopt_nl.tracing.modes import moving_indices
from jaxopt_nl.tracing.programs import Traced, apply, equations, interpret, trace

_CUSPS = {"sqrt", "cbrt", "pow", "asin", "acos", "acosh", "atan2"}
"""Finite at a point where the slope is not."""

_SOURCES = {"exp", "exp2", "expm1", "cosh", "sinh", "log", "log1p", "pow", "sqrt", "rsqrt"}
"""Infinite or NaN at some finite argument, like a quotient by data that hold a zero."""

_SINKS = {"exp", "exp2", "expm1", "pow", "rsqrt", "tanh", "atan", "logistic", "erf", "erfc"}
_SINKS |= {"select_n", "min", "max"}
"""Finite at some argument that is not, like a quotient at an infinite divisor."""

_SLOPED = _CUSPS | _SOURCES | {"mul", "div", "square", "integer_pow"}
"""Elementwise, with slopes that can be infinite."""

_HEADROOM = 2.0**-20  # A slope stays this far below overflow, for the tangent that it multiplies.


def with_finite_slopes(function: Traced, x: Array) -> Traced:
    """`function` of x, or an equal one whose derivatives avoid 0·∞."""
    if not {e.primitive.name for e in equations(function.program)} & {*_CUSPS, *_SOURCES, "div"}:
        return function
    flat = trace(functools.partial(_replay, function, _inline), x)
    risky = _at_risk(flat)
    if not risky:
        return function

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if id(equation) not in risky:
            return _apply(equation, inputs)
        with equation.ctx.manager:
            guard = _finite_product if equation.primitive.name == "mul" else _finite
            return [guard(lambda *at: apply(equation, *at)[0], inputs)]

    return trace(functools.partial(_replay, flat, rule), x)


def _replay(function: Traced, rule: Any, x: Array) -> Any:
    results = interpret(function.program, [*function.captured, x], rule)
    return jax.tree.unflatten(function.results, results)


def _apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    with equation.ctx.manager:  # It holds the mesh that the equation was traced on.
        return apply(equation, *inputs)


def _inline(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    if equation.primitive.name != "jit":
        return _apply(equation, inputs)
    called = equation.params["jaxpr"]
    return interpret(called.jaxpr, [*called.consts, *inputs], _inline)


def _at_risk(function: Traced) -> set[int]:
    """The cusps, and what lies on a path from a source of infinities to a sink."""
    program, moving = function.program, {function.program.invars[-1]}
    wild: set[Any] = set()
    absorbed: set[Any] = set()

    def among(variables: Sequence[Any], chosen: set[Any]) -> bool:
        return any(not isinstance(v, Literal) and v in chosen for v in variables)

    for equation in program.eqns:
        name, inputs = equation.primitive.name, equation.invars
        source = name in _SOURCES
        if name == "div":
            source = not isinstance(inputs[1], Literal) and inputs[1] not in moving
        if among(inputs, moving):
            moving.update(equation.outvars)
        if source or among(inputs, wild):
            wild.update(equation.outvars)

    risky = set()
    for equation in reversed(program.eqns):
        name, inputs, result = equation.primitive.name, equation.invars, equation.outvars
        feeds = among(result, absorbed)
        if feeds or name in _SINKS or (name == "integer_pow" and equation.params["y"] < 0):
            absorbed.update(v for v in inputs if not isinstance(v, Literal))
        elif name == "div" and not isinstance(inputs[1], Literal):
            absorbed.add(inputs[1])
        exposed = name in _CUSPS or (name in _SLOPED and feeds and among(result, wild))
        if exposed and np.issubdtype(result[0].aval.dtype, np.floating):
            risky.add(id(equation))
    return risky


def _finite(operation: Any, inputs: Sequence[Any], shown: Any = None) -> Array:
    """An elementwise operation with finite slopes, whose own slopes are finite in turn.

    If given, `shown` supplies the value.
    """

    @jax.custom_jvp
    def guarded(*at: Array) -> Array:
        return (shown or operation)(*at)

    def slope(i: int, at: Sequence[Array]) -> Array:
        def both(*at: Array) -> tuple[Array, Array]:
            def along(one: Array) -> Array:
                return operation(*at[:i], one, *at[i + 1 :])

            return jax.jvp(along, (at[i],), (jnp.ones_like(at[i]),))

        return _finite(lambda *at: both(*at)[1], at, lambda *at: _limited(*both(*at)))

    def rule(at: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        changes = [slope(i, at) * tangents[i] for i in moving_indices(tangents)]
        return guarded(*at), sum(changes[1:], changes[0])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*inputs)


@jax.jit
def _limited(result: Array, rate: Array) -> Array:
    """The slope that stands in for `rate`."""
    high, steep = np.array([_HEADROOM * jnp.finfo(rate.dtype).max, steepness(rate)], rate.dtype)
    limit = jnp.where(jnp.isfinite(rate), high, steep)
    usable = jnp.isfinite(result) & (rate == rate)
    return jnp.where(usable, jax.lax.clamp(-limit, rate, limit), jnp.zeros_like(rate))


def steepness(like: Array) -> float:
    """The slope that stands in for an infinite one. Its square leaves room for a sum."""
    return float(jnp.finfo(like.dtype).max) ** 0.25


def _finite_product(operation: Any, inputs: Sequence[Any]) -> Array:
    """`_finite` for a product, in far fewer operations. A factor near overflow gives no slope."""

    @jax.custom_jvp
    def guarded(*at: Array) -> Array:
        return operation(*at)

    def rule(at: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value, changes = guarded(*at), []
        finite, high = jnp.isfinite(value), _HEADROOM * jnp.finfo(value.dtype).max
        for i in moving_indices(tangents):
            other = at[1 - i]
            changes.append(jnp.where(finite & (jnp.abs(other) <= high), other, 0.0) * tangents[i])
        return value, sum(changes[1:], changes[0])

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*inputs)
