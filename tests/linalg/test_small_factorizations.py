"""Small factorizations, as they are and as XLA gets them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_nl.linalg import dense
from jaxopt_nl.linalg.svd import svd
from jaxopt_nl.runtime.unrolling import unrolled
from jaxopt_nl.tracing.programs import equations, trace

MATRIX = np.random.default_rng(0).normal(size=(7, 7))


@pytest.mark.parametrize("n", [1, 4, 7])
@pytest.mark.parametrize("change", [unrolled, lambda program: program])
def test_cholesky(n, change):
    def solve(A):
        factor, definite = dense.cholesky(jnp.tril(A))
        return factor, definite, dense.cholesky_solve(factor, MATRIX[:n])

    A = MATRIX[:n] @ MATRIX[:n].T
    traced = trace(solve, A)
    program = change(traced.program)
    calls = {"cholesky", "triangular_solve"} & {line.primitive.name for line in equations(program)}
    assert bool(calls) == (change is not unrolled or n > 6)
    factors = jax.jit(lambda A: jax.core.eval_jaxpr(program, traced.captured, A))
    factor, definite, solved = factors(A)
    assert definite
    assert_allclose(factor, np.linalg.cholesky(A), atol=1e-12)
    assert_allclose(A @ solved, MATRIX[:n], atol=1e-11)
    for pivot in (0.0, -1.0, np.nan):
        A[0, 0] = pivot
        factor, definite, _ = factors(A)
        assert not definite and np.isnan(factor[-1]).all()


@pytest.mark.parametrize("matrix", [MATRIX[:, :1], MATRIX[:3], MATRIX[:, :2] @ MATRIX[:2, :5]])
def test_svd(matrix):
    left, values, right = map(np.asarray, jax.jit(svd)(matrix))
    assert_allclose(np.sort(values)[::-1], np.linalg.svd(matrix)[1], atol=1e-13)
    assert_allclose(left.T * values @ right, matrix, atol=1e-13)
