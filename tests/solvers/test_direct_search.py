"""Nelder-Mead and differential evolution: their steps, verdict and derivative."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl

Status = nl.Status
UNBOUNDED = Status.UNBOUNDED
BY_VALUES = nl.DifferentialEvolution(polish=False)
thorough = pytest.mark.thorough

POINTS = np.array([[1.0, 2], [2, 1], [1, 1.5], [2, 0.5]])

# name: (f, the start, the status or the minimum)
SHAPES = {
    "valley": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], [1, 1]),
    "ridge": (lambda x: 10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0]), [-1.2, 1], [1, 1]),
    "stairs": (lambda x: jnp.sum(jnp.floor(1000 * x - 3000) ** 2), [0, 2], [3, 3]),
    "saddle": (lambda x: (x @ x) ** 2 - 4 * abs(x[0] * x[1]), [0, 0], [0.5**0.5] * 2),
    "tiny": (lambda x: 1e-15 * jnp.sum((x / 1e-12 - 3) ** 2), [1e-12] * 2, [3e-12] * 2),
    "huge": (lambda x: 1e15 * jnp.sum((x / 1e12 - 3) ** 2), [0, 0], [3e12] * 2),
    "wall": (lambda x: jnp.where(x @ x < 2, -x.sum(), jnp.nan), [0.3, -0.2], [1, 1]),
    "slope": (jnp.sum, [1, 2], UNBOUNDED),
    "ray": (lambda x: (x[0] - x[1]) ** 2 - x.sum(), [1, 2], UNBOUNDED),
    "pole": (lambda x: -(jnp.sum((x * x - 2) ** 2) ** -0.5), [1, 2], UNBOUNDED),
    "pole above zero": (lambda x: 99 - abs(x[0] ** 2 - 2) ** -0.1 + x[1] ** 2, [1, 2], UNBOUNDED),
    "logarithm at a wall": (lambda x: jnp.log(x[0] ** 2 - 0.02) + x[1] ** 2, [1, 2], UNBOUNDED),
    "cusp below zero": (lambda x: jnp.sum(abs(x - 3) ** 0.5) - 1e-9, [1, 2], [3, 3]),
    "oblique tail": (lambda x: jnp.exp(-x.sum()) + (x[0] - 2 * x[1]) ** 2, [1, 2], Status.PLATEAU),
    "tail": (lambda x: jnp.exp(-x[0]) + x[1] ** 2, [1, 2], Status.PLATEAU),
    "slow tail": (lambda x: 1 + 1 / abs(x[0]) + x[1] ** 2, [1, 2], Status.PLATEAU),
    "separable": (
        lambda x: jnp.logaddexp(0, -POINTS.astype(x.dtype) @ x).sum(),
        [0.1, 0.2],
        Status.PLATEAU,
    ),
    "constant": (lambda x: 1 + 0 * x.sum(), [1, 2], Status.PLATEAU),
    "nan": (lambda x: jnp.nan * x.sum(), [1, 2], Status.NOT_FINITE),
}


def shape(x, index):
    return jax.lax.switch(index, [case[0] for case in SHAPES.values()], x)


@functools.cache
def shapes_solved(solver, dtype):
    starts = np.array([case[1] for case in SHAPES.values()], dtype)
    solve = lambda x0, index: nl.minimize(shape, x0, (index,), solver=solver)
    return jax.vmap(solve)(starts, np.arange(len(starts)))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    "solver, dtype",
    [
        (nl.NelderMead(), "float64"),
        (nl.NelderMead(), "float32"),
        pytest.param(BY_VALUES, "float64", marks=thorough),
    ],
)
def test_success_is_a_local_minimum_and_other_ends_have_their_names(solver, dtype, name):
    found, index = shapes_solved(solver, dtype), list(SHAPES).index(name)
    status, wanted = Status(found.status[index]), SHAPES[name][2]
    if isinstance(wanted, Status):
        assert status == wanted
    else:
        assert status == Status.SUCCESS
        rtol = 1e-2 if dtype == "float32" else 1e-3 if name in ("stairs", "wall") else 1e-5
        np.testing.assert_allclose(abs(found.x[index]), wanted, rtol)


def test_a_simplex_that_collapses_off_the_minimum_is_built_anew():
    """From this simplex, every step contracts towards the origin (McKinnon, 1998)."""
    f = lambda x: jnp.where(x[0] <= 0, 360, 6) * x[0] ** 2 + x[1] + x[1] ** 2
    simplex = np.array([[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]])
    found = nl.minimize(f, np.zeros(2), solver=nl.NelderMead(simplex=simplex), history=True)
    assert not found.history.x[:40].any() and (np.diff(found.history.evals[1:40]) == 2).all()
    assert found.success and np.allclose(found.x, [0, -0.5], atol=1e-6)


@pytest.mark.parametrize("adaptive, stride", [(True, 1 + 2 / 4), (False, 2)])
def test_the_expansion_depends_on_the_dimension(adaptive, stride):
    slopes, solver = np.arange(1.0, 5), nl.NelderMead(radius=1.0, adaptive=adaptive)
    found = nl.minimize(lambda x: slopes @ x, np.zeros(4), solver=solver, max_steps=2)
    centroid, worst = np.array([1, 1, 1, 0]) / 4, np.eye(4)[3]
    assert found.status == Status.MAX_STEPS and found.evals == 7
    np.testing.assert_allclose(found.x, centroid + stride * (centroid - worst))


@pytest.mark.parametrize("n, dtype", [(5, "float64"), pytest.param(8, "float32", marks=thorough)])
def test_no_success_on_a_ridge_of_a_polyhedral_function(n, dtype):
    """The rows have a mean of zero, so the largest is least where all vanish."""
    rng = np.random.default_rng(0)
    rows, best = rng.normal(size=(30, 2 * n, n)), rng.uniform(1, 2, (30, n))
    rows, best = (rows - rows.mean(1, keepdims=True)).astype(dtype), best.astype(dtype)

    def solve(rows, best):
        f = lambda x: jnp.max(rows @ (x - best))
        return nl.minimize(f, 0 * best, bounds=(0, None), solver=nl.NelderMead())

    found = jax.vmap(solve)(rows, best)
    assert found.success.sum() >= 27
    assert abs(found.x - best)[found.success].max() < (1e-5 if dtype == "float64" else 1e-2)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=thorough)])
def test_no_success_on_the_slope_of_a_valley_that_is_narrow_and_bent(dtype):
    def solve(x0, unit, power, stiffness):
        def f(x):
            u, v = x / unit
            return stiffness * abs(v - u**2) ** power + (1 - u) ** 2

        return nl.minimize(f, unit * x0, solver=nl.NelderMead())

    starts = np.random.default_rng(0).uniform(-2, 3, (24, 2)).astype(dtype)
    valleys = [(2, 1e10), (1, 1e4), (1, 10)] if dtype == "float64" else [(2, 1e6), (1, 10), (1, 1)]
    power, stiffness = np.repeat(np.array(valleys, dtype), 8, 0).T
    unit = np.tile(np.array([1e-9, 1e9], dtype), 12)
    found = jax.vmap(solve)(starts, unit, power, stiffness)
    errors = abs(np.asarray(found.x) / unit[:, None] - 1).max(1)
    assert found.success[16:].all() and errors[found.success].max() < 0.02


def test_a_start_beside_a_pole_does_not_hide_it():
    """The local solve of an evolution starts so. A well of finite depth is no pole."""
    f = lambda x, width: -1 / (abs(x**2 - 2) + width)
    solve = lambda x0, width: nl.minimize(f, x0, (width,), solver=nl.NelderMead())
    found = jax.vmap(solve)(np.array([2**0.5, 2**0.5 + 1e-15, 1]), np.array([0, 0, 1e-10]))
    assert found.status.tolist() == [UNBOUNDED, UNBOUNDED, Status.SUCCESS]


@thorough
@pytest.mark.parametrize("polish", [False, True])
def test_an_evolution_names_a_pole(polish):
    def solve(key):
        solver = nl.DifferentialEvolution(key=key, polish=polish)
        return nl.minimize(lambda x: -1 / abs(x**2 - 2), 1.0, bounds=(0, 3), solver=solver)

    found = jax.vmap(solve)(jax.random.split(jax.random.key(0), 50))
    assert (found.status == int(UNBOUNDED)).all()


def test_a_dip_among_the_stairs_that_rounding_makes_is_no_success():
    """As the shape of a growth curve goes to zero, the sum 1 + exp(...) keeps only a few bits."""
    t = np.arange(1.0, 16)
    curve = lambda p: p[0] / (1 + jnp.exp(p[1] - p[2] * t)) ** (1 / p[3])
    data = curve(np.array([700, 5, 0.75, 1.3]))
    solve = lambda p: nl.least_squares(lambda p: curve(p) - data, p, solver=nl.NelderMead())
    starts = np.array([[650, -21, 2, 1e-15]]) * np.random.default_rng(0).uniform(0.9, 1.1, (8, 4))
    found = jax.vmap(solve)(starts)
    assert (found.fun[found.success] < 1e-6).all() and (found.status == int(Status.STALLED)).any()


def recorded(seen):
    """A function on the host, which JAX can neither differentiate nor batch."""

    def on_host(x, p):
        seen.append(np.array(x))
        return np.sum((x - p) ** 2)

    return lambda x, p: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, p)


@pytest.mark.thorough
@pytest.mark.parametrize("cls", [nl.NelderMead, nl.DifferentialEvolution])
def test_a_function_on_the_host_is_counted_kept_in_bounds_and_has_no_derivative(cls):
    seen = []
    f = recorded(seen)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def solve(p, most):
        solver = cls(max_evals=most)
        found = nl.minimize(f, np.zeros(2), (p,), bounds=([-1, -1], [1, 3]), solver=solver)
        return found.x[1], found

    (_, found), slope = solve(2.0, 10**6)
    assert found.success and np.allclose(found.x, [1, 2], atol=1e-6) and np.isnan(slope)
    assert np.allclose(found.multipliers.upper, [2, 0], atol=1e-4)
    assert np.min(seen) >= -1 and (np.max(seen, 0) <= [1, 3]).all()
    assert len(seen) == found.evals
    for most in (35, int(found.evals) // 2, int(found.evals) - 20):
        seen.clear()
        found = solve(2.0, most)[0][1]
        assert found.status == Status.MAX_STEPS and len(seen) <= found.evals <= most


@pytest.mark.parametrize("solver", [nl.NelderMead(), pytest.param(BY_VALUES, marks=thorough)])
def test_a_function_whose_derivative_raises(solver):
    bowl = jax.custom_jvp(lambda x: (x - 2) ** 2)
    bowl.defjvp(lambda x, dx: 1 / 0)
    found = nl.minimize(lambda x: bowl(x), 0.0, solver=solver)
    assert found.success and abs(found.x - 2) < 1e-7


def bent(x, p, index):
    smooth = jnp.cosh(x[0] - p**2) + (x[1] - x[0]) ** 2
    tie = jnp.maximum(x[0] - p, p - x[0]) + (x[0] - 1) ** 2 + (x[1] - 1) ** 2
    kink = abs(x[0] - 3 * p) + 0.1 * x[0] ** 2 + x[1] ** 2
    stairs = jnp.sum((jnp.round(50 * x) / 50 - 3 * p) ** 2)
    bound = (x[0] - 9) ** 2 + (x[1] - p * x[0] / 2) ** 2 / 100
    return jnp.stack([smooth, tie, kink, stairs, bound])[index]


@pytest.mark.parametrize(
    "solver, dtype",
    [
        (nl.NelderMead(), "float64"),
        pytest.param(nl.NelderMead(), "float32", marks=thorough),
        pytest.param(nl.DifferentialEvolution(), "float64", marks=thorough),
    ],
)
def test_the_derivative_is_implicit_where_f_is_smooth_and_nan_elsewhere(solver, dtype):
    def solve(p, index):
        found = nl.minimize(bent, np.ones(2, dtype), (p, index), bounds=(-4, 4 * p), solver=solver)
        return found.x[1], found.success

    p = np.array([1.5, 1, 1, 1, 1], dtype)
    slopes, success = jax.vmap(jax.grad(solve, has_aux=True))(p, np.arange(5))
    assert success.all()
    np.testing.assert_allclose(slopes, [3, np.nan, np.nan, np.nan, 4], np.finfo(dtype).eps ** 0.4)


@thorough
@pytest.mark.parametrize(
    "solver, dtype",
    [(nl.NelderMead(), "float64"), (nl.NelderMead(), "float32"), (BY_VALUES, "float64")],
)
def test_constraints_in_any_units_and_constraints_that_conflict(solver, dtype):
    def solve(cost, unit, area):
        f, x0 = lambda x: cost * x.sum() / unit, unit * np.array([1, 0.5, 2], dtype)
        rows = dict(eq=lambda x: x[2] - x[0], ineq=lambda x: area * unit**2 - x @ x)
        return nl.minimize(f, x0, **rows, bounds=(-9 * unit, 9 * unit), solver=solver)

    cost, unit, area = np.array([[1, 1e-9, 1e9, 1], [1, 1e6, 1e-6, 1], [3, 3, 3, -1]], dtype)
    found, tol = jax.vmap(solve)(cost, unit, area), np.finfo(dtype).eps ** 0.35
    assert found.status.tolist() == [Status.SUCCESS] * 3 + [Status.INFEASIBLE]
    np.testing.assert_allclose(np.asarray(found.x)[:3] / unit[:3, None], -1, tol)
    np.testing.assert_allclose(found.fun[:3], -3 * cost[:3], tol / 10)
    if dtype == "float64":
        np.testing.assert_allclose(found.multipliers.ineq[:3], (cost / unit**2)[:3] / 2, 1e-3)


@thorough
def test_two_derivatives_on_a_constraint():
    def solve(area):
        disc = lambda x: 2 * area - x @ x
        return -nl.minimize(jnp.sum, np.zeros(2), ineq=disc, solver=nl.NelderMead()).x[0]

    np.testing.assert_allclose(jax.jvp(jax.grad(solve), (4.0,), (1.0,)), [1 / 4, -1 / 32], 1e-5)


@thorough
def test_a_penalty_too_weak_for_a_cubic_is_raised():
    box = lambda x: jnp.append(1 - x, x)
    start = np.array([0.1, 0.2])
    found = nl.minimize(lambda x: -jnp.sum(x**3), start, ineq=box, solver=nl.NelderMead())
    assert found.success and np.allclose(found.x, 1, atol=1e-7)


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=thorough)])
def test_evolution_finds_the_global_minimum_and_derivatives_finish_it(dtype):
    def solve(key):
        solver = nl.DifferentialEvolution(key=key)
        return nl.minimize(rastrigin, np.full(5, -4, dtype), bounds=(-5, 5), solver=solver)

    found = jax.vmap(solve)(jax.random.split(jax.random.key(0), 10))
    assert found.success.all() and len(set(found.evals.tolist())) > 5
    np.testing.assert_allclose(found.x, 1, atol=1e-9 if dtype == "float64" else 1e-5)


def test_fixed_rates_and_a_given_population():
    """Without mutation, no trial differs from its member."""
    members = np.arange(12.0).reshape(6, 2)
    solver = nl.DifferentialEvolution(members, mutation=0.0, crossover=1.0, polish=False)
    found = nl.minimize(lambda x: x @ x, np.zeros(2), solver=solver, max_steps=5, history=True)
    assert (found.history.x[:5] == members[:1]).all()
    assert found.history.evals[:5].tolist() == [6, 12, 18, 24, 30]
    assert found.status == Status.MAX_STEPS and found.fun < 1e-12  # The local solve runs even so.


@thorough
def test_a_fit_with_a_pytree_and_a_fixed_unknown():
    t = np.linspace(0, 1, 9)
    residual = lambda p: p["a"] * jnp.exp(-p["k"] * t) + p["c"] - 2 * np.exp(-3 * t) - 1
    bounds = dict(a=0, k=0, c=1), dict(a=9, k=9, c=1)
    for solver in (nl.NelderMead(), BY_VALUES):
        found = nl.least_squares(residual, dict(a=1.0, k=1.0, c=1.0), bounds=bounds, solver=solver)
        assert found.success and np.allclose([found.x[k] for k in "akc"], [2, 3, 1], atol=1e-6)


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: nl.NelderMead(radius=-1.0), "radius"),
        (lambda: nl.NelderMead(radius=np.ones(3)), "radius"),
        (lambda: nl.NelderMead(simplex=np.eye(2)), "simplex"),
        (lambda: nl.NelderMead(simplex=np.eye(4, 3)), "simplex"),
        (lambda: nl.NelderMead(period=0), "period"),
        (lambda: nl.NelderMead(max_evals=0.5), "max_evals"),
        (lambda: nl.DifferentialEvolution(population=3), "population"),
        (lambda: nl.DifferentialEvolution(key=0), "key"),
        (lambda: nl.DifferentialEvolution(mutation=(0.5, 3)), "mutation"),
        (lambda: nl.DifferentialEvolution(crossover=2), "crossover"),
        (lambda: nl.DifferentialEvolution(max_evals=10), "max_evals"),
    ],
)
def test_bad_options_are_named(build, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        nl.minimize(jnp.sum, np.zeros(2), solver=build())


def test_options_can_be_stored():
    solver = pickle.loads(pickle.dumps(nl.DifferentialEvolution(key=jax.random.key(7))))
    assert (solver.key == jax.random.PRNGKey(7)).all()
