"""Fletcher's smooth exact penalty function."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.parts.line_search.backtracking import Armijo
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.scaling import lengths
from jaxopt_nl.parts.sequential.driver import Plan, State
from jaxopt_nl.parts.sequential.elastic import solve_elastic
from jaxopt_nl.parts.sequential.globalization import WithLineSearch
from jaxopt_nl.parts.sequential.model import Local, build_model, objective_size, row_scales, split


class _Memory(NamedTuple):
    scales: Array  # Of the rows.
    reach: Array  # Of the variables. The two define λ(x), so they change together, and seldom.
    penalty: Array
    gradient: Array  # ∇φ at the iterate.


@dataclasses.dataclass(frozen=True)
class FletcherPenalty(WithLineSearch):
    """Minimize φ = f - λ(x)'c + ½ρ‖c‖², where λ(x) solves A'λ ≈ ∇f by least squares.

    For equality constraints. φ is smooth, and for a finite ρ its minimizer is the solution, so
    there is no sequence of problems and no Maratos effect. ∇φ is exact, through λ(x). The Hessian
    W - ∇λ'A - A'∇λ + ρA'A leaves out terms that vanish with c, so it needs no third derivatives
    and still converges quadratically. ρ stays above the level at which it is definite across
    the constraints. The least-squares problem is damped by ‖c‖, in case A loses rank.

    Attributes:
        line_search: The search on φ.
        radius: The first limit on a step, in multiples of max(1, |xᵢ|). It adapts.

    Examples:
        >>> circle, solver = lambda x: x @ x - 2, nl.FletcherPenalty()
        >>> print(nl.minimize(jnp.sum, jnp.array([-2.0, 1.0]), eq=circle, solver=solver).x.round(6))
        [-1. -1.]
    """

    supports: ClassVar[frozenset[str]] = frozenset({"eq"})
    corrects: ClassVar[bool] = False

    line_search: LineSearch = Armijo(interpolate=True)
    radius: float = 10.0

    def remember(self, problem: Problem) -> _Memory:
        ones = jnp.ones(problem.n, problem.dtype)
        return _Memory(jnp.ones(problem.m_eq, ones.dtype), ones, jnp.zeros((), ones.dtype), ones)

    def merit(self, problem: Problem, state: State, local: Local) -> Array:
        memory, c = state.memory, state.memory.scales * local.values
        y = _multipliers(problem, memory, local)
        return local.value - y @ local.values + 0.5 * memory.penalty * (c @ c)

    def slope(self, problem: Problem, state: State, local: Local, s: Array) -> Array:
        def merit(x: Array) -> Array:
            return self.merit(problem, state, Local.at(problem.linearize(x)))

        return jax.jvp(merit, (local.x,), (s,))[1]

    def arrive(self, problem: Problem, state: State, local: Local) -> State:
        memory = state.memory
        reach = jnp.where(state.rescaling, lengths(problem, local.x), memory.reach)
        scales = jnp.where(state.rescaling, row_scales(local, reach), memory.scales)
        memory = memory._replace(scales=scales, reach=reach)

        def estimate(x: Array) -> tuple[Array, Array]:
            return (_multipliers(problem, memory, Local.at(problem.linearize(x))),) * 2

        y_slopes, y = jax.jacfwd(estimate, has_aux=True)(local.x)
        rows, c = scales[:, None] * local.jacobian, scales * local.values
        across = _fit(problem, memory, local, (y_slopes / scales[:, None]).T)
        wanted = 3 * jnp.linalg.norm(across) + objective_size(local, reach)
        penalty = jnp.maximum(wanted, jnp.sqrt(wanted) * jnp.sqrt(memory.penalty))
        # Far from feasibility that level says little, so ρ also grows until the violation falls.
        before = jnp.linalg.norm(scales * state.model.local.values)
        lagging = jnp.linalg.norm(c) > jnp.maximum(0.99 * before, 0.1)
        lagging |= state.plan.locally_infeasible
        raised = jnp.minimum(4 * memory.penalty, jnp.finfo(c.dtype).max ** 0.5)
        penalty = jnp.where(lagging, jnp.maximum(penalty, raised), penalty)

        gradient = local.lagrangian_gradient(y) - local.values @ y_slopes + penalty * (c @ rows)
        cross = y_slopes.T @ local.jacobian
        shifted = y - penalty * scales * c  # Adds the curvature of ½ρ‖c‖² that A'A lacks.
        hessian = problem.hessian(local.x, split(problem, shifted))
        hessian += penalty * (rows.T @ rows) - cross - cross.T
        model = build_model(problem, local, hessian, y, 0 * y, jnp.zeros(problem.n, bool))
        memory = memory._replace(penalty=penalty, gradient=gradient)
        return state._replace(model=model, plan=state.plan._replace(y=y, memory=memory))

    def plan(self, problem: Problem, state: State, error: Array) -> Plan:
        model, memory, y = state.model, state.memory, state.plan.y
        qp = model.subproblem(problem, state.radius, 0 * y)._replace(gradient=memory.gradient)
        step = solve_elastic(qp, state.plan.step, 0)
        c = memory.scales * model.local.values
        downhill = jnp.linalg.norm(((memory.scales * c) @ model.local.jacobian) * memory.reach)
        forces = jnp.abs(y) + memory.penalty * memory.scales * jnp.abs(c)
        return Plan(
            step=step,
            y=y,
            predicted=-memory.gradient @ step.s,
            noise=model.noise(problem.eps) + forces @ model.local.row_noise(problem.eps),
            locally_infeasible=divide(downhill, jnp.linalg.norm(c), 1.0) < problem.eps**0.25,
            memory=memory,
        )


def _multipliers(problem: Problem, memory: _Memory, local: Local) -> Array:
    return memory.scales * _fit(problem, memory, local, local.gradient[:, None])[:, 0]


def _fit(problem: Problem, memory: _Memory, local: Local, targets: Array) -> Array:
    """The damped least-squares solutions of A'λ ≈ each column of `targets`, for scaled rows."""
    columns = memory.reach[:, None] * local.jacobian.T * memory.scales[None, :]
    c = memory.scales * local.values
    damping = jnp.sqrt(1e-2 * (c @ c) + problem.eps) * jnp.eye(c.size, dtype=c.dtype)
    q, r = jnp.linalg.qr(jnp.concatenate([columns, damping]))
    return jax.scipy.linalg.solve_triangular(
        r, q[: problem.n].T @ (memory.reach[:, None] * targets)
    )
