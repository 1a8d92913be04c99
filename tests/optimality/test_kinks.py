"""Plain functions whose slope jumps, or is infinite, near the answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from tests.prox.test_solves import regression


@pytest.mark.parametrize("rows", [1, 2])
def test_a_plain_kink_fails_soon_and_names_the_remedy(rows):
    A, b = regression(60, 60)
    penalty = lambda x: jnp.sum(abs(x) if rows == 1 else jnp.linalg.norm(x.reshape(2, -1), axis=0))
    found = nl.minimize(lambda x: jnp.sum((A @ x - b) ** 2) + 30 * penalty(x), np.full(60, 0.1))
    assert found.status == nl.Status.STALLED and found.diagnosis.criterion == nl.Criterion.KINK
    assert found.steps < 400 and "regularizer" in str(found)


def test_a_slow_solve_through_kinks_is_not_stopped():
    def f(x):
        valley = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return 1e6 + valley + jnp.sum(jnp.maximum(x - 2, 0) ** 2 + 0.01 * abs(x + 0.5))

    found = nl.minimize(f, np.full(60, -1.0))
    assert found.success and found.evals > 200


@pytest.mark.parametrize("pole", [jnp.log, lambda gap: -1 / gap])
def test_the_float_beside_a_pole_is_no_minimum(pole):
    found = nl.minimize(
        lambda x: pole(abs(x[0] ** 2 - 2)) + (x[1] - 1) ** 2, np.array([1.414213562, 1])
    )
    assert not found.success
