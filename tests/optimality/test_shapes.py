"""Answers that are no plain bowl: bounds and rows, saddles, plateaus and free directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxopt_nl as nl

thorough = pytest.mark.thorough


@pytest.fixture(params=["float32", pytest.param("float64", marks=thorough)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def each(function, *rows):
    return jax.device_get(jax.jit(jax.vmap(function))(*rows))


def with_slope(solve):
    """(solution, the derivative of its x along a change in the last argument)"""

    def run(*arguments):
        *fixed, data, change = arguments
        answer = lambda data: ((found := solve(*fixed, data)).x, found)
        return jax.jvp(answer, (data,), (change,), has_aux=True)[:0:-1]

    return run


def rounded(*arrays):
    return [np.float32(array).astype(float) for array in arrays]


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


NONNEGATIVE = {
    "bounds": lambda A, b: nl.minimize(squares, jnp.zeros(6), (A, b), bounds=(0, None)),
    "fit": lambda A, b: nl.least_squares(lambda x: A @ x - b, jnp.zeros(6), bounds=(0, None)),
    "rows": lambda A, b: nl.minimize(squares, jnp.zeros(6), (A, b), ineq=lambda x, *_: x),
    "sparse": lambda A, b: nl.minimize(
        squares, jnp.zeros(6), (A, b), bounds=(0, None), solver=nl.InteriorPoint(sparse=True)
    ),
}


@pytest.mark.parametrize(
    "how", ["bounds", *(pytest.param(how, marks=thorough) for how in list(NONNEGATIVE)[1:])]
)
def test_a_constraint_holds_only_if_the_model_would_cross_it(float32, how):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(100, 30, 6)) + np.geomspace(3, 200, 100)[:, None, None]
    b = np.matvec(A, rng.random((100, 6)) * (rng.random((100, 6)) < 0.6) + np.eye(6)[0])
    A, b, change = rounded(A, b + 0.05 * rng.normal(size=b.shape), rng.normal(size=b.shape))
    found, slopes = each(with_slope(NONNEGATIVE[how]), A, b, change)
    assert found.success.mean() >= 0.9
    for k in np.flatnonzero(found.success):
        best, least = scipy.optimize.nnls(A[k], b[k])
        assert np.sum((A[k] @ found.x[k] - b[k]) ** 2) < 1.02 * least**2
        ends = (scipy.optimize.nnls(A[k], b[k] + h * change[k])[0] for h in (2e-3, -2e-3))
        ahead, behind = ((end - best) / h for end, h in zip(ends, (2e-3, -2e-3), strict=True))
        if np.allclose(ahead, behind, atol=1e-4) and not np.isnan(slopes[k]).all():
            assert_allclose(slopes[k], ahead, atol=0.05 * abs(ahead).max())


def test_two_equal_exponentials_are_told_apart(dtype):
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(0)
    truth = rng.uniform([1, 1, 0.2, 3], [4, 4, 0.6, 6], (50, 4))
    model = lambda p: p[0] * jnp.exp(-p[2] * t) + p[1] * jnp.exp(-p[3] * t)
    found = each(lambda p: nl.least_squares(lambda x: model(x) - model(p), jnp.ones(4)), truth)
    assert found.success.all()
    assert_allclose(np.sort(found.x[:, 2:]), truth[:, 2:], rtol=1e-3)


def wells(x):
    return jnp.sum((x[:-1] - 1) ** 2) + (x[-1] ** 2 - 4) ** 2


OUTER = np.outer([1.0, 2, 2], [3.0, 4])
SADDLES = {
    "maximum": (lambda: nl.minimize(lambda x: 1e4 + ((x / 1e-3) ** 2 - 1) ** 2, 0.0), 1e4),
    "inflection": (lambda: nl.minimize(lambda x: x**3, 0.7, bounds=(-2.0, None)), -8),
    "no diagonal": (lambda: nl.minimize(lambda x: x[0] * x[1] + x @ x**3 / 4, jnp.zeros(2)), -0.5),
    "on a bound": (lambda: nl.minimize(lambda x: jnp.cos(x), 0.0, bounds=(None, 0.0)), -1),
    "full rank": (lambda: nl.least_squares(lambda x: jnp.stack([x, 1 - x**2]), 0.0), 3 / 8),
    "factors": (
        lambda: nl.least_squares(lambda x: jnp.outer(x[:3], x[3:]) - OUTER, jnp.zeros(5)),
        0,
    ),
    "on a circle": (
        lambda: nl.minimize(lambda x: x[0], jnp.array([1.0, 0]), eq=lambda x: x @ x - 1),
        -1,
    ),
    "products": (lambda: nl.minimize(wells, jnp.zeros(300)), 0),
    "sparse": (lambda: nl.minimize(wells, jnp.zeros(30), solver=nl.InteriorPoint(sparse=True)), 0),
    "sparse fit": (
        lambda: nl.least_squares(
            lambda x: jnp.append(x, 1 - x[0] ** 2),
            jnp.zeros(30),
            solver=nl.LevenbergMarquardt(sparse=True),
        ),
        3 / 8,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("no diagonal", "products") else thorough)
        for name in SADDLES
    ],
)
def test_a_saddle_is_left(dtype, name):
    solve, least = SADDLES[name]
    found = solve()
    assert found.success
    assert_allclose(found.fun, least, rtol=1e-6, atol=1e-6)


def test_a_saddle_that_cannot_be_left_says_so():
    found = nl.minimize(jnp.cos, 0.0, max_steps=0)
    assert found.status == nl.Status.MAX_STEPS and "CURVATURE" in str(found)


def test_a_flat_line_is_no_fit_of_a_step(dtype):
    def fit(first):
        t = first + jnp.linspace(0, 20, 40)
        model = lambda t, p: p["top"] * jax.nn.sigmoid(p["rate"] * (t - p["middle"]))
        y = model(t, dict(top=5.0, rate=0.5, middle=first + 8)) + 0.02 * jnp.cos(t**2)
        return nl.least_squares(lambda p: model(t, p) - y, dict(top=1.0, rate=1.0, middle=1.0))

    found = each(fit, np.geomspace(0.1, 3000, 60))
    assert found.success[:10].all() and (found.fun[found.success] < 0.01).all()
    lost = jax.tree.map(lambda rows: rows[-1], found)
    assert lost.status == nl.Status.PLATEAU and not lost.diagnosis.unknowns["top"]
    assert "x['rate']" in str(lost) and "plateau" in nl.Status.PLATEAU.advice


@pytest.mark.parametrize("ties", [0, pytest.param(4, marks=thorough)])
def test_separable_classes_have_no_estimate(dtype, ties):
    """With `ties` on the boundary, f falls to a constant above zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 30, 2))
    y = 1.0 * (X[..., 0] > 0)
    X[:, :ties, 0], y[:, :ties] = 0, np.arange(ties) % 2
    loss = lambda w, X, y: jnp.mean(jnp.logaddexp(0, X @ w) - y * (X @ w))
    found = each(lambda X, y: nl.minimize(loss, jnp.zeros(2), (X, y)), X, y)
    assert not found.success.any() and np.mean(found.status == nl.Status.PLATEAU) > 0.9


