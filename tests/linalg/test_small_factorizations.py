"""The unrolled and looped factorizations against the library's."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxopt_nl.linalg import dense, loops
from jaxopt_nl.linalg.svd import svd

MATRIX = np.random.default_rng(0).normal(size=(7, 7))


@pytest.mark.parametrize("n", [1, 4, 7])
def test_cholesky(n):
    @jax.jit
    def factors(A):
        factor, definite = dense.cholesky(jnp.tril(A))
        return (
            factor,
            definite,
            dense.cholesky_solve(factor, MATRIX[:n]),
            loops.cholesky(jnp.tril(A)),
        )

    A = MATRIX[:n] @ MATRIX[:n].T
    factor, definite, solved, looped = factors(A)
    assert definite
    assert_allclose([factor, looped], [np.linalg.cholesky(A)] * 2, atol=1e-12)
    assert_allclose(A @ solved, MATRIX[:n], atol=1e-11)
    for pivot in (0.0, -1.0, np.nan):
        A[0, 0] = pivot
        _, definite, _, looped = factors(A)
        assert not definite and np.isnan(looped).all()


def test_triangular_solve():
    @functools.partial(jax.jit, static_argnums=0)
    def every_form(solve):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        forms = (
            dict(zip(names, flags, strict=True))
            for flags in itertools.product([False, True], repeat=4)
        )
        return [
            solve(jnp.asarray(MATRIX), jnp.asarray(MATRIX.T), conjugate_a=False, **form)
            for form in forms
        ]

    known = every_form(lax.linalg.triangular_solve)
    assert_allclose(every_form(loops.triangular_solve), known, rtol=1e-9, atol=1e-9)


def test_lu():
    for matrix in (MATRIX, MATRIX * (np.arange(7) != 2)):
        for found, known in zip(jax.jit(loops.lu)(matrix), lax.linalg.lu(matrix), strict=True):
            assert_allclose(found, known, atol=1e-12)


@pytest.mark.parametrize("matrix", [MATRIX[:, :1], MATRIX[:3], MATRIX[:, :2] @ MATRIX[:2, :5]])
def test_svd(matrix):
    left, values, right = map(np.asarray, jax.jit(svd)(matrix))
    assert_allclose(np.sort(values)[::-1], np.linalg.svd(matrix)[1], atol=1e-13)
    assert_allclose(left.T * values @ right, matrix, atol=1e-13)
