"""Kinds of constrained problem that break solvers, for the two default methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl

INF = np.inf
both = pytest.mark.parametrize(
    "solver", [nl.InteriorPoint(), nl.AugmentedLagrangian()], ids=lambda s: type(s).__name__
)


def vector(*entries):
    return jnp.array(entries, float)


def hs71(solver, scales=(1.0, 1.0, 1.0), **options):
    return nl.minimize(
        hs71_objective,
        vector(1, 5, 5, 1),
        (vector(*scales),),
        eq=hs71_eq,
        ineq=hs71_ineq,
        bounds=(1.0, 5.0),
        solver=solver,
        **options,
    )


def hs71_objective(x, s):
    return s[0] * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])


def hs71_eq(x, s):
    return s[1] * (x @ x - 40)


def hs71_ineq(x, s):
    return s[2] * (x[0] * x[1] * x[2] * x[3] - 25)


HS71 = [1.0, 4.74299964, 3.82114998, 1.37940829]


@both
@pytest.mark.parametrize("size", [1.0, 1e-12, 1e12])
@pytest.mark.parametrize("which", range(3))
def test_scaling_the_objective_or_a_row_leaves_the_answer(solver, which, size):
    scales = np.where(np.arange(3) == which, size, 1.0)
    solution = hs71(solver, scales)
    assert solution.success
    assert_allclose(solution.x, HS71, atol=1e-5)
    found = solution.multipliers
    multipliers = np.array([found.lower[0], found.eq, found.ineq]) / scales[0]
    assert_allclose(multipliers * [1, *scales[1:]], [1.087871, -0.161469, 0.552294], atol=1e-4)


@both
def test_float32(solver):
    with jax.enable_x64(False):
        solution = hs71(solver)
        assert solution.success and solution.x.dtype == jnp.float32
        assert_allclose(solution.x, HS71, atol=2e-3)


@pytest.mark.thorough
@both
def test_a_warm_start_at_the_answer_takes_no_step(solver):
    solution = hs71(solver, warm_start=hs71(solver, tol=1e-12))
    assert solution.success and solution.steps == 0


@pytest.mark.thorough
@both
def test_nothing_is_evaluated_outside_the_bounds(solver):
    seen = []

    def objective(v):
        jax.debug.callback(lambda at: seen.append(np.array(at)), jax.lax.stop_gradient(v))
        return v[0] ** 1.5 + v[0] + (2 - v[1]) ** 1.5 - v[1]

    bounds = vector(0, -INF), vector(INF, 2)
    solution = nl.minimize(objective, vector(1, 0), bounds=bounds, solver=solver)
    jax.effects_barrier()
    assert solution.success
    assert_allclose(solution.x, [0, 2], atol=1e-7)
    assert seen and all(x >= 0 and y <= 2 for x, y in seen)


def test_fixed_variable():
    solution = nl.minimize(
        lambda v: (v[0] - 1) ** 2 + (v[1] - v[0]) ** 2,
        vector(0, 0),
        ineq=lambda v: 2 - v[1],
        bounds=(vector(3, -INF), vector(3, INF)),
    )
    assert solution.success and solution.x[0] == 3
    assert_allclose([solution.x[1], solution.multipliers.ineq], [2, 2], atol=1e-6)
    assert_allclose(solution.multipliers.lower[0], 6, atol=1e-6)


def test_dependent_equalities():
    rows, sides = jnp.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1]]), vector(2, 2, 4)
    solution = nl.minimize(lambda v: v @ v, vector(2, 0, 2), eq=lambda v: rows @ v - sides)
    assert solution.success
    assert_allclose(solution.x, [2 / 3, 4 / 3, 2 / 3], atol=1e-7)


def test_more_equalities_than_unknowns():
    def eq(v):
        return jnp.stack([v @ v - 5, v[0] * v[1] - 2, v[1] - v[0] ** 3 - 1, jnp.exp(v[0] - 1) - 1])

    solution = nl.minimize(jnp.sum, vector(3, 5), eq=eq)
    assert solution.success
    assert_allclose(solution.x, [1, 2], atol=1e-7)


@both
def test_infeasible_only_when_it_is(solver):
    def ineq(v, reach):
        return jnp.stack([1 - v @ v, v[0] + v[1] - reach])

    def objective(v, reach):
        return v[0] - v[1]

    statuses = [
        nl.minimize(objective, vector(0, 0), (jnp.array(reach),), ineq=ineq, solver=solver).status
        for reach in (3.0, 1.42, 1.414, 0.0)
    ]
    assert statuses == [nl.Status.INFEASIBLE] * 2 + [nl.Status.SUCCESS] * 2


@both
def test_unbounded_only_when_it_is(solver):
    def solve(limit):
        bounds = vector(-INF, 0), vector(INF, limit)
        return nl.minimize(objective, vector(2, 1), eq=eq, bounds=bounds, solver=solver)

    objective, eq = lambda v: -v[0] - v[1], lambda v: v[0] - 2 * v[1]
    assert solve(INF).status == nl.Status.UNBOUNDED
    assert solve(1e12).success
    assert_allclose(solve(1e12).x, [2e12, 1e12], rtol=1e-9)


def test_steps_that_jam_at_the_bounds():
    solution = nl.minimize(
        lambda v: v[0],
        vector(-4, 1, 1),
        eq=lambda v: jnp.stack([v[0] ** 2 - v[1] + 1, v[0] - v[2] - 2]),
        bounds=(vector(-INF, 0, 0), None),
    )
    assert solution.success
    assert_allclose(solution.x, [2, 5, 0], atol=1e-6)


def test_no_multipliers_exist():
    solution = nl.minimize(
        lambda v: (v[0] - 3) ** 2 + v[1] ** 2,
        vector(-1, -1),
        ineq=lambda v: (2 - v[0]) ** 3 - v[1],
        bounds=(0.0, None),
    )
    assert solution.status != nl.Status.INFEASIBLE
    assert_allclose(solution.x, [2, 0], atol=1e-2)


@pytest.mark.thorough
def test_least_squares_with_constraints():
    """The nearest point of the simplex."""
    solution = nl.least_squares(
        lambda v: v - vector(0.9, 0.5, -0.3),
        jnp.zeros(3),
        eq=lambda v: jnp.sum(v) - 1,
        ineq=lambda v: v,
    )
    assert solution.success
    assert_allclose(solution.x, [0.7, 0.3, 0], atol=1e-7)
    assert_allclose(solution.multipliers.ineq, [0, 0, 0.5], atol=1e-6)


@pytest.mark.thorough
def test_large_problems_that_are_not_sparse_are_solved_without_matrices():
    n = 20_000
    target = jnp.linspace(-1.0, 1.0, n)

    def coupled(x):  # Its Hessian is full, and the last term vanishes where x is feasible.
        return 0.5 * jnp.sum((x - target) ** 2) + (jnp.mean(x) - 0.1) ** 2

    solution = nl.minimize(
        coupled,
        jnp.zeros(n),
        eq=lambda x: jnp.mean(x) - 0.1,
        ineq=lambda x: 0.25 - x**2,
    )
    assert solution.success
    shift = solution.multipliers.eq / n
    assert_allclose(solution.x, jnp.clip(target + shift, -0.5, 0.5), atol=1e-6)
    with pytest.raises(ValueError, match="AugmentedLagrangian"):
        nl.minimize(coupled, jnp.zeros(n), eq=jnp.sum, solver=nl.InteriorPoint())


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_a_constant_objective_asks_only_for_a_feasible_point(level):
    solution = nl.minimize(_level, jnp.array([2.0, 1.0]), (level,), eq=_circle_and_hyperbola)
    assert solution.success
    assert_allclose(solution.x, (43**0.5 + np.array([1, -1]) * 7**0.5) / 2)
    assert_allclose(solution.multipliers.eq, 0, atol=1e-8)


def _level(x, level):
    return level


def _circle_and_hyperbola(x, _):
    return jnp.stack([x @ x - 25, x[0] * x[1] - 9])
