"""Inertia correction: regularizing a matrix more and more until it is positive definite."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import T, while_loop


def until_definite(
    factor: Callable[[Array], tuple[T, Array]],
    blank: T,
    first: Array,
    grow: Callable[[Array], Array],
    may_grow: Callable[[Array], Any],
) -> tuple[Array, T]:
    """The first shift that makes a matrix definite, or else the last one tried; and its factor.

    Args:
        factor: shift -> the factor, and whether the shifted matrix is definite. It is traced once.
        blank: Arrays in the shape of a factor.
        first: The first shift.
        grow: The shift to try after one that has failed.
        may_grow: Whether to go on after this shift has failed.
    """

    def attempt(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        shift = carry[1]
        found, definite = factor(shift)
        again = ~definite & may_grow(shift)
        return again, jnp.where(again, grow(shift), shift), found

    return while_loop(lambda carry: carry[0], attempt, (jnp.asarray(True), first, blank))[1:]
