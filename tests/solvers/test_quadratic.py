"""`solve_qp` and `solve_lp` with the default interior-point method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Quadratic
from jaxopt_nl.parts.quadratic import certificates, newton
from jaxopt_nl.parts.quadratic.scaling import equilibrate
from tests.quadratic_problems import assert_solved, padded, planted

INF = np.inf


@jax.jit
def solve_each(data):
    return jax.lax.map(lambda one: nl.solve_qp(*one), data)


def solve(**parts):
    """A small problem, padded so that all of them share one compilation."""
    data = [np.stack([array] * 64) for array in padded(**parts)]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], solve_each(data))


@pytest.mark.parametrize("spread", [0, 4])
def test_degenerate_problems_of_any_rank_and_scale_are_solved(spread):
    problems = planted("solvable", 64, spread=spread)
    assert_solved(problems, solve_each(problems.data))


@pytest.mark.parametrize("spread", [0, 4])
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_problems_without_a_solution_are_recognized(kind, spread):
    solution = solve_each(planted(kind, 64, spread=spread).data)
    assert (np.asarray(solution.status) == nl.Status[kind.upper()]).all()


def test_float32_is_right_whenever_it_succeeds():
    problems = planted("solvable", 64)
    with jax.enable_x64(False):
        solution = solve_each([array.astype(np.float32) for array in problems.data])
    assert solution.x.dtype == np.float32
    assert_solved(problems, solution, tol=1e-3, share=0.95)


def test_worked_qp_and_lp():
    G, h = [[-1, 2], [1, 2], [1, -2]], [2, 6, 2]
    solution = solve(P=2 * np.eye(2), q=[-2, -5], G=G, h=h, lb=[0, 0])
    assert_allclose([*solution.x[:2], solution.fun], [1.4, 1.7, -6.45], atol=1e-7)
    assert_allclose(solution.multipliers.ineq[:3], [0.8, 0, 0], atol=1e-7)
    assert solution.success and solution.steps <= 7
    solution = solve(q=[-1, -2], G=[[1, 1], [1, 3]], h=[4, 6], lb=[0, 0])
    assert_allclose([*solution.x[:2], *solution.multipliers.ineq[:2]], [3, 1, 0.5, 0.5], atol=1e-7)
    assert solution.success and solution.steps <= 6


def test_only_the_symmetric_part_of_P_counts():
    assert_allclose(nl.solve_qp([[2, 2], [0, 2]], [-4, -5]).x, [1, 2], atol=1e-8)


def test_empty_blocks_and_infinite_sides():
    G, h = [[1, 1], [1, -1]], [2, INF]
    solution = nl.solve_qp(np.eye(2), [-2, -2], G, h, np.zeros((0, 2)), np.zeros(0))
    assert solution.success
    assert_allclose([*solution.x, *solution.multipliers.ineq], [1, 1, 1, 0], atol=1e-7)


def test_crossed_bounds_raise_or_are_infeasible_when_traced():
    with pytest.raises(ValueError, match="lb"):
        nl.solve_qp(np.eye(2), [0, 0], lb=[0, 2], ub=[1, 1])
    assert solve(q=[1, 1], lb=[0, 2], ub=[1, 1]).status == nl.Status.INFEASIBLE


def test_a_weakly_active_row_does_not_cost_half_the_digits():
    solution = solve(P=np.eye(2), q=[-1, -1], G=[[1, 1]], h=[2])
    assert_allclose(solution.x[:2], [1, 1], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_objective_does_not_matter(scale):
    solution = solve(P=scale * np.eye(2), q=[-3 * scale, scale], G=[[1, 0]], h=[2])
    assert solution.success
    assert_allclose(solution.x[:2], [2, -1], atol=1e-6)


@pytest.mark.parametrize("P", [[[1, 0], [0, -1e-9]], [[0, 1], [1, 0]], [[1, 1], [1, 1 - 1e-6]]])
def test_a_saddle_is_never_a_success(P):
    assert solve(P=P, q=[0, 0], lb=[-1, -1], ub=[1, 1]).status == nl.Status.NONCONVEX


def test_infeasibility_outranks_a_ray():
    solution = solve(q=[-1, 0], G=[[0, 1], [0, -1]], h=[1, -1.001])
    assert solution.status == nl.Status.INFEASIBLE


def test_a_solution_far_away_is_neither_infeasible_nor_unbounded():
    chain = 100 * np.eye(6, k=-1) - np.eye(6)
    first, last = np.eye(6)[[0, -1]]
    for sign in (1, -1):
        solution = solve(q=sign * last, G=sign * chain, h=-sign * first)
        assert solution.success
        assert_allclose(solution.x[5], 1e10, rtol=1e-6)


def test_sides_that_conflict_only_by_rounding_are_feasible():
    assert solve(q=[1, 1], A=[[1, 1]], b=[-1e-13], lb=[0, 0], ub=[5, 5]).success


def test_nan_in_the_data():
    assert solve(P=np.eye(2), q=[np.nan, 0]).status == nl.Status.NOT_FINITE


@pytest.mark.thorough
def test_a_warm_start_halves_the_steps():
    rng = np.random.default_rng(1)
    G, h, q = rng.normal(size=(60, 4)), rng.uniform(1, 2, 60), 5 * rng.normal(size=4)
    run = functools.partial(nl.solve_qp, np.eye(4), G=G, h=h)
    first, cold = run(q), run(q + 0.01)
    warm = run(q + 0.01, warm_start=first)
    assert warm.success and 2 * warm.steps <= cold.steps
    assert_allclose(warm.x, cold.x, atol=1e-7)
    assert run(q, warm_start=first).steps <= 1


def test_equilibration_undoes_the_units_of_the_data():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-10, 10, (2, 8))
    G = rng.uniform(1, 2, (8, 8)) * units[0][:, None] * units[1]
    qp = Quadratic(np.zeros((8, 8)), units[1], G, units[0], G[:0], np.zeros(0))
    scaled = np.asarray(jax.jit(equilibrate)(qp, None).C)
    assert scaled.min() > 0.1 and scaled.max() < 2


@pytest.mark.parametrize(("n", "m"), [(3, 50), (9, 12), (40, 6)])
def test_both_newton_systems_agree_with_a_dense_solve(n, m):
    rng = np.random.default_rng(n)
    root, G = rng.normal(size=(2, n)), rng.normal(size=(m, n))
    weight, a, b = rng.uniform(0.1, 9, m + 2 * n), rng.normal(size=n), rng.normal(size=m + 2 * n)

    @jax.jit
    def solve_both(qp):
        qp = equilibrate(qp, (-jnp.ones(n), jnp.ones(n)))
        systems = (
            newton.condensed(qp, weight, 0.1),
            newton.augmented(qp, jnp.asarray(weight), 0.1, 3.0),
        )
        return qp, [jnp.concatenate(system(a, b)) for system in systems]

    qp, steps = solve_both(Quadratic(root.T @ root, a, G, np.ones(m), G[:0], np.ones(0)))
    R = np.vstack([qp.C, -np.eye(n), np.eye(n)])
    matrix = np.block([[qp.P + 0.1 * np.eye(n), R.T], [R, -np.diag(1 / weight)]])
    assert_allclose(steps, [np.linalg.solve(matrix, np.r_[a, b])] * 2, atol=1e-10)


def test_a_vector_that_is_only_nearly_a_certificate_proves_nothing():
    @jax.jit
    def verdicts(tilt):
        G = jnp.array([[1.0, -1.0], [-1.0, 1.0 + tilt]])
        data = Quadratic(jnp.zeros((2, 2)), -jnp.ones(2), G, -jnp.ones(2), G[:0], jnp.zeros(0))
        qp, ones = equilibrate(data, None), jnp.ones((1, 2))
        farkas = certificates.proves_infeasible(qp, qp.row_unit[None], jnp.zeros(2))
        return jnp.stack([farkas, certificates.proves_ray(qp, ones)])

    assert verdicts(0.0).all() and not verdicts(1e-8).any()
