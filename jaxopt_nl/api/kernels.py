"""Work beside a solve, such as its covariance, as a kernel that can still be differentiated."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxopt_nl.kernels import support
from jaxopt_nl.runtime import paths
from jaxopt_nl.runtime.functions import as_kernel
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import trace

T = TypeVar("T")


def call_as_kernel(part: str, function: Callable[[], T]) -> T:
    """`function()`, as a kernel where it can be one. Its derivative is left to XLA."""
    whole = trace(function)
    fits = any(support.obstacle(whole.program, name) is None for name in paths.enabled())
    if whole.program.effects or not fits:
        return whole()
    structure = jax.tree.structure(whole)

    @jax.custom_jvp
    def run(*arrays: Any) -> T:
        return as_kernel(part, support.LARGEST_ARRAY, jax.tree.unflatten(structure, arrays))

    def rule(arrays: Sequence[Any], tangents: Sequence[Any]) -> tuple[T, T]:
        moving = moving_indices(tangents)

        def plain(data: list[Any]) -> T:
            return jax.tree.unflatten(structure, replaced(arrays, moving, data))()

        return jax.jvp(plain, ([arrays[i] for i in moving],), ([tangents[i] for i in moving],))

    run.defjvp(rule, symbolic_zeros=True)
    return run(*whole.captured)
