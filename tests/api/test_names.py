"""Parameters by name, and the blank warm start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import names


class Peak(NamedTuple):
    centre: float
    width: float


TREE = {"floor": 0.0, "peaks": [Peak(1.0, 2.0), Peak(3.0, 4.0)], "w": np.array([[5.0, 6], [7, 8]])}


def towards(tree, goal):
    return ravel_pytree(tree)[0] - goal


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("floor", [0]),
        ("peaks", [1, 2, 3, 4]),
        ("peaks.1", [3, 4]),
        ("peaks[0].width", [2]),
        (("peaks", 1, "centre"), [3]),
        ("1.width", [4]),
        ("w[1]", [7, 8]),
        ("w[0, -1]", [6]),
    ],
)
def test_a_name_selects_its_entries(name, entries):
    assert list(np.flatnonzero(names.chosen("fixed", [name], TREE))) == entries


def test_each_label_names_its_own_entry():
    masks = [names.chosen("fixed", label, TREE) for label in names.labels(TREE)]
    assert (np.array(masks) == np.eye(9)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(fixed=["flor"]), "'flor', which is no parameter: choose from 'floor', 'peaks.0.c"),
        (dict(bounds={"peaks": {0: {"widht": (0, 1)}}}), "no parameter"),
        (dict(fixed="width"), "ambiguous: write 'peaks.0.width' or 'peaks.1.width'"),
        (dict(fixed="w[2]"), "no parameter"),
        (dict(fixed=[True, False]), "names or indices"),
        (dict(fixed={"floor": 1.0}), "list of names"),
        (dict(bounds={"floor": 0}), "must be a pair"),
        (dict(bounds={"floor": (1, 0)}), "no room"),
        (dict(bounds={"w": (np.zeros(3), None)}), "does not broadcast"),
        (dict(bounds=(1, None), fixed="floor"), "holds floor outside"),
        (dict(fixed="floor", solver=nl.LBFGS()), "cannot honour bounds or fixed"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.minimize(lambda tree: tree["floor"] ** 2, TREE, **options)


@pytest.mark.thorough
def test_bounds_and_fixed_values_are_traced_and_differentiated():
    def solve(floor, cap):
        bounds = {"peaks": {0: {"width": (None, cap)}}, "w": (0, 9), "w[1]": (0, [cap + 1, None])}
        options = dict(bounds=bounds, fixed=["floor", "peaks.1"])
        found = nl.least_squares(towards, TREE | {"floor": floor}, (10.0,), **options)
        return ravel_pytree(found.x)[0]

    x, slope = jax.jvp(solve, (-1.0, 3.0), (2.0, 5.0))
    assert_allclose(x, [-1, 10, 3, 3, 4, 9, 9, 4, 10])
    assert_allclose(slope, [2, 0, 5, 0, 0, 0, 0, 5, 0], atol=1e-12)


@pytest.mark.thorough
def test_every_front_door_holds_what_is_fixed():
    start, options = {"a": 1.0, "b": 9.0}, dict(fixed="b", bounds={"a": (0, None)})
    gap = lambda p: p["a"] ** 2 - p["b"]
    step = lambda p: {"a": jnp.sqrt(p["b"]), "b": p["b"]}
    for found in (
        nl.fixed_point(step, start, **options),
        nl.multistart(gap, start, key=jax.random.key(0), kind="root", samples=4, **options),
        nl.minimize(lambda p: p["a"], start, ineq=gap, **options),
    ):
        assert found.success and found.x["b"] == 9
        assert_allclose(found.x["a"], 3, rtol=1e-7)
    assert_allclose(
        jax.grad(lambda b: nl.root(gap, start | {"b": b}, **options).x["a"])(9.0), 1 / 6
    )
    wave = nl.least_squares(lambda p: p[0] + p[1] - 1j, [0j, 2 + 3j], fixed=[1])
    assert_allclose(wave.x, [-2 - 2j, 2 + 3j])


def test_a_blank_solution_is_the_first_carry_of_a_scan():
    def nearest(goal, **options):
        distance = lambda x: (jnp.sum((x - goal) ** 2), x > 0)
        options |= dict(ineq=lambda x: 1 - x @ x, has_aux=True)
        return nl.minimize(distance, jnp.zeros(2), **options)

    def step(previous, goal):
        found = nearest(goal, warm_start=previous)
        return found, (found.x, found.steps)

    goals = jnp.array([[3.0, 4.0], [3.0, 4.0]])
    blank = nl.blank_solution(nearest, goals[0])
    last, (points, steps) = jax.lax.scan(step, blank, goals)
    assert blank.status == nl.Status.RUNNING and last.success and steps[1] < steps[0]
    assert_allclose(points, [[0.6, 0.8]] * 2, rtol=1e-7)
