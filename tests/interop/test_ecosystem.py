"""Solves among diffrax, Flax, Equinox, one-sided derivatives and JAX's debugging tools."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, serialization
from jax import lax
from jax.experimental import io_callback
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.tracing.modes import in_both_modes
from jaxopt_nl.tracing.programs import trace

TIMES = np.linspace(0, 2, 5)


@pytest.fixture(autouse=True)
def promotion_as_these_packages_expect():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def looped_sqrt(a):
    return lax.while_loop(lambda s: abs(s * s - a) > 1e-13, lambda s: (s + a / s) / 2, a + 1)


@jax.custom_vjp
def ruled_exp(a):
    return jnp.exp(a)


ruled_exp.defvjp(lambda a: (ruled_exp(a), a), lambda a, g: (g * ruled_exp(a),))


def in_a_scan(sqrt, exp, x, a):
    return lax.scan(lambda total, k: (total + sqrt(k * x) * exp(a * x), None), 0.0, jnp.ones(2))[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda sqrt, exp, x, a: (x - sqrt(a)) ** 2,
        lambda sqrt, exp, x, a: (x - exp(a)) ** 2,
        lambda sqrt, exp, x, a: exp(x) * sqrt(a),
        lambda sqrt, exp, x, a: jax.jit(lambda x: exp(a * sqrt(x)))(x),
        pytest.param(in_a_scan, marks=pytest.mark.thorough),
    ],
    ids=["loop on args", "rule on args", "one on each", "both on x", "both in a scan"],
)
def test_one_sided_operations_have_all_derivatives_wherever_they_stand(function):
    def wrapped(z):
        x, a = z
        return in_both_modes(trace(lambda x: function(looped_sqrt, ruled_exp, x, a), x), x)(x)

    z, exact = jnp.array([0.7, 1.3]), lambda z: function(jnp.sqrt, jnp.exp, *z)
    for order in (jax.hessian, lambda f: jax.jacrev(jax.jacfwd(f))):
        assert_allclose(jax.jit(order(wrapped))(z), jax.hessian(exact)(z), rtol=1e-8)


@pytest.mark.thorough
def test_a_loop_on_args_alone_has_a_gradient_through_the_solve():
    solved = lambda a: nl.minimize(lambda x, a: (x - looped_sqrt(a)) ** 2, 0.0, (a,)).x
    assert_allclose(jax.grad(solved)(4.0), 0.25)


def decay(rate, y):
    term, control = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(1e-8, 1e-10)
    keep = dict(saveat=diffrax.SaveAt(ts=TIMES), stepsize_controller=control)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 2.0, 0.1, 1.0, rate, **keep).ys - y


@pytest.mark.thorough
def test_diffrax_with_its_default_adjoint_under_grad():
    y = np.exp(-0.7 * TIMES)
    slope = jax.grad(lambda y: nl.least_squares(decay, 1.0, (y,)).x)(y)
    assert_allclose(slope, -TIMES * y / np.sum((TIMES * y) ** 2), atol=1e-5)


@pytest.mark.thorough
def test_diffrax_has_the_second_derivative_that_constraints_need():
    rate = jnp.array(0.7)
    function = in_both_modes(trace(lambda rate: decay(rate, 0.0), rate), rate)
    assert_allclose(
        jax.jit(jax.hessian(function))(rate), TIMES**2 * np.exp(-0.7 * TIMES), atol=1e-5
    )


def test_flax_serializes_solutions():
    solution = nl.curve_fit(lambda t, p: p["a"] * t, TIMES, 2 * TIMES, {"a": 1.0}, history=True)
    blank = jax.tree.map(jnp.zeros_like, solution)
    restored = serialization.from_bytes(blank, serialization.to_bytes(solution))
    assert type(restored) is nl.FitSolution
    jax.tree.map(np.testing.assert_array_equal, restored, solution)


def test_flax_restores_a_solution_that_was_saved_without_a_diagnosis():
    found = nl.minimize(lambda x: (x - 2) ** 2, 0.0)
    state = serialization.to_state_dict(found)
    del state["diagnosis"]
    restored = serialization.from_state_dict(found, state)
    assert restored.diagnosis is None and restored.x == found.x and "SUCCESS" in str(restored)


def nnx_layer():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It lags behind new JAX.
    return nnx.Linear(1, 1, param_dtype=float, rngs=nnx.Rngs(0)), lambda model, t: model(t)


def linen_layer():
    layer = linen.Dense(1, param_dtype=float)
    return layer.init(jax.random.key(0), jnp.ones(1)), layer.apply


@pytest.mark.thorough
@pytest.mark.parametrize(
    "build",
    [
        lambda: (eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), lambda model, t: model(t)),
        nnx_layer,
        linen_layer,
    ],
    ids=["equinox", "nnx", "linen"],
)
def test_modules_as_the_start_and_in_args(build):
    model, run = build()
    misfit = lambda model: jax.vmap(lambda t: run(model, t[None])[0])(TIMES) - (2 * TIMES + 1)
    trained = nl.least_squares(misfit, model).x
    assert type(trained) is type(model)
    inverse = nl.root(lambda t, model, run: run(model, t) - 7, jnp.zeros(1), (trained, run))
    assert_allclose(inverse.x, 3)


@pytest.mark.thorough
def test_prints_and_callbacks_in_a_function(capsys):
    seen = []

    def fun(x, p):
        jax.debug.print("at {}", x, ordered=True)
        io_callback(seen.append, None, lax.stop_gradient(x))
        return jnp.cosh(x - p)

    solve = jax.vmap(jax.value_and_grad(lambda p: nl.minimize(fun, 0.25, (p,)).x))
    assert_allclose(solve(jnp.array([1.0, 2.0])), [[1, 2], [1, 1]], atol=1e-7)
    assert_allclose(jax.grad(lambda p: nl.minimize(fun, 0.25, (p,)).x)(2.0), 1)
    jax.effects_barrier()
    assert "at 0.25" in capsys.readouterr().out and 0.25 in seen


@pytest.mark.thorough
def test_a_batch_of_fits_whose_model_calls_the_host():
    t, seen = jnp.arange(4.0), []
    ys = jnp.array([[0.1, 0.9, 2.2, 2.9], [0.0, 2.1, 3.8, 6.1]])

    def line(t, slope):
        io_callback(seen.append, None, lax.stop_gradient(slope))
        return slope * t

    fits = jax.vmap(lambda y: nl.curve_fit(line, t, y, 0.25, absolute_sigma=True))(ys)
    assert_allclose(fits.x, ys @ t / (t @ t))
    assert_allclose(fits.std_error, (t @ t) ** -0.5)
    jax.effects_barrier()
    assert 0.25 in seen


def barrier(x, p):
    """Its first trial step from 3 is NaN."""
    return jnp.sum(p * x - jnp.log(x))


@pytest.mark.thorough
def test_debug_nans_is_quiet_unless_the_solve_ends_at_nan():
    solve = lambda p: nl.minimize(barrier, 3.0, (p,), history=True, max_steps=40)
    with jax.debug_nans(True):
        solution = jax.jit(solve)(9.0)
        assert solution.success and solution.history.x[-1] == solution.x
        assert_allclose(jax.grad(lambda p: solve(p).x)(9.0), -1 / 81, rtol=1e-6)
        with pytest.raises(FloatingPointError, match="ended where its function is NaN"):
            nl.minimize(barrier, -3.0, (9.0,), history=True, max_steps=40)


@pytest.mark.thorough
def test_under_disable_jit_the_function_sees_each_point():
    seen = []

    def fun(x, p):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x))
        return x**3 - p

    with jax.disable_jit():
        solution = nl.root(fun, 1.0, (8.0,), history=True, max_steps=30)
    assert set(solution.history.x[: solution.steps + 1].tolist()) <= set(seen) and seen[0] == 1


def test_shared_weights_are_not_copied_for_each_member_and_no_failure_reaches_them():
    rng = np.random.default_rng(0)
    W, u = rng.normal(size=(32, 32)) / 12, rng.normal(size=(7, 32))
    u[3] = np.nan

    def implicit(W, u):
        layer, how = lambda z: jnp.tanh(W.T @ z + u), nl.Implicit(method="gmres")
        return nl.fixed_point(layer, jnp.zeros(32), derivative=how).x

    def unrolled(W, u):
        return jax.lax.fori_loop(0, 200, lambda _, z: jnp.tanh(W.T @ z + u), jnp.zeros(32))

    def slope(layer):
        return jax.jit(jax.grad(lambda W, u: jnp.sum(jax.vmap(layer, (None, 0))(W, u) ** 2)))

    lowered = slope(implicit).lower(W, u)
    expected = slope(unrolled)(W, np.delete(u, 3, axis=0))
    np.testing.assert_allclose(lowered.compile()(W, u), expected, atol=1e-7)
    assert "tensor<7x32xf64>" in lowered.as_text() and "7x32x32xf64" not in lowered.as_text()
