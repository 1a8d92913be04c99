"""The elastic subproblem, the convex model, and the steps that the SQP methods build from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from jaxopt_nl.api.call import describe
from jaxopt_nl.api.prepare import prepare
from jaxopt_nl.parts.sequential.elastic import ElasticQP, Step, solve_elastic
from jaxopt_nl.parts.sequential.model import Local, build_model


def machine(solver, f, x0, **constraints):
    call = describe(nl.Kind.MINIMIZE, f, np.array(x0), solver=solver, **constraints)
    return prepare(call).machine


def test_the_elastic_step_meets_its_optimality_conditions_from_any_guess():
    rng, size, n, m = np.random.default_rng(0), 400, 4, 14
    root = rng.normal(size=(size, n, n))
    jacobian = rng.integers(-2, 3, (size, m, n)).astype(float)  # Ties and dependent rows abound.
    jacobian[:, 1] = jacobian[:, 0]
    values = rng.integers(-1, 4, (size, m)).astype(float)
    values[::2, 1] = values[::2, 0]
    qp = ElasticQP(
        hessian=root @ root.transpose(0, 2, 1) * 10.0 ** rng.integers(-8, 1, (size, 1, 1))
        + 1e-8 * np.eye(n),
        gradient=rng.normal(size=(size, n)),
        jacobian=jacobian,
        values=values,
        equality=np.tile(np.arange(m) < 2, (size, 1)),
        weights=10.0 ** rng.integers(-1, 4, (size, 1)) * np.ones(m),
        softness=np.where(np.arange(size)[:, None] % 5 == 0, 0.1, np.zeros(m)),
        lower=-rng.integers(0, 3, (size, n)).astype(float),
        upper=rng.integers(0, 3, (size, n)).astype(float),
        unit=np.ones((size, n)),
    )
    guess = Step(*(rng.normal(size=(size, k)) * rng.integers(0, 2, (size, k)) for k in (n, m, n)))
    s, y, z = map(np.asarray, jax.jit(jax.vmap(lambda *at: solve_elastic(*at, 2)))(qp, guess))

    force = (
        qp.gradient + np.einsum("bij,bj->bi", qp.hessian, s) - np.einsum("bji,bj->bi", jacobian, y)
    )
    np.testing.assert_allclose(force, z, atol=1e-7)
    np.testing.assert_allclose(s, np.clip(s - z, qp.lower, qp.upper), atol=1e-7)
    residual = values + np.einsum("bij,bj->bi", jacobian, s) + qp.softness * y
    least = np.where(qp.equality, -qp.weights, 0.0)
    np.testing.assert_allclose(y, np.clip(y - residual, least, qp.weights), atol=1e-7)


def test_the_convex_model_keeps_the_curvature_along_the_constraints():
    row = np.array([1.0, 1.0, 0.0])
    problem = machine(nl.SQP(), jnp.sum, np.zeros(3), eq=lambda x: row @ x).problem
    tangents = np.array([[1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])

    @jax.jit
    def convex(hessian):
        local, one = Local.at(problem.linearize(jnp.zeros(3))), jnp.ones(1)
        return build_model(problem, local, hessian, one, jnp.inf * one, jnp.zeros(3, bool)).convex

    saddle = np.array([[1.0, -3.0, 1.0], [-3.0, 1.0, 0.0], [1.0, 0.0, 2.0]])
    assert np.linalg.eigvalsh(saddle)[0] < 0 < np.linalg.eigvalsh(convex(saddle))[0]
    np.testing.assert_allclose(tangents @ convex(saddle), tangents @ saddle, atol=1e-9)
    np.testing.assert_allclose(convex(np.eye(3)), np.eye(3), atol=1e-9)
    assert np.linalg.eigvalsh(convex(-saddle))[0] > 0


def test_the_second_order_correction_of_the_maratos_example():
    t, circle = 0.5, lambda x: x @ x - 1
    x = np.array([np.cos(t), np.sin(t)])
    run = machine(nl.SQP(), lambda x: 2 * circle(x) - x[0], x, eq=circle)
    start = run.start._replace(duals=nl.Duals(jnp.array([1.5]), jnp.zeros(0)))  # So that W = I.
    tick = jax.jit(lambda state: run.solver.tick(run.problem, state))

    state, _ = tick(run.solver.init(run.problem, start))
    s = np.sin(t) * np.array([np.sin(t), -np.cos(t)])
    np.testing.assert_allclose(state.trial, x + s, atol=1e-9)
    state, report = tick(state)
    assert not report.accepted
    np.testing.assert_allclose(state.trial, x + s - 0.5 * np.sin(t) ** 2 * x, atol=1e-9)
    _, report = tick(state)
    assert report.accepted and report.point.eq[0] == pytest.approx(np.sin(t) ** 4 / 4)


@pytest.mark.parametrize("step", ["byrd_omojokun", "vardi", "celis_dennis_tapia"])
def test_composite_steps_when_the_constraints_are_out_of_reach(step):
    rows, c = np.array([[1.0, 0.5, 0.0], [0.0, 0.2, 1.0]]), np.array([-3.0, -0.2])
    solver = nl.CompositeStepSQP(step=step, radius=0.5)
    f = lambda x: x @ x - x[0] - 0.1 * x[1]
    run = machine(solver, f, np.zeros(3), eq=lambda x: rows @ x + c)

    @jax.jit
    def steps(x):
        state = solver.init(run.problem, run.start)
        state = solver.arrive(run.problem, state, Local.at(run.problem.linearize(x)))
        normal = solver.normal_step(run.problem, state, jnp.zeros(2))
        return normal, solver.whole_step(run.problem, state, jnp.zeros(2), normal).s

    n, s = map(np.asarray, steps(jnp.zeros(3)))
    assert abs(n).max() == pytest.approx(0.4) and abs(s).max() <= 0.5
    if step == "vardi":
        shortest = -np.linalg.pinv(rows) @ c
        np.testing.assert_allclose(n, 0.4 * shortest / abs(shortest).max(), atol=1e-6)
    else:
        np.testing.assert_allclose(n, [0.4, 0.4, 0.12], atol=1e-6)
    if step == "celis_dennis_tapia":
        assert np.all(abs(c + rows @ s) <= abs(c + rows @ n) + 1e-9)
    else:
        np.testing.assert_allclose(rows @ (s - n), 0, atol=1e-9)
    assert f(s) < f(n)


def test_fletchers_function_and_its_gradient():
    solver, x = nl.FletcherPenalty(), jnp.array([0.6, 0.8])
    run = machine(solver, lambda x: x[0] ** 3 + x[1], x, eq=lambda x: x @ x - 1.0001)

    @jax.jit
    def at(x):
        local = lambda x: Local.at(run.problem.linearize(x))
        state = solver.arrive(run.problem, solver.init(run.problem, run.start), local(x))
        merit = jax.value_and_grad(lambda x: solver.merit(run.problem, state, local(x)))
        return merit(x), state.memory, state.plan.y

    (value, gradient), memory, y = jax.device_get(at(x))
    assert y[0] == pytest.approx((3 * 0.6**3 + 0.8) / 2)
    penalty = 0.5 * memory.penalty * (1e-4 * memory.scales[0]) ** 2
    assert value == pytest.approx(0.6**3 + 0.8 + 1e-4 * y[0] + penalty, abs=1e-13)
    np.testing.assert_allclose(memory.gradient, gradient, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (nl.SQP, "radius", 0.0),
        (nl.SQP, "hessian", "sr1"),
        (nl.CompositeStepSQP, "step", "dogleg"),
        (nl.QuadraticPenalty, "penalty", -1.0),
        (nl.Barrier, "shrink", 1.0),
    ],
)
def test_bad_options_are_named(make, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        make(**{name: value})
