"""The rule that accepts a trust-region step and sets the next radius."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def check_rule(solver: Any) -> None:
    """Check a solver's fields `accept_ratio`, `good_ratio`, `shrink` and `grow`."""
    accept, good = solver.accept_ratio, solver.good_ratio
    solver.require((accept > 0) & (accept < 1), "accept_ratio", "between 0 and 1")
    solver.require((good >= accept) & (good < 1), "good_ratio", "from accept_ratio to below 1")
    solver.require((solver.shrink > 0) & (solver.shrink < 1), "shrink", "between 0 and 1")
    solver.require(solver.grow >= 1, "grow", "at least 1")


def judge_step(
    solver: Any, ratio: Array, radius: Array, norm: Array, boundary: Array
) -> tuple[Array, Array]:
    """Whether to accept a step of length `norm`, and the next radius.

    Args:
        solver: Holds the constants of the rule.
        ratio: The actual decrease over the predicted one. NaN rejects.
        radius: The radius that the step was computed for.
        norm: Its length.
        boundary: Whether the radius limited it. Only then can the radius grow.
    """
    accepted = ratio >= solver.accept_ratio
    kept = jnp.where((ratio >= solver.good_ratio) & boundary, solver.grow * radius, radius)
    return accepted, jnp.where(accepted, kept, solver.shrink * jnp.fmin(norm, radius))
