"""A problem as solvers see it: flat real vectors, and the derivatives they ask for."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import losses
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.linalg.matrix import as_dense
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.tracing.jacobians import hessian, value_and_jacobian

DENSE_LIMIT = 2**26
"""The most entries that a dense method may put in one matrix (8192 by 8192)."""

_LINEAR = losses.Named("linear")


class Kind(enum.Enum):
    """Which public function posed a problem."""

    MINIMIZE = "minimize"
    LEAST_SQUARES = "least_squares"
    ROOT = "root"
    QP = "solve_qp"


class Duals(NamedTuple):
    """Flat multipliers of L = f - eq·λ - ineq·μ. An absent block is an empty vector."""

    eq: Array
    ineq: Array


class Quadratic(NamedTuple):
    """min x'Px/2 + q'x with Gx <= h and Ax = b.

    P is symmetric. G and A may have no rows. An infinite entry of h arrives as the row 0 <= 1.
    The matrices are arrays, unless they were given as sparse ones and the solver can use that, or
    they are too large to make dense.
    """

    P: Any
    q: Array
    G: Any
    h: Array
    A: Any
    b: Array


class Point(NamedTuple):
    """What is known at x. Fields that were not asked for are None.

    Under a robust loss, `residual` and `jacobian` from `Problem.linearize` are reweighted, so
    that the gradient is still J'r and J'J still models the Hessian; `value` is the true cost.
    """

    x: Array
    value: Array
    gradient: Any = None
    residual: Any = None
    jacobian: Any = None
    eq: Any = None
    ineq: Any = None
    eq_jacobian: Any = None
    ineq_jacobian: Any = None


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """min objective(x) with eq(x) = 0, ineq(x) >= 0 and lower <= x <= upper, for a flat x.

    Every function here can be differentiated in both modes and to any order, whatever the
    user's own function allows. The library builds the problem; unlisted fields are internal.

    Attributes:
        kind: What is asked. For roots and least squares the objective is ½|residual|².
        n: The number of unknowns.
        m_residual: The number of residuals; 0 for `minimize` and QPs.
        m_eq: The number of equalities.
        m_ineq: The number of inequalities.
        m_samples: The number of rows in `args[0]` if the solver takes minibatches, else 0.
        bounded: Whether bounds were given. If not, `lower` and `upper` are infinite.
        lower: The lower bounds.
        upper: The upper bounds.
        eps: The rounding unit of the coarsest dtype that the functions take or give.
        tol: The tolerance that the engine will apply.
    """

    kind: Kind = _static()
    n: int = _static()
    layout: Layout = _static()
    m_residual: int = _static(0)
    m_eq: int = _static(0)
    m_ineq: int = _static(0)
    m_samples: int = _static(0)
    bounded: bool = _static(False)
    is_piecewise: bool = _static(False)  # Whether to look for kinks of abs, max or a norm.
    eps: float = _static()
    loss: Any = _LINEAR
    f_scale: Array
    lower: Array
    upper: Array
    tol: Array
    function: Any = None  # x -> (objective or residual, aux)
    minibatch_objective: Any = None  # (x, rows) -> the objective on those rows of the data
    eq_function: Any = None
    ineq_function: Any = None
    regularizer: Any = None  # A `Composite`, which `objective` leaves out.
    given_quadratic: Quadratic | None = None
    is_normal: bool = _static(False)  # Whether `given_quadratic` is in normal form.
    structure: Any = _static(None)  # A `Structure`, if the solver's matrices are sparse.

    @property
    def quadratic(self) -> Quadratic | None:
        """The matrices of a QP in normal form, or None.

        They are formed on demand: inside a member's solve, not for a whole batch at once.
        """
        given = self.given_quadratic
        if given is None or self.is_normal or isinstance(given.P, Sparse):
            return given
        P, q, G, h, A, b = given
        absent = h == jnp.inf
        G, h = jnp.where(absent[:, None], 0.0, G), jnp.where(absent, 1.0, h)
        return Quadratic(0.5 * (P + P.T), q, G, h, A, b)

    @property
    def dtype(self) -> Any:
        """The dtype that the work happens in."""
        return self.tol.dtype

    @property
    def constrained(self) -> bool:
        """Whether there are constraints other than bounds."""
        return self.m_eq + self.m_ineq > 0

    @property
    def has_residual(self) -> bool:
        """Whether the objective is a sum over residuals."""
        return self.kind in (Kind.LEAST_SQUARES, Kind.ROOT)

    def residual(self, x: Array) -> Array:
        """The residual of a root or least-squares problem, before any loss."""
        return self.function(x)[0]

    def cost(self, residual: Array) -> Array:
        """The objective that belongs to a residual."""
        return losses.cost(self.loss, self.f_scale, residual)

    def objective(self, x: Array) -> Array:
        """f(x)."""
        if (qp := self.quadratic) is not None:
            return x @ (0.5 * (qp.P @ x) + qp.q)
        return self.cost(self.residual(x)) if self.has_residual else self.function(x)[0]

    def eq(self, x: Array) -> Array:
        """The equalities, which may be none."""
        if (qp := self.quadratic) is not None:
            return qp.A @ x - qp.b
        return self.eq_function(x)[0] if self.m_eq else jnp.zeros(0, self.dtype)

    def ineq(self, x: Array) -> Array:
        """The inequalities, which may be none."""
        if (qp := self.quadratic) is not None:
            return qp.h - qp.G @ x
        return self.ineq_function(x)[0] if self.m_ineq else jnp.zeros(0, self.dtype)

    def lagrangian(self, x: Array, duals: Duals | None = None) -> Array:
        """f - λ·eq - μ·ineq; f alone without `duals`."""
        if duals is None or not self.constrained:
            return self.objective(x)
        return self.objective(x) - duals.eq @ self.eq(x) - duals.ineq @ self.ineq(x)

    def evaluate(self, x: Array) -> Point:
        """The values and the objective's gradient, in O(n) memory."""
        if (qp := self.quadratic) is not None:
            Px = qp.P @ x
            value, eq, ineq = x @ (0.5 * Px + qp.q), qp.A @ x - qp.b, qp.h - qp.G @ x
            return Point(x, value, Px + qp.q, eq=eq, ineq=ineq)
        if self.has_residual:
            value, gradient, residual = self._cost_and_gradient(x)
        else:
            (value, gradient), residual = jax.value_and_grad(self.objective)(x), None
        return Point(x, value, gradient, residual, eq=self.eq(x), ineq=self.ineq(x))

    def linearize(self, x: Array) -> Point:
        """The values, the gradient, and dense Jacobians of the residual and the constraints."""
        if (qp := self.quadratic) is not None:
            return self.evaluate(x)._replace(
                eq_jacobian=as_dense(qp.A), ineq_jacobian=-as_dense(qp.G)
            )
        eq, eq_jacobian = value_and_jacobian(self.eq, x, self.m_eq)
        ineq, ineq_jacobian = value_and_jacobian(self.ineq, x, self.m_ineq)
        constraints = (eq, ineq, eq_jacobian, ineq_jacobian)
        if not self.has_residual:
            value, gradient = jax.value_and_grad(self.objective)(x)
            return Point(x, value, gradient, None, None, *constraints)
        residual, jacobian = value_and_jacobian(self.residual, x, self.m_residual)
        value = self.cost(residual)
        if self.loss != "linear":
            residual, weight = losses.reweigh(self.loss, self.f_scale, residual)
            jacobian = weight[:, None] * jacobian
        return Point(x, value, residual @ jacobian, residual, jacobian, *constraints)

    def pull(self, x: Array, duals: Duals) -> Array:
        """∇eq'λ + ∇ineq'μ, without forming a Jacobian."""
        if (qp := self.quadratic) is not None:
            return duals.eq @ qp.A - duals.ineq @ qp.G
        return jax.grad(lambda at: duals.eq @ self.eq(at) + duals.ineq @ self.ineq(at))(x)

    def hessian(self, x: Array, duals: Duals | None = None) -> Array:
        """The dense Hessian of the Lagrangian; of the objective without `duals`."""
        if (qp := self.quadratic) is not None:
            return as_dense(qp.P)
        return hessian(lambda at: self.lagrangian(at, duals), x)

    def hessian_operator(self, x: Array, duals: Duals | None = None) -> Callable[[Array], Array]:
        """v -> Hessian of the Lagrangian times v, linearized once."""
        return jax.linearize(lambda at: jax.grad(self.lagrangian)(at, duals), x)[1]

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def unflatten(self, x: Array) -> Any:
        """A flat vector as a tree like the user's `x0`, with None for leaves that are no arrays."""
        return self.layout.unflatten(x, others=False)

    def flatten(self, tree: Any) -> Array:
        """The inverse of `unflatten`."""
        return self.layout.flatten(tree, self.dtype)

    def require_dense(self, rows: int, columns: int, solver: Any, alternative: str) -> None:
        """Refuse a dense matrix beyond `DENSE_LIMIT`, naming the solver to use instead."""
        if rows * columns > DENSE_LIMIT:
            raise ValueError(
                f"solver={type(solver).__name__} needs a dense {rows} by {columns} matrix, past "
                f"the limit of {DENSE_LIMIT} entries: use the matrix-free {alternative} instead."
            )

    def _cost_and_gradient(self, x: Array) -> tuple[Array, Array, Array]:
        def cost(at: Array) -> tuple[Array, Array]:
            residual = self.residual(at)
            return self.cost(residual), residual

        (value, residual), gradient = jax.value_and_grad(cost, has_aux=True)(x)
        return value, gradient, residual


def normalized(problem: Problem) -> Problem:
    """The same problem, for a stage that reads the matrices of a QP many times."""
    return dataclasses.replace(problem, given_quadratic=problem.quadratic, is_normal=True)
