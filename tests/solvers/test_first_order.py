"""Gradient methods against their closed forms on quadratics."""

import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Point
from jaxopt_nl.parts.line_search.descent import Move


def path(solver, eigenvalues, start, steps):
    """The iterates on ½x'Ax, for a diagonal A."""
    f = lambda x, a: 0.5 * x @ (a * x)
    solution = nl.minimize(
        f, jnp.array(start), (jnp.array(eigenvalues),), solver=solver, max_steps=steps, history=True
    )
    return np.asarray(solution.history.x[: int(solution.steps) + 1])


def test_cauchy_steps_zigzag_at_the_worst_rate():
    k = np.arange(9)[:, None]
    found = path(nl.GradientDescent("cauchy"), [1.0, 10.0], [10.0, 1.0], 8)
    np.testing.assert_allclose(found, (9 / 11) ** k * [10, 1] * np.array([1, -1]) ** k)


def test_the_hessian_as_metric_needs_one_step():
    solver = nl.GradientDescent(preconditioner=np.array([1.0, 0.1]))
    np.testing.assert_allclose(path(solver, [1.0, 10.0], [10.0, 1.0], 8), [[10, 1], [0, 0]])


def test_a_constant_step_is_taken_as_it_is():
    found = path(nl.GradientDescent(0.17), [1.0, 10.0], [1.0, 1.0], 8)
    np.testing.assert_allclose(found, np.array([0.83, -0.7]) ** np.arange(9)[:, None])


def test_a_chebyshev_cycle_applies_the_chebyshev_polynomial():
    eigenvalues = np.linspace(1, 1000, 40)
    found = path(nl.GradientDescent(nl.Chebyshev(1.0, 1000.0, 96)), eigenvalues, np.ones(40), 96)
    T = np.polynomial.Chebyshev.basis(96, domain=[1, 1000])
    np.testing.assert_allclose(found[-1], T(eigenvalues) / T(0), atol=1e-10)


@pytest.mark.parametrize("step", ["long", "short"])
def test_barzilai_borwein_steps_are_rayleigh_quotients(step):
    a, inverse = np.array([1.0, 7.0, 30.0]), np.array([1.0, 0.5, 0.25])
    x = path(nl.BarzilaiBorwein(step, nl.FullStep(), inverse), a, [1.0, 1.0, 1.0], 6)
    assert len(x) == 7
    for before, here, after in zip(x, x[1:], x[2:], strict=False):
        s, y = here - before, a * (here - before)
        alpha = s @ (s / inverse) / (s @ y) if step == "long" else s @ y / (y @ (inverse * y))
        np.testing.assert_allclose(after, here - alpha * inverse * a * here, atol=1e-12)


@pytest.mark.parametrize("beta", typing.get_args(typing.get_type_hints(nl.NonlinearCG)["beta"]))
@pytest.mark.parametrize("g", [(0.9, 0.2, 0.1), (-0.1, 0.1, -0.1), (-0.5, 1.0, 0.3)])
def test_each_beta_follows_its_formula(beta, g):
    g, old, d, inverse = map(np.array, (g, (2.0, 0.5, 1.0), (-1.0, -1.0, -0.5), (1.0, 2.0, 0.5)))
    y, z, delta = g - old, inverse * g, old @ (inverse * old)
    fr, pr = g @ z / delta, y @ z / delta
    expected = {
        "fletcher_reeves": fr,
        "dai_yuan": g @ z / (y @ d),
        "conjugate_descent": g @ z / -(old @ d),
        "polak_ribiere": pr,
        "hestenes_stiefel": y @ z / (y @ d),
        "liu_storey": y @ z / -(old @ d),
        "polak_ribiere_plus": max(pr, 0),
        "gilbert_nocedal": np.clip(pr, -fr, fr),
        "hager_zhang": (y - 2 * d / inverse * (y @ (inverse * y)) / (y @ d)) @ z / (y @ d),
    }[beta] * d - z
    fields = (Point(d, 0.0, g), Point(0 * d, 0.0, old), d, 1.0, old @ d, 0.0, False, True, True)
    _, direction, _ = nl.NonlinearCG(beta, preconditioner=inverse).turn(
        types.SimpleNamespace(n=3), (delta, jnp.int32(0)), jax.tree.map(jnp.asarray, Move(*fields))
    )
    np.testing.assert_allclose(direction, expected if g @ expected < -1e-3 * g @ z else -z)


