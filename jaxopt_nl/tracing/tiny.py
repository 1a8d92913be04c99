"""Batches of tiny linear solves, such as a mass matrix at every stage, as elementwise arithmetic.

A library is called once for each matrix, and for each of its derivatives. Written out, the whole
batch is a few vector operations that fuse with those around them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.tracing.programs import nested_programs

_LARGEST = 3


def is_tiny_solve(equation: Any) -> bool:
    """Whether this is `jnp.linalg.solve` on a batch of tiny real matrices, with a vector for each."""
    if equation.primitive.name != "jit" or equation.params["name"] != "solve":
        return False
    (program,), kinds = nested_programs(equation), [v.aval for v in equation.invars]
    names = [inner.primitive.name for inner in program.eqns]
    if names != ["stop_gradient", "lu", "custom_linear_solve"] or len(kinds) != 2:
        return False
    matrix, side = kinds
    solve, factor = program.eqns[2].params["jaxprs"].solve, program.eqns[1]
    steps = [inner.params.get("name") for inner in solve.jaxpr.eqns]
    if steps != ["_lu_solve"] or factor.invars[0].aval.shape != matrix.shape:
        return False
    tiny = matrix.ndim > 2 and 0 < matrix.shape[-1] <= _LARGEST and side.shape == matrix.shape[:-1]
    return tiny and matrix.dtype == side.dtype and bool(jnp.issubdtype(side.dtype, jnp.floating))


@jax.custom_jvp
def solve(matrix: Array, side: Array) -> Array:
    """Gaussian elimination with partial pivoting, as the library does it."""
    return _eliminate(matrix, side)


@solve.defjvp
def _solve_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, (change, side) = solve(*primals), tangents
    terms = (change[..., j] * x[..., j, None] for j in range(x.shape[-1]))
    return x, _eliminate(primals[0], side - sum(terms, jnp.zeros_like(x)))


def _eliminate(matrix: Array, side: Array) -> Array:
    """The solution, by operations that are linear in `side`."""
    n = matrix.shape[-1]
    rows = [[*(matrix[..., i, j] for j in range(n)), side[..., i]] for i in range(n)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [jnp.where(swap, b, a) for a, b in pairs]
            rows[i] = [jnp.where(swap, a, b) for a, b in pairs]
        for i in range(k + 1, n):
            multiple = rows[i][k] / rows[k][k]
            rows[i] = [b - multiple * a for a, b in zip(rows[k], rows[i], strict=True)]
    x: dict[int, Array] = {}
    for i in reversed(range(n)):
        rest = rows[i][n]
        for j, known in x.items():
            rest -= rows[i][j] * known
        x[i] = rest / rows[i][i]
    return jnp.stack([x[i] for i in range(n)], axis=-1)
