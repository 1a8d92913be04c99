"""Jacobians and Hessians in as few passes of differentiation as their zeros allow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxopt_nl.linalg.control import reused, vary, varying_axes
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.linalg.sparse.matrix import Sparse, pick
from jaxopt_nl.tracing.colouring import REVERSE_COST, Colouring, disjoint_groups
from jaxopt_nl.tracing.sparsity import Effort, detect

_FEW_PASSES = 12  # Up to this many, no pattern is looked for.
_MOST_GROUPS = 32  # Expanding costs this many selections an entry.
_EFFORT = Effort(entries=2**17, operations=50_000)


def value_and_jacobian(function: Callable[[Array], Array], x: Array, m: int) -> tuple[Array, Array]:
    """A vector function of m entries and its Jacobian."""
    if m == 0:
        return jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype)
    passes = min(x.size, REVERSE_COST * m)
    if passes > _FEW_PASSES and (pattern := detect(function, x, _EFFORT).pattern) is not None:
        mask, most = pattern.mask(), min(passes // 2, _MOST_GROUPS)
        if (groups := _few_groups(mask.T, most)) is not None:
            return _by_columns(function, x, mask.toarray(), groups)
        if (groups := _few_groups(mask, most // REVERSE_COST)) is not None:
            return _by_rows(function, x, mask.toarray(), groups)
    mode = jax.jacrev if passes == REVERSE_COST * m else jax.jacfwd
    jacobian, value = mode(lambda at: (function(at),) * 2, has_aux=True)(x)
    return value, jacobian


def compressed(
    function: Callable[[Array], Array], x: Array, colouring: Colouring, checked: bool = False
) -> tuple[Array, Sparse]:
    """A vector function and its sparse Jacobian.

    If `checked`, one more pass tests the pattern, and the value is NaN if that misses an entry.
    """
    (forward, reverse), sums = colouring.passes, [jnp.zeros(0, x.dtype)]
    probe = generic_vector(x)
    if forward or checked:
        seeds = _hidden_seeds(colouring.columns, x)
        seeds = jnp.concatenate([seeds, probe[None]]) if checked else seeds
        push = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,)), out_axes=(None, 0))
        value, pushed = push(seeds)
        sums.append(pushed[:forward].ravel())
    if reverse:
        value, pull = jax.vjp(function, x)
        sums.append(jax.vmap(pull)(_hidden_seeds(colouring.rows, value))[0].ravel())
    if len(sums) == 1:
        value = function(x)
    matrix = Sparse(pick(reused(jnp.concatenate(sums)), colouring.source), colouring.pattern)
    if checked:
        eps, terms = jnp.finfo(x.dtype).eps, abs(matrix) @ jnp.abs(probe)
        allowed = eps**0.5 * terms + eps**0.75 * jnp.max(terms, initial=0.0)
        value = jnp.where(jnp.any(jnp.abs(matrix @ probe - pushed[-1]) > allowed), jnp.nan, value)
    return value, matrix


def hessian(function: Callable[[Array], Array], x: Array) -> Array:
    """The Hessian of a scalar function."""
    return value_and_jacobian(jax.grad(function), x, x.size)[1]


def _few_groups(mask: sp.sparray, most: int) -> np.ndarray | None:
    """A group for each row, so that no two in a group overlap; None if `most` do not suffice."""
    if mask.sum(axis=0).max() > most:
        return None
    groups = disjoint_groups(mask)
    return groups if groups.max() < most else None


def _by_columns(
    function: Callable[[Array], Array], x: Array, pattern: np.ndarray, groups: np.ndarray
) -> tuple[Array, Array]:
    push = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,)), out_axes=(None, 0))
    value, sums = push(_seeds(groups, x))
    return value, _expand(sums, pattern.T, groups).T


def _by_rows(
    function: Callable[[Array], Array], x: Array, pattern: np.ndarray, groups: np.ndarray
) -> tuple[Array, Array]:
    value, pull = jax.vjp(function, x)
    return value, _expand(jax.vmap(pull)(_seeds(groups, value))[0], pattern, groups)


def _seeds(groups: np.ndarray, like: Array) -> Array:
    """For each group, a vector with ones at its members."""
    members = groups == np.arange(groups.max() + 1)[:, None]
    return vary(jnp.asarray(members, like.dtype), varying_axes(like))


def _hidden_seeds(groups: np.ndarray, like: Array) -> Array:
    """`_seeds` that XLA cannot see, and so does not spend its compile time on propagating."""
    hidden = lax.optimization_barrier(jnp.asarray(groups))
    members = hidden[None] == jnp.arange(groups.max() + 1, dtype=hidden.dtype)[:, None]
    return reused(vary(members.astype(like.dtype), varying_axes(like)))


def _expand(sums: Array, masks: np.ndarray, groups: np.ndarray) -> Array:
    """Each row of a matrix, from the sum of the rows of its group."""
    choices = (jnp.broadcast_to(row, masks.shape) for row in reused(sums))
    return jnp.where(
        masks, lax.select_n(jnp.broadcast_to(groups[:, None], masks.shape), *choices), 0
    )
