"""The generalized Lanczos trust-region step, which goes on where truncated CG stops."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.linalg.control import rarely, select, while_loop
from jaxopt_nl.linalg.krylov import as_operator
from jaxopt_nl.linalg.lanczos import Process, begin, extend
from jaxopt_nl.linalg.truncated_cg import to_boundary, truncated_cg
from jaxopt_nl.linalg.trust_region import Step, exact_step

VECTORS = 40
"""The most Lanczos vectors that one step keeps."""


def gltr_step(
    hessian: Any, g: Array, radius: Array, preconditioner: Any, tol: Any, max_steps: Any
) -> Step:
    """The exact minimizer of the model over a Krylov space that grows until the residual is small.

    Inside the region that is CG, which needs no basis. Lanczos takes over on the boundary, and
    when the Krylov space closes early, as it does in the hard case.
    """
    product, precondition = as_operator(hessian), as_operator(preconditioner)
    size, eps = min(g.size, VECTORS), float(jnp.finfo(g.dtype).eps)
    inner = truncated_cg(product, g, radius, precondition, tol, max_steps)
    unit = g / inner.scale
    start = unit @ precondition(unit)
    Carry = tuple[Process, Step, Array]

    def going(carry: Carry) -> Array:
        process, _, unsolved = carry
        return unsolved & (process.steps < size) & (process.steps < max_steps)

    def grow(carry: Carry) -> Carry:
        process = extend(carry[0], lambda v: product(v) / inner.scale, precondition)
        slope = jnp.zeros_like(process.lengths).at[0].set(process.lengths[0])
        small = exact_step(process.result.matrix, slope, radius)
        # |(H + σM)s + g| is the next off-diagonal entry times the last coordinate of the step.
        left = process.residual @ precondition(process.residual) * small.s[process.steps - 1] ** 2
        closed = jnp.all(process.residual == 0) | (
            jnp.sum(process.lengths > 0) < process.steps.astype(int)
        )
        return process, small, closed | (left > tol**2 * start)

    def improve(steihaug: Step) -> Step:
        empty = steihaug._replace(s=jnp.zeros(size, g.dtype))
        process, small, _ = while_loop(going, grow, (begin(unit, size), empty, jnp.asarray(True)))
        step = small._replace(s=small.s @ process.basis, decrease=inner.scale * small.decrease)
        return select((process.steps > 0) & (step.decrease > steihaug.decrease), step, steihaug)

    closed_early = (inner.slope <= (16 * eps) ** 2 * start) & (inner.steps < size)
    return rarely(inner.cut | closed_early, improve, to_boundary(inner, radius))
