"""QPs and LPs whose matrices are given as sparse ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api.matrices import flat_quadratic
from jaxopt_nl.api.quadratic import describe_qp
from jaxopt_nl.linalg.matrix import as_dense

N = 300
RISES = sp.csr_array(sp.eye_array(N - 1, N) - sp.eye_array(N - 1, N, k=1))  # RISES x ≤ 0.
TOTAL = sp.csr_array(np.ones((1, N)))


def test_one_compiled_program_gives_answers_multipliers_and_proofs():
    def solve(curvature, q, total, ub, units=1.0):
        P = sp.csr_array((np.full(N, curvature), (range(N), range(N))))
        h, lb = np.zeros(N - 1), np.full(N, -np.inf)
        return nl.solve_qp(P, q, units * RISES, h, TOTAL, [total], lb, np.full(N, ub))

    # The rising sequence nearest to pairs that fall holds the mean of each pair.
    means = np.repeat(np.arange(N // 2), 2) * 1.0
    falling = means + np.tile([0.2, -0.2], N // 2)
    assert nl.find_sparsity(nl.solve_qp, sp.eye_array(N), falling, RISES, np.zeros(N - 1)).sparse
    for units in (1.0, 1e6):
        solution = solve(1.0, -falling, means.sum(), np.inf, units)
        assert solution.success
        assert_allclose(solution.x, means, atol=1e-6)
        assert_allclose(units * solution.multipliers.ineq[::2], 0.2, atol=1e-6)
    assert solve(1.0, -falling, 2.0 * N, 1.0).status == nl.Status.INFEASIBLE
    assert solve(0.0, -falling, 0.0, np.inf).status == nl.Status.UNBOUNDED
    assert solve(-1.0, -falling, 0.0, 1.0).status == nl.Status.NONCONVEX


def test_free_directions_do_not_spoil_an_answer():
    """Flows on a grid. Those across its edge cost nothing, and each corner has two."""
    k = 30
    drop, inner = sp.eye_array(k, k + 1) - sp.eye_array(k, k + 1, k=1), np.pad(np.ones(k - 1), 1)
    A = sp.hstack([sp.kron(sp.eye_array(k), drop), sp.kron(drop, sp.eye_array(k))], "csr")
    costs = np.r_[np.tile(inner, k), np.repeat(inner, k)]
    found = nl.solve_qp(sp.diags_array(costs), -costs, A=A, b=np.ones(k * k))
    assert found.success
    assert_allclose(A @ found.x, 1, atol=1e-8)
    assert_allclose(costs * (found.x - 1), A.T @ found.multipliers.eq, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_of_gradients_in_the_values_of_a_bcoo(dtype):
    places = jnp.asarray(np.c_[range(N), range(N)])

    def cost(weights):
        P, A = BCOO((weights, places), shape=(N, N)), TOTAL.astype(dtype)
        return nl.solve_qp(P, np.zeros(N, dtype), A=A, b=np.ones(1, dtype), lb=0).x[0]

    weights = 1 + np.random.default_rng(0).random((2, N)).astype(dtype)
    share = lambda w: 1 / w[0] / jnp.sum(1 / w)
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(weights) for f in (cost, share))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, rtol=1e-6 if dtype == np.float64 else 2e-3)


@pytest.mark.thorough
def test_a_linear_program_and_its_warm_start():
    solve = lambda **more: nl.solve_lp(np.ones(N), RISES, -np.ones(N - 1), lb=0, **more)
    cold = solve()
    assert cold.success and solve(warm_start=cold).steps <= 2
    assert_allclose(cold.x, np.arange(N), atol=1e-5)


def test_every_format_is_read_as_the_same_matrix():
    places = np.array([[2, 0], [0, 1], [2, 0], [1, 1], [3, 3]])  # One repeats, and one is padding.
    values, array = np.arange(1.0, 6), np.array([[0, 2, 0], [0, 4, 0], [4.0, 0, 0]])
    stored = BCOO((jnp.asarray(values), jnp.asarray(places)), shape=(3, 3))

    def read(matrix, solver=None):
        call = describe_qp(matrix, np.ones(3), A=matrix, b=np.ones(3))
        qp = flat_quadratic(call.quadratic, np.float64, solver)[0]
        return as_dense(qp.A), as_dense(qp.P) + as_dense(qp.P).T

    given = lambda mask: nl.InteriorPointQP(sparse=nl.Sparsity(eq=mask))
    triplets = sp.coo_matrix((values[:4], places[:4].T), (3, 3))
    results = [jax.jit(lambda m=m: read(m))() for m in (triplets, stored, BCSR.fromdense(array))]
    results += [jax.jit(lambda m, s=s: read(m, s))(stored) for s in (None, given(array))]
    for A, P in results:
        assert_allclose([A, P], [array, array + array.T])
    assert np.isnan(jax.jit(lambda m: read(m, given(np.eye(3))))(stored)[0]).any()


def test_what_cannot_be_dense_is_refused_by_name():
    n = 10**4
    P, q = sp.eye_array(n), np.ones(n)
    with pytest.raises(ValueError, match="past the limit"):
        nl.solve_qp(P, q, solver=nl.InteriorPointQP(sparse=False))
    with pytest.raises(ValueError, match="indices of P are traced"):
        jax.jit(lambda P: nl.solve_qp(P, q))(BCOO.from_scipy_sparse(P))
    with pytest.raises(TypeError, match="q must be a dense vector"):
        nl.solve_qp(P, sp.csr_array(q[None]))
    with pytest.raises(ValueError, match="G must have 10000 columns"):
        nl.solve_qp(P, q, RISES, np.zeros(N - 1))
