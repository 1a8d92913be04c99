"""Ordinary problems on which a default method could creep, cycle, drift or give up."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.scipy.special import erf, xlogy
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxopt_nl as nl
from jaxopt_nl.linalg.least_squares import by_svd
from jaxopt_nl.linalg.sparse.least_squares import by_sparse_factors
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.solvers.constrained.interior_point import recovery


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def left_to_run(method):
    """The method, which the engine does not interrupt before it stops by itself."""

    @dataclasses.dataclass(frozen=True)
    class Holding(method):
        def tick(self, problem, state):
            state, report = super().tick(problem, state)
            return state, report._replace(hold=True)

    return Holding()


def logistic_loss(w, X, y):
    return jnp.mean(jnp.logaddexp(0, X @ w) - y * (X @ w))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "bounds", [None, pytest.param((-50.0, 50.0), marks=pytest.mark.thorough)], ids=["free", "box"]
)
def test_logistic_regression_on_raw_columns_beyond_the_dense_size(bounds):
    rng, m, n = np.random.default_rng(3), 700, 210
    normal = rng.normal(size=(m, n))
    X = (normal + rng.uniform(0, 3, n)) * 10 ** rng.uniform(-1, 4, n)
    y = 1.0 * (rng.random(m) < expit(normal[:, 0]))
    best = np.zeros(n)
    for _ in range(10):
        p = expit(X @ best)
        best -= np.linalg.solve(X.T * (p * (1 - p)) @ X, (p - y) @ X)
    found = nl.minimize(logistic_loss, jnp.zeros(n), (X, y), bounds=bounds)
    assert found.success and found.steps < 1500
    assert_allclose(X @ found.x, X @ best, atol=1e-5)


@pytest.mark.thorough
def test_scaling_leaves_an_evenly_scaled_problem_alone():
    def solve(scaling):
        string = lambda x: jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - jnp.mean(x)
        return nl.minimize(string, jnp.zeros(400), solver=nl.LBFGS(scaling=scaling), max_steps=140)

    plain, scaled = solve(False), solve(True)
    assert plain.steps == 140
    assert_allclose(scaled.x, plain.x, rtol=1e-6)


@pytest.mark.thorough
def test_rounding_does_not_keep_a_poisson_fit_going_in_circles(float32):
    pixels = np.arange(7.0, dtype="f")

    def expected(p):
        edge = lambda offset: erf(offset / (2**0.5 * p[2]))
        share = lambda centre: 0.5 * (edge(pixels - centre + 0.5) - edge(pixels - centre - 0.5))
        return p[0] * jnp.outer(share(p[3]), share(p[4])) + p[1]

    def fit(counts):
        start = jnp.array([0.8 * counts.sum(), 0.2 * counts.mean(), 1.3, 3, 3])
        box = np.array([1, 0, 0.5, 0, 0]), np.array([np.inf, np.inf, 3, 6, 6])
        deviance = lambda p: jnp.sum(expected(p) - xlogy(counts, expected(p)))
        return nl.minimize(deviance, start, bounds=box, solver=left_to_run(nl.BFGS), max_steps=300)

    spot = expected(jnp.array([70, 0.01, 1.2, 3.5, 3.7]))
    fits = jax.vmap(fit)(np.random.default_rng(0).poisson(spot, (2000, 7, 7)).astype("f"))
    assert fits.steps.max() < 300 and fits.optimality.max() < 0.05


def test_implicit_euler_steps_of_any_length_on_robertsons_kinetics(float32):
    def defect(y, h):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return y - jnp.eye(3)[0] - h * jnp.stack([back - slow, slow - back - fast, fast])

    def exact(h):
        state = lambda v: np.array([1 - v - 3e7 * h * v * v, v, 3e7 * h * v * v])
        first = lambda v: state(v)[0] * (1 + 0.04 * h) - 1 - 1e4 * h * v * state(v)[2]
        return state(scipy.optimize.brentq(first, 0, 1e-3, xtol=1e-30))

    lengths = np.logspace(2, 9, 8)
    found = jax.vmap(lambda h: nl.root(defect, jnp.eye(3)[0], (h,)))(lengths)
    assert found.success.all() and found.steps.max() < 60
    assert_allclose(found.x, list(map(exact, lengths)), rtol=1e-2)


def test_a_sparse_step_in_float32_follows_a_weak_direction(float32):
    n = 300
    links = scipy.sparse.csr_array(np.eye(n) - np.eye(n, k=-1))
    links.data[1:] *= 10
    wanted = np.random.default_rng(0).normal(size=n) + 3
    matrix = Sparse(jnp.asarray(links.data), Pattern.of(links))

    @jax.jit
    def step(residual):
        return by_sparse_factors(matrix, residual, jnp.inf).solve(jnp.ones(n, bool), None)[0]

    assert_allclose(step(-links @ wanted), wanted, atol=0.03)


def test_a_step_does_not_follow_the_rounding_of_a_free_direction(float32):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (30, 4))
    values = np.array([1, 0.8, 0.5, 12 * np.finfo("f").eps])
    matrix, residual = left[:, :4] * values @ right, left @ np.r_[0.01, 0, 0, np.full(27, 0.1)]
    subproblem = by_svd(jnp.asarray(matrix), jnp.asarray(residual), jnp.asarray(10.0))
    assert_allclose(
        right @ subproblem.solve(jnp.ones(4, bool), None)[0], [-0.01, 0, 0, 0], atol=1e-5
    )


def test_anderson_keeps_the_mass_of_a_distribution_once_it_has_converged(float32):
    def drift(logits):
        step = lambda p: p @ jax.nn.softmax(logits)
        options = dict(solver=left_to_run(nl.Anderson), max_steps=99, history=True)
        found = nl.fixed_point(step, jnp.ones(8) / 8, **options)
        path = found.history
        late = (
            (jnp.cumsum(path.optimality < 1e-6) > 0) & (path.step >= 0) & (path.step < found.steps)
        )
        mass = jnp.where(late, path.x.sum(1), jnp.nan)
        return jnp.nanmax(mass) - jnp.nanmin(mass)

    assert np.nanmax(jax.vmap(drift)(3 * np.random.default_rng(0).normal(size=(300, 8, 8)))) < 1e-3


@pytest.mark.parametrize(("error", "status"), [(1e-6, "INFEASIBLE"), (0.3, "STALLED")])
def test_a_restoration_that_is_stuck_shows_infeasibility_only_if_it_is_stationary(error, status):
    """At a kink of a constraint its search fails while the error is still large."""
    one, yes = jnp.ones(()), lambda *_: jnp.asarray(True)
    sub = types.SimpleNamespace(restoring=yes(), unit=one, entry=one)
    measures = dict(violation=one, error=error * one, slope=-error * one, merit=one)
    search = types.SimpleNamespace(**measures, exhausted=yes, infeasible=yes)
    counters = recovery.Counters(0, 0, 0, 99, one, 0.1 * one)
    stop = recovery.decide(sub, search, counters, ~yes(), one, 2e-16).stop
    assert nl.Status(int(stop)).name == status


@pytest.mark.thorough
def test_transport_between_marginals_that_span_many_decades():
    rng, count = np.random.default_rng(0), 40
    costs = rng.uniform(0, 5, (count, 64))
    masses = np.exp(rng.uniform(0, 30, (count, 2, 8)))
    masses = (masses / masses.sum(2, keepdims=True)).reshape(count, 16)
    sums = np.vstack([np.kron(np.eye(8), np.ones(8)), np.kron(np.ones(8), np.eye(8))])
    plans = jax.vmap(lambda c, b: nl.solve_lp(c, A=sums, b=b, lb=0.0))(costs, masses)
    assert plans.success.all()
    assert_allclose(plans.x @ sums.T, masses, atol=1e-8)
    assert (costs - plans.multipliers.eq @ sums).min() > -1e-6
    assert_allclose(plans.fun, np.sum(plans.multipliers.eq * masses, 1), atol=1e-6)
