"""The interior-point method, and the filter, units and KKT solve that it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.parts import kkt, scaling
from jaxopt_nl.parts.filter import Filter
from jaxopt_nl.solvers.constrained.interior_point.iterate import to_boundary


@jax.jit
def solve_kkt(curvature, jacobian, a, b):
    n, m = a.size, b.size
    system = kkt.factorize(
        curvature, jacobian, jnp.zeros(m), jnp.ones(n), jnp.ones(m), jnp.zeros(())
    )
    return system.shift, *system.solve(a, b)


ROWS = np.array([[1.0, 0, 0], [1, 1, 0]])
RIGHT = np.array([1.0, 2, 3]), np.array([1.0, -1])


def test_curvature_outside_the_null_space_needs_no_shift():
    curvature = np.diag([-5.0, -1, 2])
    shift, dx, dy = solve_kkt(curvature, ROWS, *RIGHT)
    exact = np.linalg.solve(
        np.block([[curvature, -ROWS.T], [ROWS, np.zeros((2, 2))]]), np.r_[RIGHT]
    )
    assert shift == 0
    assert_allclose(np.r_[dx, dy], exact, atol=1e-5)


def test_negative_curvature_in_the_null_space_is_shifted_away():
    shift, dx, _ = solve_kkt(np.diag([1.0, 1, -2]), ROWS, *RIGHT)
    assert 2 < shift <= 200
    assert_allclose(dx, [1, -2, 3 / (shift - 2)], rtol=1e-5)


def test_refinement_separates_nearly_dependent_rows():
    rows = np.array([[1.0, 0, 0], [1, 1e-5, 0]])
    _, dx, _ = solve_kkt(np.eye(3), rows, np.zeros(3), np.array([0, 1e-5]))
    assert_allclose(dx, [0, 1, 0], atol=1e-4)


def test_conflicting_rows_are_met_halfway():
    _, dx, _ = solve_kkt(np.eye(3), np.array([[1.0, 0, 0]] * 2), np.zeros(3), np.array([1.0, 3]))
    assert_allclose(dx, [2, 0, 0], atol=1e-4)


def test_a_full_filter_never_forgets_and_holds_no_dominated_pair():
    past, pairs = Filter.empty(4, jnp.array(10.0)), []
    add, accepts = jax.jit(Filter.add), jax.jit(Filter.accepts)
    for theta, noise in np.random.default_rng(0).uniform(size=(30, 2)):
        pairs.append((theta, 0.2 * noise - theta))
        past = add(past, *pairs[-1])
        assert not any(accepts(past, *pair) for pair in pairs)
        kept = sorted(pair for pair in zip(*np.array(past[:2]), strict=True) if pair[0] < np.inf)
        assert np.all(np.diff([value for _, value in kept]) < 0)
    assert accepts(past, 0.0, 5.0) and accepts(past, 5.0, -5.0)
    assert not accepts(past, 10.0, -5.0) and not accepts(past, 0.0, np.nan)


def test_row_sizes_follow_the_scale_of_each_row():
    jacobian = jnp.array([[3e-12, 1e-12], [0.0, 0], [0.0, 0]])
    sizes = scaling.row_sizes(jnp.array([0.0, -7, 0]), jacobian, jnp.array([1.0, 5]))
    assert_allclose(sizes, [5e-12, 7, 1])


def test_fraction_to_the_boundary():
    values, fraction = jnp.array([1.0, 2]), jnp.array(0.99)
    assert_allclose(to_boundary(values, jnp.array([5.0, -4]), fraction), 0.495)
    assert to_boundary(values, jnp.array([5.0, -1]), fraction) == 1


def maratos(v):
    return 3 * (v @ v - 1) - v[1]


def circle(v):
    return v @ v - 1


def test_the_maratos_effect_does_not_slow_it():
    solution = nl.minimize(maratos, jnp.array([np.sin(0.3), np.cos(0.3)]), eq=circle)
    assert solution.success and solution.steps <= 10
    assert_allclose([*solution.x, solution.multipliers.eq], [0, 1, 2.5], atol=1e-7)


@pytest.mark.parametrize("start", [(0.0, 0.0), (0.01, -1.0), (300.0, 400.0)])
def test_starts_where_the_row_is_flat_or_near_the_maximum(start):
    solution = nl.minimize(maratos, jnp.array(start), eq=circle)
    assert solution.success
    assert_allclose(solution.x, [0, 1], atol=1e-7)


def test_bfgs_takes_no_second_derivative():
    @jax.custom_jvp
    def slope(v):
        return 2 * v

    slope.defjvp(lambda at, tangent: (slope(*at), 1e6 * tangent[0]))

    @jax.custom_jvp
    def square(v):
        return v**2

    square.defjvp(lambda at, tangent: (square(*at), slope(*at) * tangent[0]))

    solution = nl.minimize(
        lambda v: v[0] + 2 * v[1],
        jnp.array([1.0, 0.5]),
        ineq=lambda v: 1 - square(v[0]) / 4 - square(v[1]),
        solver=nl.InteriorPoint(hessian="bfgs"),
    )
    assert solution.success and solution.steps < 40
    root = np.sqrt(2)
    assert_allclose([*solution.x, solution.multipliers.ineq], [-root, -root / 2, root], atol=1e-6)


@pytest.mark.thorough
def test_warm_starts_halve_the_steps_of_a_receding_horizon():
    """A unicycle drives past a disc; each row of x is (speed, turn rate, east, north, heading)."""

    def dynamics(x, pose):
        before = jnp.concatenate([pose[None], x[:-1, 2:]])
        speed, heading = x[:, 0], before[:, 2]
        rate = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), x[:, 1]], axis=1)
        return x[:, 2:] - before - 0.3 * rate

    def cost(x, pose):
        return jnp.sum(x**2 @ jnp.array([0.1, 0.1, 1, 1, 0.1]))

    def clearance(x, pose):
        return (x[:, 2] + 1.2) ** 2 + x[:, 3] ** 2 - 0.25

    def solve(pose, warm_start=None):
        limit = jnp.tile(jnp.array([1.5, 2, np.inf, np.inf, np.inf]), (8, 1))
        guess = jnp.tile(jnp.concatenate([jnp.zeros(2), pose]), (8, 1))
        options = dict(eq=dynamics, ineq=clearance, bounds=(-limit, limit), warm_start=warm_start)
        return nl.minimize(cost, guess, (pose,), **options)

    poses = [jnp.array([-2.5 + 0.04 * k, 0.4 + 0.02 * k, 0.2 - 0.03 * k]) for k in range(6)]
    last, warm_steps, cold_steps = solve(poses[0]), 0, 0
    for pose in poses[1:]:
        last, cold = solve(pose, last), solve(pose)
        assert last.success and cold.success and last.fun <= cold.fun + 1e-6
        warm_steps, cold_steps = warm_steps + last.steps, cold_steps + cold.steps
    assert 2 * warm_steps <= cold_steps


def test_an_infeasible_iterate_does_not_creep_along_the_wall_of_its_filter():
    def solve(x0, limits):
        return nl.minimize(
            lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
            x0,
            eq=lambda x: x @ x - limits[1],
            ineq=lambda x: x[0] * x[1] * x[2] * x[3] - limits[0],
            bounds=(1.0, 5.0),
        )

    rng = np.random.default_rng(0)
    found = jax.vmap(solve)(
        rng.uniform(1, 5, (4096, 4)), rng.uniform([15, 30], [35, 50], (4096, 2))
    )
    assert found.success.all()
    assert found.evals.max() < 80
