"""Functions traced once, with everything they close over made explicit."""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

CALLS = {
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
"""Primitives whose value is that of the program in this parameter. `remat2` is `jax.checkpoint`.

The custom ones have rules too, which are lost if the program takes their place.
"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as a pytree: its program is static, and the arrays it captured are the leaves.

    Calling it replays the program, so the Python function runs only once, and rules for batching
    and differentiation see captured values as ordinary arguments.
    """

    captured: list[Any]
    program: Any = dataclasses.field(metadata={"static": True})
    results: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program, self.captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, flat)

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of the results."""
        return jax.tree.unflatten(self.results, [out.aval for out in self.program.outvars])


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function` for arguments shaped like `examples`."""
    closed, shapes = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)(*examples)
    # Newer versions of JAX attach the constants to the program, which must not keep tracers alive.
    program = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    return Traced(list(closed.consts), program, jax.tree.structure(shapes))


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pause Python's cycle collector, which would walk a growing program over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def is_inexact(array: Any) -> bool:
    """Whether an array, or its type, is of floats or complex numbers, and so has derivatives."""
    return bool(jax.dtypes.issubdtype(array.dtype, np.inexact))


def inputs_of(program: Any) -> list[Any]:
    """The variables of the constants, then of the arguments. The split varies with JAX."""
    return [*program.constvars, *program.invars]


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a traced program, those of nested programs included."""
    for equation in program.eqns:
        yield equation
        for inner in nested_programs(equation):
            yield from equations(inner)


def nested_programs(equation: Any) -> list[Any]:
    """The programs that one equation runs."""
    groups = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    programs = (getattr(item, "jaxpr", item) for group in groups for item in group)
    return [program for program in programs if hasattr(program, "eqns")]


def call_of(function: Any, inputs: Sequence[Any], outputs: Sequence[Any], *options: Any) -> Any:
    """The equation `outputs = function(*options, *inputs)` on a program's variables."""
    kinds = (variable.aval for variable in inputs)
    (equation,) = jax.make_jaxpr(_jitted(function, *options))(*kinds).eqns
    return equation.replace(invars=list(inputs), outvars=list(outputs))


@functools.lru_cache(256)
def _jitted(function: Any, *options: Any) -> Any:
    """One object for each use, so that JAX traces it once for each type."""
    return jax.jit(functools.partial(function, *options))


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many inputs of a scan are constants, and how many are carried.

    Versions of JAX differ in how they record this, but rows always lose an axis in the body.
    """

    def whole(outside: list[Any], inside: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried


def source_line(equation: Any) -> str:
    """The words " at file:line (function)" for the code that an equation came from, if known."""
    where = source_info_util.summarize(equation.source_info)
    return f" at {where}" if where else ""


def interpret(
    program: Any, values: Sequence[Any], rule: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """The results of a program if each equation gives `rule(equation, inputs)`.

    `values` are the program's constants, then its inputs.
    """
    known = dict(zip(inputs_of(program), values, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in program.eqns:
        results = rule(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def apply(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """The results of one equation's primitive on other arrays, and with changed parameters."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]
