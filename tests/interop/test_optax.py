"""Optax optimizers as solvers, on the parameter trees of Flax and Equinox."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_nl as nl

START = {"w": jnp.zeros((2, 2)), "b": jnp.ones(2)}
INPUTS = np.random.default_rng(0).normal(size=(20, 3))
WEIGHTS = np.array([[1.0], [-2.0], [0.5]])
TARGETS = INPUTS @ WEIGHTS + 3


def bowl(params, centre=3.0):
    return jnp.sum((params["w"] - centre) ** 2) + 2 * jnp.sum((params["b"] + 1) ** 2)


@pytest.mark.thorough
def test_steps_equal_a_loop_written_by_hand():
    by_name = {"w": optax.adafactor(0.1, min_dim_size_to_factor=2), "b": optax.adam(0.1)}
    optimizer = optax.chain(
        optax.add_noise(0.01, 0.5, key=jax.random.key(0)),
        optax.add_decayed_weights(0.1, mask={"w": False, "b": True}),
        optax.partition(by_name, {"w": "w", "b": "b"}),
    )

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(bowl)(params), state, params)
        return optax.apply_updates(params, updates), state

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        params, state = START, optimizer.init(START)
        for _ in range(5):
            params, state = step(params, state)
    solution = nl.minimize(bowl, START, solver=nl.Optax(optimizer), max_steps=5)
    assert solution.status == nl.Status.MAX_STEPS
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), solution.x, params)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.polyak_sgd(),
        optax.chain(optax.sgd(0.6), optax.contrib.reduce_on_plateau(min_scale=0.1)),
    ],
    ids=["polyak", "plateau"],
)
def test_optimizers_that_need_the_value(optimizer):
    solution = nl.minimize(bowl, START, solver=nl.Optax(optimizer), tol=1e-6)
    assert solution.success
    np.testing.assert_allclose(solution.x["w"], 3, atol=1e-6)


def test_a_line_search_inside_is_counted_batched_and_differentiated():
    solver = nl.Optax(optax.lbfgs())

    def corner(centre):
        solution = nl.minimize(bowl, START, (centre**2,), solver=solver)
        return solution.x["w"][0, 0], solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(corner, has_aux=True)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [2, 4], rtol=1e-6)
    assert np.all(solutions.evals > 2 * solutions.steps)


def test_a_step_out_of_the_domain_is_halved_and_bounds_hold():
    f = lambda x: x[0] - jnp.log(x[0]) + 0.1 * x[1]
    solver = nl.Optax(optax.sgd(optax.piecewise_constant_schedule(50.0, {1: 0.01})))
    bounds = (np.array([-np.inf, 2.0]), None)
    solution = nl.minimize(f, jnp.array([5.0, 4.0]), bounds=bounds, solver=solver)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 2], atol=1e-6)


def test_anything_else_is_refused():
    with pytest.raises(ValueError, match="transformation must be an optax optimizer"):
        nl.Optax(optax.adam)


def fit(predict, params):
    loss = lambda params: jnp.mean((predict(params) - TARGETS) ** 2)
    with jax.numpy_rank_promotion("allow"):
        solution = nl.minimize(loss, params, solver=nl.Optax(optax.sgd(0.2, momentum=0.5)))
    assert solution.success
    return solution.x


def test_flax_linen():
    model = nn.Dense(1, param_dtype=jnp.float64)
    found = fit(lambda params: model.apply(params, INPUTS), model.init(jax.random.key(0), INPUTS))
    np.testing.assert_allclose(found["params"]["kernel"], WEIGHTS, atol=1e-6)


def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It lags behind new JAX.
    model = nnx.Linear(3, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    graph, state = nnx.split(model)
    nnx.update(model, fit(lambda state: nnx.merge(graph, state)(INPUTS), state))
    np.testing.assert_allclose(model.kernel[...], WEIGHTS, atol=1e-6)


def test_equinox_with_a_function_among_its_leaves():
    model = eqx.nn.MLP(3, 1, width_size=1, depth=0, key=jax.random.key(0))
    found = fit(lambda model: jax.vmap(model)(INPUTS), model)
    assert found.activation is model.activation
    np.testing.assert_allclose(found.layers[0].weight, WEIGHTS.T, atol=1e-6)
