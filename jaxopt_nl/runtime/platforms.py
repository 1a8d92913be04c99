"""One function for CPUs and another for accelerators, chosen when the program is lowered.

`lax.platform_dependent` traces all of its branches, and either of these takes about as long to
trace as the rest of a solve. So a branch is traced only if it is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Branch = Callable[[Sequence[Array]], Any]


def by_platform(
    cpu: Branch, other: Branch, arrays: Sequence[Array], results: Any, eager: bool
) -> Any:
    """`cpu(arrays)` or `other(arrays)`, which close over no tracer and give the types `results`.

    If `eager`, both are traced now.
    """
    types, structure = jax.tree.flatten(results)

    def branch(function: Branch, now: bool) -> Callable[..., list[Array]]:
        def flat(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(function(arrays))

        return flat if now else functools.partial(_deferred.bind, function=flat, types=tuple(types))

    # Where the accelerator's program is the one that will run, it can be inspected as a jaxpr.
    default = branch(other, eager or jax.default_backend() != "cpu")
    return jax.tree.unflatten(
        structure, lax.platform_dependent(*arrays, cpu=branch(cpu, eager), default=default)
    )


def _lower(context: Any, *values: Any, function: Callable[..., Any], types: Any) -> Any:
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _batch(arrays: Sequence[Array], axes: Any, *, function: Callable[..., Any], types: Any) -> Any:
    batched = jax.vmap(function, tuple(axes))
    types = tuple(jax.make_jaxpr(batched)(*arrays).out_avals)
    return _deferred.bind(*arrays, function=batched, types=types), [0] * len(types)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *arrays, function, types: types)
_deferred.def_impl(lambda *arrays, function, types: function(*arrays))
mlir.register_lowering(_deferred, _lower)
batching.primitive_batchers[_deferred] = _batch
