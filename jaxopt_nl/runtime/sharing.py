"""Decisions that a CPU works out once.

XLA copies cheap scalar logic into every kernel that reads its result. A decision that selects
twenty arrays would be compiled and run twenty times, with all that led to it. It never copies a
reduction, so a flag whose copies would be long is passed through one.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, Var

from jaxopt_nl.runtime.batches import Batch, Program
from jaxopt_nl.runtime.primitives import ELEMENTWISE

_COPIES = 32  # The most operations that are copied rather than shared.


def shared(batch: Batch, arrays: Sequence[Array]) -> Batch:
    """The batch, with a tick that works out each of its decisions once."""
    program = _rewritten(batch.assemble(arrays).tick.program)

    def assemble(arrays: Sequence[Array]) -> Program:
        stages = batch.assemble(arrays)
        return stages._replace(tick=dataclasses.replace(stages.tick, program=program))

    return batch._replace(assemble=assemble)


def _rewritten(program: Any) -> Any:
    if len(program.eqns) == 1 and program.eqns[0].primitive.name == "jit":
        (call,) = program.eqns
        inner = call.params["jaxpr"]
        inner = inner.replace(jaxpr=_rewritten(inner.jaxpr))
        return program.replace(eqns=[call.replace(params=call.params | {"jaxpr": inner})])
    chosen, lines = _decisions(program), []
    for equation in program.eqns:
        if not equation.outvars or equation.outvars[0] not in chosen:
            lines.append(equation)
            continue
        flag = equation.outvars[0]
        (call,) = jax.make_jaxpr(_once)(flag.aval).eqns
        lines.append(equation.replace(outvars=[raw := Var(flag.aval)]))
        lines.append(call.replace(invars=[raw], outvars=[flag]))
    return program.replace(eqns=lines)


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


@jax.jit
def _once(flag: Array) -> Array:
    return jnp.sum(jnp.where(flag, jnp.arange(2, dtype=jnp.int32), 0), dtype=jnp.int32) > 0
