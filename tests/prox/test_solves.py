"""Solves with a regularizer: planted answers, their derivatives, and their statuses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl import prox
from tests.prox.terms import TERMS

QUICK = ("l1", "simplex", "sphere")
EVERY = [pytest.param(n, marks=() if n in QUICK else pytest.mark.thorough) for n in TERMS]
GRADIENT = nl.ProximalGradient()


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 1))
    return A, A[:, :3] @ [2.0, -1.0, 1.5] + 0.3 * rng.normal(size=m)


def lasso_error(A, b, weights, x):
    """How far x is from the solution with its signs, in units of the fit; infinite if none is."""
    x, weights = np.float64(x), np.broadcast_to(weights, np.shape(x))
    on, exact, sizes = x != 0, np.zeros_like(x), np.linalg.norm(A, axis=0)
    Q, R = np.linalg.qr(A[:, on] / sizes[on])
    pull = np.linalg.solve(R.T, (weights * np.sign(x) / sizes)[on])
    exact[on] = np.linalg.solve(R, Q.T @ b - pull) / sizes[on]
    signed = (np.sign(exact) == np.sign(x)) | (weights == 0)
    held = abs(A.T @ (b - A @ exact))[~on] <= weights[~on]
    return np.linalg.norm(A @ (x - exact)) / np.std(b) if signed.all() and held.all() else np.inf


def planted(name, solver, dtype):
    """f has the gradient x* - z at x* = prox(z), and is convex enough to make that the minimum."""
    entry, rng = TERMS[name], np.random.default_rng(2)
    n = np.prod(entry.shape)
    mixing = jnp.asarray(rng.normal(size=(2 * n, n)), dtype)
    z = rng.normal(size=(12, *entry.shape))
    if not entry.convex:
        z = np.asarray(jax.vmap(entry.make(0.8).prox)(z)) * 1.3 + 0.05 * z

    def solve(z, t):
        term = entry.make(t)
        answer = term.prox(z)

        def f(x):
            bowl = jnp.sum(jnp.cosh(mixing @ (x - answer).ravel() / 4))
            return bowl + jnp.sum((x - z) ** 2) / 2

        start = jnp.flip(z) if entry.convex else z + 0.3 * jnp.flip(z)
        found = nl.minimize(f, start, regularizer=term, solver=solver)
        return (found.x, answer), found.success

    def with_slopes(z):
        t = jnp.asarray(0.8, dtype)
        return jax.jvp(solve, (z, t), (jnp.cos(z), t), has_aux=True)

    return jax.jit(jax.vmap(with_slopes))(z.astype(dtype))


def check_planted(name, solver, dtype):
    (x, answer), (slope, wanted), success = planted(name, solver, dtype)
    coarse = dtype == np.float32
    assert success.all() and x.dtype == dtype
    assert_allclose(x, answer, atol=3e-4 if coarse else 1e-6)
    assert_allclose(slope, wanted, atol=3e-3 if coarse else 1e-5)
    assert ((x == 0) == (answer == 0)).all() and not slope[answer == 0].any()


@pytest.mark.parametrize("name", EVERY)
def test_planted_answers_and_derivatives(name):
    check_planted(name, None, np.float64)


@pytest.mark.thorough
@pytest.mark.parametrize("name", TERMS)
def test_planted_answers_by_gradients_in_float32(name):
    check_planted(name, GRADIENT, np.float32)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["l1", "nuclear"])
def test_planted_answers_on_xla(name):
    with nl.use_kernels(cpu=False):
        check_planted(name, None, np.float64)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 30.0), (np.float64, 1e4)])
def test_raw_columns_and_a_free_intercept(dtype, offset):
    A, b = regression(50, 10)
    A = dtype((A + offset) * np.geomspace(1e-2, 1e3, 10))
    weights = dtype(np.geomspace(0.01, 100, 9))

    def fit(weight):
        start = {"level": dtype(0), "w": np.zeros(10, dtype)}
        residual = lambda p: A @ p["w"] + p["level"] - dtype(b)
        return nl.least_squares(residual, start, regularizer={"w": prox.l1(weight)})

    found, design = jax.vmap(fit)(weights), np.column_stack([np.ones(50), A])
    assert found.success.all() and found.steps.max() <= 5
    for weight, level, w in zip(weights, found.x["level"], found.x["w"], strict=True):
        error = lasso_error(design, b, np.r_[0, [weight] * 10], np.r_[level, w])
        assert error < (1e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("solver", [None, GRADIENT])
def test_a_wide_path_starts_at_zero_and_has_hypergradients(solver):
    A, b = regression(20, 40)
    weights = abs(A.T @ b).max() * np.geomspace(1, 1e-3, 8)

    def loss(weight):
        term = prox.l1(weight)
        found = nl.least_squares(lambda x: A @ x - b, np.zeros(40), regularizer=term, solver=solver)
        return found.fun + found.x.sum(), found

    slopes, found = jax.vmap(jax.grad(loss, has_aux=True))(weights)
    assert found.success.all() and abs(found.x[0]).max() < 1e-14 and np.isfinite(slopes[0])
    for weight, x, slope in list(zip(weights, np.asarray(found.x), slopes, strict=True))[1:]:
        on = x != 0
        moves = np.linalg.solve(A[:, on].T @ A[:, on], -np.sign(x[on]))
        assert lasso_error(A, b, weight, x) < 1e-6
        assert slope == pytest.approx(abs(x).sum() + moves.sum(), rel=1e-5)


@pytest.mark.thorough
def test_a_large_lasso_needs_no_matrix():
    A, b = regression(100, 1200)

    def fit(weight):
        found = nl.least_squares(lambda x: A @ x - b, np.zeros(1200), regularizer=prox.l1(weight))
        return found.x, found.success

    x, slope, success = jax.jvp(fit, (10.0,), (1.0,), has_aux=True)
    on = np.asarray(x != 0)
    assert success and lasso_error(A, b, 10.0, x) < 1e-6
    assert_allclose(slope[on], np.linalg.solve(A[:, on].T @ A[:, on], -np.sign(x[on])), atol=1e-8)


@pytest.mark.thorough
def test_second_derivatives():
    z = np.array([3.0, 4.0])

    def first(weight):
        term = prox.elastic_net(weight, weight)
        return nl.least_squares(lambda x: x - z, z, regularizer=term).x[0]

    def angle(s):
        return nl.minimize(lambda x: -x[0] - s * x[1], z, regularizer=prox.sphere()).x[0]

    assert jax.hessian(first)(1.0) == pytest.approx(8 / 2**3)
    assert jax.hessian(angle)(2.0) == pytest.approx(7 / 5**2.5)


def test_bounds_have_multipliers_and_derivatives():
    z = np.array([2.0, 0.5, 0.4, -1.0])

    def capped(cap):
        found = nl.least_squares(lambda x: x - z, z, bounds=(None, cap), regularizer=prox.simplex())
        return found.x, found.multipliers.upper

    (x, upper), (slope, change) = jax.jvp(capped, (0.5,), (1.0,))
    assert_allclose(x, [0.5, 0.3, 0.2, 0], atol=1e-12)
    assert_allclose(slope, [1, -0.5, -0.5, 0], atol=1e-9)
    assert_allclose([upper, change], [[1.3, 0, 0, 0], [-1.5, 0, 0, 0]], atol=1e-9)
    term = prox.simplex()
    missed = nl.least_squares(lambda x: x - z, z, bounds=(None, 0.2), regularizer=term)
    assert missed.status == nl.Status.INFEASIBLE


@pytest.mark.parametrize("solver", [None, GRADIENT])
def test_a_saddle_on_the_sphere_is_left(solver):
    C = np.diag([1.0, 2, 5, 3])
    found = nl.minimize(
        lambda x: -x @ C @ x, np.eye(4)[1], regularizer=prox.sphere(), solver=solver
    )
    assert found.success and abs(found.x[2]) == pytest.approx(1)


def test_a_maximum_at_a_vertex_is_left():
    corner = np.eye(3)[0]
    found = nl.minimize(lambda x: -jnp.sum((x - corner) ** 2), corner, regularizer=prox.simplex())
    assert found.success and found.x[0] == 0 and found.fun <= -1.5


def test_a_linear_objective_ends_on_a_vertex_or_runs_off():
    solve = lambda term: nl.minimize(lambda x: x @ np.array([3.0, -2, 1]), np.ones(3), **term)
    assert_allclose(solve(dict(regularizer=prox.l1_ball(2.0))).x, [-2, 0, 0])
    found = jax.vmap(lambda w: solve(dict(regularizer=prox.l1(w))))(np.array([4.0, 2.5]))
    assert found.status.tolist() == [nl.Status.SUCCESS, nl.Status.UNBOUNDED]
    assert not found.x[0].any()


def test_the_apex_of_a_cone_stays_put():
    def nearest(z):
        term = prox.second_order_cone()
        found = nl.minimize(lambda x: jnp.sum((x - z) ** 2), z, regularizer=term)
        return found.x, found

    slopes, found = jax.jacobian(nearest, has_aux=True)(np.float32([-2, 0.5, 0.3, -0.4]))
    assert found.success and not found.x.any() and not slopes.any()


@pytest.mark.thorough
def test_a_stack_of_rotations_beside_free_shifts():
    rng, term = np.random.default_rng(0), prox.rows(prox.orthogonal(rotation=True))
    points, turns, shifts = (
        rng.normal(size=(8, 3)),
        term.prox(rng.normal(size=(2, 3, 3))),
        np.eye(2, 3),
    )
    moved = lambda R, t: jnp.einsum("kij,nj->kni", R, points) + t[:, None]
    start = np.zeros((2, 3, 3)), np.zeros((2, 3))
    residual = lambda p: moved(*p) - moved(turns, shifts)
    found = nl.least_squares(residual, start, regularizer=(term, None))
    assert found.success
    assert_allclose(found.x[0], turns, atol=1e-8)
    assert_allclose(found.x[1], shifts, atol=1e-8)


@pytest.mark.thorough
def test_a_complex_lasso():
    z = np.array([3 + 4j, 0.3j])
    solve = lambda w: nl.least_squares(lambda x: x - z, 0 * z, regularizer=prox.l1(w)).x
    assert_allclose(jax.jvp(solve, (1.0,), (1.0,)), [[2.4 + 3.2j, 0], [-0.6 - 0.8j, 0]], atol=1e-9)


@dataclasses.dataclass(frozen=True)
class Norm(prox.Regularizer):
    """As a user would write it, with no care for the slope at zero."""

    weight: float

    def value(self, x):
        return self.weight * jnp.linalg.norm(x)

    def prox(self, x, step):
        return x * jnp.maximum(1 - step * self.weight / jnp.linalg.norm(x), 0)


def test_a_term_of_ones_own():
    z = np.array([[3.0, 4.0], [0.3, 0.4]])

    def solve(weight):
        return nl.least_squares(lambda x: x - z, 0 * z, regularizer=prox.rows(Norm(weight))).x

    wanted = [[[2.4, 3.2], [0, 0]], [[-0.6, -0.8], [0, 0]]]
    assert_allclose(jax.jvp(solve, (1.0,), (1.0,)), wanted, atol=1e-9)


def test_a_fit_has_errors_on_its_face():
    A, b = regression(40, 6)
    fit = nl.curve_fit(lambda A, w: A @ w, A, b, np.zeros(6), regularizer=prox.l1(8.0))
    on = np.asarray(fit.x != 0)
    noise = np.sum((A @ np.asarray(fit.x) - b) ** 2) / (40 - on.sum())
    assert fit.success and 0 < on.sum() < 6 and int(fit.dof) == 40 - on.sum()
    assert_allclose(fit.reduced_chi_square, noise)
    assert_allclose(fit.covariance[on][:, on], noise * np.linalg.inv(A[:, on].T @ A[:, on]))
    assert not fit.std_error[~on].any() and "chi-square" in str(fit)


@pytest.mark.thorough
@pytest.mark.parametrize("covariance", ["observed", "sandwich"])
def test_the_covariance_of_proportions(covariance):
    seen = np.repeat(np.arange(3), [10, 30, 60])
    options = dict(regularizer=prox.simplex(), covariance=covariance)
    fit = nl.maximum_likelihood(lambda p: jnp.log(p[seen]), np.ones(3), **options)
    p = np.array([0.1, 0.3, 0.6])
    assert_allclose(fit.x, p, atol=1e-8)
    assert_allclose(fit.covariance, (np.diag(p) - np.outer(p, p)) / 100, atol=1e-9)


def test_certify_gives_a_lasso_from_elsewhere_its_derivative():
    z = np.array([3.0, 0.5, -2.0])

    def certified(weight, point):
        found = nl.certify(nl.least_squares, lambda x: x - z, point, regularizer=prox.l1(weight))
        return found.x, found.success

    points = np.array([[2.00001, 1e-9, -1], [2, 0, 0]])
    x, slope, success = jax.vmap(
        lambda point: jax.jvp(lambda w: certified(w, point), (1.0,), (1.0,), has_aux=True)
    )(points)
    assert success.tolist() == [True, False] and x[0, 1] == 0
    assert_allclose([x[0], slope[0]], [[2, 0, -1], [-1, 0, 1]], atol=1e-9)
    assert np.isnan(slope[1]).all()


@pytest.mark.thorough
def test_the_other_calls_and_options():
    A, b = regression(20, 5)
    cost, term = lambda x: (jnp.sum((A @ x - b) ** 2) / 2, x[0]), prox.l1(3.0)
    options = dict(regularizer=term, has_aux=True)
    found = nl.minimize(cost, np.zeros(5), history=True, **options)
    assert found.aux == found.x[0] and found.history.fun[found.steps] == pytest.approx(found.fun)
    assert nl.minimize(cost, np.zeros(5), warm_start=found, **options).steps <= 1
    init, step, solution = nl.stepwise(nl.minimize, cost, np.zeros(5), **options)
    assert_allclose(solution(step(step(step(init())))).x, found.x)
    best = nl.multistart(cost, np.zeros(5), key=jax.random.key(0), samples=3, **options)
    assert_allclose(best.x, found.x)
    held = nl.least_squares(lambda x: A @ x - b, np.ones(5), fixed=[4], regularizer=term)
    assert held.x[4] == 1 and lasso_error(A[:, :4], b - A[:, 4], 3.0, held.x[:4]) < 1e-8
    robust = nl.least_squares(lambda x: A @ x - b, np.ones(5), loss="huber", regularizer=term)
    force = A.T @ np.clip(b - A @ robust.x, -1, 1)
    assert robust.success and abs(force).max() == pytest.approx(3)


@pytest.mark.thorough
@pytest.mark.cpu
def test_members_on_several_devices():
    z, P = np.array([3.0, 0.5]), jax.sharding.PartitionSpec
    first = lambda w: nl.least_squares(lambda x: x - z, z, regularizer=prox.l2_ball(w)).x[0]
    mesh, radii = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,)), jnp.arange(1.0, 5.0)
    solve = jax.shard_map(jax.vmap(jax.grad(first)), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    assert_allclose(jax.jit(solve)(radii), [3 / np.hypot(*z)] * 3 + [0], atol=1e-9)


def test_small_problems_run_as_kernels():
    for entry in TERMS.values():
        solve = lambda z, e=entry: nl.least_squares(lambda x: x - z, z, regularizer=e.make(1.0))
        assert all(path.kernel for path in nl.explain(solve, np.ones(entry.shape), platform="cpu"))


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (np.ones(3), dict(regularizer=0.1), "must be a term such as"),
        (np.ones(3), dict(regularizer=prox.l1), "must be an instance"),
        (np.ones(3), dict(regularizer=prox.l1(np.ones(2))), "weight of l1 must broadcast"),
        (np.ones(3), dict(regularizer=prox.nuclear()), "nuclear acts on a matrix"),
        (np.ones((2, 3)), dict(regularizer=prox.semidefinite()), "square"),
        (np.ones(3), dict(regularizer=prox.rows(prox.sphere())), "two or more axes"),
        (np.ones(3), dict(regularizer=prox.group_l1(1.0, [0, 1])), "2 labels for 3"),
        (np.ones(3) + 0j, dict(regularizer=prox.simplex()), "real unknowns"),
        (np.ones(3), dict(regularizer=prox.sphere(), bounds=(0, 1)), "sphere has no proximal"),
        (np.ones(3), dict(regularizer=prox.l1(), eq=jnp.sum), "does not combine with eq"),
        (np.ones(3), dict(regularizer=prox.l1(), solver=nl.BFGS()), "use ProximalNewton"),
        (np.ones(3), dict(regularizer=prox.l1(), solver=nl.NelderMead()), "honour regularizer"),
        ({"a": 1.0}, dict(regularizer={"b": prox.l1()}), "no parameter"),
        ({"a": np.ones(2)}, dict(regularizer={"a": prox.l1(), "a[0]": prox.l1()}), "two terms"),
    ],
)
def test_misuse_is_named(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.minimize(lambda x: sum(jnp.sum(abs(v) ** 2) for v in jax.tree.leaves(x)), x0, **options)


@pytest.mark.parametrize("weight", [-1.0, np.nan, "1", None, 1j])
def test_a_weight_is_checked_at_once(weight):
    with pytest.raises(ValueError, match="l1: weight must be"):
        prox.l1(weight)


def test_a_traced_negative_weight_is_no_success():
    solve = lambda w: nl.least_squares(lambda x: x - 1, np.ones(2), regularizer=prox.l1(w))
    assert jax.vmap(solve)(np.array([-0.5, 0.5])).success.tolist() == [False, True]


def test_a_first_step_that_overflows_is_shortened():
    A = np.float32(regression(60, 4)[0])
    counts = np.float32(np.random.default_rng(0).poisson(np.exp(A[:, 0] + 4)))

    def fit(weight):
        cost = lambda p: jnp.sum(jnp.exp(A @ p[0] + p[1]) - counts * (A @ p[0] + p[1]))
        return nl.minimize(cost, (0 * A[0], 0 * weight), regularizer=(prox.l1(weight), None))

    assert jax.vmap(fit)(np.geomspace(1, 1000, 20, dtype=np.float32)).success.all()


@pytest.mark.parametrize("solver", [nl.ProximalNewton(gradient_steps=2), GRADIENT])
def test_the_solvers_take_bounds_alone(solver):
    z = np.array([3.0, -2.0])
    found = nl.minimize(lambda x: jnp.sum(jnp.cosh(x - z)), 0 * z, bounds=(-5, 1), solver=solver)
    assert found.success
    assert_allclose([found.x, found.multipliers.upper], [[1, -2], [np.sinh(2), 0]], atol=1e-7)


@pytest.mark.parametrize("name", ["l1", pytest.param("l2_ball", marks=pytest.mark.thorough)])
def test_a_failed_member_can_be_masked_or_differentiated_anyhow(name):
    targets = np.array([[3.0, 0.0], [np.nan, 1.0]])

    def total(t, **options):
        solve = lambda z: nl.least_squares(
            lambda x: jnp.sinh(x - z), np.zeros(2), regularizer=TERMS[name].make(t), **options
        )
        found = jax.vmap(solve)(targets)
        return jnp.sum(jnp.where(jnp.isfinite(found.fun), found.x[:, 0], 0.0))

    # For l1, sinh(2d)/2 = t at the distance d from the target.
    wanted = -1 / np.sqrt(1 + 4 * 0.5**2) if name == "l1" else 1.0
    assert jax.grad(total)(0.5) == pytest.approx(wanted)
    early = dict(max_steps=5, derivative=nl.Implicit(unconverged=True))
    assert jax.grad(total)(0.5, **early) == pytest.approx(wanted, rel=0.5)


@pytest.mark.thorough
@pytest.mark.cpu
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_unknowns_on_several_devices(kind):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    with jax.set_mesh(mesh):
        z = jax.device_put(np.linspace(-2, 2, 2048), jax.sharding.PartitionSpec("d"))
        cost = lambda x, z: jnp.sum((x - z) ** 2) / 2
        found = nl.minimize(cost, jnp.zeros_like(z), (z,), regularizer=prox.l1(1.0))
    assert found.success
    assert_allclose(found.x, prox.l1(1.0).prox(np.asarray(z)), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["simplex", "semidefinite", "orthogonal"])
def test_a_batch_lowers_for_accelerators_without_the_host(name):
    term, z = TERMS[name].make(1.0), np.ones((4, *TERMS[name].shape), np.float32)
    solve = jax.jit(jax.vmap(lambda z: nl.least_squares(lambda x: x - z, z, regularizer=term).x))
    for platform in ("cuda", "tpu"):
        text = solve.trace(z).lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text and "lapack" not in text


@pytest.mark.thorough
def test_matrix_completion_beyond_the_kernels():
    rng = np.random.default_rng(0)
    M, seen = rng.normal(size=(24, 2)) @ rng.normal(size=(2, 18)), rng.random((24, 18)) < 0.6
    residual = lambda X: jnp.where(seen, X - M, 0.0)
    solve = lambda w: nl.least_squares(residual, 0 * M, regularizer=prox.nuclear(w))
    found = jax.vmap(solve)(np.array([1.0, 3.0]))
    for X, weight in zip(np.asarray(found.x), (1.0, 3.0), strict=True):
        force = np.where(seen, M - X, 0)
        assert np.linalg.matrix_rank(X, 1e-9) == 2 and np.linalg.norm(force, 2) < weight + 1e-6
        assert np.sum(force * X) == pytest.approx(weight * np.linalg.norm(X, "nuc"))
    assert found.success.all()


def test_a_list_or_a_number_as_the_start():
    found = nl.minimize(lambda x: (x - 3) ** 2, 0, regularizer=prox.l1(2))
    assert found.x == pytest.approx(2)
    found = nl.least_squares(lambda x: x - np.ones(2), [5.0, 0.0], regularizer=prox.simplex())
    assert_allclose(found.x, 0.5)
