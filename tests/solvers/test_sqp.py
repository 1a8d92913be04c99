"""The SQP, penalty, barrier and active-set methods.

Every program is a cubic polynomial in three variables, given by its coefficients, so that each
solver compiles once for all of them.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl

INF = np.inf
MONOMIALS = np.array(list(itertools.combinations_with_replacement(range(4), 3)))
SAMPLES = np.random.default_rng(0).normal(size=(40, 3))

SQPS = [nl.SQP(), nl.PenaltySQP(), nl.FilterSQP(), nl.CompositeStepSQP()]
GENERAL = [*SQPS, nl.SQP(hessian="bfgs"), nl.QuadraticPenalty(), nl.Barrier()]
COMPOSITES = [nl.CompositeStepSQP(step="vardi"), nl.CompositeStepSQP(step="celis_dennis_tapia")]
LOCAL = nl.SQP(line_search=nl.FullStep())


def each(*solvers):
    def name(solver):
        default = vars(type(solver)())
        changed = [str(v) for k, v in vars(solver).items() if v != default[k]]
        return "-".join([type(solver).__name__, *changed])

    return pytest.mark.parametrize("solver", solvers, ids=name)


def monomials(x, xp=jnp):
    z = xp.concatenate([xp.ones(1, x.dtype), x])
    return z[MONOMIALS[:, 0]] * z[MONOMIALS[:, 1]] * z[MONOMIALS[:, 2]]


def objective(x, coefficients, unit):
    return coefficients[0] @ monomials(x / unit)


def equalities(x, coefficients, unit):
    return coefficients[1:4] @ monomials(x / unit)


def inequalities(x, coefficients, unit):
    return coefficients[4:] @ monomials(x / unit)


def solve(solver, f, x0, eq=(), ineq=(), lower=-INF, upper=INF, **keywords):
    """Solve a program in functions of (x, y, z). Rows that are not given are 0 = 0 and 1 >= 0."""
    rows = [f, *eq, *[lambda *x: 0] * (3 - len(eq)), *ineq, *[lambda *x: 1] * (2 - len(ineq))]
    values = np.array([[row(*x) for row in rows] for x in SAMPLES], float)
    basis = np.array([monomials(x, np) for x in SAMPLES])
    coefficients = np.linalg.lstsq(basis, values)[0].T.round(9)
    coefficients *= np.asarray(keywords.pop("factors", np.ones(6)))[:, None]
    unit, dtype = np.asarray(keywords.pop("unit", np.ones(3))), keywords.pop("dtype", float)
    if "ineq" in solver.supports:
        bounds = tuple((side * unit).astype(dtype) for side in (np.array(lower), np.array(upper)))
        keywords.update(ineq=inequalities, bounds=bounds)
    solution = nl.minimize(
        objective,
        (np.array([*x0, 0.0][:3]) * unit).astype(dtype),
        (coefficients.astype(dtype), unit.astype(dtype)),
        eq=equalities,
        solver=solver,
        tol=keywords.pop("tol", 1e-8),
        max_steps=200,
        history=True,
        **keywords,
    )
    return jax.tree.map(np.asarray, solution)


def path(solution):
    return solution.history.x[: solution.steps + 1]


def assert_solved(solution, x, atol=1e-6):
    assert nl.Status(solution.status) is nl.Status.SUCCESS
    np.testing.assert_allclose(solution.x[: len(x)], x, atol=atol)


def circle(x, y, z):
    return x * x + y * y - 1


def ellipse(x, y, z):
    return x * x / 4 + y * y - 1


def slope(x, y, z):
    return x + 2 * y


@pytest.mark.thorough
@each(*GENERAL, *COMPOSITES, nl.FletcherPenalty())
def test_equality_multiplier_and_the_minimizer_rather_than_the_maximizer(solver):
    solution = solve(solver, slope, (1.0, 1.0), eq=[ellipse])
    assert_solved(solution, [-(2**0.5), -(0.5**0.5)])
    assert solution.multipliers.eq[0] == pytest.approx(-(2**0.5), abs=1e-6)


@each(*GENERAL, *COMPOSITES)
def test_inequality_and_bound_multipliers(solver):
    inside = lambda *x: -ellipse(*x)
    solution = solve(solver, slope, (3.0, 3.0), ineq=[inside], lower=(-INF, 0, -INF))
    assert_solved(solution, [-2, 0])
    np.testing.assert_allclose(solution.multipliers.ineq, [1, 0], atol=1e-6)
    assert solution.multipliers.lower[1] == pytest.approx(2, abs=1e-6)
    assert np.all(path(solution)[:, 1] >= 0)


@each(*GENERAL, *COMPOSITES, nl.FletcherPenalty())
def test_a_kkt_point_that_fails_the_second_order_test_is_left(solver):
    f, parabola = lambda x, y, z: x * x + 3 * (y - 2) ** 2, lambda x, y, z: x * x / 2 - y
    assert_solved(solve(solver, f, (0.1, 0.0), eq=[parabola]), [(10 / 3) ** 0.5, 5 / 3])


@pytest.mark.thorough
@each(*GENERAL, *COMPOSITES, nl.FletcherPenalty(), nl.ActiveSet())
def test_dependent_equalities(solver):
    eq = [lambda x, y, z: x + y - 2, lambda x, y, z: y + z - 2, lambda x, y, z: x + 2 * y + z - 4]
    solution = solve(solver, lambda x, y, z: x * x + y * y + z * z, (2, 0, 2), eq=eq)
    assert_solved(solution, [2 / 3, 4 / 3, 2 / 3])


@each(*GENERAL, nl.ActiveSet())
def test_a_fixed_variable(solver):
    f = lambda x, y, z: (x - 1) ** 2 + (y - x) ** 2
    assert_solved(solve(solver, f, (0, 0), lower=(3, -INF, -INF), upper=(3, 2, INF)), [3, 2])


@each(*GENERAL, *COMPOSITES)
def test_infeasible(solver):
    ineq = [lambda *x: -circle(*x), lambda x, y, z: x + y - 3]
    status = solve(solver, lambda x, y, z: x - y, (0, 0), ineq=ineq).status
    # Vardi's step is not defined where the linearized rows conflict, so it may only give up.
    vardi = solver == COMPOSITES[0]
    assert status == nl.Status.INFEASIBLE or (vardi and status == nl.Status.MAX_STEPS)


@each(*GENERAL, *COMPOSITES, nl.FletcherPenalty(), nl.ActiveSet())
def test_contradictory_equalities(solver):
    eq = [lambda x, y, z: x + y - 1, lambda x, y, z: x + y - 2]
    assert solve(solver, lambda x, y, z: x * x, (0, 0), eq=eq).status == nl.Status.INFEASIBLE


@each(*GENERAL, nl.FletcherPenalty())
def test_a_start_at_the_worst_violation_is_not_called_infeasible(solver):
    solution = solve(solver, lambda x, y, z: x * x + 2 * y * y, (0, 0), eq=[circle])
    assert solution.success
    np.testing.assert_allclose(abs(solution.x[:2]), [1, 0], atol=1e-6)


@each(*GENERAL, nl.ActiveSet())
def test_unbounded(solver):
    eq, lower = [lambda x, y, z: x - 2 * y], (-INF, 0, -INF)
    solution = solve(solver, lambda x, y, z: -x - y, (2, 1), eq=eq, lower=lower)
    assert solution.status == nl.Status.UNBOUNDED


@each(*SQPS, nl.SQP(hessian="bfgs"), nl.QuadraticPenalty(), nl.Barrier())
def test_steps_do_not_jam_at_the_bounds(solver):
    eq = [lambda x, y, z: x * x - y + 1, lambda x, y, z: x - z - 2]
    assert_solved(
        solve(solver, lambda x, y, z: x, (-4, 1, 1), eq=eq, lower=(-INF, 0, 0)), [2, 5, 0]
    )


@each(*GENERAL)
def test_a_cusp_without_multipliers(solver):
    f, cusp = lambda x, y, z: (x - 3) ** 2 + y * y, lambda x, y, z: (2 - x) ** 3 - y
    solution = solve(solver, f, (-1, -1), ineq=[cusp], lower=(0, 0, -INF))
    assert solution.status != nl.Status.INFEASIBLE
    np.testing.assert_allclose(solution.x[:2], [2, 0], atol=1e-2)


@each(*GENERAL, nl.FletcherPenalty())
@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("what", ["f", "row", "variable"])
def test_units_do_not_matter(solver, factor, what):
    factors, unit = np.ones(6), np.ones(3)
    {"f": factors, "row": factors[1:], "variable": unit}[what][0] = factor
    solution = solve(solver, slope, (-1.0, 2.0), eq=[ellipse], factors=factors, unit=unit)
    assert solution.success
    np.testing.assert_allclose((solution.x / unit)[:2], [-(2**0.5), -(0.5**0.5)], atol=1e-5)


@each(*SQPS, *COMPOSITES, nl.FletcherPenalty())
def test_no_maratos_effect(solver):
    f = lambda x, y, z: 3 * circle(x, y, z) - y
    solution = solve(solver, f, (np.sin(0.3), np.cos(0.3)), eq=[circle])
    assert_solved(solution, [0, 1])
    assert solution.steps <= 10


@pytest.mark.thorough
@each(*SQPS, LOCAL, nl.FletcherPenalty())
def test_quadratic_convergence(solver):
    solution = solve(solver, slope, (-1.2, -0.9), eq=[ellipse], tol=1e-14)
    errors = np.linalg.norm(path(solution)[:, :2] - [-(2**0.5), -(0.5**0.5)], axis=1)
    near = (errors[:-1] < 1e-2) & (errors[1:] > 1e-10)
    assert near.any() and np.all(errors[1:][near] <= 10 * errors[:-1][near] ** 2)


def test_the_local_method_is_newton_on_the_kkt_conditions():
    iterates = path(solve(LOCAL, lambda x, y, z: x * x + 2 * y * y + x, (-2.0, 0.7), eq=[circle]))
    x, multiplier = np.array([-2.0, 0.7]), 0.0
    for found in iterates[1:4]:
        hessian = np.diag([2.0, 4.0]) - 2 * multiplier * np.eye(2)
        matrix = np.block([[hessian, -2 * x[:, None]], [2 * x, 0]])
        *step, multiplier = np.linalg.solve(matrix, [-2 * x[0] - 1, -4 * x[1], 1 - x @ x])
        x = x + step
        np.testing.assert_allclose(found[:2], x, atol=1e-8)


def assert_on_the_path(iterates, gaps):
    """Late iterates have x = ½, and positive gaps that stay or fall to a tenth."""
    np.testing.assert_allclose(iterates[-5:, 0], 0.5, atol=1e-5)
    decades = np.log10(gaps[-6:-1] / gaps[-5:])
    assert set(decades.round(1) + 0.0) in ({1.0}, {0.0, 1.0})


@each(nl.QuadraticPenalty())
def test_the_penalty_path(solver):
    """Minimizers of x² + y² + c²/2ν have x = ½ and c = -ν, and each ν is a tenth of the last."""
    f, c = lambda x, y, z: x * x + y * y, lambda x, y, z: x + y * y - 1
    solution = solve(solver, f, (1.0, 1.0), eq=[c])
    assert_solved(solution, [0.5, 0.5**0.5])
    assert_on_the_path(path(solution), -c(*path(solution).T))


@each(nl.Barrier())
def test_the_central_path_after_phase_one(solver):
    """Minimizers of x² + y² - τ log c have x = ½ and c = τ."""
    f, c = lambda x, y, z: x * x + y * y, lambda x, y, z: x + y * y - 1
    solution = solve(solver, f, (-1.0, 0.5), ineq=[c])
    assert_solved(solution, [0.5, 0.5**0.5])
    slacks = c(*path(solution).T)
    entry = np.argmax(slacks > 0)
    assert entry > 0 and np.all(slacks[entry:] > 0)
    assert_on_the_path(path(solution), slacks)


POLYGON = dict(
    ineq=[lambda x, y, z: 1 - x - y, lambda x, y, z: 1.5 - 3 * x - y], lower=(0, 0, -INF)
)


def test_the_active_set_adds_two_rows_and_drops_the_first():
    f = lambda x, y, z: (x - 1) ** 2 + (y - 0.5) ** 2
    solution = solve(nl.ActiveSet(), f, (0, 0.9), **POLYGON)
    trace = [(0, 0.9), (1 / 6, 5 / 6), (1 / 4, 3 / 4), (0.4, 0.3)]
    np.testing.assert_allclose(path(solution)[:, :2], trace, atol=1e-8)
    np.testing.assert_allclose(solution.multipliers.ineq, [0, 0.4], atol=1e-8)


def test_the_active_set_stays_feasible_after_phase_one_on_a_nonconvex_objective():
    solution = solve(nl.ActiveSet(), lambda x, y, z: x * x + y * y - 6 * x * y, (5, 4), **POLYGON)
    assert_solved(solution, [9 / 28, 15 / 28])
    assert solution.history.violation[0] > 1
    assert np.all(solution.history.violation[1 : solution.steps + 1] < 1e-13)


def test_the_active_set_claims_only_true_solutions_of_nonlinear_constraints():
    solution = solve(nl.ActiveSet(), slope, (0.5, 0.5), ineq=[lambda *x: -ellipse(*x)])
    right = np.allclose(solution.x[:2], [-(2**0.5), -(0.5**0.5)], atol=1e-6)
    assert right or not solution.success


def test_fletcher_refuses_inequalities():
    with pytest.raises(ValueError, match="FletcherPenalty cannot honour ineq"):
        nl.minimize(jnp.sum, jnp.zeros(2), ineq=lambda x: x, solver=nl.FletcherPenalty())


@pytest.mark.thorough
def test_a_warm_start_saves_steps():
    nearby = functools.partial(solve, nl.SQP(), x0=(3.0, 3.0), ineq=[lambda *x: -ellipse(*x)])
    first, moved = nearby(slope), lambda x, y, z: 1.01 * x + 2 * y
    assert nearby(slope, warm_start=first).steps <= 1
    warm = nearby(moved, warm_start=first)
    assert warm.success and 2 * warm.steps <= nearby(moved).steps


@pytest.mark.thorough
def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def f(v):
        jax.debug.callback(seen.append, v)
        return v[0] ** 1.5 + v[0] + (2 - v[1]) ** 1.5 - v[1]

    bounds = (np.array([0, -INF]), np.array([INF, 2]))
    assert_solved(nl.minimize(f, np.array([1.0, 0.0]), bounds=bounds, solver=nl.SQP()), [0, 2])
    assert len(seen) > 1 and all(x >= 0 and y <= 2 for x, y in seen)
