"""The linear system of the implicit derivative, solved with the frame."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.options import Options
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.linalg import implicit_solve
from jaxopt_nl.linalg.cg import cg
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.linalg.implicit_solve import Operator, Solve
from jaxopt_nl.linalg.krylov import as_operator, transpose
from jaxopt_nl.linalg.minres import minres
from jaxopt_nl.linalg.operators import Gram, Stored
from jaxopt_nl.optimality.conditions import is_fit, is_square_root
from jaxopt_nl.optimality.frame import System, dense_frame, is_dense, unexplained
from jaxopt_nl.optimality.krylov_frame import KrylovFrame
from jaxopt_nl.optimality.model import LocalModel, is_factored
from jaxopt_nl.optimality.newton import most_products
from jaxopt_nl.tracing.programs import Traced, trace
from jaxopt_nl.tracing.retyping import varying_like

DENSE_UNKNOWNS = 1024
"""Up to this many unknowns a derivative can afford matrices, even if the solver used none."""

Run = Callable[[Problem, Traced], Any]
"""(problem, function) -> function(), by whatever way suits a batch."""

_KRYLOV: dict[str, Callable[..., Any]] = {"cg": cg, "minres": minres, "gmres": gmres}
_KRYLOV_STEPS = 20_000
_WIDE_FACE = 64


@dataclasses.dataclass(frozen=True)
class Implicit(Options):
    """How a solve is differentiated: dz = -F_z⁻¹ F_θ dθ, for its optimality conditions F.

    A linear solve that misses its tolerance gives NaN, unless `unconverged` is set.

    Attributes:
        unconverged: Whether to differentiate at the returned point, and to take the linear solve
            as far as it gets, even without `SUCCESS`.
        method: "direct" factors F_z. The others use products: "gmres" for any problem, "minres"
            unless it is a square root problem, "cg" if it has no constraints either. "auto" goes
            by the size of the problem and by what its solver could afford.
        tol: The relative residual of a Krylov method; ε^¾ by default.
        max_steps: The most iterations of a Krylov method; 20,000 by default.
        preconditioner: An approximate inverse of the Hessian, or of the Jacobian of a square root
            problem, on flat vectors: a linear function, a matrix or a diagonal.
        failure: The derivative of a solve that has failed: "nan" wherever its result is used, or
            "zero".

    Examples:
        >>> def level(p):
        ...     options = dict(max_steps=3, derivative=nl.Implicit(unconverged=True))
        ...     return nl.fixed_point(lambda x: jnp.sqrt(p + x), 1.0, **options).x
        >>> round(float(jax.grad(level)(2.0)), 3)
        0.333
    """

    unconverged: bool = False
    method: Literal["auto", "direct", "cg", "minres", "gmres"] = "auto"
    tol: float | None = None
    max_steps: int | None = None
    preconditioner: Any = None
    failure: Literal["nan", "zero"] = "nan"

    def validate(self) -> None:
        self.require(self.tol is None or self.tol > 0, "tol", "positive")
        self.require(self.max_steps is None or self.max_steps > 0, "max_steps", "positive")
        only_krylov = "a Krylov method, since tol, max_steps or preconditioner is given"
        self.require(self.method != "direct" or not self._tuned, "method", only_krylov)

    @property
    def _tuned(self) -> bool:
        return any(option is not None for option in (self.tol, self.max_steps, self.preconditioner))

    def check(self, problem: Problem) -> None:
        """Refuse a method that does not suit the problem."""
        if is_square_root(problem):
            suits = self.method not in ("cg", "minres")
            self.require(suits, "method", "'gmres' or 'direct' for a square root problem")
        if problem.constrained:
            self.require(self.method != "cg", "method", "'minres' or 'direct' with constraints")
        if self.method == "direct" and problem.structure is None:
            rows = max(problem.n + problem.m_eq + problem.m_ineq, problem.m_residual)
            problem.require_dense(rows, problem.n, self, "method='gmres'")

    def is_direct(self, problem: Problem, solver: Solver) -> bool:
        """Whether the model is factored. A root found without a Jacobian needs none here."""
        if self.method != "auto" or self._tuned:
            return self.method == "direct"
        if problem.regularizer is not None and problem.n > _WIDE_FACE and _is_small(problem):
            return False  # A face is often far smaller than x. A factor remains the last resort.
        return is_factored(problem, solver) or (_is_small(problem) and not is_square_root(problem))


def solve(
    problem: Problem,
    model: Callable[[], LocalModel],
    options: Implicit,
    operator: Operator,
    side: Array,
    wanted: Array,
    run: Run,
) -> Array:
    """F_z⁻¹ `side`, where `operator` is F_z with the identity on the entries that are held.

    The `model` is made within each solve, so that it is compiled with that.
    """

    def traced(transposed: bool) -> Solve:
        product = transpose(operator, side) if transposed else operator
        function = trace(lambda b: _method(model(), options, transposed, wanted)(product, b), side)
        function = varying_like(function, side)
        return lambda _, b: run(problem, trace(lambda: function(b)))

    transposed = traced(True) if is_square_root(problem) else None
    return implicit_solve.linear_solve(operator, side, traced(False), transposed)


def _method(model: LocalModel, options: Implicit, transposed: bool, wanted: Array) -> Solve:
    problem = model.problem
    if model.is_stored:
        first, size = (
            _by_frame(model, transposed, wanted),
            problem.n + problem.m_eq + problem.m_ineq,
        )
        affordable = size <= (4 if problem.structure is None else 1) * DENSE_UNKNOWNS
        second = affordable and (problem.constrained or problem.structure is not None)
    else:
        second = options.method == "auto" and not options._tuned and _is_small(problem)
        first = _by_krylov(model, options, transposed, wanted, singular=not second)

    def last_resort(operator: Operator, side: Array) -> Array:
        if not problem.constrained:
            return _by_frame(_densified(model), transposed, wanted)(operator, side)
        # Rows that are nearly dependent stay soft in K, and ones that conflict have no solution.
        basis = jnp.diag(1 / _weights(model))
        return implicit_solve.least_squares_solve(operator, side, basis, basis)

    return implicit_solve.or_else(first, last_resort, wanted) if second else first


def _is_small(problem: Problem) -> bool:
    rows = problem.n + problem.m_eq + problem.m_ineq
    small = problem.n <= DENSE_UNKNOWNS and rows <= 4 * DENSE_UNKNOWNS
    return small and problem.m_residual * problem.n <= 64 * DENSE_UNKNOWNS**2


def _weights(model: LocalModel) -> Array:
    """The factors that bring the entries of z to one scale."""
    squares = jnp.concatenate(
        [model.curvature, jnp.where(model.face.active, model.compliance, 0.0)]
    )
    return jnp.sqrt(jnp.where(squares > 0, squares, 1.0))


def offset(model: LocalModel) -> Array:
    """What the last Gauss-Newton step would add to the residual of a fit."""
    system, expansion = System.of(model, model.face), model.expansion
    inverse = _inverse(system, expansion.product, None, jnp.asarray(True), 1)
    error = system.scale * inverse(system.scale * expansion.gradient)
    return unexplained(model, error) - expansion.raw


def _inverse(system: System, product: Operator, slack: Any, wanted: Array, limit: int) -> Operator:
    """About K⁺, with `product` for H."""
    if is_dense(system.model, DENSE_UNKNOWNS):
        return dense_frame(system, 1 / 256, slack, wanted).solve
    frame = KrylovFrame.of(system, product)
    return lambda side: frame.solve(side, 0.0, limit).point


def _densified(model: LocalModel) -> LocalModel:
    """The model of a problem without constraints, with dense matrices."""
    expansion, problem = model.expansion, dataclasses.replace(model.problem, structure=None)
    if expansion.units is None:
        expansion = expansion._replace(hessian=Stored(expansion.hessian.dense()))
    else:
        jacobian = Stored(expansion.jacobian.dense())
        expansion = expansion._replace(jacobian=jacobian, hessian=Gram(jacobian))
    return dataclasses.replace(model, expansion=expansion._replace(problem=problem))


def _by_frame(model: LocalModel, transposed: bool, wanted: Array) -> Solve:
    problem, jacobian = model.problem, model.expansion.jacobian

    def solve(operator: Operator, side: Array) -> Array:
        # J'J lacks the curvature of the residuals, which the operator has.
        system, product = System.of(model, model.face), model.expansion.product
        product = operator if is_fit(problem) else product
        scaled = _inverse(system, product, 1 / 16, wanted, most_products(problem))

        def inverse(b: Array) -> Array:
            a, rows = (
                (jacobian.pull(b), b[:0])
                if is_square_root(problem) and not transposed
                else (b[: problem.n], -b[problem.n :])
            )
            dx = system.scale * scaled(system.side(a, rows))
            return jacobian.push(dx) if transposed else jnp.append(dx, system.multipliers(rows, dx))

        scale = jnp.ones_like(side) if transposed else _weights(model)
        return implicit_solve.refined(operator, side, inverse, scale, problem.eps)

    return solve


def _by_krylov(
    model: LocalModel, options: Implicit, transposed: bool, wanted: Array, singular: bool
) -> Solve:
    problem = model.problem
    name = "gmres" if is_square_root(problem) else "minres"
    method = _KRYLOV[name if options.method == "auto" else options.method]
    tol = problem.eps**0.75 if options.tol is None else options.tol
    limit = jnp.where(wanted, _KRYLOV_STEPS if options.max_steps is None else options.max_steps, 0)
    weights = jnp.ones(problem.n, problem.dtype) if is_square_root(problem) else _weights(model)

    def solve(operator: Operator, side: Array) -> Array:
        inverse = _preconditioner(model, options, weights, side, transposed)

        def scaled(v: Array) -> Array:
            return operator(v / weights) / weights

        def run(b: Array, tol: Any) -> Any:
            return method(scaled, b, tol=tol, max_steps=limit, preconditioner=inverse)

        if options.tol is None and not options.unconverged:
            return (
                implicit_solve.verified(scaled, side / weights, run, problem.eps, singular)
                / weights
            )
        found = run(side / weights, tol)
        return jnp.where(found.converged | options.unconverged, found.x / weights, jnp.nan)

    return solve


def _preconditioner(
    model: LocalModel, options: Implicit, weights: Array, like: Array, transposed: bool
) -> Operator | None:
    """The user's preconditioner in the units of the scaled system."""
    if options.preconditioner is None:
        return None
    given, units, n = as_operator(options.preconditioner), model.expansion.units, model.problem.n
    into = out = weights[:n] if units is None else weights[:n] / units.x
    if units is not None and is_square_root(model.problem):
        into = units.residual

    def apply(v: Array) -> Array:
        image = jnp.where(
            model.face.free, out * given(into * jnp.where(model.face.free, v[:n], 0.0)), v[:n]
        )
        return jnp.concatenate([image, v[n:]])

    return transpose(apply, like) if transposed else apply
