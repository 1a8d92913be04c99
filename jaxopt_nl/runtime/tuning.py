"""Rewrites that keep a program's values, and make XLA's code for a large problem quicker.

- XLA recomputes cheap arithmetic for each reader, and on a CPU it counts sines as cheap.
- On a CPU, a loop that pads an array is not vectorized, and neither is the arithmetic that it takes
  in. The gradient of every slice is such a loop.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from jaxopt_nl.linalg.control import REUSED, rarely
from jaxopt_nl.runtime.primitives import SMALL_ARRAY
from jaxopt_nl.tracing.nesting import edited
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import call_of

_TRIGONOMETRIC = {"sin": lax.sin, "cos": lax.cos}


def tuned(program: Any) -> Any:
    """An equal program for a CPU."""
    program = with_stores(program)
    return edited(program, lambda inner: (new for old in inner.eqns for new in _stand_ins(old)))


def with_stores(program: Any) -> Any:
    """An equal program that computes once each array that is marked as `reused`."""

    def stand_in(equation: Any) -> Any:
        if kind_of(equation) != "name" or equation.params["name"] != REUSED:
            return equation
        with equation.ctx.manager:
            return call_of(stored, equation.invars, equation.outvars)

    return edited(program, lambda inner: map(stand_in, inner.eqns))


def stored(array: Array) -> Array:
    """The same array, computed once, where XLA would redo cheap arithmetic for each reader.

    XLA never duplicates a division, so a short array is divided by a one that XLA cannot see
    through. A long array is carried by a loop that makes no pass, which costs nothing per entry.
    """
    if array.size > SMALL_ARRAY:
        return rarely(lax.optimization_barrier(jnp.asarray(False)), jnp.negative, array)
    return array / jnp.where(array == array, 1.0, array)


def _stand_ins(equation: Any) -> list[Any]:
    name, inputs = kind_of(equation), equation.invars
    if name not in ("pad", *_TRIGONOMETRIC) or _may_be_sharded(inputs[0].aval):
        return [equation]
    with equation.ctx.manager:  # Its mesh is no longer in force.
        if name == "pad" and _is_long(inputs[0].aval):
            raw = Var(inputs[0].aval)
            return [call_of(stored, inputs[:1], [raw]), equation.replace(invars=[raw, inputs[1]])]
        if name in _TRIGONOMETRIC and equation.params.get("accuracy") is None:
            return [call_of(_stored_function, inputs, equation.outvars, name)]
    return [equation]


def _may_be_sharded(array: Any) -> bool:
    """Whether devices may share an array. A loop beside their collectives can block them all."""
    return bool(
        array.shape and (array.sharding.mesh.auto_axes or array.sharding.mesh.explicit_axes)
    )


def _is_long(array: Any) -> bool:
    return array.size > SMALL_ARRAY and array.dtype in (np.float32, np.float64)


def _stored_function(name: str, angle: Array) -> Array:
    return stored(_TRIGONOMETRIC[name](angle))