@thorough
def test_a_function_that_has_underflowed_has_no_root_and_no_minimum(dtype):
    starts = np.array([5.0, 12, 40, 1e3])
    roots = each(lambda x: nl.root(lambda x: (x - 1) * jnp.exp(-x * x), x), starts)
    wells = each(lambda x: nl.minimize(lambda x: -jnp.exp(-((x - 1) ** 2)), x), starts)
    for found in roots, wells:
        assert_allclose(found.x[found.success], 1, rtol=1e-4)
        assert (found.status[~found.success] == nl.Status.PLATEAU).all()


def test_a_hinge_at_rest_and_an_unused_unknown_are_free(dtype):
    def solve(start, p):
        fun = lambda x: 1 + (x[0] - p) ** 2 + jax.nn.relu(-x[1]) ** 2
        return nl.minimize(fun, jnp.stack([0.0, start, 7.0]))

    starts = np.r_[0, np.geomspace(1e-3, 1e3, 30)]
    found, slopes = each(with_slope(solve), starts, 2 + 0 * starts, 1 + 0 * starts)
    assert found.success.all() and found.diagnosis.unknowns[:, 1:].all()
    assert_allclose(found.x, np.c_[2 + 0 * starts, starts, 7 + 0 * starts], rtol=1e-5)
    assert_allclose(slopes, np.tile([1, 0, 0], (31, 1)), atol=1e-5)


@thorough
def test_the_derivative_without_curvature_is_right_or_nan(dtype):
    solve = lambda start, p: nl.minimize(lambda x: (x - p) ** 4, start)
    found, slopes = each(with_slope(solve), np.array([0.0, 2, 5]), np.full(3, 2.0), np.ones(3))
    assert found.success.all() and np.isnan(slopes[1])
    assert found.diagnosis.criterion[1] == nl.Criterion.DEGENERATE
    assert_allclose(slopes[[0, 2]], 1, rtol=1e-3)


def rotated(q, points):
    axis, real = q[:3] / jnp.linalg.norm(q), q[3] / jnp.linalg.norm(q)
    return points + 2 * jnp.cross(axis, jnp.cross(axis, points) + real * points)


