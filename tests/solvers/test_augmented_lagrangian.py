"""The formulas of the method of multipliers."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Point
from jaxopt_nl.solvers.constrained.augmented_lagrangian import Round, augment


def augmented(x, multipliers, penalty, ineq=lambda x: jnp.zeros(0)):
    """y, the shortfall and Φ for min x₁ + x₂ with |x|² = 2."""
    u = jnp.array(multipliers)
    now = Round(u, jnp.array(penalty), jnp.ones_like(u), x, jnp.zeros(()))
    point = Point(x, jnp.sum(x), eq=(x @ x - 2)[None], ineq=ineq(x))
    return augment(SimpleNamespace(m_eq=1), now, point)


def test_a_known_minimizer_and_its_multiplier_update():
    x = jnp.full(2, -1.022059)
    assert_allclose(jax.grad(lambda at: augmented(at, [-0.4], 1.0)[2])(x), 0, atol=1e-5)
    assert_allclose(augmented(x, [-0.4], 1.0)[0], [-0.489209], atol=1e-5)


def test_the_gradient_is_that_of_the_lagrangian_at_the_new_multipliers():
    def evaluate(at):
        return augmented(at, [0.3, 1.0, 1.0], 2.0, ineq=lambda v: v)

    x = jnp.array([0.2, 3.0])
    y, shortfall, _ = evaluate(x)
    assert_allclose(y[1:], [0.6, 0])
    assert_allclose(shortfall[1:], [0.2, 0.5])
    assert_allclose(jax.grad(lambda at: evaluate(at)[2])(x), 1 - 2 * y[0] * x - y[1:])


def test_it_finds_the_minimizer_beside_a_stationary_point():
    """(1, 0) also satisfies the first-order conditions."""
    solution = nl.minimize(
        lambda x: x @ x,
        jnp.array([1.0, 0.1]),
        eq=lambda x: x[0] + x[1] ** 2 - 1,
        solver=nl.AugmentedLagrangian(),
    )
    assert solution.success
    assert_allclose([*abs(solution.x), solution.multipliers.eq], [0.5, np.sqrt(0.5), 1], atol=1e-6)


def test_options_are_checked():
    with pytest.raises(ValueError, match="penalty must be positive"):
        nl.AugmentedLagrangian(penalty=0.0)
    with pytest.raises(ValueError, match="barrier must be positive"):
        nl.InteriorPoint(barrier=-1.0)
