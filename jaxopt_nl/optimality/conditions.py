"""The equations F(z) = 0 that hold at a solution z = (x, λ, μ), in the units of the local model.

F is the gradient of the Lagrangian in z, or the residual of a square root problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.linalg.krylov import Operator
from jaxopt_nl.optimality.expansion import Units, rescaled
from jaxopt_nl.tracing.differences import linearize


def is_square_root(problem: Problem) -> bool:
    """Whether the optimality conditions are the residual itself."""
    return problem.kind is Kind.ROOT and problem.m_residual == problem.n


def is_fit(problem: Problem) -> bool:
    """Whether the optimality conditions are J'ρ'(r) = 0, for a loss ρ."""
    return problem.kind is Kind.LEAST_SQUARES and not problem.constrained


def split(problem: Problem, z: Array) -> tuple[Array, Duals]:
    """The point and the multipliers in z."""
    x, eq, ineq = jnp.split(z, [problem.n, problem.n + problem.m_eq])
    return x, Duals(eq, ineq)


class Conditions(NamedTuple):
    """F for a problem in `units`, with an `offset` added to its residual.

    A fit applies its units outside the user's function, so that whatever it pushes or pulls through
    that is near one at the end of the residual. Tangents as small as x would underflow on the way.
    """

    problem: Problem
    units: Units | None
    offset: Array | None

    def at(self, z: Array) -> Array:
        """F, at a z in the user's units."""
        if self.units is None or not is_fit(self.problem):
            return self._rescaled(z if self.units is None else z / self.units.x)
        residual, pull = jax.vjp(self.problem.residual, z)
        return self.units.x / self.units.residual * pull(self._loss(residual)[0])[0]

    def slope(self, z: Array, residual: Any, dense: bool) -> Operator:
        """v -> F_z v, for a v in `units`. A fit has this `residual` at z.

        If `dense`, one pass through a fit's function serves all products to come. J'J is still not
        formed, so the weak directions survive.
        """
        if self.units is None or not is_fit(self.problem):
            return jax.linearize(self._rescaled, z if self.units is None else z / self.units.x)[1]
        along, bend = self.parts(z, residual)
        if dense:
            seeds = vary(jnp.eye(z.size, dtype=z.dtype), varying_axes(z))
            columns, curvature = jax.vmap(along)(seeds)
            return lambda v: columns @ bend(v @ columns) + v @ curvature
        stretch, pull = self.units.x / self.units.residual, jax.vjp(self.problem.residual, z)[1]

        def product(v: Array) -> Array:
            change, curved = along(v)
            return stretch * pull(bend(change))[0] + curved

        return product

    def parts(self, x: Array, residual: Array) -> tuple[Callable[[Array], Any], Operator]:
        """For a fit, whose Hessian is J'ρ''J + Σ ρ'ᵢ∇²rᵢ: v -> (Jv, that sum times v), and ρ''."""
        assert self.units is not None
        unit, stretch = self.units.x, self.units.x / self.units.residual
        force, bend = self._loss(residual)

        def first_order(x: Array) -> tuple[Array, None]:
            value, pull = jax.vjp(self.problem.residual, x)
            return jnp.concatenate([value, pull(force)[0]]), None

        push = linearize(first_order, x)[1]

        def along(v: Array) -> tuple[Array, Array]:
            change, curved = jnp.split(push(stretch * v), [force.size])
            return change, unit * curved

        return along, bend

    def _rescaled(self, z: Array) -> Array:
        problem = rescaled(self.problem, self.units)
        if is_square_root(problem):
            return problem.residual(z)
        return jax.grad(lambda z: problem.lagrangian(*split(problem, z)))(z)

    def _loss(self, residual: Array) -> tuple[Array, Operator]:
        """ρ' and v -> ρ''v in `units`, at a residual in the user's."""
        assert self.units is not None
        residual = residual / self.units.residual + (0.0 if self.offset is None else self.offset)
        return jax.linearize(jax.grad(rescaled(self.problem, self.units).cost), residual)
