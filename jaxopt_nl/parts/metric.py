"""The metric M behind the `preconditioner` option, of which only M⁻¹ is ever given."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.krylov import as_matrix

Preconditioner = Callable[[Array], Array] | ArrayLike | None
"""M⁻¹ as a function of flat vectors, a matrix, a diagonal or a number. None is the identity."""


def precondition(preconditioner: Preconditioner, vector: Array) -> Array:
    """M⁻¹v, in the dtype of v."""
    if preconditioner is None:
        return vector
    if callable(preconditioner):
        result = jnp.asarray(preconditioner(vector), vector.dtype)
        _require_shape("return", result.shape, vector.shape)
        return result
    inverse: Any = preconditioner  # A sparse matrix stays sparse.
    inverse = inverse if hasattr(inverse, "todense") else jnp.asarray(inverse)
    inverse = inverse.astype(vector.dtype)
    _require_shape("have", inverse.shape, (), vector.shape, vector.shape * 2)
    return inverse @ vector if inverse.ndim == 2 else inverse * vector


def inverse_metric(preconditioner: Preconditioner, like: Array) -> Array:
    """M⁻¹ as a dense matrix, for vectors like the given one."""
    return as_matrix(lambda column: precondition(preconditioner, column), like)


def dual_norm(preconditioner: Preconditioner, gradient: Array) -> Array:
    """√(g'M⁻¹g), the length of a gradient."""
    return jnp.sqrt(gradient @ precondition(preconditioner, gradient))


def guess_units(x: Array, gradient: Array, spread: Array) -> Array:
    """The relative size of each variable: 1, unless x and the gradient agree on `spread` or more.

    In units c times smaller, x_i is c times larger and g_i is c times smaller. Either alone can
    be chance, so the one that is nearer to its vector's typical size decides.
    """
    known = (x != 0) & (gradient != 0)
    count = jnp.maximum(jnp.sum(known.astype(x.dtype)), 1.0)

    def excess(vector: Array) -> Array:
        size = jnp.log(jnp.where(known, jnp.abs(vector), 1.0))
        return jnp.where(known, size - jnp.sum(size) / count, 0.0)

    by_x, by_gradient = excess(x), -excess(gradient)
    agreed = jnp.clip(0.0, jnp.minimum(by_x, by_gradient), jnp.maximum(by_x, by_gradient))
    odd = jnp.max(agreed) - jnp.min(agreed) > jnp.log(spread).astype(x.dtype)
    return jnp.where(odd, jnp.exp(agreed), 1.0)


def _require_shape(verb: str, shape: tuple[int, ...], *allowed: tuple[int, ...]) -> None:
    if shape not in allowed:
        raise ValueError(
            f"preconditioner must {verb} shape {' or '.join(map(str, allowed))}, to act on the "
            f"flattened unknowns, not {shape}."
        )
