"""What a user may say about the sparsity of a problem."""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxopt_nl.linalg.sparse.pattern import Pattern


@dataclasses.dataclass(frozen=True, init=False)
class Sparsity:
    """Patterns for a solver's `sparse` option, where the indices of a function are traced.

    Each is a SciPy sparse matrix, whose stored entries count, or an array, whose entries other
    than zero do. Rows and columns follow the flattened results and unknowns. Patterns that are
    left out are found as usual. One that misses an entry ends the solve with `NOT_FINITE`.

    Args:
        residual: That of the Jacobian of a root's or a fit's residual.
        eq: That of the Jacobian of the equalities.
        ineq: That of the Jacobian of the inequalities.
        hessian: That of the Hessian of the Lagrangian. One triangle is enough.

    Examples:
        >>> solver = nl.LevenbergMarquardt(sparse=nl.Sparsity(residual=np.eye(3)[::-1]))
        >>> order = jnp.array([2, 1, 0])
        >>> print(nl.root(lambda x, i: x[i] - i, jnp.ones(3), (order,), solver=solver).x.round(6))
        [0. 1. 2.]
    """

    residual: Any
    eq: Any
    ineq: Any
    hessian: Any

    def __init__(
        self, *, residual: Any = None, eq: Any = None, ineq: Any = None, hessian: Any = None
    ) -> None:
        for name, given in dict(residual=residual, eq=eq, ineq=ineq, hessian=hessian).items():
            object.__setattr__(self, name, _read(name, given))


def _read(name: str, given: Any) -> Pattern | None:
    if given is None or isinstance(given, Pattern):
        return given
    if isinstance(given, jax.core.Tracer):
        raise TypeError(f"Sparsity: {name} is traced, but must be known: build it outside jit.")
    matrix = given if sp.issparse(given) else np.asarray(given)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise TypeError(f"Sparsity: {name} must be a 2-D array or a SciPy sparse matrix.")
    return Pattern.of(matrix)


def is_choice(value: Any) -> bool:
    """Whether this can be a solver's `sparse` option."""
    return value is None or isinstance(value, bool | Sparsity)


CHOICES = "None, True, False or a Sparsity"
