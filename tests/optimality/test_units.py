"""Answers, verdicts and derivatives on data as people measure them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from tests.measured.families import FAMILIES
from tests.measured.judge import score

QUICK = ("trend", "arrhenius", "counts", "buffer", "priorities")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[] if quick else pytest.mark.thorough)
        for name in FAMILIES
        for dtype in ("float32", "float64")
        for quick in [name in QUICK and dtype == "float32"]
    ],
)
def test_no_false_success_and_no_misleading_derivative(name, dtype):
    counts = score(FAMILIES[name], dtype, members=150)
    assert counts["false"] == counts["misleading"] == 0
    assert counts["right"] >= 0.98 * counts["fair"] > 0


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def wiggle(n):
    return np.sin(1.0 + 0.7 * np.arange(n) ** 2)


def line(t, p):
    return p[0] + p[1] * t


def slope_weights(t):
    return (t - t.mean()) / np.sum((t - t.mean()) ** 2)


@pytest.mark.parametrize("lower", [None, pytest.param(0.0, marks=pytest.mark.thorough)])
def test_a_poisson_regression_on_raw_columns_is_right_or_fails(float32, lower):
    """Its last Newton steps gain less than the rounding of f, and still move x by percents."""
    rng = np.random.default_rng(1)
    Z = rng.normal(size=(100, 80, 12)) + 0.5 * rng.normal(size=(100, 80, 1))
    w = rng.normal(size=(100, 12, 1)) * (rng.random((100, 12, 1)) < 0.4)
    counts = np.round(np.exp(((Z @ w)[..., 0] + Z[..., 0] + rng.normal(size=(100, 80))) / 2))
    A = np.float32(Z + 2000 * rng.uniform(0.2, 1, (100, 1, 12)))

    @jax.jit
    @jax.vmap
    def fit(A, y):
        cost = lambda p: jnp.sum(jnp.exp(z := A @ p["w"] + p["level"]) - y * z)
        bounds = None if lower is None else {"w": (lower, None)}
        found = nl.minimize(cost, {"w": jnp.zeros(12), "level": 0.0}, bounds=bounds)
        return found.x["w"], found.success

    (raw, success), (centred, sure) = (
        map(np.asarray, fit(columns, counts)) for columns in (A, A - A.mean(1, keepdims=True))
    )
    assert sure.all() and success.mean() > 0.8
    assert (abs(raw - centred).max(1) <= 5e-3 * abs(centred).max(1))[success].all()


def test_the_slope_on_years_has_its_derivative(float32):
    t, y = 2015.0 + np.arange(10), 3 + 0.5 * np.arange(10) + 0.1 * wiggle(10)
    found = jax.grad(lambda y: nl.curve_fit(line, t, y, jnp.ones(2)).x[1])(y)
    assert_allclose(found, slope_weights(t), rtol=0.01)


@pytest.mark.parametrize("rule", [nl.Implicit(), nl.Implicit(method="cg")])
def test_the_derivative_of_a_robust_fit_is_the_same_in_tiny_units(float32, rule):
    t = np.float32(np.linspace(0.1, 5, 40))

    def total(y, unit):
        def residual(x):
            return x[0] * (unit * t) / (x[1] + unit * t) - unit * y

        options = dict(loss="soft_l1", f_scale=0.05 * unit, derivative=rule)
        return jnp.sum(nl.least_squares(residual, jnp.full(2, 1.2) * unit, **options).x / unit)

    slope, y = jax.jit(jax.grad(total)), np.float32(t / (1 + t) + 0.02 * wiggle(40))
    assert_allclose(slope(y, 1e-12), slope(y, 1.0), atol=1e-3)
    assert np.abs(slope(y, 1.0)).max() > 0.5


def test_a_constrained_fit_is_the_same_when_every_unknown_is_tiny():
    t = np.linspace(0.1, 5, 6)
    y = t / (1 + t) + 0.02 * wiggle(6)

    def residual(x, unit):
        return x[0] * (unit * t) / (x[1] + unit * t) - unit * y

    def fit(unit):
        def limits(x, unit):
            return jnp.stack([x[0] / unit, 1 - x[1]])

        return nl.least_squares(residual, jnp.full(2, 1.2 * unit), (unit,), ineq=limits)

    units = np.array([1e-6, 1e-8, 1e-12])
    found, free = jax.vmap(fit)(units), scipy.optimize.leastsq(residual, [1, 1], (1,), xtol=1e-14)
    assert found.success.all()
    assert_allclose(found.x, units[:, None] * free[0], rtol=1e-5)


def test_timestamps_give_the_slope_or_advice(float32):
    for step in (60.0, 200.0, 3600.0, 86400.0):
        t = np.float32(1.7e9 + step * np.arange(60)).astype(float)
        y = 20 + 3.6 * np.arange(60) / 60 + 0.05 * wiggle(60)
        fit = nl.curve_fit(line, t, y, jnp.ones(2))
        if fit.success:
            assert_allclose(fit.x[1], slope_weights(t) @ y, rtol=0.1)
        else:
            assert step < 1000 and all(word in str(fit) for word in ("centre", "float64"))


def trends(dtype, epoch, spans, start, **options):
    """Fit lines on times that span these shares of their epoch: successes, and right slopes."""
    rng, share = np.random.default_rng(0), np.arange(60) / 60
    t = epoch * rng.uniform(1, 2, (spans.size, 1)) * (1 + spans[:, None] * share)
    t, y = t.astype(dtype), (20 + 3.6 * share + 0.05 * rng.normal(size=t.shape)).astype(dtype)
    x0 = jnp.full(2, start, dtype)
    found = jax.vmap(lambda t, y: nl.least_squares(lambda p: line(t, p) - y, x0, **options))(t, y)
    slopes = [slope_weights(a - a[0]) @ b for a, b in zip(t.astype(float), y, strict=True)]
    # A success may have a condition number of 1/(32ε), and so two roundings are worth 1/16.
    return np.array(found.success), np.isclose(np.array(found.x)[:, 1], slopes, 1 / 16, 0)


@pytest.mark.parametrize(("dtype", "epoch"), [("float32", 1e9), ("float64", 1e18)])
def test_rounding_that_hides_the_data_is_no_exact_fit(dtype, epoch):
    roundings = np.geomspace(1, 1e4, 200)
    success, right = trends(dtype, epoch, np.finfo(dtype).eps * roundings, 1.0)
    assert right[success].all() and success[roundings > 500].all()


@pytest.mark.parametrize(
    ("start", "options"),
    [
        (1.0, dict(ineq=lambda p: p[1])),
        (0.0, dict(ineq=lambda p: 1e9 + p[1])),
        pytest.param(
            0.0,
            dict(ineq=lambda p: 1e9 + p[1:], solver=nl.InteriorPoint(sparse=True)),
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["far start", "distant row", "sparse"],
)
def test_a_constrained_fit_follows_a_direction_that_its_hessian_rounds_away(start, options):
    spans = np.geomspace(3e-6, 0.1, 100)
    success, right = trends("float32", 1e9, spans, start, **options)
    assert right[success].all() and success[spans > 2e-3].all()


def test_corrections_that_only_creep_do_not_pass_for_convergence():
    spans = np.geomspace(1e-10, 1e-6, 40)

    def solve(span):
        t = 1e9 * (1 + span * np.arange(60.0) / 60)
        cost = lambda p: jnp.sum((line(t, p) - 20 - 0.06 * np.arange(60)) ** 2)
        solver = nl.InteriorPoint(sparse=True)
        return nl.minimize(cost, jnp.ones(2), ineq=lambda p: p[1:], solver=solver)

    found = jax.vmap(solve)(spans)
    rises = 1e9 * spans * found.x[:, 1]
    assert found.success[-1]
    assert_allclose(rises[found.success], 3.6, rtol=1 / 16)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda t, p: p[0] * p[1] * t, [1.3, 0.7]),
        (lambda t, p: p[0] / p[1] * t, [1.3, 0.7]),
        (lambda t, p: (p[0] - 0.7 * p[1]) * t, [0.0, 0.0]),
    ],
    ids=["product", "ratio", "null vector"],
)
def test_an_exact_fit_may_have_a_free_direction_in_any_units(float32, model, truth):
    t, rng = np.float32(np.linspace(0.1, 3, 30)), np.random.default_rng(0)
    y = model(t, np.float32(truth))
    solve = lambda x, unit: nl.least_squares(lambda p: unit * model(t, p) - unit * y, x)
    found = jax.vmap(solve)(rng.uniform(1, 2, (100, 2)), np.geomspace(1e-4, 1e9, 100))
    assert found.success.all() and abs(found.x).max(1).min() > 0.1
    assert_allclose(model(1.0, found.x.T), model(1.0, truth), atol=1e-5)


def test_standard_errors_survive_squares_that_underflow(float32):
    t = np.arange(60.0)
    y = 3 + 2 * t + 0.1 * wiggle(60)
    fit = nl.curve_fit(line, t, 1e-22 * y, jnp.full(2, 1e-22))
    coefficients, covariance = np.polyfit(t, y, 1, cov=True)
    assert_allclose(fit.x, 1e-22 * coefficients[::-1], rtol=1e-4)
    assert_allclose(fit.std_error, 1e-22 * np.sqrt(np.diag(covariance))[::-1], rtol=1e-2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_redundant_parameter_is_a_success_and_stays_moderate(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 200, 12))
    columns, y = np.stack([a, b, a / 3 + 0.7 * b], -1).astype(dtype), rng.normal(size=(200, 12))
    solve = lambda A, y: nl.minimize(lambda x: jnp.sum((A @ x - y) ** 2), jnp.zeros(3, dtype))
    found = jax.vmap(solve)(columns, y.astype(dtype))
    least = [
        np.linalg.lstsq(A[:, :2].astype(float), b)[1][0] for A, b in zip(columns, y, strict=True)
    ]
    assert found.success.all() and abs(found.x).max() < 100
    assert_allclose(found.fun, least, rtol=1e-5)


def hill(t, p, xp):
    return p[0] + (p[1] - p[0]) / (1 + (t / p[2]) ** p[3])


def hill_by_logarithms(t, p, xp):
    return p[0] + (p[1] - p[0]) / (1 + xp.exp(p[3] * xp.log(t / p[2])))


def growth(t, p, xp):
    return p[0] / (1 + p[1] * xp.exp(-p[2] * (t - 100)))


DOSES, DAYS = np.r_[0, np.logspace(-2, 2, 11)], np.arange(0.0, 200, 4)


@pytest.mark.parametrize(
    ("model", "t", "truth", "start"),
    [
        (hill, DOSES, [5, 100, 1.5, 0.8], [0.0, 90, 1, 1]),
        pytest.param(
            hill_by_logarithms,
            DOSES,
            [5, 100, 1.5, 0.8],
            [0.0, 90, 1, 1],
            marks=pytest.mark.thorough,
        ),
        (growth, DAYS, [900, 2, 0.08], [900.0, 1, 1]),
    ],
)
def test_a_fit_goes_on_where_the_chain_rule_meets_zero_times_infinity(
    model, t, truth, start, float32
):
    def right(y):
        return scipy.optimize.curve_fit(lambda t, *p: model(t, p, np), t, y, truth)[0]

    solve = lambda y: nl.curve_fit(lambda t, p: model(t, p, jnp), t, y, jnp.array(start)).x
    with np.errstate(divide="ignore"):
        y, change = model(t, truth, np) + wiggle(t.size), np.cos(t)
        x, slope = right(y), (right(y + 0.1 * change) - right(y - 0.1 * change)) / 0.2
    found = jax.jvp(solve, (jnp.asarray(y),), (jnp.asarray(change),))
    assert_allclose(found[0], x, rtol=1e-3)
    assert_allclose(found[1], slope, rtol=0.03)


def test_a_norm_at_the_origin():
    distance = lambda u: jnp.sum((u - jnp.array([3.0, 4.0])) ** 2)
    found = nl.minimize(distance, jnp.zeros(2), ineq=lambda u: 1 - jnp.linalg.norm(u))
    assert found.success
    assert_allclose(found.x, [0.6, 0.8], atol=1e-6)


def test_the_tip_of_a_cone_is_a_solution_only_if_it_is_lowest():
    solve = lambda radius: nl.minimize(lambda u: (jnp.linalg.norm(u) - radius) ** 2, jnp.zeros(2))
    found = jax.vmap(solve)(jnp.array([2.0, -2.0]))
    assert found.success.all()
    assert_allclose(np.linalg.norm(found.x, axis=1), [2, 0], atol=1e-6)


def test_an_infinite_slope_on_a_bound_is_followed():
    found = nl.minimize(lambda x: x - jnp.sqrt(x), 0.0, bounds=(0, None))
    assert found.success
    assert_allclose(found.x, 0.25, rtol=1e-6)


@pytest.mark.thorough
def test_a_derivative_that_is_nan_all_the_same_is_named():
    size = jax.custom_jvp(jnp.abs)
    size.defjvps(lambda change, value, x: change * x / value)
    found = nl.minimize(lambda x: (x + 1 + size(x)) ** 2, 0.0)
    assert found.status == nl.Status.NOT_FINITE and "value is finite" in str(found)


@pytest.mark.thorough
def test_a_function_without_a_second_derivative_is_certified():
    @jax.custom_vjp
    def exp(x):
        return jax.pure_callback(np.exp, jax.typeof(x), x, vmap_method="sequential")

    exp.defvjp(lambda x: (exp(x), x), lambda x, seed: (seed * jax.pure_callback(np.exp, x, x),))
    assert_allclose(nl.minimize(lambda x: exp(x) - 2 * x, 0.0).x, np.log(2), rtol=1e-7)


def chain(x, p):
    """A discrete Laplacian, whose condition number grows like the square of its length."""
    return 2 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) - p


def chain_answer(n):
    return np.arange(1, n + 1) * np.arange(n, 0, -1) / 2


@pytest.mark.thorough
def test_a_krylov_solve_that_stops_short_gives_nan_and_a_preconditioner_mends_it():
    n = 40
    inverse = np.linalg.inv(jax.jacfwd(chain)(jnp.zeros(n), 0.0))

    def slope(**options):
        rule = nl.Implicit(max_steps=3, **options)
        return jax.grad(lambda p: nl.root(chain, jnp.zeros(n), (p,), derivative=rule).x[n // 2])(
            1.0
        )

    assert np.isnan(slope())
    assert_allclose(slope(preconditioner=inverse), chain_answer(n)[n // 2], rtol=1e-8)


@pytest.mark.parametrize("method", ["direct", "cg", "minres", "gmres"])
@pytest.mark.thorough
def test_each_method_gives_the_same_derivative(method):
    energy = lambda x, p: x @ (chain(x, 2 * p)) / 2
    solve = lambda p: nl.minimize(
        energy, jnp.zeros(30), (p,), derivative=nl.Implicit(method=method)
    )
    assert_allclose(jax.jacfwd(lambda p: solve(p).x)(1.0), chain_answer(30), rtol=1e-7)


def test_a_solve_that_is_cut_off_has_a_derivative_only_on_request():
    def level(p, rule):
        found = nl.fixed_point(lambda x: jnp.cos(p * x), 0.0, max_steps=2, derivative=rule)
        return found.x, found

    slope, found = jax.grad(level, has_aux=True)(1.0, nl.Implicit(unconverged=True))
    assert found.status == nl.Status.MAX_STEPS
    assert np.isnan(jax.grad(level, has_aux=True)(1.0, None)[0])
    assert jax.grad(level, has_aux=True)(1.0, nl.Implicit(failure="zero"))[0] == 0
    assert_allclose(slope, -found.x * np.sin(found.x) / (1 + np.sin(found.x)))


def test_a_rule_that_does_not_suit_is_refused():
    with pytest.raises(TypeError, match="derivative must be"):
        nl.root(jnp.sin, 1.0, derivative="cg")
    with pytest.raises(ValueError, match="method must be 'gmres' or 'direct'"):
        nl.root(jnp.sin, 1.0, derivative=nl.Implicit(method="cg"))
    with pytest.raises(ValueError, match="method must be a Krylov method"):
        nl.Implicit(method="direct", tol=1e-3)


def test_a_quadratic_model_stops_short_of_an_infinite_slope():
    def curves(x):
        return jnp.stack([x[1] - 8 * x[0] ** 3, x[1] - (1 - x[0]) ** 3])

    box = np.array([-0.5, 0]), np.array([1, 8.0])
    found = nl.minimize(
        lambda x: jnp.sqrt(x[1]), box[1] / [1, 32], eq=curves, bounds=box, solver=nl.SQP()
    )
    assert found.success
    assert_allclose(found.x, [1 / 3, 8 / 27], rtol=1e-5)


def test_a_multiple_root_is_not_judged_by_the_size_of_a_far_start(float32):
    def solve(power, root, start):
        return nl.root(lambda x: (x - root) ** power, start)

    power, root, start = np.meshgrid([2, 3, 5, 9], [0.0, 1.0], [3.0, 10.0, 30.0])
    found = jax.vmap(solve)(*(jnp.float32(a.ravel()) for a in (power, root, start)))
    assert found.success.all()
    assert np.all(abs(found.x - root.ravel()) <= np.where(root, 0.01, 0.004 * start).ravel())
