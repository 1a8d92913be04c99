"""Newton's direction for a model Hessian that may be indefinite."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import all_finite, cholesky, cholesky_solve, divide, max_abs
from jaxopt_nl.linalg.krylov import as_operator
from jaxopt_nl.linalg.modified import modified_ldl, spectral_solve
from jaxopt_nl.linalg.trust_region import change_variables
from jaxopt_nl.parts.line_search.descent import Move, unit_step

Modification = Literal["flip", "clip", "shift", "bunch_parlett", "gill_murray", "gradient"]


def descent_direction(
    modification: Modification, root: Array, hessian: Array, g: Array
) -> tuple[Array, Array]:
    """-(H + E)⁻¹g, modified in the variables u of s = Lu with L = `root`, and whether E = 0."""
    hessian, g = change_variables(root, hessian, g)
    eps = float(jnp.finfo(g.dtype).eps)
    if modification == "gradient":
        d = -jnp.linalg.solve(hessian, g)
        cosine = -divide(g, jnp.linalg.norm(g)) @ divide(d, jnp.linalg.norm(d))
        newton = all_finite(d) & (cosine > eps**0.5)
        return as_operator(root)(jnp.where(newton, d, -g)), newton

    def modified(_: Array) -> Array:
        if modification == "bunch_parlett" or modification == "gill_murray":
            return -modified_ldl(hessian, method=modification).solve(g)
        return -spectral_solve(hessian, modification, g)

    factor, definite = cholesky(hessian)
    definite &= jnp.all(jnp.diagonal(factor) ** 2 > 4 * eps * jnp.diagonal(hessian))
    d = rarely(~definite, modified, -cholesky_solve(factor, g))
    return as_operator(root)(d), definite


def cautious_step(move: Move, direction: Array) -> Array:
    """A first trial along a direction whose length means little: twice as far as the last move."""
    last = jnp.where(move.taken, 2 * divide(max_abs(move.s), max_abs(direction)), 0.0)
    return jnp.where(last > 0, last, unit_step(move.point.x, direction))
