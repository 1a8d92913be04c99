"""Exact and smoothed derivatives of QPs and LPs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import jaxopt_nl as nl

INF = np.inf


def example():
    """Active and idle rows and bounds, a fixed variable, and infinite sides. The solution is x."""
    rng = np.random.default_rng(0)
    root, G, A = rng.normal(size=(6, 6)), rng.normal(size=(3, 6)), rng.normal(size=(1, 6))
    P, x = root @ root.T + np.eye(6), rng.normal(size=6)
    lb, ub = x - [0, 0, 1, INF, INF, 2], x + [0, 1, 0, INF, 1, INF]
    q = -P @ x - 0.7 * G[0] + 0.4 * A[0] + [0.5, 1, -2, 0, 0, 0]
    data = [P, q, G, G @ x + [0, 1, INF], A, A @ x, lb, ub]
    change = [rng.normal(size=array.shape) for array in data]
    change[7][0] = change[6][0]
    return data, change, x


def outputs(solution):
    return jnp.concatenate([solution.x, solution.fun[None], *solution.multipliers])


def moved(data, change, t):
    return [array + t * rate for array, rate in zip(data, change, strict=True)]


def both_modes(function, data, change):
    """The value and the derivative along `change`, checked against reverse mode."""
    value, tangent = jax.jvp(function, data, change)
    weights = jnp.cos(jnp.arange(value.size, dtype=value.dtype))
    cotangents = jax.vjp(function, *data)[1](weights)
    reverse = sum(jnp.vdot(a, b) for a, b in zip(cotangents, change, strict=True))
    return value, tangent, reverse - weights @ tangent


@pytest.mark.thorough
def test_exact_derivatives_in_all_data_match_finite_differences():
    data, change, x = example()
    run = jax.jit(
        lambda data: both_modes(lambda *a: outputs(nl.solve_qp(*a, tol=1e-12)), data, change)
    )
    value, tangent, mismatch = run(data)
    differences = (run(moved(data, change, 1e-5))[0] - run(moved(data, change, -1e-5))[0]) / 2e-5
    assert_allclose(value[:6], x, atol=1e-10)
    assert_allclose(tangent, differences, rtol=1e-5, atol=1e-5)
    assert abs(mismatch) < 1e-9


@pytest.mark.parametrize("smoothing", [None, 1e-7])
def test_dependent_rows_leave_the_derivative_of_a_projection(smoothing):
    A, G = np.array([[1.0, 1, 0], [2, 2, 0]]), np.array([[0.0, 0, 1], [0, 0, 3]])

    def project(p):
        return nl.solve_qp(
            jnp.eye(3), -p[:3], G, G[:, 2] * p[3], A, A[:, 0] * p[4], smoothing=smoothing
        ).x

    expected = [[0.5, -0.5, 0, 0, 0.5], [-0.5, 0.5, 0, 0, 0.5], [0, 0, 0, 1, 0]]
    assert_allclose(jax.jit(jax.jacrev(project))(jnp.array([1.0, 2, 3, 1, 1])), expected, atol=1e-5)


def central_path(data, barrier, guess):
    """The outputs at the central-path point, from the optimality conditions in logarithms."""
    P, q, G, h, A, b, lb, ub = data
    P = (P + P.T) / 2
    R, d = np.vstack([G, -np.eye(6), np.eye(6)]), np.r_[h, -lb, ub]
    rows = np.isfinite(d) & np.r_[np.ones(3, bool), np.tile(np.arange(6) > 0, 2)]

    def unpack(u):
        x, z = np.r_[lb[0], u[:5]], np.zeros(15)
        z[rows] = np.exp(u[6:])
        return x, z, P @ x + q + z @ R - u[5] * A[0]

    def conditions(u):
        x, z, force = unpack(u)
        return np.r_[force[1:], A @ x - b, (d - R @ x)[rows] - barrier / z[rows]]

    u = fsolve(conditions, np.r_[guess[1:], np.zeros(1 + rows.sum()) - 1], xtol=1e-12)
    x, z, force = unpack(u)
    z[3] = force[0]
    return np.r_[x, x @ (P @ x / 2 + q), u[5], z]


@pytest.mark.thorough
def test_smoothed_derivatives_are_those_of_the_central_path():
    data, change, x = example()
    smoothed = lambda *a: outputs(nl.solve_qp(*a, smoothing=0.05))
    value, tangent, mismatch = jax.jit(lambda data: both_modes(smoothed, data, change))(data)
    ahead, behind = (central_path(moved(data, change, t), 0.05, x) for t in (1e-5, -1e-5))
    assert_allclose(value[:6], x, atol=1e-7)
    assert_allclose(tangent, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-5)
    assert abs(mismatch) < 1e-8


def test_a_smoothed_relu_has_the_derivatives_of_squareplus():
    relu = lambda p: nl.solve_qp(jnp.ones((1, 1)), -p[None], lb=0, smoothing=0.25).x[0]
    p = np.array([-3, -0.1, 0, 0.5, 4])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(relu))))(p)
    assert_allclose(first, (1 + p / np.sqrt(p**2 + 1)) / 2, rtol=1e-7)
    assert_allclose(second, 0.5 / (p**2 + 1) ** 1.5, rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_smoothed_lp_has_a_gradient_and_a_failure_has_none(dtype):
    def total(c, upper):
        run = lambda c, upper: nl.solve_lp(c[None], lb=-1, ub=upper, smoothing=0.5)
        solution = jax.vmap(run)(c, upper)
        return jnp.sum(jnp.where(solution.success, solution.x[:, 0], 0)), solution.x[0, 0]

    c, upper = np.array([2 / 3, np.nan, -1, 1], dtype), np.array([1, 1, INF, -2], dtype)
    gradient, x = jax.jit(jax.grad(total, has_aux=True))(c, upper)
    assert x == -1  # The central point is -½, where c = κ/(1 + x) - κ/(1 - x).
    assert_allclose(gradient, [-1 / (0.5 / 0.25 + 0.5 / 2.25), 0, 0, 0], rtol=1e-4)


def test_smoothing_must_be_one_positive_number():
    for wrong in (0.0, -1.0, np.ones(2)):
        with pytest.raises(ValueError, match="smoothing"):
            nl.solve_lp([1.0], lb=0, smoothing=wrong)
