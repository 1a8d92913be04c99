"""The iterative solvers and factorizations of nl.linalg, against their theorems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from jaxopt_nl import linalg
from jaxopt_nl.linalg.modified import spectral_solve

N = 12
RNG = np.random.default_rng(0)
Q = np.linalg.qr(RNG.normal(size=(N, N)))[0]
B, ONES = RNG.normal(size=N), np.ones(N)
METRIC = np.linspace(1, 2, N)


def with_spectrum(values):
    return (Q * values) @ Q.T


DEFINITE, INDEFINITE = with_spectrum(np.linspace(1, 50, N)), with_spectrum(np.linspace(-5, 9, N))


@functools.cache
def compiled(method):
    solve = getattr(linalg, method)
    return jax.jit(lambda A, b, d=ONES, k=200: solve(A, b, preconditioner=d, max_steps=k))


@pytest.mark.parametrize(
    "method, A",
    [("cg", DEFINITE), ("minres", INDEFINITE), ("gmres", INDEFINITE + np.triu(Q))],
    ids=["cg", "minres", "gmres"],
)
def test_each_iterate_is_optimal_in_its_krylov_space(method, A):
    vectors = [METRIC * B]
    for k in range(1, 6):
        V = np.linalg.qr(np.array(vectors).T)[0]
        weight = np.diag(METRIC**0.5 if method == "minres" else ONES)
        left = V.T if method == "cg" else weight
        best = V @ np.linalg.lstsq(left @ A @ V, left @ B)[0]
        result = compiled(method)(A, B, METRIC, k)
        assert_allclose(result.x, best, atol=1e-10)
        assert_allclose(result.residual_norm, np.linalg.norm(B - A @ best))
        assert result.steps == k and not result.converged
        vectors.append(METRIC * (A @ vectors[-1]))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["cg", "minres", "gmres"])
def test_krylov_methods_on_special_systems(method):
    solve = lambda A, b: compiled(method)(A, b, ONES, 200)
    three = solve(with_spectrum(np.repeat([1.0, 4.0, 9.0], 4)), B)
    assert three.converged and three.steps == 3

    singular = with_spectrum(np.r_[0, 0, np.linspace(1, 9, N - 2)])
    least = solve(singular, singular @ B)
    assert least.converged
    assert_allclose(least.x, np.linalg.pinv(singular) @ singular @ B, atol=1e-9)
    assert not solve(singular, B).converged

    zero, broken = solve(DEFINITE, 0 * B), solve(np.nan * DEFINITE, B)
    assert zero.converged and zero.steps == 0 and not zero.x.any()
    assert not broken.converged and np.isfinite(broken.x).all()
    for scale in (1e-200, 1e200):
        assert_allclose(solve(DEFINITE, scale * B).x / scale, np.linalg.solve(DEFINITE, B), 1e-7)


@pytest.mark.thorough
def test_operator_forms_restarts_and_starts():
    exact = np.linalg.solve(DEFINITE, B)
    restarted = linalg.gmres(BCOO.fromdense(DEFINITE), B, memory=4, max_steps=500)
    assert restarted.converged and restarted.steps > N
    assert_allclose(restarted.x, exact, atol=1e-8)
    assert linalg.cg(lambda v: DEFINITE @ v, B, x0=exact).steps == 0
    single = linalg.minres(INDEFINITE, B.astype(np.float32))
    assert single.converged and single.x.dtype == jnp.float32


def test_steepest_descent_rules():
    A, x0 = np.array([1.0, 10.0]), np.array([10.0, 1.0])
    b = np.array([1.0, 10.0])  # the solution is (1, 1)
    error = lambda **options: linalg.steepest_descent(A, b, x0=x0 + 1, tol=0, **options).x - 1
    assert_allclose(error(max_steps=5), (9 / 11) ** 5 * np.array([10, -1]))
    assert_allclose(
        error(step="constant", spectrum=(1, 10), max_steps=3), (9 / 11) ** 3 * x0 * [1, -1]
    )

    e = [x0, 9 / 11 * x0 * [1, -1]]
    for _ in range(3):
        s = e[-1] - e[-2]
        e.append(e[-1] - (s @ s) / (s @ (A * s)) * A * e[-1])
    assert_allclose(error(step="barzilai_borwein", max_steps=4), e[-1])


def test_a_long_chebyshev_cycle_meets_its_bound():
    A = np.linspace(1, 1e4, 300)
    x = linalg.steepest_descent(
        A, A, step="chebyshev", spectrum=(1, 1e4), period=700, max_steps=700
    ).x
    assert np.abs(x - 1).max() <= 2.001 * (99 / 101) ** 700


def test_kaczmarz_has_the_stated_mean_and_limit():
    A = np.array([[3.0, 0, 1], [1, 1, 0], [0, 0, 0]])
    b, x0 = A @ np.ones(3), np.array([0.0, 4.0, -1.0])
    solve = jax.jit(
        jax.vmap(lambda key, k: linalg.kaczmarz(A, b, key=key, x0=x0, max_steps=k), (0, None))
    )
    keys = jax.random.split(jax.random.key(0), 2000)
    mean = np.linalg.matrix_power(np.eye(3) - A.T @ A / np.sum(A**2), 4) @ (x0 - 1)
    assert_allclose(solve(keys, 4).x.mean(0) - 1, mean, atol=0.08)
    final = solve(keys, 2000)
    assert final.converged.all()
    assert_allclose(final.x[0], x0 + np.linalg.pinv(A) @ (b - A @ x0), atol=1e-8)


def test_lanczos_is_orthonormal_and_tridiagonal_even_after_a_breakdown():
    run = jax.jit(lambda A, d: linalg.lanczos(A, B, N, preconditioner=d))
    for A, d in ((INDEFINITE, METRIC), (np.diag(np.repeat([1.0, 2.0], N // 2)), ONES)):
        result = run(A, d)
        assert_allclose((result.basis / d[None]) @ result.basis.T, np.eye(N), atol=1e-12)
        assert_allclose(result.basis @ A @ result.basis.T, result.matrix, atol=1e-12)
    assert result.off_diagonal[1] == 0


def test_eigenvalue_modifications():
    g, H = np.array([1.0, -3, 2]), np.diag([10.0, 3, -1])
    expected = {"clip": (-0.1, 1, -2e8), "shift": (-1 / 11, 0.75, -2e8), "flip": (-0.1, 1, -2)}
    for rule, direction in expected.items():
        assert_allclose(-spectral_solve(H, rule, g, 1e-8), direction)


@pytest.mark.parametrize("method", ["bunch_parlett", "gill_murray"])
def test_modified_ldl(method):
    factor = jax.jit(lambda H: linalg.modified_ldl(H, floor=1e-3, method=method))
    assert_allclose(factor(DEFINITE).matrix, DEFINITE, atol=1e-12)
    hollow = INDEFINITE - np.diag(np.diag(INDEFINITE))
    for H in (INDEFINITE, hollow, 0 * hollow):
        result = factor(H)
        change = np.asarray(result.matrix - H)
        assert_allclose(np.triu(result.lower), np.eye(N))
        assert np.linalg.eigvalsh(result.blocks)[0] > 0.999e-3
        assert np.linalg.eigvalsh(change)[0] > -1e-10
        assert_allclose(result.matrix @ result.solve(B), B, atol=1e-6)
        if method == "gill_murray":
            assert_allclose(change, np.diag(np.diag(change)), atol=1e-12)
        else:  # D has the inertia of H, so one eigenvalue is raised for each that is not positive.
            assert np.linalg.matrix_rank(change, 1e-9) == np.sum(np.linalg.eigvalsh(H) <= 0)


def test_incomplete_cholesky_matches_on_the_pattern_and_shifts_after_a_breakdown():
    factor = jax.jit(linalg.incomplete_cholesky)
    breaking = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    for A, shifted in ((breaking + 3 * np.eye(4), False), (breaking, True)):
        result = factor(A)
        L, target = np.asarray(result.lower), A + result.shift * np.diag(np.diag(A))
        assert (result.shift > 0) == shifted and not L[A == 0].any()
        assert_allclose((L @ L.T)[A != 0], target[A != 0])
        assert_allclose(L @ L.T @ result(jnp.ones(4)), 1)
    assert np.isnan(factor(-breaking).lower).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: linalg.cg(DEFINITE, DEFINITE), "must be a vector"),
        (lambda: linalg.cg(DEFINITE, B[:3]), "shape"),
        (lambda: linalg.steepest_descent(DEFINITE, B, step="constant"), "spectrum"),
        (lambda: linalg.lanczos(DEFINITE, B, N + 1), "steps"),
        (lambda: linalg.modified_ldl(B), "square"),
        (lambda: linalg.trust_region_step(DEFINITE, B, 1.0, tol=0.1), "direct"),
        (lambda: linalg.trust_region_step(DEFINITE, B, -1.0), "radius"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
