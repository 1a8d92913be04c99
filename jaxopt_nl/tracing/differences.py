"""Derivatives of functions that JAX may refuse to differentiate, by differences if it does.

A method without derivatives takes a black box, and one with gradients a function that has no
second derivative. Certifying their answers must not ask for more.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.tracing import jacobians
from jaxopt_nl.tracing.programs import trace

_REFUSALS = (TypeError, ValueError, NotImplementedError)


def linearize(
    function: Callable[[Array], tuple[Array, Any]], x: Array
) -> tuple[Array, Callable[[Array], Array], Any]:
    """The value of a function that returns (value, aux), v -> its derivative along v, and aux."""
    try:
        return jax.linearize(function, x, has_aux=True)
    except _REFUSALS:
        value, aux = function(x)
        return value, _differenced(lambda x: function(x)[0], x, value), aux


def value_and_jacobian(function: Callable[[Array], Array], x: Array, m: int) -> tuple[Array, Array]:
    """A vector function of m entries and its Jacobian."""
    try:
        return jacobians.value_and_jacobian(function, x, m)
    except _REFUSALS:
        value = function(x)
        return value, lax.map(_differenced(function, x, value), jnp.eye(x.size, dtype=x.dtype)).T


def _differenced(
    function: Callable[[Array], Array], x: Array, value: Array
) -> Callable[[Array], Array]:
    """Forward differences, which move no entry by more than √ε of itself, or of 1 if it is zero."""
    traced, length = trace(function, x), jnp.where(x == 0, 1.0, jnp.abs(x))
    call = sequential_vmap(lambda traced, x: traced(x))  # A callback may have no rule for vmap.

    def product(v: Array) -> Array:
        step = divide(float(jnp.finfo(x.dtype).eps) ** 0.5, max_abs(v / length))
        return divide(call(traced, x + step * v) - value, step)

    return product
