"""The Newton-like root finders against their worked examples, and `fixed_point`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.solvers.equations.broyden import update_inverse

START = np.array([1.0, 5.0])


def line_and_circle(x):
    return jnp.array([x[0] + x[1] - 3, x @ x - 9])


def path(fun, x0, solver, *args, max_steps=60, front=nl.root):
    solution = front(fun, x0, args, solver=solver, history=True, max_steps=max_steps)
    return solution, np.asarray(solution.history.x)[: int(solution.steps) + 1]


@pytest.mark.parametrize(
    ("solver", "heights", "steps"),
    [
        (nl.NewtonRaphson(), [3.625, 3.091912, 3.002653, 3.000002], 5),
        (nl.Broyden(), [3.625, 3.075758, 3.012794, 3.000314], 7),
        (nl.Chord(), [3.625, 3.058594, 3.013790, 3.003400], 18),
    ],
)
def test_line_and_circle(solver, heights, steps):
    solution, x = path(line_and_circle, START, solver)
    assert solution.success and solution.steps == steps
    assert_allclose(x[1:5, 1], heights, atol=1e-6)
    if isinstance(solver, nl.Chord):
        assert_allclose((x[11, 1] - 3) / (x[10, 1] - 3), 0.25, rtol=1e-3)


def test_shamanskii_factors_every_other_step():
    _, x = path(line_and_circle, START, nl.Chord(period=2, damped=False))
    for k in range(4):
        J = jax.jacfwd(line_and_circle)(x[k - k % 2])
        assert_allclose(x[k + 1], x[k] - np.linalg.solve(J, line_and_circle(x[k])), atol=1e-13)


def test_newton_is_affine_invariant():
    def mixed(z, M, A):
        return M @ line_and_circle(A @ z)

    M, A = np.array([[1e6, 2.0], [3.0, -1.0]]), np.array([[2.0, 1.0], [0.0, 1e-3]])
    local = nl.NewtonRaphson(damped=False)
    _, x = path(mixed, START, local, np.eye(2), np.eye(2))
    _, z = path(mixed, np.linalg.solve(A, START), local, M, A)
    assert_allclose(z[:5] @ A.T, x[:5], atol=1e-9)


def test_damping_widens_the_basin_of_arctan():
    local = nl.NewtonRaphson(damped=False)
    assert nl.root(jnp.arctan, 1.39, solver=local).success
    assert not nl.root(jnp.arctan, 1.40, solver=local).success
    solution, x = path(jnp.arctan, 50.0, nl.NewtonRaphson())
    assert solution.success and (np.diff(abs(x)) < 0).all()


def test_multiplicity():
    def solve(m):
        return path(lambda x: (x - 1) ** 3, 2.0, nl.NewtonRaphson(multiplicity=m))

    assert_allclose(solve(1)[1][:5] - 1, (2 / 3) ** np.arange(5))
    assert_allclose(solve(3)[1], [2, 1])


def test_newton_passes_a_singular_jacobian_only_when_damped():
    def fun(x):
        return jnp.array([x[0] - 2, x[0] * x[1] - 2])

    solution = nl.root(fun, np.zeros(2), solver=nl.NewtonRaphson())
    assert_allclose(solution.x, [2, 1])
    local = nl.root(fun, np.zeros(2), solver=nl.NewtonRaphson(damped=False))
    assert local.status == nl.Status.SINGULAR


def test_newton_takes_surplus_equations():
    def fun(x):
        return jnp.array([x**2 - 4, x**3 - 8])

    assert_allclose(nl.root(fun, 5.0, solver=nl.NewtonRaphson()).x, 2)
    with pytest.raises(ValueError, match="as many equations as unknowns"):
        nl.root(fun, 5.0, solver=nl.Broyden())


def test_broyden_update_is_the_least_change():
    rng = np.random.default_rng(0)
    B, (s, y) = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    inverse, regular = update_inverse(jnp.linalg.inv(B), s, y, 1e-12)
    assert regular
    assert_allclose(np.linalg.inv(inverse), B + np.outer(y - B @ s, s) / (s @ s), atol=1e-10)


@pytest.mark.thorough
def test_broyden_from_the_identity_ends_an_affine_system_in_2n_steps():
    A = np.eye(3) + 0.3 * np.random.default_rng(1).normal(size=(3, 3))
    solver = nl.Broyden(initial="identity", damped=False)
    solution, x = path(lambda x: A @ x - 1, np.zeros(3), solver)
    assert_allclose(x[1], 1)
    assert solution.success and solution.steps == 6


@pytest.mark.thorough
def test_broyden_from_the_identity_takes_no_derivative():
    def black_box(x, slope):
        F = lambda v, slope: slope * (np.asarray(v) + 0.1 * np.asarray(v) ** 3 - 1)
        return jax.pure_callback(F, jax.typeof(x), x, slope)

    for slope in (1.0, -50.0):  # With the second, the identity points the wrong way.
        found = nl.root(black_box, jnp.zeros(2), (slope,), solver=nl.Broyden(initial="identity"))
        assert found.success
        assert_allclose(found.x, 0.921699, atol=1e-6)


def test_secant():
    solution, x = path(lambda x: x**2 - 2, 2.0, nl.Secant(previous=1.0))
    assert solution.success
    assert_allclose(x[1:5], [4 / 3, 1.4, 1.414634, 1.414211], atol=1e-6)
    with pytest.raises(ValueError, match="one real unknown"):
        nl.root(line_and_circle, START, solver=nl.Secant())


@pytest.mark.thorough
def test_forcing_term_bounds_the_linear_residual():
    A = np.diag(np.linspace(1, 10, 40)) + np.eye(40, k=1)

    def norms(solver):
        solution, x = path(lambda x: A @ x - 1, np.zeros(40), solver)
        assert solution.success
        return np.linalg.norm(x @ A.T - 1, axis=1)

    linear = norms(nl.NewtonKrylov(forcing=0.3, power=0))
    assert (linear[1:] <= 0.3 * linear[:-1]).all() and (linear[1:] > 0.05 * linear[:-1]).all()
    quadratic = norms(nl.NewtonKrylov(power=1))
    assert (quadratic[2:-1] / quadratic[0] <= (quadratic[1:-2] / quadratic[0]) ** 2).all()
    assert len(norms(nl.NewtonKrylov(preconditioner=np.linalg.inv(A)))) == 2


def shifted_square(x, p):
    return x**2 + p


@pytest.mark.parametrize(
    "name",
    [
        "LevenbergMarquardt",
        "GaussNewton",
        "NewtonRaphson",
        "NewtonKrylov",
        "Chord",
        "Broyden",
        "Secant",
        "Anderson",
    ],
)
def test_no_root_is_no_success(name):
    solver = getattr(nl, name)()
    for start in (1.0, 0.7, 0.0):
        solution = nl.root(shifted_square, start, (1.0,), solver=solver)
        assert not solution.success and np.isfinite(solution.x)
        if name not in ("Secant", "Anderson"):
            assert solution.status == nl.Status.NO_ROOT
    assert_allclose(abs(nl.root(shifted_square, 1.0, (-0.25,), solver=solver).x), 0.5)


@pytest.mark.parametrize("solver", [None, nl.NewtonRaphson(damped=False), nl.Secant()])
def test_nan_at_a_trial_shortens_the_step(solver):
    solution = nl.root(jnp.log, 5.0, solver=solver)
    assert solution.success
    assert_allclose(solution.x, 1)


def test_anderson_is_gmres_on_an_affine_map():
    rng = np.random.default_rng(2)
    G, b = 0.3 * rng.normal(size=(5, 5)), rng.normal(size=5)
    solution, x = path(lambda x: G @ x + b, np.zeros(5), nl.Anderson(), front=nl.fixed_point)
    assert solution.success and solution.steps <= 7
    A = np.eye(5) - G
    for k in range(1, 5):
        basis = np.stack([np.linalg.matrix_power(A, j) @ b for j in range(k)], 1)
        least = basis @ np.linalg.lstsq(A @ basis, b)[0]
        assert_allclose(x[k + 1], G @ least + b, atol=1e-8)


def test_anderson_without_memory_is_the_mixed_iteration():
    _, x = path(jnp.cos, 1.0, nl.Anderson(memory=0, mixing=0.5), front=nl.fixed_point)
    assert_allclose(x[1:], 0.5 * (x[:-1] + np.cos(x[:-1])))


def test_equilibrium_layer_has_the_implicit_gradient():
    rng = np.random.default_rng(3)
    W, u = 0.9 * np.linalg.qr(rng.normal(size=(20, 20)))[0], rng.normal(size=20)

    def layer(z, u):
        return {"state": jnp.tanh(W @ z["state"] + u)}, z["state"][0]

    def total(u):
        solution = nl.fixed_point(layer, {"state": jnp.zeros(20)}, (u,), has_aux=True)
        return solution.x["state"].sum(), solution

    gradient, solution = jax.grad(total, has_aux=True)(u)
    z = np.asarray(solution.x["state"])
    assert solution.success and solution.aux == z[0]
    slope = np.diag(1 - z**2)
    assert_allclose(gradient, np.linalg.solve(np.eye(20) - slope @ W, slope).sum(0), atol=1e-8)


def test_fixed_point_refuses_a_map_that_changes_shape():
    with pytest.raises(ValueError, match="shaped like x"):
        nl.fixed_point(jnp.sum, jnp.ones(3))
