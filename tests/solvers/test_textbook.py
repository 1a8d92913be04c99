"""Negative curvature in trust-region SQP, the constants of methods, and sparse linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.solvers.quadratic import equality
from tests import patching

monkeypatch = patching.monkeypatch


@pytest.mark.parametrize(
    "solver",
    [
        nl.FilterSQP(),
        pytest.param(nl.PenaltySQP(), marks=pytest.mark.thorough),
        pytest.param(nl.CompositeStepSQP(), marks=pytest.mark.thorough),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_trust_region_sqp_leaves_a_constrained_maximum(solver):
    """On x = y², the distance to (3, 0) has a maximum at the origin and minima at x = 2.5."""

    def solve(start, low, unit):
        fun = lambda z: unit * ((z[0] - 3) ** 2 + z[1] ** 2)
        eq, ineq = lambda z: z[0] - z[1] ** 2, lambda z: z[1] - low
        return nl.minimize(fun, jnp.stack([start, 0 * start]), eq=eq, ineq=ineq, solver=solver)

    solve = jax.jit(solve)
    for start, low, unit in ((1.0, -9.0, 1.0), (0.0, -9.0, 1e6), (0.0, 0.0, 1e-6)):
        solution = solve(start, low, unit)
        assert solution.success
        assert_allclose(abs(solution.x), [2.5, 2.5**0.5], rtol=1e-6)


@pytest.mark.thorough
def test_the_radius_grows_by_the_given_factor():
    solver = nl.TrustRegion(radius=1.0, grow=3.0, preconditioner=1.0)
    solution = nl.minimize(lambda x: (x - 99) ** 2, 0.0, solver=solver, history=True, max_steps=9)
    assert_allclose(solution.history.x[:5], [0, 1, 4, 13, 40])


@pytest.mark.parametrize(
    ("cls", "field"),
    [
        (nl.TrustRegion, "accept_ratio"),
        (nl.PenaltySQP, "good_ratio"),
        (nl.FilterSQP, "margin"),
        (nl.CompositeStepSQP, "normal_share"),
        (nl.AugmentedLagrangian, "progress"),
        (nl.Barrier, "fraction"),
        (nl.InteriorPoint, "shrink"),
        (nl.LevenbergMarquardt, "good_ratio"),
        (nl.NewtonRaphson, "decrease"),
    ],
)
def test_a_constant_out_of_range_is_named(cls, field):
    with pytest.raises(ValueError, match=field):
        cls(**{field: 1.5})


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["projected_cg", "minres", "uzawa"])
def test_iterative_equality_methods_need_only_products(method, monkeypatch):
    monkeypatch.setattr(equality, "_LARGEST_ORDER", 0)
    rng, solver = np.random.default_rng(0), nl.EqualityQP(method=method)
    A, x, y = rng.normal(size=(4, 13)), rng.normal(size=13), rng.normal(size=4)
    P = np.diag(np.logspace(0, 2, 13)) + 0.1
    solve = lambda P: nl.solve_qp(P, A.T @ y - P @ x, A=A, b=A @ x, solver=solver)
    solution = solve(P)
    assert solution.success
    assert_allclose(np.r_[solution.x, solution.multipliers.eq], np.r_[x, y], atol=1e-6)
    assert not solve(P - 20 * np.eye(13)).success


def laplacian(k):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (k, k))
    return scipy.sparse.kronsum(line, line).tocsr()


@pytest.mark.thorough
def test_every_form_of_sparse_matrix_gives_the_dense_factors():
    # Kershaw's matrix meets a negative pivot, so the factor needs a shift.
    kershaw = [[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]]
    A = scipy.sparse.block_diag([laplacian(3), np.array(kershaw)]).tocsr()
    dense, v, plain = (
        nl.linalg.incomplete_cholesky(A.toarray()),
        jnp.arange(13.0),
        BCOO.from_scipy_sparse(A),
    )
    halves = BCOO((jnp.tile(plain.data / 2, 2), jnp.tile(plain.indices, (2, 1))), shape=A.shape)
    factors = [nl.linalg.incomplete_cholesky(form) for form in (A, BCSR.from_scipy_sparse(A))]
    for factor in (*factors, jax.jit(nl.linalg.incomplete_cholesky)(halves)):
        assert factor.shift == dense.shift > 0
        assert_allclose(factor.lower.todense(), dense.lower, atol=1e-12)
        assert_allclose(factor(v), dense(v))
    assert_allclose(nl.linalg.modified_ldl(BCOO.fromdense(jnp.eye(2))).matrix, np.eye(2))


@pytest.mark.thorough
def test_a_large_sparse_system_is_never_made_dense():
    A, b = BCOO.from_scipy_sparse(laplacian(200)), jnp.ones(200**2)
    factor = nl.linalg.incomplete_cholesky(A)
    with_factor, plain = (nl.linalg.cg(A, b, preconditioner=M, tol=1e-6) for M in (factor, None))
    assert factor.lower.nse <= 6 and with_factor.converged and 2 * with_factor.steps < plain.steps


@pytest.mark.thorough
def test_kaczmarz_projects_on_sparse_rows_as_on_dense_ones():
    A, key = scipy.sparse.random(9, 5, 0.5, rng=np.random.default_rng(0)), jax.random.key(0)
    forms = BCOO.from_scipy_sparse(A), A.toarray()
    found, dense = (nl.linalg.kaczmarz(a, A @ np.arange(5.0), key=key, max_steps=30) for a in forms)
    assert_allclose(found.x, dense.x)
