"""The method of Goldfarb and Idnani, by planted solutions and by its theorems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from tests.quadratic_problems import assert_solved, padded, planted

DUAL = nl.DualActiveSetQP()


@jax.jit
def solve_each(data):
    return jax.lax.map(lambda one: nl.solve_qp(*one, solver=DUAL), data)


def solve(**parts):
    """A small problem, padded so that all of them share one compilation."""
    data = [np.stack([array] * 128) for array in padded(**parts)]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], solve_each(data))


@pytest.mark.parametrize("spread", [0, 4])
def test_degenerate_problems_in_any_units_are_solved_or_proved_infeasible(spread):
    problems = planted("solvable", 128, spread=spread, definite=True)
    assert_solved(problems, solve_each(problems.data), tol=1e-9)
    solution = solve_each(planted("infeasible", 128, spread=spread, definite=True).data)
    assert (np.asarray(solution.status) == nl.Status.INFEASIBLE).all()


def test_float32_with_weights_that_differ_by_1e8():
    weight = np.float32([1, 1e4, 1e8])

    def control(weight):
        P = jnp.diag(jnp.stack([1.0, 1.0, weight]))
        return nl.solve_qp(P, [-2.0, -2.0, 0.0], [[1.0, 1.0, -1.0]], [2.0], solver=DUAL)

    with jax.enable_x64(False):
        solution = jax.vmap(control)(weight)
    force = 2 / (2 + 1 / weight)
    assert np.all(solution.success)
    assert_allclose(solution.x, np.c_[2 - force, 2 - force, force / weight], rtol=1e-5)


@pytest.mark.parametrize(
    ("P", "status"),
    [
        ([[1, 1], [1, 1]], "SINGULAR"),
        ([[1, 0], [0, 0]], "SINGULAR"),
        ([[1, 2], [2, 1]], "NONCONVEX"),
    ],
)
def test_a_matrix_that_is_not_definite_is_named(P, status):
    assert solve(P=P, q=[1, 2], lb=[-1, -1], ub=[1, 1]).status == nl.Status[status]


def test_equalities_that_conflict_and_that_repeat():
    assert solve(P=np.eye(2), q=[0, 0], A=[[1, 1], [2, 2]], b=[1, 3]).status == nl.Status.INFEASIBLE
    assert solve(P=np.eye(2), q=[0, 0], A=[[1, 1], [2, 2]], b=[1, 1]).status == nl.Status.INFEASIBLE
    assert_allclose(solve(P=np.eye(2), q=[0, 0], A=[[1, 1], [2, 2]], b=[1, 2]).x[:2], 0.5)


def test_many_rows_through_the_origin():
    angles = np.linspace(0.1, 1.4, 14)
    solution = solve(P=np.eye(2), q=[-1, -1], G=np.c_[np.cos(angles), np.sin(angles)], h=0 * angles)
    assert solution.success
    assert_allclose(solution.x, 0, atol=1e-15)


def test_no_constraints():
    assert_allclose(nl.solve_qp([[2, 1], [1, 2]], [-4, -5], solver=DUAL).x, [1, 2])


@pytest.mark.thorough
def test_the_objective_rises_and_a_warm_start_needs_only_the_changes_that_remain():
    rng = np.random.default_rng(1)
    G, h, q = rng.normal(size=(40, 12)), rng.uniform(0.1, 1, 40), 5 * rng.normal(size=12)
    solver = nl.DualActiveSetQP(changes=1)
    run = functools.partial(nl.solve_qp, np.eye(12), G=G, h=h, solver=solver)
    first = run(q, history=True, max_steps=60)
    assert (
        first.success
        and int(first.steps) + 1 >= np.count_nonzero(np.asarray(first.multipliers.ineq)) > 5
    )
    assert np.diff(first.history.fun[: int(first.steps) + 1]).min() > -1e-12

    assert run(q, warm_start=first).steps == 0
    for other, most in [(q + 0.01, 2), (-q, 60)]:
        warm = run(other, warm_start=first)
        z, slack = np.asarray(warm.multipliers.ineq), h - G @ np.asarray(warm.x)
        assert warm.success and warm.steps <= most and z.min() >= 0
        assert_allclose([*(warm.x + other + z @ G), *np.minimum(z, slack)], 0, atol=1e-11)
