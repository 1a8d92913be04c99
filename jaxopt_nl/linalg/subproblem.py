"""The trust-region subproblem, by any of its five methods."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.gltr import gltr_step
from jaxopt_nl.linalg.krylov import as_floating, as_matrix
from jaxopt_nl.linalg.truncated_cg import steihaug_step
from jaxopt_nl.linalg.trust_region import (
    Step,
    cauchy_step,
    dogleg_step,
    exact_step,
    in_metric,
    metric_root,
)

Method = Literal["cauchy", "dogleg", "exact", "steihaug", "gltr"]


def trust_region_step(
    hessian: Any,
    gradient: ArrayLike,
    radius: ArrayLike,
    *,
    step: Method = "exact",
    preconditioner: Any = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Step:
    """Minimize g's + ½s'Hs subject to √(s'Ms) ≤ Δ, exactly or roughly.

    s is a global minimizer if and only if (H + σM)s = -g and H + σM ⪰ 0 for some σ ≥ 0 that is
    zero unless s is on the boundary. Every method does at least as well as the Cauchy point.

    Args:
        hessian: The symmetric H, as a callable, a dense or sparse matrix, or a diagonal.
        gradient: g, a vector. Work happens in its dtype.
        radius: Δ > 0.
        step: "exact" finds σ from an eigendecomposition, in the hard case too. "dogleg" follows
            the path from the Cauchy point to the Newton step of |H|. These two form H. "cauchy"
            minimizes along -M⁻¹g, "steihaug" runs CG until it meets the boundary, and "gltr" goes
            on along the boundary with up to 40 Lanczos vectors.
        preconditioner: A positive definite M⁻¹, in any form that `hessian` takes.
        tol: For "steihaug" and "gltr", the relative residual to stop at; eps^⅔ by default.
        max_steps: For those two, the most iterations; 10n by default.

    Examples:
        >>> H, g = jnp.diag(jnp.array([-1.0, 1.0])), jnp.array([0.0, 1.0])  # the hard case
        >>> print(abs(nl.linalg.trust_region_step(H, g, 1.0).s).round(4))
        [0.866 0.5  ]
    """
    g = as_floating(gradient)
    if g.ndim != 1:
        raise ValueError(f"gradient must be a vector, not of shape {g.shape}.")
    if step not in get_args(Method):
        raise ValueError(f"step must be one of {get_args(Method)}, not {step!r}.")
    if isinstance(radius, int | float) and not 0 < radius < jnp.inf:
        raise ValueError(f"radius must be positive and finite, not {radius}.")
    radius = jnp.asarray(radius, g.dtype)
    with jax.default_matmul_precision("highest"):
        if step in ("steihaug", "gltr"):
            tol = jnp.asarray(jnp.finfo(g.dtype).eps ** (2 / 3) if tol is None else tol, g.dtype)
            limit = 10 * g.size if max_steps is None else max_steps
            krylov = steihaug_step if step == "steihaug" else gltr_step
            return krylov(hessian, g, radius, preconditioner, tol, limit)
        if tol is not None or max_steps is not None:
            raise ValueError(f"step={step!r} is direct: it takes neither tol nor max_steps.")
        if step == "cauchy":
            return cauchy_step(hessian, g, radius, preconditioner)
        solve = exact_step if step == "exact" else dogleg_step
        return in_metric(solve, metric_root(preconditioner, g), as_matrix(hessian, g), g, radius)
