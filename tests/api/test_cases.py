"""Kinds of input, without constraints, on which solvers commonly give wrong answers."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import cache
from jaxopt_nl.runtime import width
from tests import patching

monkeypatch = patching.monkeypatch


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def parabola(x, centre, offset):
    return (x - centre) ** 2 + offset


def cube(x, p):
    return x**3 - p


def ellipse(x, scale, units):
    u = x / units
    return scale * ((u[0] - 3) ** 2 + 10 * (u[1] + 1) ** 2)


def test_a_zero_objective_at_the_start_is_no_solution():
    assert_allclose(nl.minimize(parabola, 1.0, (3.0, -4.0)).x, 3)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e-3, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e12, 1e12), (1e-12, 1e-12)])
def test_units_change_neither_answer_nor_verdict(scale, units):
    solution = nl.minimize(ellipse, jnp.zeros(2), (scale, np.array(units)))
    assert solution.success
    assert_allclose(solution.x / np.array(units), [3, -1], rtol=1e-6)


def test_one_variable_in_huge_units_is_not_ignored():
    units = np.array([1e12, 1.0])
    solution = nl.minimize(ellipse, jnp.zeros(2), (1.0, units))
    assert not solution.success or np.allclose(solution.x / units, [3, -1], rtol=1e-6)


def test_tol_is_obeyed():
    assert abs(nl.minimize(lambda x: (x - 2) ** 4, 0.3, tol=1e-12).x - 2) < 6.3e-5


def test_an_unreachable_tol_ends_at_the_limit_of_rounding():
    residual = lambda x: jnp.stack([x**2 - 2, x - 1])
    solution = nl.least_squares(residual, jnp.float32(3), tol=1e-12, max_steps=10**5)
    assert solution.success and solution.steps < 100
    assert_allclose(solution.x, (1 + 3**0.5) / 2, rtol=1e-5)


def test_a_nan_start_ends_at_once():
    solution = nl.minimize(rosenbrock, jnp.array([jnp.nan, 1.0]))
    assert (solution.status, solution.evals) == (nl.Status.NOT_FINITE, 1)


def test_a_nan_at_a_trial_point_shortens_the_step():
    assert_allclose(nl.root(jnp.log, 5.0).x, 1)
    assert_allclose(nl.minimize(lambda x: x - jnp.log(x), 5.0).x, 1)


def test_a_start_at_the_answer_takes_no_step():
    for solution in nl.minimize(rosenbrock, jnp.ones(2)), nl.root(cube, 0.0, (0.0,)):
        assert solution.success and solution.steps == 0


def test_a_start_next_to_the_answer_is_a_success_too():
    solution = nl.minimize(rosenbrock, jnp.array([1 + 1e-13, 1.0]))
    assert solution.success and solution.steps == 0


def test_trust_regions_leave_a_saddle():
    saddle = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2
    for start in ([1.0, 0.0], [0.0, 0.0]):
        x = nl.minimize(saddle, jnp.array(start), solver=nl.TrustRegion()).x
        assert_allclose(abs(x), [0, 1], atol=1e-7)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -x[0],
        lambda x: -jnp.log(x[0] + 1),
        lambda x: (x[0] - x[1] - 0.3) ** 2 - 0.7 * x[0],
    ],
    ids=["line", "logarithm", "oblique ray"],
)
def test_no_minimum(fun):
    assert nl.minimize(fun, jnp.zeros(2)).status == nl.Status.UNBOUNDED


def test_a_kink_that_is_no_minimum_is_no_success():
    fun = lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2
    solution = nl.minimize(fun, jnp.array([-3.0, -2.5]), solver=nl.GradientDescent(), max_steps=300)
    assert not solution.success or solution.fun < 1e-6


def test_no_root():
    assert nl.root(lambda x: x**2 + 1, 1.0).status == nl.Status.NO_ROOT
    assert not nl.root(lambda x: 1e-12 * (x**2 + 1), 1.0).success


@pytest.mark.parametrize("start", [0, 0.0, jnp.array(0), np.int32(0)], ids=repr)
def test_python_and_integer_starts(start):
    assert_allclose(nl.minimize(parabola, start, (2.5, 0.0)).x, 2.5)


def test_each_leaf_keeps_its_dtype():
    fun = lambda x: (x["a"].astype(float) - 1.1) ** 2 + (x["b"] - 2) ** 2
    solution = nl.minimize(fun, {"a": jnp.float32(0), "b": jnp.float64(0)})
    assert solution.success
    assert (solution.x["a"].dtype, solution.x["b"].dtype) == (jnp.float32, jnp.float64)
    assert_allclose([solution.x["a"], solution.x["b"]], [1.1, 2], rtol=1e-5)


def test_complex_unknowns():
    assert_allclose(nl.minimize(lambda z: abs(z - (1 + 2j)) ** 2, 0j).x, 1 + 2j)
    assert_allclose(nl.root(lambda z: z**2 + 1, 0.5 + 0.5j).x, 1j, atol=1e-9)


def test_leaves_that_are_no_arrays_pass_through():
    fun = lambda x, mode: ((x["act"](x["w"]) - 0.5) ** 2, mode)
    solution = nl.minimize(fun, {"w": 0.0, "act": jnp.tanh}, ("train",), has_aux=True)
    assert solution.x["act"] is jnp.tanh and solution.aux == "train"
    assert_allclose(solution.x["w"], np.arctanh(0.5))


def test_aux_belongs_to_the_returned_point():
    fun = lambda x: (rosenbrock(x), x)
    solution = nl.minimize(fun, jnp.array([-1.2, 1.0]), has_aux=True, max_steps=3)
    assert (solution.status, solution.steps) == (nl.Status.MAX_STEPS, 3)
    assert (solution.aux == solution.x).all()


@pytest.mark.thorough
def test_a_closed_over_tracer():
    slope = jax.grad(lambda p: nl.minimize(lambda x: (x - p**2) ** 2, 0.0).x)
    with jax.checking_leaks():
        assert_allclose(slope(3.0), 6)
    assert_allclose(jax.jit(jax.vmap(slope))(jnp.array([3.0, 1.0])), [6, 2])


@pytest.mark.thorough
def test_higher_orders_in_every_mode():
    cube_root = lambda p: nl.root(cube, 1.0, (p,)).x
    modes = (jax.jacfwd, jax.jacrev)
    assert_allclose(jax.grad(cube_root)(8.0), 1 / 12)
    for outer in modes:
        for inner in modes:
            assert_allclose(jax.jit(outer(inner(cube_root)))(8.0), -1 / 144)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_failed_member_adds_nothing_to_the_gradient(bad):
    assert_allclose(gradient_of_roots(jnp.array([4.0, bad, 9.0]), 1.0)[0], [1 / 4, 0, 1 / 6])
    assert_allclose(gradient_of_roots(jnp.array([4.0, bad, 9.0]), 1.0)[1], -(2 + 3) / 2)


@jax.jit
def gradient_of_roots(p, shared):
    def total(p, shared):
        solution = jax.vmap(lambda p: nl.root(lambda x: shared * x**2 - p, 1.0))(p)
        return jnp.sum(jnp.where(solution.success, solution.x, 0))

    return jax.grad(total, (0, 1))(p, shared)


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (reverse_only_exp(x),) * 2, lambda y, seed: (y * seed,))


def forward_only_exp(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, jnp.exp(x / 4))
    )[1]


@pytest.mark.parametrize("exp", [reverse_only_exp, forward_only_exp])
@pytest.mark.parametrize("front", ["least_squares", "minimize"])
def test_functions_with_one_mode(exp, front):
    def logarithm(p):
        if front == "minimize":
            return nl.minimize(lambda x: exp(x) - p * x, 0.0).x
        return nl.least_squares(lambda x: exp(x) - p, 0.0).x

    values, changes = jax.jit(lambda p: jax.jvp(jax.value_and_grad(logarithm), (p,), (1.0,)))(2.0)
    assert_allclose([*values, *changes], [np.log(2), 1 / 2, 1 / 2, -1 / 4], rtol=1e-6)


def test_new_args_neither_trace_nor_compile(caplog):
    traces = []

    def fun(x, centre, power, name):
        traces.append(name)
        return (x - centre) ** 2 * power

    nl.minimize(fun, 0.0, (0.5, 1, "same"), tol=1e-9, max_steps=50)
    with jax.log_compiles():
        solutions = [
            nl.minimize(fun, 0.1 * k, (k + 0.5, k + 1, "same"), tol=1e-9, max_steps=50 + k)
            for k in range(100)
        ]
    assert len(traces) == 1 and not caplog.records
    assert_allclose([solution.x for solution in solutions], np.arange(100) + 0.5)


def test_the_cache_is_bounded_and_lets_functions_and_their_data_die(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 3)
    data = jnp.ones(2)
    functions = [lambda x, k=k, data=data: jnp.sum((x - data) ** (2 * k)) for k in range(1, 6)]
    for fun in functions:
        jax.eval_shape(lambda fun=fun: nl.minimize(fun, 0.0))
    assert len(cache._entries) == 3
    last = weakref.ref(fun), weakref.ref(data)
    del fun, functions, data
    gc.collect()
    assert [reference() for reference in last] == [None, None]


@pytest.mark.parametrize(
    "lanes",
    [None, 24, pytest.param(1024, marks=pytest.mark.thorough)],
    ids=["default", "pool", "wide pool"],
)
def test_a_slow_member_and_its_neighbours_are_solved_as_if_alone(lanes, monkeypatch):
    if lanes:
        monkeypatch.setenv("JAXOPT_NL_NATIVE", "0")
        monkeypatch.setattr(width, "choose", lambda *_: lanes)
    batch = jax.jit(jax.vmap(lambda x0: nl.minimize(lambda x: rosenbrock(x), x0)))
    slow = np.array([-30.0, 40.0])
    among_idle, among_busy = np.ones((1024, 2)), np.random.default_rng(0).normal(size=(1024, 2))
    among_idle[700] = among_busy[3] = slow
    first, second = batch(among_idle), batch(among_busy)
    assert first.success.all() and second.success.all()
    assert np.count_nonzero(first.steps) == 1
    assert (first.x[700] == second.x[3]).all() and first.evals[700] == second.evals[3]
    assert_allclose(second.x, 1, atol=1e-6)
