"""`minimize_scalar`, `root_scalar` and `brentq` beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as theirs
from numpy.testing import assert_allclose

import jaxopt_nl.scipy as ours


def wells(x, power, centre):
    return abs((x - centre) * (x + 4)) ** power


def cubic(x, p):
    return x**3 - p


@pytest.mark.parametrize("where", [{}, dict(bounds=(-9, 9)), dict(bounds=(3, 9))], ids=str)
def test_the_minimum_is_scipys_also_at_a_kink(where):
    for power in (2.0, 1.0):
        result, expected = (
            m.minimize_scalar(wells, args=(power, 1.5), **where) for m in (ours, theirs)
        )
        assert result.success is True and result.status == 0 and isinstance(result.x, float)
        assert type(result.nit) is type(result.nfev) is int
        assert_allclose(result.x, expected.x, atol=2e-5)
        assert result.fun <= expected.fun + 1e-6 and set(expected) <= set(result)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_batch_of_minima_has_true_derivatives_or_none(dtype):
    def minimum(centre, weight):
        f = lambda x: jnp.cosh(x - 2 * centre) + weight * jnp.abs(x - centre)
        result = ours.minimize_scalar(f, bracket=(-9, 1, 20))
        return result.x, result.success

    with jax.enable_x64(dtype == "float64"):
        slopes = jax.jit(jax.vmap(jax.value_and_grad(minimum, has_aux=True), (None, 0)))
        (x, success), slope = slopes(np.array(0.7, dtype), np.array([0, 5], dtype))
    assert success.all()
    assert_allclose([x, slope], [[1.4, 0.7], [2, np.nan]], rtol=1e-3)


@pytest.mark.thorough
def test_no_minimum_is_no_success():
    result = ours.minimize_scalar(lambda x, slope: slope * x, args=1.0)
    assert not result.success and result.message.startswith("UNBOUNDED")
    assert not ours.minimize_scalar(lambda x, slope: slope * x, args=np.nan).success
    assert ours.minimize_scalar(wells, args=(2.0, 1.5), options={"maxiter": 2}).status == 1


@pytest.mark.thorough
def test_a_pole_or_a_tail_is_no_minimum():
    result = ours.minimize_scalar(lambda x: jnp.log(abs(x**2 - 2)), bounds=(0, 3))
    assert result.success is False and result.message.startswith("UNBOUNDED")
    assert ours.minimize_scalar(lambda x: jnp.exp(-x)).message.startswith("PLATEAU")


def test_newton_names_the_entries_whose_derivative_is_zero():
    with pytest.warns(RuntimeWarning, match="2 entries failed"):
        found = ours.newton(lambda x: x**2 - 2, [0.0, 0.0], lambda x: 2 * x, full_output=True)
    assert found.zero_der.all() and not found.converged.any()


def test_brentq_finds_roots_and_says_why_not():
    assert_allclose(ours.brentq(cubic, 9, 0, args=(2.0,)), 2 ** (1 / 3), rtol=0, atol=2e-12)
    root, result = ours.brentq(cubic, 0, 2, args=(8.0,), full_output=True)
    assert root == 2 and result.converged is True and result.flag == "converged"
    with pytest.raises(ValueError, match="different signs"):
        ours.brentq(cubic, 3, 9, args=(2.0,))
    with pytest.raises(RuntimeError, match="NO_ROOT"):
        ours.brentq(jnp.tan, 1, 2)


@pytest.mark.thorough
def test_brentq_in_a_batch_with_derivatives():
    solve = jax.vmap(jax.value_and_grad(lambda p: ours.brentq(cubic, 0, 5, args=(p,))))
    assert_allclose(solve(jnp.array([8.0, -1.0])), [[2, np.nan], [1 / 12, 0]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "given",
    [
        dict(x0=1, x1=3),
        dict(x0=1, fprime=lambda x, p: 3 * x**2),
        dict(bracket=[0, 3], method="bisect"),
    ],
    ids=["secant", "newton", "bisect"],
)
def test_root_scalar(given):
    result, expected = (m.root_scalar(cubic, args=(2.0,), **given) for m in (ours, theirs))
    assert set(expected) <= set(result) and (result.flag, result.method) == (
        "converged",
        expected.method,
    )
    assert_allclose(result.root, expected.root)


@pytest.mark.parametrize(
    ("function", "arguments", "named"),
    [
        (ours.minimize_scalar, dict(bounds=(0, np.inf)), "bounds must be finite"),
        (ours.minimize_scalar, dict(bounds=(1, 0)), "no room"),
        (ours.minimize_scalar, dict(bounds=(0, 1), method="brent"), "bounded"),
        (ours.minimize_scalar, dict(bracket=(1,)), "bracket must be 2 or 3"),
        (ours.root_scalar, dict(), "needs x0"),
        (ours.root_scalar, dict(x0=1, method="brentq"), "bracket"),
    ],
)
def test_bad_arguments_are_named(function, arguments, named):
    with pytest.raises(ValueError, match=named):
        function(jnp.cos, **arguments)