@pytest.mark.parametrize("door", ["fit", pytest.param("sum", marks=thorough)])
def test_the_length_of_a_quaternion_neither_drifts_nor_spoils_the_derivative(dtype, door):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(8, 3))
    seen = np.array([Rotation.from_quat(q).apply(points) for q in rng.normal(size=(100, 4))])
    seen, change = rounded(seen + 0.05 * rng.normal(size=seen.shape), rng.normal(size=seen.shape))

    def image(seen):
        miss, start = lambda q: rotated(q, points) - seen, jnp.array([0.0, 0, 0, 1])
        if door == "fit":
            found = nl.least_squares(miss, start)
        else:
            found = nl.minimize(lambda q: jnp.sum(miss(q) ** 2), start)
        return rotated(found.x, points[0]), found

    _, slopes, found = each(lambda a, b: jax.jvp(image, (a,), (b,), has_aux=True), seen, change)
    best = lambda h: [
        Rotation.align_vectors(s, points)[0].apply(points[0]) for s in seen + h * change
    ]
    assert found.success.all() and abs(found.x).max() < 1e3
    assert_allclose(slopes, np.subtract(best(1e-6), best(-1e-6)) / 2e-6, atol=0.01)


@pytest.mark.parametrize("n", [6, pytest.param(30, marks=thorough)])
def test_sinkhorn_potentials_are_free_by_a_constant(dtype, n):
    rng = np.random.default_rng(0)
    (costs,) = rounded(
        np.sum((rng.random((50, n, 1, 2)) - rng.random((50, 1, n, 2))) ** 2, -1) * 30
    )
    weights = np.cos(np.arange(n * n).reshape(n, n))

    def score(C):
        other = lambda f, C: -jax.nn.logsumexp(f[:, None] - C, 0)
        found = nl.fixed_point(lambda f: other(other(f, C), C.T), jnp.zeros(n))
        return jnp.sum(weights * jnp.exp(found.x[:, None] + other(found.x, C)[None] - C)), found

    slopes, found = each(jax.grad(score, has_aux=True), costs)
    assert found.success.all()
    # Where a second direction is as weak as float32's noise, the derivative is withheld.
    given = found.diagnosis.criterion != nl.Criterion.DEGENERATE
    assert np.isnan(slopes[~given]).all() and np.sum(~given) <= (slopes.dtype == np.float32)
    for C, f, slope in zip(costs[given], found.x[given], slopes[given], strict=True):
        plan = np.exp(f[:, None] - C)
        plan /= plan.sum(0)
        system = np.block([[np.eye(n), plan], [plan.T, np.eye(n)]])
        load = np.r_[(plan * weights).sum(1), (plan * weights).sum(0)]
        u = np.linalg.lstsq(system, load, rcond=1e-5)[0]
        wanted = plan * (u[:n, None] + u[None, n:] - weights)
        assert np.linalg.norm(slope - wanted) < 0.02 * np.linalg.norm(wanted)


@thorough
@pytest.mark.parametrize("how", ["sparse", "products", "rows"])
def test_heights_from_differences_are_free_by_a_constant(dtype, how):
    n = 250 if how == "products" else 40
    hops, rng = (1, 7, 19), np.random.default_rng(0)
    D = np.vstack([np.roll(np.eye(n), hop, 0) - np.eye(n) for hop in hops])
    miss = lambda x, d: jnp.concatenate([jnp.roll(x, hop) - x for hop in hops]) - d
    total = lambda x, d: jnp.sum(miss(x, d) ** 2)

    def spread(d):
        if how == "sparse":
            found = nl.least_squares(
                miss, jnp.zeros(n), d, solver=nl.LevenbergMarquardt(sparse=True)
            )
        else:
            rows = dict(ineq=lambda x, d: 50 - jnp.diff(x[:3])) if how == "rows" else {}
            found = nl.minimize(total, jnp.zeros(n), d, **rows)
        return found.x[5] - found.x[20], found

    d = rng.normal(size=(5, 3 * n))
    slopes, found = each(jax.grad(spread, has_aux=True), d)
    inverse = np.linalg.pinv(D)
    assert found.success.all() and abs(found.x.mean(1)).max() < 1
    assert_allclose(found.x - found.x.mean(1, keepdims=True), d @ inverse.T, atol=5e-3)
    assert_allclose(slopes, np.tile(inverse[5] - inverse[20], (5, 1)), atol=2e-3)


