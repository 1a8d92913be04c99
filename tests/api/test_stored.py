"""What earlier versions pickled loads whole, and works as a warm start and as an option."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from tests.optimality.test_transforms import bowl, problem_for, target
from tests.stored import make

STORED = {number: pickle.loads(file.read_bytes()) for number, file in make.FILES.items()}
DERIVATIVES = STORED[2]["derivatives"]
OPTIONS = [old for stored in STORED.values() for old in stored["plain"] + stored["changed"]]
each_format = pytest.mark.parametrize(
    "results", [s["results"] for s in STORED.values()], ids=STORED
)


def class_name(old):
    return type(old).__name__


@each_format
def test_results_are_whole_pytrees(results):
    for result in results.values():
        again = jax.jit(lambda tree: tree)(result)
        assert repr(again) == repr(result) and "SUCCESS" in repr(result)
        jax.tree.map(assert_allclose, again, result)


@each_format
def test_results_keep_their_values(results):
    one, fit = results["history"], results["fit"]
    assert_allclose(one.history.x["u"][one.steps], [0.6, 0.8], rtol=1e-7)
    assert_allclose(one.multipliers.ineq, 4, rtol=1e-7)
    statuses = [nl.Status(code).name for code in results["batch"].status]
    assert statuses == ["SUCCESS", "SUCCESS", "NOT_FINITE"]
    assert_allclose(fit.std_error**2, [0.02 / 5, 0.02 * 0.7])
    assert results["multistart"].x < -1 and results["multistart"].runs.x.shape == (2,)
    assert_allclose(results["scipy"].x, 2)


def warm_nearest(goal, old):
    return make.nearest(goal, warm_start=old)


@each_format
def test_results_are_warm_starts(results):
    fit = make.line(warm_start=results["fit"])
    assert fit.success and fit.steps <= 1
    assert_allclose(fit.covariance, results["fit"].covariance)
    goals, old = jnp.array([[3.0, 4.0], [-3.0, -4.0], [0.0, 2.0]]), results["batch"]
    new = jax.vmap(warm_nearest)(goals, old)
    assert new.success.all() and (new.steps[:2] < old.steps[:2]).all()
    assert_allclose(new.x["u"], [[0.6, 0.8], [-0.6, -0.8], [0, 1]], atol=1e-7)


def test_a_failure_prints_its_advice_and_is_a_warm_start():
    old = STORED[2]["failure"]
    assert nl.Status.MAX_STEPS.advice in repr(old)
    assert_allclose(make.level(2.0, warm_start=old).x, 2)


@pytest.mark.thorough
def test_a_qp_keeps_its_multipliers_and_is_a_warm_start():
    old = STORED[2]["results"]["qp"]
    assert_allclose(old.multipliers.lower, [0, 0, 1.25], atol=1e-9)
    new = make.simplex(np.array([1.0, 0.5, -1.0]), warm_start=old)
    assert new.success and new.steps < old.steps
    assert_allclose(new.x, [0.75, 0.25, 0], atol=1e-9)


@pytest.mark.parametrize("old", [*OPTIONS, *DERIVATIVES.values()], ids=class_name)
def test_options_have_every_field_of_today(old):
    fields = {field.name: getattr(old, field.name) for field in dataclasses.fields(old)}
    assert set(vars(old)) - {"_children"} <= set(fields)
    assert repr(type(old)(**fields)) == repr(jax.tree.map(lambda leaf: leaf, old))


def solve_with(old):
    """(x[0] as a function of p, its value at p = 1)."""
    if isinstance(old, nl.LineSearch):
        solver = nl.Newton(line_search=old)
        return lambda p: nl.minimize(bowl, 0 * target(p), (p,), solver=solver).x[0], 1.0
    solve, factor = problem_for(type(old), old)
    return lambda p: solve(p, 0.3 * p).x[0], factor


@pytest.mark.thorough
@pytest.mark.parametrize(
    "old",
    list({repr(old): old for old in OPTIONS if repr(old) != repr(type(old)())}.values()),
    ids=class_name,
)
def test_options_solve(old):
    """Those that equal today's defaults are solved with in the other tests."""
    solve, expected = solve_with(old)
    assert_allclose(solve(jnp.asarray(np.float64(1))), expected, atol=1e-6)


def test_a_derivative_of_an_unconverged_solve():
    solve = lambda p: make.level(p, max_steps=3, derivative=DERIVATIVES["unconverged"])
    found, slope = jax.jvp(solve, (2.0,), (1.0,))
    assert not found.success
    assert_allclose(slope.x, 1 / (2 * np.sqrt(2 + found.x) - 1))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["plain", "krylov", "transformed"])
def test_derivatives_differentiate(name):
    assert_allclose(jax.grad(lambda p: make.level(p, derivative=DERIVATIVES[name]).x)(2.0), 1 / 3)
