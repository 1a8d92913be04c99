"""check_derivatives, check_optimality, and derivatives by differences and the complex step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl


def classic(x):
    return jnp.exp(x) / (jnp.cos(x) ** 3 + jnp.sin(x) ** 3)


def on_host(function):
    def call(x, *args):
        run = lambda *values: function(*map(np.asarray, values))
        return jax.pure_callback(run, jax.ShapeDtypeStruct((), x.dtype), x, *args)

    return call


def test_each_rule_has_its_order_of_error():
    error = lambda f: abs(jax.jit(jax.grad(f))(np.pi / 4) - 3.101766393836051)
    assert 1e-9 < error(nl.finite_difference(classic, method="forward")) < 1e-6
    assert error(nl.finite_difference(classic)) < 1e-9
    assert error(nl.complex_step(classic)) < 1e-14
    for method, expected in (("forward", 7), ("backward", 1), ("central", 4)):
        assert (
            jax.grad(nl.finite_difference(lambda x: x**3, method=method, step=1.0))(1.0) == expected
        )


@pytest.mark.parametrize("wrapper", [nl.finite_difference, nl.complex_step])
@pytest.mark.thorough
def test_a_callback_drives_a_second_order_solver_under_vmap_and_grad(wrapper):
    box = on_host(lambda x, p: np.sum(np.cosh(x - p**2)) + (x[0] - x[1]) ** 2)

    def best(p):
        solution = nl.minimize(wrapper(lambda x: box(x, p)), jnp.zeros(2), solver=nl.Newton())
        return solution.x[0], solution.success

    (x, success), slope = jax.vmap(jax.value_and_grad(best, has_aux=True))(jnp.array([0.5, 1.5]))
    assert success.all()
    assert_allclose(x, (0.25, 2.25), atol=1e-7)
    assert_allclose(slope, (1, 3), atol=1e-4)


def test_differences_keep_pytrees_and_step_back_from_nan():
    f = nl.finite_difference(lambda p, k: {"y": k * p["a"] + p["b"] ** 2.5})
    jacobian = jax.jit(jax.jacfwd(f))({"a": jnp.ones(2), "b": jnp.zeros(2)}, 3.0)["y"]
    assert_allclose(jacobian["a"], 3 * np.eye(2))
    assert_allclose(jacobian["b"], 0, atol=1e-7)


def sine_with(factor):
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, w: (w * jnp.cos(x) * factor,))
    return sine


def test_a_slightly_wrong_custom_vjp_is_named():
    x = {"b": 2.0, "w": jnp.array([0.3, 0.5, 0.7])}
    check = lambda factor: nl.check_derivatives(lambda p: p["b"] * sine_with(factor)(p["w"]), x)
    right, wrong = check(np.ones(3)), check(np.array([1, 1.00001, 1]))
    assert right and right.analytic and "forward mode" not in right.comparisons
    assert "Hessian-vector product" in right.comparisons
    assert not wrong and "WRONG at d fun[1] / d x['w'][1]" in str(wrong)
    assert_allclose(wrong.comparisons["reverse mode"].reference, 2 * np.cos(0.5))


def test_a_wrong_second_derivative_is_caught():
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvps(lambda dx, _, x: 2 * jax.lax.stop_gradient(x) * dx)
    check = nl.check_derivatives(square, 1.5)
    assert [c.ok for c in check.comparisons.values()] == [True, True, False]


@pytest.mark.parametrize(
    "f, x",
    [
        (lambda x: jnp.abs(x) ** 3, -1.5),
        (lambda x: jnp.real(x) * x, 2.0),
        (lambda x: jax.nn.relu(x), 0.0),
        (lambda z: jnp.abs(z - 1) ** 2, 2 + 1j),
    ],
    ids=["abs", "real", "kink", "complex"],
)
def test_code_that_is_not_analytic_is_not_blamed(f, x):
    check = nl.check_derivatives(f, x)
    assert check.ok and not check.analytic and "not complex-analytic" in str(check)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_scales_are_not_blamed(dtype):
    def f(x):
        return jnp.stack(
            [jnp.log(x[0]), jnp.sin(1e6 * x[0]), 1e9 + x[1], jnp.exp(x[1]) - 1, x[2] ** 2]
        )

    assert nl.check_derivatives(f, np.array([1e-7, 0.0, 1e8], dtype))


def test_nan_gradients_large_inputs_and_opaque_functions():
    assert not nl.check_derivatives(lambda x: jnp.where(x > 0, jnp.sqrt(x), x), -1.0)
    factor = np.where(np.arange(100_000) == 777, 1.5, 1.0)
    assert not nl.check_derivatives(lambda x: jnp.sum(sine_with(factor)(x)), np.zeros(100_000))
    assert "No derivative" in str(nl.check_derivatives(on_host(np.sin), jnp.array(1.0)))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: nl.check_derivatives(jnp.sin, x))(1.0)


def at(*x):
    return np.array(x, float)


@pytest.mark.parametrize(
    "f, x, verdict",
    [
        (lambda x: 1e-12 * x @ x, at(0, 1e-9), "strict minimum"),
        (lambda x: 1e-12 * x @ x, at(0, 1), "not stationary"),
        (lambda x: (1e12 * x[0]) ** 2 - x[1] ** 2, at(0, 0), "saddle"),
        (lambda x: -x @ x, at(0, 0), "strict maximum"),
        (lambda x: x[0] ** 3 + x[1] ** 2, at(1e-4, 0), "degenerate"),
        (lambda x: (x @ x - 1) ** 2, at(0.6, 0.8 + 1e-9), "degenerate"),
        (lambda x: jnp.log(x[0]), at(-1, 0), "not finite"),
    ],
)
def test_unconstrained_verdicts(f, x, verdict):
    check = nl.check_optimality(f, x)
    assert check.verdict == verdict and str(check).startswith(verdict.capitalize())


def test_multipliers_and_curvature_on_an_ellipse():
    f, ellipse = lambda x: x[0] + 2 * x[1], lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2
    top = nl.check_optimality(f, at(2, 1) / 2**0.5, eq=ellipse)
    assert top.verdict == "strict maximum"
    assert_allclose(top.multipliers.eq, -(2**0.5))
    assert nl.check_optimality(f, at(2, 1), eq=ellipse).verdict == "infeasible"

    bounds = (at(-np.inf, 0), None)
    corner = nl.check_optimality(f, at(-2, 0), ineq=ellipse, bounds=bounds)
    assert corner.verdict == "strict minimum" and corner.active == ("ineq", "lower[1]")
    assert corner.licq and corner.mfcq and corner.strict_complementarity
    assert_allclose((corner.multipliers.ineq, corner.multipliers.lower[1]), (1, 2))
    wrong_sign = nl.check_optimality(f, at(2, 0), ineq=ellipse, bounds=bounds)
    assert wrong_sign.verdict == "not stationary"
    assert_allclose(wrong_sign.direction, (-1, 0), atol=1e-12)


@pytest.mark.parametrize("beta, verdict", [(0.08, "strict minimum"), (0.09, "strict maximum")])
def test_the_curvature_of_a_constraint_decides(beta, verdict):
    f = lambda x: x[0] ** 2 + 3 * (x[1] - 2) ** 2
    check = nl.check_optimality(f, at(0, 0), eq=lambda x: beta * x[0] ** 2 - x[1])
    assert check.verdict == verdict
    assert_allclose(check.eigenvalues, [2 - 24 * beta])


def test_weakly_active_rows_need_the_whole_cone():
    wedge = lambda x: jnp.stack([x[0] - 2 * x[1], x[0] + 2 * x[1]])
    check = nl.check_optimality(lambda x: x[0] ** 2 - x[1] ** 2, at(0, 0), ineq=wedge)
    assert check.verdict == "strict minimum" and not check.strongly_sufficient
    assert check.weakly_active == ("ineq[0]", "ineq[1]") and not check.strict_complementarity
    check = nl.check_optimality(lambda x: x @ x - 6 * x[0] * x[1], at(0, 0), bounds=(0, None))
    assert check.verdict == "saddle"
    assert_allclose(check.direction, at(1, 1) / 2**0.5)


def test_constraint_qualifications():
    cusp = lambda x: jnp.stack([-x[1] - x[0] ** 3, x[1]])
    check = nl.check_optimality(lambda x: -x[0], at(0, 0), ineq=cusp)
    assert check.verdict == "irregular" and not (check.kkt or check.licq or check.mfcq)
    assert_allclose(check.fritz_john.ineq, (1, 1))
    squared = nl.check_optimality(jnp.sum, at(-1, -1), eq=lambda x: (x @ x - 2) ** 2)
    assert squared.verdict == "irregular"

    repeated = nl.check_optimality(jnp.sum, at(0, 0), ineq=jnp.sum, bounds=(0, None))
    assert repeated.verdict == "strict minimum" and repeated.mfcq and not repeated.licq
    twice = nl.check_optimality(jnp.sum, at(0, 0), eq=lambda x: jnp.stack([x[0], x[0]]))
    assert twice.verdict == "not stationary"


def test_a_solution_with_a_pytree_and_a_fixed_variable():
    f = lambda p, target: (p["a"] - target) ** 2 + jnp.sum((p["b"] - p["a"]) ** 2)
    bounds = ({"a": 3.0, "b": None}, {"a": 3.0, "b": at(2, 9)})
    solution = nl.minimize(f, {"a": 0.0, "b": at(0, 0)}, (5.0,), bounds=bounds)
    check = nl.check_optimality(f, solution, (5.0,), bounds=bounds)
    assert check.verdict == "strict minimum" and "upper['b'][0]" in check.active
    assert_allclose(check.multipliers.upper["a"], 2, 1e-6)
    assert_allclose(check.multipliers.upper["b"], (2, 0), atol=1e-6)