def test_exact_searches_make_it_linear_cg():
    solver = nl.NonlinearCG(line_search=nl.StrongWolfe(1e-12, 1e-10))
    x = path(solver, [1.0, 1.0, 4.0, 9.0, 9.0], np.ones(5), 10)
    assert abs(x[2]).max() > 1e-2 and abs(x[3]).max() < 1e-8  # Three distinct eigenvalues.


def test_a_restart_at_every_step_is_steepest_descent():
    solver = nl.NonlinearCG(line_search=nl.StrongWolfe(1e-12, 1e-10), period=1)
    np.testing.assert_allclose(path(solver, [1.0, 10.0], [10.0, 1.0], 4)[4, 0], 10 * (9 / 11) ** 4)


def test_conjugate_gradients_restart_after_six_steps_for_each_unknown():
    f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    solution = nl.minimize(f, np.array([-1.2, 1.0]), solver=nl.NonlinearCG(), history=True)
    x = np.asarray(solution.history.x)[:16]
    s, g = np.diff(x, axis=0), np.asarray(jax.vmap(jax.grad(f))(x[:-1]))
    cosines = np.sum(s * g, axis=1) / np.linalg.norm(s, axis=1) / np.linalg.norm(g, axis=1)
    assert list(np.flatnonzero(cosines < -1 + 1e-12)) == [0, 12]


SAMPLES = np.random.default_rng(0).normal(size=12)


def spread(x, samples):
    return 0.5 * jnp.mean((x - samples) ** 2)


def harmonic(k):
    return 1 / (k + 1.0)


def test_one_incremental_pass_averages_the_samples():
    solver = nl.StochasticGradient(1, order="incremental", step=harmonic)
    solution = nl.minimize(spread, 50.0, (SAMPLES,), solver=solver)
    assert solution.success and solution.steps == 1
    assert solution.x == pytest.approx(SAMPLES.mean())


@pytest.mark.thorough
def test_random_draws_have_the_variance_of_a_sample_mean():
    def one_pass(key):
        solver = nl.StochasticGradient(2, key, step=harmonic)
        return nl.minimize(spread, 50.0, (SAMPLES,), solver=solver, max_steps=1).x

    x = jax.vmap(one_pass)(jax.random.split(jax.random.key(0), 4000))
    assert x.mean() == pytest.approx(SAMPLES.mean(), abs=0.02)
    assert x.var() == pytest.approx(SAMPLES.var() / 12, rel=0.1)


@pytest.mark.thorough
def test_variance_reduction_reaches_the_least_squares_fit():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(203, 4)), rng.normal(size=203)
    f = lambda x, data: jnp.mean((data["A"] @ x - data["b"]) ** 2)
    solver = nl.StochasticGradient(10, jax.random.key(1), reduce_variance=True)
    solution = nl.minimize(f, jnp.zeros(4), ({"A": A, "b": b},), solver=solver)
    assert solution.success and solution.steps < 60
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-7)


@pytest.mark.parametrize("args", [(), (np.ones(3),), ((np.ones(9), np.ones(8)),)])
def test_minibatches_need_rows_of_data(args):
    solver = nl.StochasticGradient(4, order="incremental")
    with pytest.raises(ValueError, match="batch_size=4 needs the first of args"):
        nl.minimize(lambda x, *_: x**2, 1.0, args, solver=solver)
