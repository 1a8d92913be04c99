"""The Jacobian at a solution, in the forms that SciPy's results hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api.curve_fit import curve_fit
from jaxopt_nl.engine import losses


def under_loss(jacobian: Array, residual: Array, loss: str, f_scale: Any) -> Array:
    """Each row times √max(ρ' + 2zρ'', ε), so that J'J is the Hessian of the cost but for r∇²r."""
    if loss == "linear":
        return jacobian
    slopes = jax.grad(lambda r: losses.cost(loss, jnp.asarray(f_scale, r.dtype), r))
    curvature = jax.grad(lambda r: jnp.sum(slopes(r)))(residual)
    return jnp.sqrt(jnp.maximum(curvature, jnp.finfo(residual.dtype).eps))[:, None] * jacobian


def gram_inverse(jacobian: Array) -> Array:
    """(J'J)⁻¹, as the covariance of the linear fit: infinite where J leaves a parameter free."""
    zeros = (jnp.zeros(size, jacobian.dtype) for size in jacobian.shape)
    return curve_fit(jnp.matmul, jacobian, *zeros, absolute_sigma=True).covariance


def pivoted_factors(jacobian: Array, residual: Array) -> dict[str, Any]:
    """J = QR as MINPACK's `lmder` reports it: R' in `fjac`, no columns exchanged, and Q'r."""
    m, n = jacobian.shape
    q, r = jnp.linalg.qr(jnp.pad(jacobian, ((0, max(n - m, 0)), (0, 0))))
    qtf = jnp.matmul(residual, q[:m], precision="highest")
    return dict(fjac=jnp.pad(r.T, ((0, 0), (0, max(m - n, 0)))), ipvt=jnp.arange(n), qtf=qtf)


def plain_factors(jacobian: Array, residual: Array) -> dict[str, Any]:
    """J = QR as MINPACK's `hybrj` reports it: Q' in `fjac`, the rows of R packed, and Q'r."""
    q, r = jnp.linalg.qr(jacobian)
    packed = r[np.triu_indices(len(r), m=r.shape[1])]
    return dict(fjac=q.T, r=packed, qtf=jnp.matmul(residual, q, precision="highest"))
