"""A Hessian model that learns from steps, by any of the secant updates."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.options import Options
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.parts.curvature import updates
from jaxopt_nl.parts.metric import Preconditioner, inverse_metric, precondition

Update = Literal["sr1", "psb", "dfp", "bfgs", "broyden", "damped_bfgs"]


class Secant(NamedTuple):
    """The model H, the metric M that it starts from, and whether it has yet to learn a scale."""

    matrix: Array
    metric: Array | None
    blank: Array

    @staticmethod
    def start(preconditioner: Preconditioner, like: Array) -> "Secant":
        """The model H = M."""
        if preconditioner is None:
            return Secant(jnp.eye(like.size, dtype=like.dtype), None, jnp.asarray(True))
        metric = jnp.linalg.inv(inverse_metric(preconditioner, like))
        metric = 0.5 * (metric + metric.T)
        return Secant(metric, metric, jnp.asarray(True))

    def reset(self, size: Array | float = 1.0) -> "Secant":
        """The model H = size·M."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        matrix = size * (identity if self.metric is None else self.metric)
        return Secant(matrix, self.metric, jnp.ones_like(self.blank))

    def sized(self, update: str, preconditioner: Preconditioner, s: Array, y: Array) -> "Secant":
        """A blank model becomes (y'M⁻¹y/y's)·M, once a step has shown positive curvature.

        SR1 gets twice that, since its update would make that very matrix singular.
        """
        size = (2 if update == "sr1" else 1) * divide(y, y @ s) @ precondition(preconditioner, y)
        ready = self.blank & (size > 0) & jnp.isfinite(size)
        matrix = jnp.where(ready, self.reset(size).matrix, self.matrix)
        return Secant(matrix, self.metric, self.blank & ~ready)

    def learn(self, update: str, weight: float | None, s: Array, y: Array) -> "Secant":
        """The model after the step s changed the gradient by y."""
        if update == "broyden":
            matrix = updates.broyden_class(self.matrix, s, y, 0.5 if weight is None else weight)
        elif update == "psb":
            matrix = updates.psb(self.matrix, s, y, self.metric)
        else:
            matrix = getattr(updates, update)(self.matrix, s, y)
        return self._replace(matrix=matrix)


def check_weight(solver: Options, update: str, weight: float | None) -> None:
    """Refuse a `weight` outside the convex Broyden class, or given to another model."""
    if weight is not None:
        solver.require(update == "broyden", "weight", "None unless hessian='broyden'")
        solver.require((weight >= 0) & (weight <= 1), "weight", "from 0 to 1")
