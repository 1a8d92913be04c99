"""The proximal operators alone: against their definition, closed forms and differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_nl import prox
from tests.prox.terms import GROUPS, TERMS


def draws(name, count):
    return np.random.default_rng(0).normal(size=(count, *TERMS[name].shape))


@pytest.mark.parametrize("name", TERMS)
def test_no_point_of_the_domain_does_better_than_the_proximal_one(name):
    term, z = (
        TERMS[name].make(0.8),
        draws(name, 200)
        * np.geomspace(0.1, 5, 200)[:, None].reshape(-1, *[1] * len(TERMS[name].shape)),
    )
    points = np.asarray(jax.vmap(lambda z: term.prox(z, 0.7))(z))
    assert all(TERMS[name].holds(point, 0.8) for point in points)
    values, flat = np.asarray(jax.jit(jax.vmap(term.value))(points)), points.reshape(200, -1)
    costs = values[None] + ((flat[None] - z.reshape(200, 1, -1)) ** 2).sum(2) / 1.4
    assert (np.diag(costs) <= costs.min(1) + 1e-12).all()


@pytest.mark.parametrize("name", TERMS)
def test_first_and_second_derivatives_match_differences(name):
    z, way = draws(name, 2)

    def along(s):
        return TERMS[name].make(0.8 + s).prox(z + s * way, 0.7)

    def slope(s):
        return jax.jvp(along, (s,), (1.0,))[1]

    @jax.jit
    def three(s):
        return along(s), slope(s), jax.jacrev(slope)(s)

    (low, low_slope, _), (_, first, second), (high, high_slope, _) = map(three, (-1e-6, 0.0, 1e-6))
    assert_allclose(first, (high - low) / 2e-6, atol=1e-7)
    assert_allclose(second, (high_slope - low_slope) / 2e-6, atol=1e-6)


def test_repeated_singular_values_have_derivatives():
    way = draws("semidefinite", 1)[0]
    slope = lambda term, z: jax.jvp(lambda z: term.prox(z), (z,), (way,))[1]
    assert_allclose(slope(prox.orthogonal(), 2 * np.eye(3)), (way - way.T) / 4, atol=1e-14)
    assert_allclose(slope(prox.semidefinite(), np.eye(3)), (way + way.T) / 2, atol=1e-14)
    assert_allclose(slope(prox.nuclear(), 2 * np.eye(3)), way - (way - way.T) / 4, atol=1e-14)
    assert not slope(prox.nuclear(), np.zeros((3, 3))).any()


@pytest.mark.parametrize("name", ["simplex", "l1_ball", "l2_ball", "group_l1"])
def test_weighted_operators_within_a_box_satisfy_their_variational_inequality(name):
    rng, term = np.random.default_rng(1), TERMS[name].make(0.8)
    z, steps = 2 * rng.normal(size=(300, 6)), 10 ** rng.uniform(-2, 2, (300, 6))
    box = jnp.array([0, -0.1, -np.inf, 0.05, -1, 0]), jnp.array([np.inf, 0.3, 0, 0.5, 1, np.inf])
    points, values = map(
        np.asarray, jax.jit(jax.vmap(lambda *a: term._proximal(*a, box)))(z, steps)
    )
    assert (np.clip(points, *np.asarray(box)) == points).all()
    assert all(TERMS[name].holds(point, 0.8) for point in points)
    forces = (z - points) / steps
    work = np.einsum("ij,ikj->ik", forces, points[None] - points[:, None])
    assert (work <= values[None] - values[:, None] + 1e-9).all()


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_far_from_one_in_float32(unit):
    for name in ("group_l1", "nuclear", "simplex", "l1_ball", "l2_ball", "sphere"):
        z, make = np.float32(draws(name, 1)[0]), TERMS[name].make
        found = make(0.8 * unit).prox(z * np.float32(unit))
        assert found.dtype == np.float32
        assert_allclose(np.asarray(found) / unit, make(0.8).prox(z), atol=2e-6)


def test_a_distant_point_keeps_its_digits_on_the_simplex():
    z = np.float32([1e6, 1e6 + 0.5, -3])
    assert_allclose(prox.simplex().project(z), [0.25, 0.75, 0])


def test_manifolds_take_points_with_many_nearest_ones():
    assert_allclose(prox.sphere(2.0).project(np.zeros(3)), [2, 0, 0])
    for z in (np.zeros((3, 3)), np.ones((3, 3)), -np.eye(3)):
        found = prox.orthogonal(rotation=True).project(z)
        assert_allclose(found @ found.T, np.eye(3), atol=1e-12)
        assert np.linalg.det(found) > 0


def test_complex_entries_shrink_by_their_modulus():
    z = np.array([3 + 4j, 0.3j, 0])
    assert_allclose(prox.l1(1.0).prox(z), [2.4 + 3.2j, 0, 0])
    assert_allclose(prox.l1_ball(1.0).project(z), [0.6 + 0.8j, 0, 0])
    assert_allclose(prox.group_l1(1.0, [0, 1, 1]).prox(z), [2.4 + 3.2j, 0, 0])


def test_rows_share_a_number_or_have_their_own():
    z = draws("l1", 3)
    for totals in (2.0, np.array([1.0, 2.0, 3.0])):
        assert_allclose(prox.rows(prox.simplex(totals)).prox(z).sum(1), totals)
    assert_allclose(prox.rows(prox.group_l1(0.5)).prox(z), prox.group_l1(0.5).prox(z))


def test_weights_are_read_as_people_hold_them_and_terms_pickle():
    z, labels = draws("l1", 1)[0], np.array(list("cbbaaa"))
    wanted = prox.group_l1(np.array([1.0, 0.0, 2.0]), GROUPS).prox(z)
    term = pickle.loads(pickle.dumps(prox.group_l1([0, 1, 2], labels)))
    assert_allclose(term.prox(z), wanted)
    assert term.prox(z)[3] == pytest.approx(z[3])
