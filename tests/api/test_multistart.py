"""`multistart`: ranking, sampling, transformations and misuse."""

from types import SimpleNamespace as Record

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from jaxopt_nl.api.multistart import _rank


def wells(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x


def lowest_well(tilt):
    stationary = np.roots([4, 0, -4, tilt]).real
    return stationary[np.argmin(wells(stationary, tilt))]


def test_the_lowest_run_wins_and_new_data_do_not_compile_again():
    chex.clear_trace_counter()
    once = chex.assert_max_traces(wells, n=1)
    for tilt, starts in ((0.3, [np.nan, 2.0, -2.0]), (-0.3, [np.nan, -3.0, 0.9])):
        found = nl.multistart(once, np.array(starts), (tilt,))
        assert found.success and found.x == pytest.approx(lowest_well(tilt), abs=1e-7)
        assert found.runs.status[0] == nl.Status.NOT_FINITE and found.ranking[-1] == 0
        assert found.fun == found.runs.fun[found.ranking[0]] == np.nanmin(found.runs.fun)
        np.testing.assert_array_equal(found.starts, starts)


def test_derivative_is_the_winners_under_jit_and_vmap_beside_a_failed_run():
    def best(tilt):
        return nl.multistart(wells, jnp.array([-1.2, jnp.nan, 1.2]), (tilt,)).x

    tilts = np.array([0.3, -0.5])
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(best)))(tilts)
    expected = np.array([lowest_well(tilt) for tilt in tilts])
    np.testing.assert_allclose(x, expected, atol=1e-7)
    np.testing.assert_allclose(slope, -1 / (12 * expected**2 - 4), atol=1e-7)


def test_samples_are_a_latin_hypercube_in_the_bounds():
    def residual(p):
        return jnp.stack([p["act"](p["a"]), p["b"] - 1])

    def search(seed):
        x0 = {"a": 2.5, "act": jnp.sin, "b": 4.0}
        bounds = ({"a": 2.0, "act": None, "b": 0.0}, {"a": 10.0, "act": None, "b": None})
        key = jax.random.key(seed)
        return nl.multistart(residual, x0, key=key, samples=9, kind="least_squares", bounds=bounds)

    found = search(0)
    a, b = np.asarray(found.starts["a"]), np.asarray(found.starts["b"])
    assert (a[0], b[0]) == (2.5, 4.0) and found.x["act"] is found.runs.x["act"] is jnp.sin
    np.testing.assert_array_equal(np.sort(np.floor(a[1:] - 2)), np.arange(8))
    np.testing.assert_array_equal(np.sort(np.floor(b[1:] / 1.5)), np.arange(8))
    assert {1, 2, 3} == set(np.round(found.runs.x["a"][found.runs.fun < 1e-12] / np.pi).tolist())
    np.testing.assert_array_equal(search(0).starts["a"], a)
    assert not np.array_equal(search(1).starts["a"], a)


def test_the_best_feasible_run_wins_over_a_lower_infeasible_one():
    def island(x):
        return jnp.where(x < 0, 1.0, x - 2)

    found = nl.multistart(lambda x: x, np.array([-2.0, 2.0]), eq=island, bounds=(-3, 3))
    assert not found.runs.success[0] and found.runs.fun[0] < found.fun
    assert found.success and found.ranking.tolist() == [1, 0] and abs(island(found.x)) < 1e-8


def test_a_failure_outranks_a_success_only_if_feasible_and_clearly_lower():
    runs = [  # Best first: status, value, violation.
        (nl.Status.MAX_STEPS, 0.5, 0.0),
        (nl.Status.SUCCESS, 1.0, 1e-9),
        (nl.Status.STALLED, 1.0 - 1e-9, 0.0),
        (nl.Status.SUCCESS, 2.0, 0.0),
        (nl.Status.INFEASIBLE, 9.0, 0.1),
        (nl.Status.MAX_STEPS, -9.0, 0.2),
        (nl.Status.NOT_FINITE, -np.inf, 0.0),
    ]
    status, value, violation = (jnp.array(column[::-1]) for column in zip(*runs, strict=True))
    outcomes = Record(status=status, best=Record(value=value, violation=violation))
    assert _rank(Record(tol=1e-8), outcomes).tolist() == [6, 5, 4, 3, 2, 1, 0]


def test_a_root_beats_a_minimum_of_the_residual_in_float32():
    with jax.enable_x64(False):
        found = nl.multistart(lambda x: x**3 - 2 * x + 2, [1, -3], kind="root")
    assert found.success and found.x.dtype == jnp.float32
    assert float(found.x) == pytest.approx(-1.7692924, abs=1e-5)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (1.0, {}, "pass a key"),
        (np.zeros(0), {}, "one or more starts"),
        ({"a": np.zeros(2), "b": np.zeros(3)}, {}, "first axis"),
        ([np.zeros(2), np.zeros(3)], {}, "list of starts"),
        (1.0, {"samples": 5}, "needs a key"),
        (1.0, {"key": 0}, "random key"),
        (1.0, {"key": np.zeros(2, np.uint32), "samples": 0}, "at least 1"),
        (np.zeros(2), {"kind": "fit"}, "kind must be"),
        (np.zeros(2), {"kind": "root", "eq": jnp.sin}, "no eq"),
        (np.zeros(2), {"loss": "huber"}, "least_squares"),
    ],
)
def test_misuse_is_named(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.multistart(jnp.cos, x0, **options)
