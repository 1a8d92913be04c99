"""The way to run a batch, chosen when the program is lowered.

`lax.platform_dependent` traces all of its branches, and each of XLA's ways takes about as long to
trace as the rest of a solve. So a branch is traced only if it is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxopt_nl.runtime.paths import Choice

Branch = Callable[[Sequence[Array]], Any]


def by_platform(
    choice: Choice, cpu: Branch, other: Branch, arrays: Sequence[Array], results: Any, eager: bool
) -> Any:
    """The kernel of a `choice` if it can run, else `cpu(arrays)` or `other(arrays)`.

    Those close over no tracer, and give the types `results`. If `eager`, both are traced now.
    """
    types, structure = jax.tree.flatten(results)

    def branch(platform: str, function: Branch, now: bool) -> Callable[..., list[Array]]:
        def flat(*arrays: Array, exported: bool = True) -> list[Array]:
            if exported or choice.obstacle(platform):
                return jax.tree.leaves(function(arrays))
            return choice.run(platform, arrays)

        return flat if now else functools.partial(_deferred.bind, function=flat, types=tuple(types))

    branches = {"cuda": branch("cuda", other, eager)} if "cuda" in choice.platforms else {}
    # Where the accelerator's program is the one that will run, it can be inspected as a jaxpr.
    default = branch("", other, eager or (jax.default_backend() != "cpu" and not branches))
    found = lax.platform_dependent(
        *arrays, cpu=branch("cpu", cpu, eager), **branches, default=default
    )
    return jax.tree.unflatten(structure, choice.noted(found))


def _lower(context: Any, *values: Any, function: Callable[..., Any], types: Any) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(functools.partial(function, exported=exported), True)(context, *values)


def _batch(arrays: Sequence[Array], axes: Any, *, function: Callable[..., Any], types: Any) -> Any:
    def batched(*arrays: Array, exported: bool = True) -> list[Array]:
        return jax.vmap(function, tuple(axes))(*arrays)

    types = tuple(jax.make_jaxpr(batched)(*arrays).out_avals)
    return _deferred.bind(*arrays, function=batched, types=types), [0] * len(types)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *arrays, function, types: types)
_deferred.def_impl(lambda *arrays, function, types: function(*arrays, exported=False))
mlir.register_lowering(_deferred, _lower)
batching.primitive_batchers[_deferred] = _batch
