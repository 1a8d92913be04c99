"""Integer arithmetic that keeps its digits while it fits, and goes on in floats when it does not.

Each integer at risk travels with a float. An operation is done on both, and the integer is trusted
if it lies within the rounding of the float. So a result equals JAX's own unless that has wrapped.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.tracing.dataflow import REARRANGING, Place, at_places
from jaxopt_nl.tracing.nesting import can_rebuild, rebuilt, unchanged
from jaxopt_nl.tracing.programs import Traced, interpret, trace

PRODUCTS = {"mul", "square", "integer_pow", "shift_left", "dot_general"}
ACCUMULATIONS = {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
SUMS = {"add", "sub", "neg"}
COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
EXTREMES = {"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "sign"}
_ROUNDING = PRODUCTS | ACCUMULATIONS | SUMS
FOLLOWED = _ROUNDING | COMPARISONS | EXTREMES | REARRANGING | {"convert_element_type", "div"}
"""The primitives that can be done on both."""

_ROUNDINGS = 8  # How many the float may be away from an integer that is right.


class _Wide(NamedTuple):
    """An integer that may have wrapped around, and the float nearest to its true value."""

    exact: Array
    real: Array


def widened(function: Traced, places: Sequence[Place]) -> Traced:
    """A function without arguments, whose `FOLLOWED` operations at these places do not wrap."""

    def plain(equation: Any, inputs: list[Any]) -> list[Any]:
        if can_rebuild(equation) and any(isinstance(value, _Wide) for value in inputs):
            return descend(equation, inputs, plain)  # It may hand a wide value on.
        return unchanged(equation, list(map(_exact, inputs)))

    def descend(equation: Any, inputs: list[Any], rule: Any) -> list[Any]:
        first = [_exact(v) for v in inputs[: equation.primitive.name == "cond"]]
        return rebuilt(equation, [*first, *inputs[len(first) :]], rule, _uniform)

    rule = at_places(dict.fromkeys(places, _results), descend, plain)

    def replay() -> Any:
        results = interpret(function.program, function.captured, rule)
        return jax.tree.unflatten(function.results, map(_exact, results))

    return trace(replay)


def data_operands(name: str, operands: Sequence[Any]) -> range:
    """The positions of the operands that are no indices."""
    if name == "select_n":
        return range(1, len(operands))
    counts = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
    return range(counts.get(name, len(operands)))


def is_integer(value: Any) -> bool:
    """Whether an array, or its type, is of integers."""
    return hasattr(value, "dtype") and bool(jnp.issubdtype(value.dtype, jnp.integer))


def _results(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, kind = equation.primitive.name, equation.outvars[0].aval
    exact = unchanged(equation, list(map(_exact, inputs)))
    data = data_operands(name, inputs)
    reals = [_real(v) if i in data else _exact(v) for i, v in enumerate(inputs)]
    fits = [_real(v) == _real(_exact(v)) for v in inputs]
    if name == "convert_element_type" and (is_integer(kind) or kind.dtype == bool):
        kept = np.can_cast(equation.invars[0].aval.dtype, kind.dtype)
        return [_Wide(exact[0], reals[0])] if kept else exact
    if name in COMPARISONS:
        return [jnp.where(fits[0] & fits[1], exact[0], unchanged(equation, reals)[0])]
    if not is_integer(kind):
        return unchanged(equation, [_for(kind, value) for value in inputs])
    if name == "div":
        quotient = jnp.trunc(reals[0] / reals[1])
        return [_Wide(exact[0], jnp.where(fits[0] & fits[1], _real(exact[0]), quotient))]
    found = _in_floats(equation, reals)
    if name not in _ROUNDING:
        return list(map(_Wide, exact, found))
    sizes = list(map(jnp.abs, reals))
    size = sum(sizes[1:], sizes[0]) if name in SUMS else _in_floats(equation, sizes)[0]
    right = jnp.abs(found[0] - _real(exact[0])) <= _ROUNDINGS * jnp.finfo(size.dtype).eps * size
    return [_Wide(exact[0], jnp.where(right & jnp.isfinite(size), _real(exact[0]), found[0]))]


def _in_floats(equation: Any, reals: list[Array]) -> list[Array]:
    if equation.primitive.name == "shift_left":
        return [jnp.ldexp(reals[0], reals[1].astype(int))]
    changes = {"preferred_element_type": reals[0].dtype} if "precision" in equation.params else {}
    return unchanged(equation, reals, **changes)


def _for(result: Any, value: Any) -> Any:
    """An operand of a conversion, or of a product, whose result is real."""
    return value.real.astype(result.dtype) if isinstance(value, _Wide) else value


def _exact(value: Any) -> Any:
    return value.exact if isinstance(value, _Wide) else value


def _real(value: Any) -> Array:
    return value.real if isinstance(value, _Wide) else jnp.asarray(value).astype(float)


def _uniform(value: Any) -> Any:
    if isinstance(value, _Wide) or not is_integer(jax.typeof(value)):
        return value
    return _Wide(value, _real(value))
