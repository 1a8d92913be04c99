"""A masked entry is a gap in the data of a fit, and an error anywhere else."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl

T = np.arange(1.0, 7.0)
GAPPY = np.ma.masked_equal([2.0, 4, -999, 8, 10, 12], -999)


def line(t, slope):
    return slope * t


@pytest.mark.parametrize(
    ("t", "y", "slope"),
    [(T, GAPPY, 2), (T, list(GAPPY), 2), (GAPPY, T, 0.5), (T, GAPPY.astype(int), 2)],
    ids=["array", "list of entries", "inputs", "integers"],
)
def test_a_fit_omits_masked_samples(t, y, slope):
    assert_allclose(nl.curve_fit(line, t, y, 1.0, nan_policy="omit").x, slope)
    with pytest.raises(ValueError, match="masked"):
        nl.curve_fit(line, t, y, 1.0)


def test_masks_within_lists_and_pytrees_are_omitted():
    x, y = {"t": np.ma.stack([GAPPY, 2 * T])}, [T, np.ma.masked_less(T - 9 * (T == 1), 0)]
    fit = nl.curve_fit(lambda x, slope: slope * x["t"], x, y, 1.0, nan_policy="omit")
    assert_allclose(fit.x, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: nl.batch(jnp.square)(GAPPY),
        lambda: nl.batch(jnp.square, chunk_size=2)(GAPPY),
        lambda: nl.batch(jnp.dot, (0, None))(T, GAPPY),
        lambda: nl.root(jnp.subtract, T, (GAPPY,)),
        lambda: nl.root(jnp.sin, list(GAPPY)),
        lambda: nl.root(jnp.sin, np.ones((1, 6)), bounds=([GAPPY], None)),
        lambda: nl.multistart(jnp.sum, [T, GAPPY]),
        lambda: nl.solve_lp(GAPPY, lb=0),
        lambda: nl.solve_lp(T, G=[GAPPY], h=[1]),
        lambda: nl.scipy.minimize(jnp.sum, GAPPY),
        lambda: nl.scipy.least_squares(jnp.subtract, T, args=(GAPPY,)),
        lambda: nl.scipy.least_squares(jnp.sin, T, bounds=(GAPPY, np.inf)),
    ],
)
def test_a_mask_that_would_be_dropped_is_refused(call):
    with pytest.raises(ValueError, match="has masked entries"):
        call()


def test_a_mask_that_hides_nothing_is_no_error():
    assert_allclose(nl.batch(jnp.square)(np.ma.array(T)), T**2)
    assert_allclose(nl.root(jnp.subtract, 0 * T, (np.ma.array(T),)).x, T)
