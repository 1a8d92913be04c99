"""Columns whose means are far larger than their spreads, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl

M, N, MEMBERS = 60, 12, 64
thorough = pytest.mark.thorough


def draw(offset):
    rng = np.random.default_rng(int(offset))
    Z = rng.normal(size=(MEMBERS, M, N)) + 0.5 * rng.normal(size=(MEMBERS, M, 1))
    w = rng.normal(size=(MEMBERS, N, 1)) * (rng.random((MEMBERS, N, 1)) < 0.4)
    b = (Z @ w)[..., 0] + 0.5 * rng.normal(size=(MEMBERS, M))
    weights = abs(b[:, None] @ Z).max((1, 2)) * 10 ** rng.uniform(-2, -0.5, MEMBERS)
    return [np.float32(v) for v in (Z + offset * rng.uniform(0.2, 1, (MEMBERS, 1, N)), b, weights)]


def lassos(intercept, solver):
    def fit(A, b, weight):
        start = {"w": np.zeros(N, np.float32)} | ({"level": np.float32(0)} if intercept else {})
        residual = lambda p: A @ p["w"] + p.get("level", 0) - b
        terms = {"w": nl.prox.l1(weight)}
        found = nl.least_squares(residual, start, regularizer=terms, solver=solver)
        return found.x["w"], found.success

    def with_slope(A, b, weight):
        return jax.jvp(lambda t: fit(A, b, t), (weight,), (jnp.ones_like(weight),), has_aux=True)

    return jax.jit(jax.vmap(with_slope))


def check(A, b, weight, w, slope, intercept):
    """The signs must be those of the solution at a weight within 1% of this one."""
    A, b, on = np.float64(A), np.float64(b), w != 0
    A, b = (A - A.mean(0), b - b.mean()) if intercept else (A, b)
    Q, R = np.linalg.qr(A[:, on])
    rate = -np.linalg.solve(R, np.linalg.solve(R.T, np.sign(w[on])))
    exact = np.linalg.solve(R, Q.T @ b) + weight * rate
    assert abs(w[on] - exact).max() < 3e-3 * abs(exact).max()
    if not np.isnan(slope).any():
        assert (exact * np.sign(w[on]) > -0.01 * weight * abs(rate)).all()
        assert abs(A.T @ (b - A[:, on] @ exact)).max() < 1.01 * weight
        assert abs(slope[on] - rate).max() < 0.03 * abs(rate).max() and not slope[~on].any()


@pytest.mark.parametrize("solver", [None, pytest.param(nl.ProximalGradient(), marks=thorough)])
def test_beside_a_free_intercept_they_are_as_good_as_centred(solver):
    solve = lassos(True, solver)
    for offset in (300, 3000):
        w, slopes, success = map(np.asarray, solve(*(data := draw(offset))))
        assert (success & np.isfinite(slopes).all(1)).mean() > 0.95
        for member in np.flatnonzero(success):
            check(*(v[member] for v in (*data, w, slopes)), intercept=True)


@thorough
def test_without_one_no_success_is_on_a_wrong_face():
    solve = lassos(False, None)
    for offset, share in ((300, 0.95), (1000, 0.8), (3000, 0.2)):
        w, slopes, success = map(np.asarray, solve(*(data := draw(offset))))
        assert success.mean() > share
        for member in np.flatnonzero(success):
            check(*(v[member] for v in (*data, w, slopes)), intercept=False)


@thorough
def test_a_step_across_a_narrow_kink_is_not_certified():
    """The point has one tiny entry too many, by far less than the rounding of f can show."""
    A, b, weights = (v[0] for v in draw(1000))
    residual = lambda p: A @ p["w"] + p["level"] - b
    options = dict(regularizer={"w": nl.prox.l1(weights)})
    start = {"w": np.zeros(N, np.float32), "level": np.float32(0)}
    right = nl.least_squares(residual, start, **options).x
    spare = int(np.flatnonzero(right["w"] == 0)[0])
    wrong = {
        "w": right["w"].at[spare].set(1e-5),
        "level": right["level"] - 1e-5 * A[:, spare].mean(),
    }
    found = nl.certify(nl.least_squares, residual, wrong, **options)
    assert nl.certify(nl.least_squares, residual, right, **options).success
    assert (
        not found.success
        or found.x["w"][spare] == 0
        or found.diagnosis.criterion == nl.Criterion.DEGENERATE
    )


@thorough
def test_a_large_raw_problem_takes_few_gradient_steps():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(200, 1200))
    b, A = Z[:, :5].sum(1) + 0.3 * rng.normal(size=200), Z + rng.uniform(100, 2000, 1200)

    def fit(A):
        start, terms = {"w": np.zeros(1200), "level": 0.0}, {"w": nl.prox.l1(20.0)}
        return nl.least_squares(lambda p: A @ p["w"] + p["level"] - b, start, regularizer=terms)

    raw, centred = fit(A), fit(Z)
    assert raw.success and centred.success and raw.steps < 2 * centred.steps < 400
    np.testing.assert_allclose(raw.x["w"], centred.x["w"], atol=1e-6)


@thorough
@pytest.mark.parametrize("solver", [None, nl.ProximalGradient()])
def test_free_unknowns_that_are_alike_at_the_start_are_not_followed_far(solver):
    """At w = 0 the height and the level have the same effect, and soon nearly that of w."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5))

    def fit(y, first):
        residual = lambda p: p["height"] * jnp.exp(X @ p["w"]) + p["level"] - y
        start = {"height": first[0], "level": first[1], "w": np.zeros(5)}
        return nl.least_squares(residual, start, regularizer={"w": nl.prox.l1(0.5)}, solver=solver)

    data = 2 * np.exp(0.5 * X[:, 0]) + 1 + 0.1 * rng.normal(size=(40, 60))
    found = jax.vmap(fit)(data, rng.uniform(0.5, 4, (40, 2)))
    assert (found.success & (abs(found.x["w"][:, 0] - 0.5) < 0.15)).sum() >= 39


@thorough
@pytest.mark.parametrize("make", [nl.prox.l1, nl.prox.l2_ball])
def test_centring_leaves_second_derivatives_and_errors_as_they_are(make):
    rng = np.random.default_rng(0)
    Z, means = rng.normal(size=(40, 4)), rng.uniform(20, 100, 4)
    y = np.exp(0.5 * Z[:, 0] - 0.4 * Z[:, 1]) + 0.3 * rng.normal(size=40)

    @jax.jit
    def results(means):
        def fit(t):
            model = lambda A, p: jnp.exp(A @ p["w"] + p["level"])
            start = {"level": 0.0, "w": np.zeros(4)}
            found = nl.curve_fit(model, Z + means[None], y, start, regularizer={"w": make(t)})
            back = jnp.eye(5).at[0, 1:].set(means)  # To the parameters of the columns Z.
            x = back @ jnp.append(found.x["level"], found.x["w"])
            return x, back @ found.covariance @ back.T

        slopes = jax.jacfwd(lambda t: fit(t)[0])
        return *fit(0.5), slopes(0.5), jax.jacrev(slopes)(0.5)

    for raw, centred in zip(results(means), results(0 * means), strict=True):
        assert abs(centred).max() > 0
        np.testing.assert_allclose(raw, centred, atol=1e-6 * abs(centred).max(), equal_nan=False)
