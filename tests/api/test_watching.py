"""The iteration table and the pictures show the numbers that the solve produced."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxopt_nl as nl


def valley(p, depth):
    return depth * (p["v"][0] - p["u"] ** 2) ** 2 + (1 - p["u"]) ** 2 + (p["v"][1] - 3) ** 2


def start(u):
    return {"u": u, "v": jnp.array([1.0, 0.0])}


@pytest.fixture(scope="module")
def batch():
    def solve(u):
        return nl.minimize(valley, start(u), (5.0,), history=True, max_steps=60)

    return jax.device_get(jax.vmap(solve)(jnp.array([-1.2, 0.5, jnp.nan, 2.0])))


@pytest.fixture(scope="module")
def one(batch):
    return jax.tree.map(lambda field: field[0], batch)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.thorough
def test_table_has_a_row_for_each_step_under_jit(capsys):
    @jax.jit
    def solve(u):
        return nl.minimize(valley, start(u), (100.0,), history=True, callback=nl.print_iterate)

    solution = jax.block_until_ready(solve(-1.2))
    jax.effects_barrier()
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == lines[26] == ["step", "evals", "fun", "optimality", "violation", "x"]
    rows = np.array([line for line in lines if line != lines[0]], float)
    history = jax.tree.map(lambda field: field[: solution.steps + 1], solution.history)
    expected = [*history[:2], *history[3:], history.x["u"], *history.x["v"].T]
    np.testing.assert_allclose(rows.T, np.array(expected, float), rtol=1e-2)


def test_table_shortens_a_long_x_of_any_kind(capsys):
    nl.print_iterate(nl.Iterate(3, 4, {"a": np.array(1 + 2j), "b": None, "c": np.ones(9)}, 0, 0, 0))
    assert capsys.readouterr().out.split()[5:] == ["1+2j", "1", "1", "1", "..."]


@pytest.mark.thorough
def test_matplotlib_is_imported_only_to_draw_and_its_absence_is_explained():
    code = """if True:
        import sys, jaxopt_nl.plot, jaxopt_nl as nl
        assert nl.plot is jaxopt_nl.plot and "matplotlib" not in sys.modules
        sys.modules["matplotlib"] = None
        nl.plot.profile({"a": [1.0]})"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert error.splitlines()[-1].endswith('needs matplotlib: pip install "jaxopt_nl[plot]".')


def test_convergence_draws_the_history(one, batch):
    kept = slice(one.steps + 1)
    ax = nl.plot.convergence({"mine": one}, "fun", against="evals", optimum=-1.0)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), one.history.evals[kept])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), one.history.fun[kept] + 1)
    assert ax.get_yscale() == "log" and ax.get_legend().get_texts()[0].get_text() == "mine"
    assert [line.get_marker() for line in nl.plot.convergence(batch).lines] == list("ooxo")
    assert nl.plot.convergence(one, "violation").get_yscale() == "linear"


def test_paths_draw_the_iterates_and_the_edges_of_the_constraints(one):
    def line(p, depth):
        return p["u"] + p["v"][1] - depth + 3

    def disc(p, depth):
        return 4 - p["u"] ** 2 - p["v"][1] ** 2

    options = {"eq": line, "ineq": disc, "entries": (0, 2), "window": ((-3, 3), (-3, 4))}
    ax = nl.plot.paths(valley, one, (5.0,), **options)
    visited = np.stack([one.history.x["u"], one.history.x["v"][:, 1]], 1)[: one.steps + 1]
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[:-1], visited)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x['u']", "x['v'][1]")
    dashed, edge = (c.get_paths()[0].vertices for c in ax.collections if zero_level(c))
    np.testing.assert_allclose(dashed.sum(axis=1), 2, atol=1e-9)
    np.testing.assert_allclose(np.hypot(*edge.T), 2, atol=1e-3)


def zero_level(collection):
    return list(getattr(collection, "levels", [])) == [0.0]


def test_paths_evaluate_only_inside_the_bounds_and_take_a_batch_without_history(batch):
    seen = []

    def watched(p):
        jax.debug.callback(lambda u: seen.append(np.min(u)), p["u"], partitioned=False)
        return valley(p, 5.0)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules[nl.plot.paths.__module__], "_GRID", 11)
        ax = nl.plot.paths(watched, dataclasses.replace(batch, history=None), bounds=(0.5, None))
    jax.effects_barrier()
    assert ax.get_xlim()[0] < 0.5 == min(seen)
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), np.ones((3, 2)), atol=1e-6)


def test_summary_counts_every_member(batch):
    statuses, steps, errors = nl.plot.summary(batch)
    assert [label.get_text() for label in statuses.get_yticklabels()] == ["SUCCESS", "NOT_FINITE"]
    assert [bar.get_width() for bar in statuses.patches] == [3, 1]
    assert sum(bar.get_height() for bar in steps.patches) == 4
    assert sum(bar.get_height() for bar in errors.patches) == 3


def test_summary_has_a_colour_for_every_status(one):
    codes = np.array(list(nl.Status))
    every = jax.tree.map(lambda leaf: np.stack([leaf] * codes.size), one)
    statuses = nl.plot.summary(dataclasses.replace(every, status=codes))[0]
    assert len({bar.get_facecolor() for bar in statuses.patches}) == codes.size


def test_profile_is_the_distribution_of_ratios_to_the_best(batch):
    ax = nl.plot.profile({"a": [1, 6, np.nan, np.inf], "b": [2, 2, 5, np.nan]})
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:2], [[1, 0.25], [3, 0.5]])
    np.testing.assert_allclose(ax.lines[1].get_xydata()[:2], [[1, 0.5], [2, 0.75]])
    slower = dataclasses.replace(batch, evals=4 * batch.evals)
    ax = nl.plot.profile({"fast": batch, "slow": slower})
    np.testing.assert_allclose(ax.lines[1].get_xydata()[:2], [[1, 0], [4, 0.75]])


def test_misuse_is_named(one):
    for call, message in [
        (lambda: nl.plot.convergence(dataclasses.replace(one, history=None)), "history=True"),
        (lambda: nl.plot.convergence(one, "gradient"), "quantity must be"),
        (lambda: nl.plot.convergence(one, optimum=0.0), "applies to"),
        (lambda: nl.plot.convergence([one, one]), "dictionary"),
        (lambda: jax.jit(nl.plot.summary)(one), "traced"),
        (lambda: nl.plot.paths(valley, one, 5.0, entries=(0, 3)), "below 3"),
        (lambda: nl.plot.profile({"a": [1], "b": [1, 2]}), "each problem"),
        (lambda: nl.plot.profile({"a": [0.0]}), "positive"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
