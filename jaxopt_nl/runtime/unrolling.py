"""Tiny factorizations as scalar arithmetic, for XLA, which would call a library for each."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.dense import diagonal
from jaxopt_nl.tracing.nesting import edited
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import call_of

_LARGEST = 6  # The time to compile grows like the cube of the order.


def unrolled(program: Any) -> Any:
    """An equal program, with tiny Cholesky factors and triangular solves written out."""
    return edited(program, lambda inner: map(_stand_in, inner.eqns))


def _stand_in(equation: Any) -> Any:
    name, how = kind_of(equation), equation.params
    if name not in ("cholesky", "triangular_solve"):
        return equation
    matrix = equation.invars[0].aval
    if matrix.ndim > 2 or not 0 < matrix.shape[0] <= _LARGEST or matrix.dtype.kind != "f":
        return equation
    with equation.ctx.manager:
        if name == "cholesky":
            return call_of(_cholesky, equation.invars, equation.outvars)
        if how["left_side"] and how["lower"] and not how["unit_diagonal"]:
            return call_of(_substitution, equation.invars, equation.outvars, how["transpose_a"])
    return equation


def _entry(matrix: Array, i: int, j: int) -> Array:
    return lax.squeeze(lax.slice(matrix, (i, j), (i + 1, j + 1)), (0, 1))


def _cholesky(matrix: Array) -> Array:
    n = len(matrix)
    # On an explicit mesh vmap cannot stack a plain constant with the entries of a sharded batch.
    rows = [[jnp.where(False, _entry(matrix, 0, 0), 0.0)] * n for _ in range(n)]
    for j in range(n):
        for i in range(j, n):
            rest = _entry(matrix, i, j)
            for k in range(j):
                rest -= rows[i][k] * rows[j][k]
            if i == j:
                inverse_root = lax.rsqrt(rest)
            rows[i][j] = rest * inverse_root
    factor = jnp.stack([entry for row in rows for entry in row]).reshape(n, n)
    return jnp.where(rows[-1][-1] > 0, factor, jnp.nan)  # A bad pivot spreads NaN to the last.


def _substitution(transposed: bool, factor: Array, right_side: Array) -> Array:
    n = len(factor)
    inverse = 1 / diagonal(factor)
    solved: dict[int, Array] = {}
    for i in reversed(range(n)) if transposed else range(n):
        rest = lax.index_in_dim(right_side, i, keepdims=False)
        for k, known in solved.items():
            rest -= (_entry(factor, k, i) if transposed else _entry(factor, i, k)) * known
        solved[i] = rest * lax.index_in_dim(inverse, i, keepdims=False)
    return jnp.stack([solved[i] for i in range(n)])
