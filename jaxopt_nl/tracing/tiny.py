"""Batches of tiny linear solves, such as a mass matrix at every stage, as elementwise arithmetic.

A library is called once for each matrix, and for each of its derivatives. Written out, the whole
batch is a few vector operations that fuse with those around them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import nested_programs

_LARGEST = 3


def solves_in(program: Any) -> set[int]:
    """The identities of the equations that `solve` can stand for, in a program and within it."""
    makers = {variable: equation for equation in program.eqns for variable in equation.outvars}
    inner = (solves_in(nested) for line in program.eqns for nested in nested_programs(line))
    own = {id(line) for line in program.eqns if _is_tiny_solve(line) and _is_by_lu(line, makers)}
    return own.union(*inner)


def _is_by_lu(equation: Any, makers: dict[Any, Any]) -> bool:
    """Whether a solve uses the LU factors of its whole matrix. Others may read one triangle."""

    def maker(variable: Any, name: str) -> Any:
        found = None if isinstance(variable, Literal) else makers.get(variable)
        return found if found is not None and kind_of(found) == name else None

    lengths = equation.params["const_lengths"]
    factors = equation.invars[lengths.matvec + lengths.vecmat :][: lengths.solve]
    lu = maker(factors[0], "lu") if len(factors) == 2 else None
    if lu is None or factors[0] is not lu.outvars[0] or factors[1] is not lu.outvars[2]:
        return False
    stopped = maker(lu.invars[0], "stop_gradient")
    return (stopped or lu).invars[0] is equation.invars[0]


def _is_tiny_solve(equation: Any) -> bool:
    """Whether this is a linear solve with a batch of tiny real matrices, and a vector for each.

    If so, the matrices are its first operand and the vectors its last.
    """
    if kind_of(equation) != "custom_linear_solve" or len(equation.outvars) != 1:
        return False
    product = equation.params["jaxprs"].matvec.jaxpr
    if list(map(kind_of, product.eqns)) != ["dot_general"]:
        return False
    (line,), matrix, side = product.eqns, equation.invars[0].aval, equation.invars[-1].aval
    batch = tuple(range(side.ndim - 1))
    numbers = jax.tree.leaves(line.params["dimension_numbers"])
    plain = numbers == [side.ndim, side.ndim - 1, *batch, *batch] and len(product.invars) == 2
    plain = plain and all(a is b for a, b in zip(line.invars, product.invars, strict=True))
    tiny = matrix.ndim > 2 and 0 < matrix.shape[-1] <= _LARGEST and side.shape == matrix.shape[:-1]
    real = matrix.dtype == side.dtype and bool(jnp.issubdtype(side.dtype, jnp.floating))
    return plain and tiny and real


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
