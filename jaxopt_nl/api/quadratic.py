"""`solve_qp` and `solve_lp`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxopt_nl.api import checks
from jaxopt_nl.api.call import Call, describe
from jaxopt_nl.api.columns import native, unmasked
from jaxopt_nl.api.matrices import read_sparse
from jaxopt_nl.api.prepare import solve
from jaxopt_nl.api.smoothing import solve_smoothed
from jaxopt_nl.engine.layout import Layout, is_numeric
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solution import Iterate, Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.optimality.sensitivity import Implicit


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    smoothing: ArrayLike | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> Solution:
    """Minimize ½ x'Px + q'x subject to Gx <= h, Ax = b and lb <= x <= ub.

    The multipliers are those of eq = Ax - b and ineq = h - Gx. Keywords that are not listed here
    mean what they do in `minimize`. P, G and A may be SciPy sparse matrices, or a BCOO or BCSR
    whose values are traced and whose indices are not.

    Args:
        P: An n by n matrix, of which the symmetric part counts.
        q: A vector of n entries.
        G: The rows of the inequalities, or None.
        h: Their right sides, which may be infinite.
        A: The rows of the equalities, or None. They may be dependent.
        b: Their right sides.
        lb: Lower bounds: None, a number or a vector.
        ub: Upper bounds, likewise.
        smoothing: A barrier value κ > 0, in the units of the objective. The solution stays exact,
            but its derivatives are those of the central-path point at which every slack times
            its multiplier is κ. They are smooth where the active set changes, and for an LP
            they are not zero. P must be positive semidefinite.

    Returns:
        The `Solution`, differentiable in all the data.

    Examples:
        >>> solution = nl.solve_qp(jnp.eye(2), [-2.0, -2.0], G=[[1.0, 1.0]], h=[2.0])
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [1. 1.] [1.]
    """
    return _solve(describe_qp, **locals())


def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    smoothing: ArrayLike | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    derivative: Implicit | None = None,
) -> Solution:
    """Minimize c'x subject to Gx <= h, Ax = b and lb <= x <= ub: `solve_qp` with P = 0.

    Unlike in SciPy's `linprog`, x is free unless `lb` is given.

    Examples:
        >>> print(nl.solve_lp([-1, -2], G=[[1, 1], [1, 3]], h=[4, 6], lb=0).x.round(6))
        [3. 1.]
    """
    return _solve(describe_lp, **locals())


def _solve(read: Callable[..., Call], smoothing: ArrayLike | None, **arguments: Any) -> Solution:
    call = read(**arguments)
    if smoothing is not None and call.derivative is not None:
        raise ValueError("smoothing has a derivative of its own: leave out derivative.")
    return solve(call) if smoothing is None else solve_smoothed(call, smoothing)


def describe_lp(c: Any, *arguments: Any, **keywords: Any) -> Call:
    """Check the arguments of `solve_lp`."""
    return describe_qp(None, _vector("c", c), *arguments, **keywords)


def describe_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **common: Any,
) -> Call:
    """Check the arguments of `solve_qp`."""
    q = _vector("q", q)
    P = None if P is None else _matrix("P", P)
    if P is not None and P.shape != (q.size, q.size):
        raise ValueError(f"P must be {q.size} by {q.size} to match q, not of shape {P.shape}.")
    data = (P, q, *_rows(("G", "h"), G, h, q.size), *_rows(("A", "b"), A, b, q.size))
    dtype = Layout.of(data).dtype
    checks.precision("The data", dtype)
    x0 = np.zeros(q.size, dtype)
    return describe(Kind.QP, None, x0, bounds=(lb, ub), quadratic=data, **common)


def _matrix(name: str, value: Any) -> Any:
    return read_sparse(name, value) if hasattr(value, "todense") else _array(name, value)


def _array(name: str, value: Any) -> Any:
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be a dense vector: pass {name}.todense().")
    if not isinstance(value, jax.Array):
        value = unmasked(name, value)
        concrete = all(map(checks.is_concrete, jax.tree.leaves(value)))
        value = native(np.asarray(value)) if concrete else jnp.asarray(value)
    if not is_numeric(value) or np.iscomplexobj(value):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return value


def _vector(name: str, value: Any) -> Any:
    value = _array(name, value)
    if value.ndim != 1 or value.size == 0:
        raise ValueError(f"{name} must be a vector, not of shape {value.shape}; batch with vmap.")
    return value


def _rows(names: tuple[str, str], matrix: Any, side: Any, n: int) -> tuple[Any, Any]:
    if (matrix is None) != (side is None):
        raise ValueError(f"{names[0]} and {names[1]} go together: give both or neither.")
    if matrix is None:
        return None, None
    matrix, side = _matrix(names[0], matrix), _array(names[1], side)
    if matrix.shape in ((n,), (0,)):
        matrix = matrix.reshape(matrix.size // n, n)
    if len(matrix.shape) != 2 or matrix.shape[1] != n:
        raise ValueError(f"{names[0]} must have {n} columns, but has shape {matrix.shape}.")
    rows = matrix.shape[0]
    if side.ndim > 1 or side.size != rows:
        raise ValueError(
            f"{names[1]} must have one entry for each of the {rows} rows of {names[0]}, "
            f"but has shape {side.shape}."
        )
    return matrix, side.reshape(rows)
