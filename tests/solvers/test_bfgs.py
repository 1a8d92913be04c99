"""BFGS, L-BFGS and L-BFGS-B: their algebra, and hard inputs for the default of `minimize`."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Point
from jaxopt_nl.parts.box_step import box_step
from jaxopt_nl.parts.limited_memory import DirectForm, InverseForm
from jaxopt_nl.parts.line_search.descent import Move
from jaxopt_nl.solvers.bounded.lbfgsb import cauchy_point

EXACT = nl.StrongWolfe(decrease=1e-12, curvature=1e-9)
FREE = types.SimpleNamespace(bounded=False, n=6, require_dense=lambda *_: None)


def positive_definite(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, condition, n) @ basis.T


def textbook_inverse(first, pairs):
    for s, y in pairs:
        V = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        first = V @ first @ V.T + np.outer(s, s) / (s @ y)
    return first


def moves(n, count):
    """Moves between random points of a convex function, the first of them fresh."""
    rng = np.random.default_rng(0)
    A = positive_definite(rng, n, 30)
    points = [Point(x, 0.0, A @ x + x**3) for x in rng.normal(size=(count + 1, n))]
    for k, point in enumerate(points):
        fields = (point, points[max(k - 1, 0)], point.x, 1.0, -1.0, 0.0, k == 0, k > 0, True)
        yield jax.tree.map(jnp.asarray, Move(*fields))


@pytest.mark.parametrize("n", [6, 600])
def test_compact_forms_equal_the_updates_of_the_last_pairs(n):
    @jax.jit
    def step(inverse, direct, move, free):
        inverse, direction = inverse.update(FREE, move, None)
        direct, g = direct.update(FREE, move), move.point.gradient
        return inverse, direct, direction, direct.operator()(g), direct.solve_free(free, g)

    inverse, direct = InverseForm.empty(3, jnp.zeros(n)), DirectForm.empty(3, jnp.zeros(n))
    pairs, free = [], np.arange(n) % 3 > 0
    for move in moves(n, 6):
        inverse, direct, direction, product, solved = step(inverse, direct, move, free)
        if not move.fresh:
            s, y, g = map(np.asarray, (move.s, move.y, move.point.gradient))
            pairs = [*pairs[-2:], (s, y)]
            B = textbook_inverse(s @ y / (y @ y) * np.eye(n), pairs)
            H = np.linalg.inv(B)
            np.testing.assert_allclose(direction, -B @ g, atol=1e-9)
            np.testing.assert_allclose(product, H @ g, atol=1e-7)
            np.testing.assert_allclose((H @ solved)[free], g[free], atol=1e-8)
            assert not solved[~free].any()


def test_the_plain_update_is_the_textbook_one():
    first = np.arange(1.0, 7.0)
    solver = nl.BFGS(preconditioner=first, self_scaling=False)
    turn = jax.jit(lambda memory, move: solver.turn(FREE, memory, move))
    memory, pairs = solver.remember(FREE, jnp.zeros(6)), []
    for move in moves(6, 4):
        memory, direction, _ = turn(memory, move)
        pairs += [] if move.fresh else [(np.asarray(move.s), np.asarray(move.y))]
        B = textbook_inverse(np.diag(first), pairs)
        np.testing.assert_allclose(direction, -B @ move.point.gradient, atol=1e-10)


@pytest.mark.parametrize("solver", [nl.BFGS(EXACT), nl.LBFGS(1, EXACT)], ids=["BFGS", "LBFGS"])
def test_exact_searches_finish_a_quadratic_in_n_steps(solver):
    f = lambda x: x @ (jnp.array([1.0, 1.5, 2.0]) * x + jnp.array([8.0, 9.0, 8.0]))
    solution = nl.minimize(f, jnp.zeros(3), solver=solver, history=True, max_steps=10)
    assert solution.success and solution.steps == 3
    path = [[-2.6667, -3, -2.6667], [-3.8152, -3.2191, -1.9076], [-4, -3, -2]]
    np.testing.assert_allclose(solution.history.x[1:4], path, atol=1e-4)


def test_box_step_is_the_best_of_all_active_sets():
    rng, solve = np.random.default_rng(1), jax.jit(box_step)
    for _ in range(30):
        H, g = positive_definite(rng, 4, 1e4), 100 * rng.normal(size=4)
        least, most = -rng.integers(0, 3, 4) / 2, rng.integers(0, 3, 4) / 2
        best = 0.0
        for side in map(np.array, itertools.product((-1, 0, 1), repeat=4)):
            s, free = np.select([side < 0, side > 0], [least, most]), side == 0
            s[free] = np.linalg.solve(H[free][:, free], -(g + H @ s)[free])
            s = s.clip(least, most)
            best = min(best, s @ (g + H @ s / 2))
        s = np.asarray(solve(np.linalg.inv(H), g, least, most, (least == 0) & (g > 0)))
        assert np.all((least <= s) & (s <= most))
        assert s @ (g + H @ s / 2) == pytest.approx(best, abs=1e-7)


def test_the_cauchy_point_lies_on_the_projected_path_and_lowers_the_model():
    H, g, most = jnp.array([[1.0, -0.99], [-0.99, 1.0]]), -jnp.ones(2), jnp.array([0.1, 1e3])
    s, bend = cauchy_point(lambda v: H @ v, g, -g, -most, most, True)
    np.testing.assert_allclose(s, [0.1, 100 / 64])  # The first segment's minimum is at 100.
    np.testing.assert_allclose(bend, H @ s)


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


FUNCTIONS = {
    "rosenbrock": rosenbrock,
    "bowl": lambda x, y: (x - 3) ** 2 + 10 * (y + 1) ** 2,
    "logarithm": lambda x, y: x - jnp.log(x) + y**2,
    "quartic": lambda x, y: (x - 2) ** 4,
    "cancelling": lambda x, y: jnp.log(jnp.cosh(x - 1)) + (jnp.exp(y - x) - 1 - (y - x)),
    "steep": lambda x, y: jnp.cosh(x) + y**2,
    "ray": lambda x, y: -x,
    "trough": lambda x, y: y**2 - x,
    "kink": lambda x, y: jnp.abs(x - 1) + y**2,
}


def family(z, index, factor, shift, units):
    return factor * jax.lax.switch(index, list(FUNCTIONS.values()), *(z / units)) + shift


def solve(name, start, factor=1.0, shift=0.0, units=(1.0, 1.0), dtype=float, tol=None):
    """The solution, with x in natural units. All cases of one dtype share a compilation."""
    start, *numbers = (jnp.asarray(v, dtype) for v in (start, factor, shift, units))
    index = jnp.int32(list(FUNCTIONS).index(name))
    tol = tol or (1e-8 if dtype is float else 1e-5)
    solution = nl.minimize(family, start * numbers[-1], (index, *numbers), tol=tol)
    return solution, solution.x / numbers[-1]


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(
    ("name", "start", "answer"), [("rosenbrock", (-1.2, 1), (1, 1)), ("bowl", (0, 0), (3, -1))]
)
@pytest.mark.parametrize(
    "change",
    [{}, {"shift": 1e12}]
    + [{"factor": c} for c in (1e-12, 1e12)]
    + [{"units": units} for c in (1e-12, 1e12) for units in ((c, 1), (c, c))],
    ids=str,
)
def test_units_do_not_change_the_answer(name, start, answer, change, dtype):
    with jax.enable_x64(dtype is float):
        solution, x = solve(name, start, dtype=dtype, **change)
        assert solution.success and solution.evals < 150
    np.testing.assert_allclose(x, answer, atol=1e-5 if dtype is float else 1e-2)


@pytest.mark.parametrize(
    ("name", "start", "answer"),
    [
        ("logarithm", (5, 1), (1, 0)),
        ("cancelling", (3, 0), (1, 1)),
        ("steep", (60, 1), (0, 0)),
        ("rosenbrock", (-30, 40), (1, 1)),
    ],
)
def test_awkward_functions(name, start, answer):
    solution, x = solve(name, start)
    assert solution.success
    np.testing.assert_allclose(x, answer, atol=1e-6)


def test_tol_is_obeyed_on_a_flat_minimum():
    solution, x = solve("quartic", (0.3, 0), tol=1e-12)
    assert solution.success and abs(x[0] - 2) < 6.3e-5


@pytest.mark.parametrize(
    ("name", "start", "status", "evals"),
    [
        ("rosenbrock", (1, 1), "SUCCESS", 1),
        ("rosenbrock", (np.nan, 1), "NOT_FINITE", 1),
        ("ray", (0, 0), "UNBOUNDED", 20),
        ("trough", (0, 1), "UNBOUNDED", 100),
        ("kink", (3.3, 1), "STALLED", 1000),
    ],
)
def test_statuses_come_promptly(name, start, status, evals):
    solution, _ = solve(name, start)
    assert solution.status == nl.Status[status] and solution.evals <= evals


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [nl.BFGS(), nl.LBFGSB()], ids=["BFGS", "LBFGSB"])
def test_bounds_are_never_left(solver):
    seen = []

    def f(z):
        jax.debug.callback(lambda z: seen.append(np.array(z)), z)
        return z[0] ** 1.5 + z[0] + (2 - z[1]) ** 1.5 - z[1] + rosenbrock(z[2], z[3]) + z[4] * z[2]

    lower, upper = np.array([0, -np.inf, -2, -2, 0]), np.array([np.inf, 2, 0.5, 2, 0])
    solution = nl.minimize(f, jnp.array([1, 0, -1.2, 1, 7]), bounds=(lower, upper), solver=solver)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 2, 0.5, 0.25, 0], atol=1e-7)
    jax.effects_barrier()
    assert len(seen) > 10 and np.all((lower <= seen) & (seen <= upper))


@pytest.mark.thorough
def test_the_default_finds_a_planted_active_set_among_many_unknowns():
    rng, n = np.random.default_rng(0), 20_000
    answer = rng.uniform(-1, 2, n).clip(0, 1)
    force = np.select([answer == 0, answer == 1], [1.0, -1.0]) * rng.uniform(0.1, 1, n)

    def f(x):
        return jnp.sum(jnp.cosh(x - answer) + force * x) + 20 * jnp.sum(jnp.diff(x - answer) ** 2)

    solution = nl.minimize(f, jnp.full(n, 0.5), bounds=(0.0, 1.0))
    assert solution.success and solution.evals < 150
    np.testing.assert_allclose(solution.x, answer, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_sharded_x_is_never_gathered():
    mesh = jax.make_mesh((4,), ("n",), axis_types=(jax.sharding.AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("n"))
    target = jax.device_put(jnp.linspace(0, 2, 4096), sharding)
    f = lambda x, target: jnp.sum(jnp.cosh(x - target))
    solve = jax.jit(lambda t: nl.minimize(f, 0 * t, (t,), solver=nl.LBFGS()).x)
    compiled = solve.lower(target).compile()
    assert "all-gather" not in compiled.as_text()
    x = compiled(target)
    assert x.sharding.is_equivalent_to(sharding, 1)
    np.testing.assert_allclose(x, target, atol=1e-7)
