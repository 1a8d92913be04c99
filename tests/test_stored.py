"""What version 0.1.0 pickled loads whole, and works as `warm_start` and as `solver`."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from tests.stored import make
from tests.test_transforms import bowl, problem_for, target

STORED = pickle.loads(make.FILE.read_bytes())
RESULTS, OPTIONS = STORED["results"], STORED["plain"] + STORED["changed"]
each_option = pytest.mark.parametrize("old", OPTIONS, ids=lambda old: type(old).__name__)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_a_whole_pytree(name):
    result = RESULTS[name]
    again = jax.jit(lambda tree: tree)(result)
    assert repr(again) == repr(result) and "SUCCESS" in repr(result)
    jax.tree.map(assert_allclose, again, result)


def test_results_keep_their_values():
    one, fit = RESULTS["history"], RESULTS["fit"]
    assert_allclose(one.history.x["u"][one.steps], [0.6, 0.8], rtol=1e-7)
    assert_allclose(one.multipliers.ineq, 4, rtol=1e-7)
    statuses = [nl.Status(code).name for code in RESULTS["batch"].status]
    assert statuses == ["SUCCESS", "SUCCESS", "NOT_FINITE"]
    assert_allclose(fit.std_error**2, [0.02 / 5, 0.02 * 0.7])
    assert RESULTS["multistart"].x < -1 and RESULTS["multistart"].runs.x.shape == (2,)
    assert_allclose(RESULTS["scipy"].x, 2)


def test_results_are_warm_starts():
    fit = make.line(warm_start=RESULTS["fit"])
    assert fit.success and fit.steps <= 1
    assert_allclose(fit.covariance, RESULTS["fit"].covariance)
    goals, old = jnp.array([[3.0, 4.0], [-3.0, -4.0], [0.0, 2.0]]), RESULTS["batch"]
    new = jax.vmap(lambda goal, old: make.nearest(goal, warm_start=old))(goals, old)
    assert new.success.all() and (new.steps[:2] < old.steps[:2]).all()
    assert_allclose(new.x["u"], [[0.6, 0.8], [-0.6, -0.8], [0, 1]], atol=1e-7)


@each_option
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
    [old for old in OPTIONS if repr(old) != repr(type(old)())],
    ids=lambda old: type(old).__name__,
)
def test_options_solve(old):
    """Those that equal today's defaults are solved with in the other tests."""
    solve, expected = solve_with(old)
    assert_allclose(solve(jnp.asarray(np.float64(1))), expected, atol=1e-6)
