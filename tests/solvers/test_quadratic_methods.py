"""The classical QP methods, by their theorems and worked examples."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Quadratic
from jaxopt_nl.parts.quadratic import basis as factors
from jaxopt_nl.parts.quadratic.scaling import equilibrate
from jaxopt_nl.solvers.quadratic.gradient_projection import Box, cauchy_point
from tests.quadratic_problems import assert_solved, padded, planted

METHODS = ["full_space", "range_space", "null_space", "projected_cg", "minres", "uzawa"]
ROWS, SIDES = [[1, 1], [3, 1]], [1, 1.5]
TAKES = {nl.EqualityQP: (0, 1, 4, 5), nl.GradientProjectionQP: (0, 1, 6, 7)}


@functools.partial(jax.jit, static_argnums=0)
def solve_each(solver, data):
    taken = TAKES.get(type(solver), range(8))
    data = [array if i in taken else None for i, array in enumerate(data)]
    options = {} if type(solver) in TAKES else dict(history=True, max_steps=200)
    return jax.lax.map(lambda one: nl.solve_qp(*one, solver=solver, **options), data)


def solve(solver, **parts):
    """A small problem, padded so that all of them share one compilation."""
    data = [np.stack([array] * 32) for array in padded(**parts)]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], solve_each(solver, data))


def statuses(solver, problems):
    return set(np.asarray(solve_each(solver, problems.data).status))


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_equality_methods_agree_and_tell_the_outcomes_apart(method):
    solver, identity = nl.EqualityQP(method=method), np.eye(10)
    problems = planted("solvable", 32, inequalities=False, definite=True)
    solution = solve_each(solver, problems.data)
    assert_solved(problems, solution, share=0.9 if method == "uzawa" else 1)
    assert method == "uzawa" or solution.steps.max() <= 2
    assert statuses(solver, planted("unbounded", 32, inequalities=False)) == {nl.Status.UNBOUNDED}
    conflict = solve(solver, P=identity, q=[0, 0], A=[[1, 1], [2, 2]], b=[1, 3])
    assert conflict.status == nl.Status.INFEASIBLE
    saddle = np.diag([1, -1, *[1] * 8])
    assert solve(solver, P=saddle, q=[0, 0], A=[[1, 0]], b=[0]).status == nl.Status.UNBOUNDED
    if method != "uzawa":
        solution = solve(solver, P=saddle, q=[-1, 0], A=[[0, 1]], b=[2])
        assert solution.success
        assert_allclose([*solution.x[:2], solution.multipliers.eq[0]], [1, 2, -2], atol=1e-8)


def test_only_methods_that_invert_P_need_it_regular():
    problems = planted("solvable", 32, inequalities=False)
    assert_solved(problems, solve_each(nl.EqualityQP(method="null_space"), problems.data))
    assert nl.Status.SINGULAR in statuses(nl.EqualityQP(method="range_space"), problems)


def test_uzawa_contracts_the_multiplier_by_its_known_factor():
    P, A = np.diag([200.0, 600.0]), np.array([[10.0, 30.0]])  # AP⁻¹A' = 2.

    def run(step):
        solver = nl.EqualityQP(method="uzawa", step=np.array(step), preconditioner=1 / np.diag(P))
        return nl.solve_qp(P, [0, 0], A=A, b=[1], solver=solver, history=True, max_steps=400)

    violation = run(0.2).history.violation
    assert_allclose(violation[3:8] / violation[2:7], 1 - 0.2 * 2)
    assert run(0.95).success and not run(1.05).success


def test_equality_options_that_would_be_ignored_are_refused():
    with pytest.raises(ValueError, match="step"):
        nl.EqualityQP(step=0.1)
    with pytest.raises(ValueError, match="preconditioner"):
        nl.EqualityQP(preconditioner=np.ones(2))


def test_updates_keep_the_basis_dual_to_its_rows_and_conjugate():
    rng = np.random.default_rng(0)
    root, G = rng.normal(size=(4, 7)), rng.normal(size=(4, 7))

    @jax.jit
    def update(data):
        qp = equilibrate(data, None)
        basis = factors.add(factors.factorize(qp, qp.present[:2]), qp.C[2], 2)
        slot = (basis.owner == 0).argmax()
        direction = basis.conjugate(qp.P, basis.directions[slot])
        held = basis.replace(slot, direction, factors.HELD)
        return qp, factors.exchange(held, slot, direction @ qp.P @ direction, qp.C[3], 3)

    qp, basis = update(Quadratic(root.T @ root, np.ones(7), G, np.ones(4), G[:0], np.ones(0)))
    directions, owner = map(np.asarray, basis)
    assert_allclose(directions @ qp.C[1:].T, owner[:, None] == np.arange(1, 4), atol=1e-10)
    Z = directions[owner == factors.FREE]
    assert_allclose(Z @ qp.P @ Z.T, np.eye(3), atol=1e-10)


def test_active_set_solves_planted_problems_and_descends_once_feasible():
    solver, problems = nl.ActiveSetQP(), planted("solvable", 32)
    solution = solve_each(solver, problems.data)
    assert_solved(problems, solution)
    feasible, values = (
        np.asarray(solution.history.violation) < 1e-9,
        np.asarray(solution.history.fun),
    )
    assert (feasible[:, 1:] | np.isnan(values[:, 1:]))[feasible[:, :-1]].all()
    assert not (np.diff(values)[feasible[:, :-1]] > 1e-9).any()
    assert statuses(solver, planted("infeasible", 32)) == {nl.Status.INFEASIBLE}
    assert statuses(solver, planted("unbounded", 32)) == {nl.Status.UNBOUNDED}


def test_active_set_follows_the_textbook_path():
    # min (x-1)² + (y-½)² from (0, 0.9), which is moved to the origin.
    solution = solve(nl.ActiveSetQP(), P=2 * np.eye(2), q=[-2, 0.8], G=ROWS, h=[0.1, 0.6])
    path = solution.history.x[: solution.steps + 1, :2] + [0, 0.9]
    assert_allclose(path, [[0, 0.9], [1 / 6, 5 / 6], [0.25, 0.75], [0.4, 0.3]], atol=1e-12)
    assert_allclose(solution.multipliers.ineq[:2], [0, 0.4], atol=1e-12)


def test_active_set_leaves_saddles_for_local_minima():
    run = functools.partial(solve, nl.ActiveSetQP(), G=ROWS, h=SIDES, lb=[0, 0])
    solution = run(P=[[2, -6], [-6, 2]], q=[0, 0])
    assert solution.success
    assert_allclose([*solution.x[:2], solution.multipliers.ineq[1]], [9 / 28, 15 / 28, 6 / 7])
    solution = run(P=np.diag([-4, 4]), q=[1, -2])
    assert solution.success
    assert any(np.allclose(solution.x[:2], x) for x in ([0, 0.5], [11 / 32, 15 / 32]))


@pytest.mark.parametrize("solver", [nl.ActiveSetQP(), nl.GradientProjectionQP()], ids=repr)
def test_nonconvex_box_problems_end_at_local_minima(solver):
    solution = solve(solver, P=[[0, 1], [1, 0]], q=[0, 0], lb=[-1, -1], ub=[1, 1])
    assert solution.success and solution.fun == pytest.approx(-1)
    assert solve(solver, P=np.diag([1, -1]), q=[0, 0], lb=[0, 0]).status == nl.Status.UNBOUNDED
    rng = np.random.default_rng(0)
    draws = [
        padded(P=P + P.T, q=P[0], lb=-np.ones(10), ub=np.ones(10))
        for P in rng.normal(size=(32, 10, 10))
    ]
    solution = solve_each(solver, [np.stack(arrays) for arrays in zip(*draws, strict=True)])
    assert solution.success.all()
    for (P, *_), x in zip(draws, np.asarray(solution.x), strict=True):
        assert (np.linalg.eigvalsh(P[np.ix_(abs(x) < 1, abs(x) < 1)]) > 0).all()


class Bland(nl.ActiveSetQP):
    """The method as it runs after a long run of zero steps."""

    def tick(self, problem, state):
        return super().tick(problem, state._replace(stuck=0 * state.stuck + problem.n + 1))


@pytest.mark.parametrize("solver", [nl.ActiveSetQP(), Bland()], ids=repr)
def test_active_set_does_not_cycle_on_beales_lp(solver):
    G = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]
    solution = solve(solver, q=[-0.75, 20, -0.5, 6], G=G, h=[0, 0, 1], lb=np.zeros(4))
    assert solution.success and solution.fun == pytest.approx(-1.25)


def test_blands_rule_takes_the_first_way_down_and_not_the_steepest():
    def first_move(solver):
        path = solve(solver, q=[-1, -5], lb=[0, 0], ub=[1, 1]).history.x[:, :2]
        return path[path.any(axis=1)][0]

    assert_allclose([first_move(Bland()), first_move(nl.ActiveSetQP())], np.eye(2))
    problems = planted("solvable", 32)
    assert_solved(problems, solve_each(Bland(), problems.data))


@pytest.mark.parametrize("solver", [nl.ActiveSetQP(), nl.PrimalDualActiveSetQP()], ids=repr)
@pytest.mark.thorough
def test_a_warm_start_with_the_right_rows_needs_one_step(solver):
    data = padded(P=2 * np.eye(2), q=[-2, -1], G=ROWS, h=SIDES, lb=[0, 0])
    first = jax.tree.map(
        lambda leaf: leaf[0], solve_each(solver, [np.stack([a] * 32) for a in data])
    )
    data[3][1] += 0.1
    solution = nl.solve_qp(*data, solver=solver, warm_start=first)
    assert solution.success and solution.steps <= 1
    assert_allclose(solution.x[:2], [0.43, 0.31])


def test_primal_dual_solves_planted_problems():
    solver, problems = nl.PrimalDualActiveSetQP(), planted("solvable", 32, definite=True)
    assert_solved(problems, solve_each(solver, problems.data))
    assert statuses(solver, planted("infeasible", 32, definite=True)) == {nl.Status.INFEASIBLE}
    assert solve(solver, P=-np.eye(2), q=[0, 0]).status == nl.Status.NONCONVEX


def test_primal_dual_cycles_without_its_fallback():
    problem = dict(P=[[4, 5, -5], [5, 9, -5], [-5, -5, 7]], q=[2, 1, -3], ub=np.zeros(3))
    plain = solve(nl.PrimalDualActiveSetQP(fallback=False), **problem)
    assert plain.status == nl.Status.MAX_STEPS
    assert_allclose(plain.history.x[10], plain.history.x[13])
    guarded = solve(nl.PrimalDualActiveSetQP(), **problem)
    assert guarded.success
    assert_allclose(guarded.x[:3], [-0.5, 0, 0], atol=1e-8)


def test_the_cauchy_point_is_the_first_minimum_on_the_projected_path():
    find = jax.jit(cauchy_point)
    P, zero = np.array([[2.0, 1], [1, 2]]), np.zeros(2)
    assert_allclose(find(Box(P, np.array([-6.0, -2]), zero, zero + 1), zero)[0], [1, 0.5])
    rng, t = np.random.default_rng(0), np.linspace(0, 30, 300_001)[:, None]
    for P, q in zip(rng.normal(size=(10, 2, 2)), rng.choice([-2, -0.3, 1.0], (10, 2)), strict=True):
        path = np.clip(-t * q, -1, 1)
        values = np.einsum("ti,ij,tj->t", path, P, path) + path @ q
        first = np.argmax(np.diff(values) >= 0)
        assert_allclose(find(Box(P + P.T, q, zero - 1, zero + 1), zero)[0], path[first], atol=1e-3)


@pytest.mark.parametrize("spread", [0, 4])
def test_gradient_projection_solves_planted_problems(spread):
    solver, problems = nl.GradientProjectionQP(), planted("solvable", 32, spread, rows=False)
    assert_solved(problems, solve_each(solver, problems.data))
    assert nl.Status.SUCCESS not in statuses(solver, planted("unbounded", 32, spread, rows=False))


def test_the_dual_bounds_the_primal_and_meets_it():
    dual = nl.dual_qp(2 * np.eye(2), [-2, -1], ROWS, SIDES, [[1, -1]], [0.1], lb=0)
    y = nl.solve_qp(dual.P, dual.q, lb=dual.lb, ub=dual.ub, solver=nl.GradientProjectionQP()).x
    assert_allclose([dual.value(y), *dual.primal(y)], [-0.85, 0.4, 0.3], atol=1e-8)
    assert_allclose(y, [0, 0, 0.4, 0, 0, 0, 0], atol=1e-8)
    others = np.clip(np.random.default_rng(0).normal(size=(20, 7)), dual.lb, dual.ub)
    assert (jax.vmap(dual.value)(others) < -0.85).all()
