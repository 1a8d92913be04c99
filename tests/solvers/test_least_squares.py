"""Levenberg-Marquardt and Gauss-Newton: their steps, their theory, and hard kinds of input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.linalg.least_squares import by_cholesky, by_svd

MATRIX_FREE = nl.LevenbergMarquardt(step="steihaug")
FULL_STEPS = nl.GaussNewton(line_search=nl.FullStep())
T = np.linspace(0, 4, 30)


def valley(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def affine(x, A, b):
    return A @ x - b


def decay(x, y):
    return x[0] * jnp.exp(-x[1] * T) + x[2] - y


NOISY = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize("route", ["cholesky", "svd"])
def test_step_solves_the_damped_normal_equations(route):
    rng = np.random.default_rng(1)
    J, r = rng.normal(size=(9, 4)) * [1, 1, 0.1, 0.1], rng.normal(size=9)
    g, newton = J.T @ r, np.linalg.lstsq(J, -r)[0]

    @jax.jit
    def step(radius):
        subproblem = by_svd(J, r, radius) if route == "svd" else by_cholesky(J.T @ J, g, radius)
        return subproblem.solve(jnp.ones(4, bool), None)[0]

    assert_allclose(step(np.inf), newton)
    assert_allclose(step(1e-9) / 1e-9, -g / np.linalg.norm(g), atol=1e-3)
    for radius in np.linalg.norm(newton) * np.array([0.5, 0.1, 0.01]):
        q = np.asarray(step(radius))
        assert_allclose(np.linalg.norm(q), radius)
        (stretch, shift), error, *_ = np.linalg.lstsq(np.stack([J.T @ J @ q, q], 1), -g)
        assert 1 <= stretch <= 1.1 and shift > 0 and error < 1e-20


def test_accurate_where_the_normal_equations_are_not():
    A = np.vander(np.linspace(1, 2, 40), 9)
    assert np.linalg.cond(A / np.linalg.norm(A, axis=0)) > 1e8
    solution = nl.least_squares(affine, np.zeros(9), (A, A.sum(1)))
    assert solution.success
    assert_allclose(solution.x, 1, atol=1e-5)


@pytest.mark.parametrize("m", [2, 6])
def test_deficient_rank_gives_the_least_norm(m):
    rng = np.random.default_rng(m)
    A, b = rng.normal(size=(m, 2)) @ rng.normal(size=(2, 4)), rng.normal(size=m)
    solver = nl.LevenbergMarquardt(scaling=False, radius=1e6)
    solution = nl.least_squares(affine, np.zeros(4), (A, b), solver=solver)
    assert solution.success and solution.steps == 1
    assert_allclose(solution.x, np.linalg.pinv(A) @ b)


def test_units_do_not_change_the_iterates():
    def iterates(units, size):
        def residual(z):
            return size * decay(z * units, NOISY)

        solution = nl.least_squares(residual, 1 / units, history=True, max_steps=50)
        return solution.success, solution.history.x[:5] * units[None], solution.x * units

    run = jax.jit(iterates)
    _, steps, answer = run(np.ones(3), 1.0)
    for size in (1e-12, 1e12):
        success, scaled_steps, scaled_answer = run(np.array([1e12, 1e-12, 1]), size)
        assert success
        assert_allclose(scaled_steps, steps, rtol=1e-9)
        assert_allclose(scaled_answer, answer, rtol=1e-7)


def test_a_small_gradient_does_not_end_an_ill_conditioned_fit():
    def residual(x):
        return x[::2] @ jnp.exp(-jnp.outer(x[1::2], T / 4)) - y

    truth = np.array([0.1, 1, 0.9, 3, 1.5, 5])
    y = truth[::2] @ np.exp(-np.outer(truth[1::2], T / 4))
    solution = nl.least_squares(residual, np.array([1.2, 0.3, 5.6, 5.5, 6.5, 7.6]), tol=1e-6)
    assert solution.success and solution.evals < 60
    assert_allclose(solution.x, truth, rtol=1e-4)


@pytest.mark.parametrize(
    ("loss", "solver"),
    [("soft_l1", None), ("huber", MATRIX_FREE), ("cauchy", None), ("arctan", nl.GaussNewton())],
)
def test_robust_losses_agree_with_scipy(loss, solver):
    y, start = NOISY + 5 * (np.arange(30) % 7 == 3), np.array([2.5, 1.0, 0.4])
    options = dict(args=(y,), loss=loss, f_scale=0.3)
    solution = nl.least_squares(decay, start, solver=solver, **options)
    known = scipy.optimize.least_squares(decay, start, ftol=1e-15, xtol=1e-15, **options)
    assert solution.success
    assert_allclose(solution.x, known.x, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [None, MATRIX_FREE, nl.GaussNewton()])
def test_bounded_linear_fits_agree_with_scipy(solver):
    rng, lower, upper = np.random.default_rng(4), np.r_[0.25, np.zeros(7)], np.r_[0.25, np.ones(7)]
    outside = []

    def residual(x, A, b):
        jax.debug.callback(lambda x: outside.append(((x < lower) | (x > upper)).any()), x)
        return A @ x - b

    for _ in range(10):
        A, b = rng.normal(size=(10, 8)) + 2 * rng.normal(size=(10, 1)), 3 * rng.normal(size=10)
        solution = nl.least_squares(residual, lower, (A, b), bounds=(lower, upper), solver=solver)
        known = scipy.optimize.lsq_linear(A[:, 1:], b - 0.25 * A[:, 0], (0, 1), "bvls")
        assert solution.success
        assert_allclose(solution.x, np.r_[0.25, known.x], atol=1e-7)
    assert outside and not any(outside)


def test_no_root_in_the_box():
    solution = jax.jit(lambda: nl.root(lambda x: x + 7, 0.5, bounds=(0, 1)))()
    assert solution.status == nl.Status.NO_ROOT and solution.x < 1e-15


def test_unreachable_tolerance_in_float32():
    with jax.enable_x64(False):
        solution = nl.least_squares(
            lambda x: jnp.array([x**2 - 2, x - 1]), 3.0, tol=1e-12, max_steps=10**5
        )
    assert solution.steps < 100
    assert_allclose(solution.x, (1 + 3**0.5) / 2, rtol=1e-6)


def test_restarts_leave_a_local_minimum_of_the_residual():
    def freudenstein_roth(x):
        return x[0] + jnp.array([(5 - x[1]) * x[1] - 2, (x[1] + 1) * x[1] - 14]) * x[1] - b

    b, start = np.array([13.0, 29.0]), np.array([0.5, -2.0])
    once = nl.root(freudenstein_roth, start, solver=nl.LevenbergMarquardt(restarts=0))
    assert once.status == nl.Status.NO_ROOT
    assert_allclose(once.x, [11.4128, -0.8968], atol=1e-3)
    assert_allclose(nl.root(freudenstein_roth, start).x, [5, 4])


def test_equations_on_very_different_scales():
    def fun(x, sizes):
        return sizes * jnp.array([x[0] + x[1] ** 3 - 9, x[0] ** 3 - x[1] + 1])

    for sizes in ([1e12, 1e-12], [1e-12, 1], [1, 1e12]):
        solution = nl.root(fun, np.array([3.0, 3.0]), (np.array(sizes),))
        assert solution.success
        assert_allclose(solution.x, [1, 2])


@pytest.mark.thorough
@pytest.mark.parametrize("upper", [None, 0.9])
def test_large_problems_turn_matrix_free(upper):
    def fun(x):
        return x**3 + x - 2 + 0.1 * (x - jnp.roll(x, 1))

    start = np.linspace(0, 0.5, 20_000)
    krylov = nl.LevenbergMarquardt(step="steihaug")
    coupled = nl.find_sparsity(nl.least_squares, lambda x: fun(x) + x.mean(), start)
    assert coupled.solver == krylov
    solution = nl.least_squares(fun, start, bounds=(None, upper), solver=krylov)
    assert solution.success
    assert_allclose(solution.x, upper or 1, rtol=1e-7)
    with pytest.raises(ValueError, match="steihaug"):
        nl.root(fun, start, solver=nl.LevenbergMarquardt(sparse=False))


def test_gauss_newton_full_steps():
    start = np.array([-1.2, 1.0])
    solution = nl.least_squares(valley, start, solver=FULL_STEPS, history=True, max_steps=9)
    assert_allclose(solution.history.x[:3], [[-1.2, 1], [1, -3.84], [1, 1]])


def test_gauss_newton_rate_is_set_by_the_dropped_term():
    # At x = 0, J'J = 2 and S = -2c.
    def residual(x, c):
        return jnp.array([x + 1, c * x**2 + x - 1])

    options = dict(solver=FULL_STEPS, history=True, max_steps=40)
    x = nl.least_squares(residual, 0.01, (0.5,), **options).history.x
    assert_allclose(x[11] / x[10], 0.5, rtol=1e-3)
    assert not nl.least_squares(residual, 0.01, (-2.0,), **options).success
    assert abs(nl.least_squares(residual, 0.01, (-2.0,)).x) < 1e-8


def test_secant_term_makes_a_large_residual_superlinear():
    def residual(x):
        return jnp.array([x + 1, 0.9 * x**2 + x - 1])

    plain = nl.least_squares(residual, 0.5, solver=nl.LevenbergMarquardt())
    secant = nl.least_squares(residual, 0.5, solver=nl.LevenbergMarquardt(hessian="secant"))
    assert plain.success and secant.success and abs(secant.x) < 1e-7
    assert secant.steps < 15 and plain.steps > 100


@pytest.mark.thorough
def test_steep_start_does_not_excuse_a_stall_far_down_an_endless_valley():
    # Two exponentials merge as their amplitudes grow without limit.
    t = np.linspace(0, 300, 30)
    y = 1 - t / 400 + 0.3 * np.exp(-(((t - 60) / 50) ** 2))

    def residual(x):
        return x[0] + x[1] * jnp.exp(-x[2] * t) + x[3] * jnp.exp(-x[4] * t) - y

    starts = [0.5, 1.5, 0.01, -1, 0.02] + np.random.default_rng(0).uniform(-0.1, 0.1, (64, 5))
    solution = jax.vmap(lambda x0: nl.least_squares(residual, x0))(starts)
    assert np.all(solution.optimality[solution.success] < 1e-4)
    assert np.any(solution.status == nl.Status.STALLED)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_wide_fit_makes_the_least_change_and_forms_no_square_of_its_unknowns(dtype):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(20, 300)) * 2 ** rng.uniform(-1, 1, 300)).astype(dtype)
    b = rng.normal(size=20).astype(dtype)

    def fit(b):
        return nl.least_squares(affine, np.zeros(300, dtype), (A, b))

    both = jax.jit(lambda b: jax.jvp(fit, (b,), (b,))).lower(b)
    assert "300x300" not in both.as_text()
    solution, change = both.compile()(b)
    least = np.linalg.pinv(A.astype(float)) @ b
    assert solution.success
    assert_allclose([solution.x, change.x], [least, least], atol=100 * np.finfo(dtype).eps)


@pytest.mark.thorough
def test_a_network_with_more_weights_than_samples_interpolates_them():
    t = np.linspace(-1, 1, 24)[:, None]

    def miss(w):
        return jnp.tanh(t * w[:1] + w[1:2]) @ w[2] - np.sin(6 * t[:, 0])

    start = np.random.default_rng(0).normal(size=(3, 40)) * [[1], [1], [0.1]]
    assert nl.least_squares(miss, start, max_steps=60).fun < 1e-8
