"""Decisions that a CPU works out once.

XLA copies cheap scalar logic into every kernel that reads its result. A decision that selects
twenty arrays would be compiled and run twenty times, with all that led to it. It never copies a
reduction, so a flag whose copies would be long is passed through one.
"""

import collections
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, Var

from jaxopt_nl.runtime.primitives import ELEMENTWISE
from jaxopt_nl.tracing.programs import call_of, edited

_COPIES = 32  # The most operations that are copied rather than shared.


def shared(stage: Any) -> Any:
    """A stage that works out once each decision outside its inner loops."""
    if not stage.eqns or stage.eqns[0].primitive.name != "jit":
        return stage
    chosen = _decisions(stage.eqns[0].params["jaxpr"].jaxpr)

    def edit(equation: Any) -> list[Any]:
        if not chosen.intersection(equation.outvars):
            return [equation]
        raw = [Var(equation.outvars[0].aval)]
        return [equation.replace(outvars=raw), call_of(_once, raw, equation.outvars)]

    return edited(stage, edit)


def _decisions(program: Any) -> set[Any]:
    """The flags whose readers would copy too much between them."""
    readers = collections.Counter(v for e in program.eqns for v in _inputs(e))
    lengths: dict[Any, int] = collections.defaultdict(int)
    chosen = set()
    for equation in filter(_is_copied, program.eqns):
        (result,), length = equation.outvars, 1 + sum(lengths[v] for v in _inputs(equation))
        if result.aval.dtype == bool and length * (readers[result] - 1) > _COPIES:
            chosen.add(result)
        else:
            lengths[result] = length
    return chosen


def _inputs(equation: Any) -> set[Any]:
    return {variable for variable in equation.invars if not isinstance(variable, Literal)}


def _is_copied(equation: Any) -> bool:
    """Whether an equation is cheap arithmetic on scalars."""
    if len(equation.outvars) != 1 or getattr(equation.outvars[0].aval, "shape", None) != ():
        return False
    if equation.primitive.name == "jit":
        return all(map(_is_copied, equation.params["jaxpr"].eqns))
    return equation.primitive.name in ELEMENTWISE - {"div", "exp", "log", "pow", "rsqrt", "sqrt"}


def _once(flag: Array) -> Array:
    return jnp.sum(jnp.where(flag, jnp.arange(2, dtype=jnp.int32), 0), dtype=jnp.int32) > 0