@thorough
@pytest.mark.parametrize("gap", [10, 40, 150])
def test_a_smoother_over_a_gap_is_right_or_fails(float32, gap):
    n = 1100
    y, used = np.float32(np.sin(np.arange(n) / 150)), np.float32(abs(np.arange(n) - 400) > gap)

    def smooth(shift, used):
        fun = lambda x: jnp.sum(used * (x - y - shift) ** 2) + jnp.sum(jnp.diff(x, 2) ** 2)
        return (found := nl.minimize(fun, jnp.zeros(n))).x, found

    x, slope, found = jax.jvp(lambda shift: smooth(shift, used), (0.0,), (1.0,), has_aux=True)
    assert found.success or gap > 10
    if found.success:
        assert_allclose(x, y, atol=0.05)
    assert np.isnan(slope).all() or np.allclose(slope, 1, atol=0.05)


def test_costs_that_forbid_routes_do_not_hide_the_others(dtype):
    rng, n = np.random.default_rng(0), 6
    costs = rng.uniform(1, 2, (40, n, n))
    forbidden = (rng.random(costs.shape) < 0.4) & ~np.eye(n, dtype=bool)
    costs = np.where(forbidden, np.geomspace(1e3, 1e18, 40)[:, None, None], costs)
    sums = np.vstack([np.repeat(np.eye(n), n, 1), np.tile(np.eye(n), n)])
    found = each(lambda c: nl.solve_lp(c.ravel(), A=sums, b=np.ones(2 * n), lb=0.0), costs)
    least = np.array([c[scipy.optimize.linear_sum_assignment(c)].sum() for c in costs])
    assert found.success.all()
    assert_allclose(found.fun, least, rtol=1e-3)


def test_a_pipe_that_carries_nothing(dtype):
    def flows(resistance):
        def equations(z):
            (a, b, c), (u, v) = z[:3], z[3:]
            drops = jnp.stack([30 - u, 30 - u, u - v]) - resistance * z[:3] * abs(z[:3]) ** 0.85
            return jnp.append(drops, jnp.stack([a + b - c - 0.05, c]))

        return nl.root(equations, jnp.array([0.01, 0.01, 0.01, 30, 30]))

    resistance = np.random.default_rng(0).uniform(300, 3000, (50, 3))
    found, shares = each(flows, resistance), resistance[:, :2] ** (-1 / 1.85)
    assert found.success.all() and abs(found.x[:, 2]).max() < 1e-7
    assert_allclose(found.x[:, :2], 0.05 * shares / shares.sum(1, keepdims=True), rtol=1e-4)


@thorough
def test_errors_that_grow_along_a_chain(float32):
    n = 600
    rows = lambda _, x: jnp.concatenate([x[:2], jnp.diff(x, 2)])
    fit = nl.curve_fit(rows, None, np.zeros(n), np.zeros(n), absolute_sigma=True)
    inverse = np.linalg.inv(np.vstack([np.eye(n)[:2], np.diff(np.eye(n), 2, axis=0)]))
    assert_allclose(fit.std_error, np.linalg.norm(inverse, axis=1), rtol=0.05)


def test_a_failed_member_is_nan_where_it_is_used_and_nothing_where_it_is_masked():
    def total(shared, own, mask):
        found = jax.vmap(lambda c: nl.root(lambda x: x**2 - shared * c, 1.0))(own)
        return jnp.sum(jnp.where(mask, found.x, 0.0))

    own, masks = jnp.array([4.0, -1.0, jnp.nan]), jnp.tri(3, dtype=bool)
    shared, members = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, None, 0)))(1.0, own, masks)
    forward = jax.jit(jax.vmap(jax.jacfwd(total), (None, None, 0)))(1.0, own, masks)
    assert_allclose([shared, forward], [[1, np.nan, np.nan]] * 2)
    assert_allclose(members, [[0.25, 0, 0], [0.25, np.nan, 0], [0.25, np.nan, np.nan]])


@thorough
def test_an_outer_solve_does_not_succeed_on_an_inner_failure():
    inner = lambda c: nl.root(lambda x: x**2 - c, 1.0).x
    assert nl.minimize(lambda c: (inner(c) - 2) ** 2, -1.0).status == nl.Status.NOT_FINITE


@thorough
def test_the_derivative_at_a_kink_is_right_or_nan():
    def median(corners, heavy):
        pulls = lambda x: (
            jnp.linalg.norm(corners - x[None], axis=1).sum() + 4 * jnp.linalg.norm(heavy - x)
        )
        return nl.minimize(pulls, jnp.zeros(2))

    points = np.random.default_rng(0).normal(size=(40, 5, 2))
    _, slopes = each(with_slope(median), points[:, :3], points[:, 3], points[:, 4])
    assert np.all(np.isnan(slopes) | np.isclose(slopes, points[:, 4], atol=1e-3))
