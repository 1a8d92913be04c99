"""Equal operations from which XLA makes quicker code for a large problem.

- It works out cheap arithmetic anew for each reader, and on a CPU takes sines for cheap.
- On a CPU, a loop that pads an array is not vectorized, and neither is the arithmetic that it takes
  in. The gradient of every slice is such a loop.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from jaxopt_nl.linalg.control import REUSED, rarely
from jaxopt_nl.runtime.primitives import LARGEST_ARRAY
from jaxopt_nl.tracing.nesting import edited
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import call_of

_WAVES = {"sin": lax.sin, "cos": lax.cos}


def tuned(program: Any) -> Any:
    """An equal program for a CPU."""
    program = with_stores(program)
    return edited(program, lambda inner: (new for old in inner.eqns for new in _stand_ins(old)))


def with_stores(program: Any) -> Any:
    """An equal program that computes once each array that is marked as `reused`."""

    def stand_in(line: Any) -> Any:
        if kind_of(line) != "name" or line.params["name"] != REUSED:
            return line
        with line.ctx.manager:
            return call_of(stored, line.invars, line.outvars)

    return edited(program, lambda inner: map(stand_in, inner.eqns))


def stored(array: Array) -> Array:
    """The same array, computed once, where XLA would redo cheap arithmetic for each reader.

    It never repeats a division. A long array is instead carried by a loop that makes no pass,
    which costs nothing for each entry.
    """
    if array.size > LARGEST_ARRAY:
        return rarely(lax.optimization_barrier(jnp.asarray(False)), jnp.negative, array)
    return array / jnp.where(array == array, 1.0, array)


def _stand_ins(line: Any) -> list[Any]:
    name, inputs = kind_of(line), line.invars
    if name not in ("pad", *_WAVES) or _may_be_sharded(inputs[0].aval):
        return [line]
    with line.ctx.manager:  # Its mesh is no longer in force.
        if name == "pad" and _is_long(inputs[0].aval):
            raw = Var(inputs[0].aval)
            return [call_of(stored, inputs[:1], [raw]), line.replace(invars=[raw, inputs[1]])]
        if name in _WAVES and line.params.get("accuracy") is None:
            return [call_of(_wave, inputs, line.outvars, name)]
    return [line]


def _may_be_sharded(array: Any) -> bool:
    """Whether devices may share an array. A loop beside their collectives can block them all."""
    return bool(
        array.shape and (array.sharding.mesh.auto_axes or array.sharding.mesh.explicit_axes)
    )


def _is_long(array: Any) -> bool:
    return array.size > LARGEST_ARRAY and array.dtype in (np.float32, np.float64)


def _wave(name: str, angle: Array) -> Array:
    return stored(_WAVES[name](angle))
