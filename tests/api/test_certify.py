"""`certify`: a point from elsewhere gets the verdict and the derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl


def test_a_minimum_is_corrected_and_other_points_are_returned_as_they_came():
    def judged(p, x):
        found = nl.certify(nl.minimize, lambda x: (x[0] ** 2 - p) ** 2 + (x[1] - 1) ** 2, x)
        return found.x[0], found

    points = np.array([[2 + 1e-5, 1], [0, 1], [2.5, 1], [np.nan, 1]])
    slopes, found = jax.vmap(jax.grad(judged, has_aux=True))(np.full(4, 4.0), points)
    assert found.success.tolist() == [True, False, False, False]
    assert found.diagnosis.criterion[1] == nl.Criterion.CURVATURE
    np.testing.assert_allclose(found.x, [[2, 1], *points[1:]], 1e-9)
    np.testing.assert_allclose(slopes, [0.25, np.nan, np.nan, np.nan])


@pytest.mark.thorough
@pytest.mark.parametrize("dtype, unit", [("float64", 1), ("float64", 1e-7), ("float32", 1e4)])
def test_multipliers_are_found_with_their_signs(dtype, unit):
    """The sphere of radius r meets x₀ = x₁ and a bound. Its far side is stationary too."""

    def judged(r, x):
        found = nl.certify(
            nl.minimize,
            lambda x: -x[0] - 3 * x[1] + x[2],
            x,
            eq=lambda x: x[0] - x[1],
            ineq=lambda x: jnp.stack([r * r - x @ x, 9 * r - x[0]]),
            bounds=(np.array([-np.inf, -np.inf, 0], dtype), None),
        )
        return found.x[0], found

    points = unit * np.array([[1.00001, 1, 1e-6], [-1, -1, 0], [0.5, 0.5, 0], [2, 2, 0]])
    radii = np.full(4, unit * 2**0.5, dtype)
    slopes, found = jax.vmap(jax.grad(judged, has_aux=True))(radii, points.astype(dtype))
    assert found.success.tolist() == [True, False, False, False]
    eq, ineq, lower, _ = (part[0] for part in found.multipliers)
    got = [*found.x[0] / unit, eq, *ineq * unit, lower[2], slopes[0]]
    np.testing.assert_allclose(
        got, [1, 1, 0, 1, 1, 0, 1, 0.5**0.5], atol=np.finfo(dtype).eps ** 0.5
    )


@pytest.mark.thorough
def test_a_loop_of_ones_own_gets_second_derivatives_in_reverse_mode():
    def square_root(p):
        step = lambda x: (x + p / x) / 2
        x = jax.lax.while_loop(lambda x: abs(x * x - p) > 1e-6, step, p)
        return nl.certify(nl.root, lambda x: x * x - p, x).x

    np.testing.assert_allclose(jax.grad(jax.grad(square_root))(4.0), -1 / 32)


@pytest.mark.thorough
def test_without_a_correction_only_an_accurate_fit_passes():
    A, y = np.vander(np.arange(5.0), 2), np.array([1.0, 0, 3, 2, 6])
    judge = lambda x: nl.certify(nl.least_squares, lambda x: A @ x - y, x, max_steps=0)
    exact = np.linalg.lstsq(A, y)[0] + 1.0e-13
    assert judge(exact).success and (judge(exact).x == exact).all()
    assert not judge(exact + 1e-4).success


def test_misuse_is_named():
    with pytest.raises(TypeError, match=r"nl\.root"):
        nl.certify(nl.fixed_point, jnp.cos, 0.7)
    with pytest.raises(ValueError, match="solver"):
        nl.certify(nl.minimize, jnp.cos, 3.0, solver=nl.NelderMead())
