"""The operations that a CPU gets in place of others: the same results, and still needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.runtime.tuning import tuned
from jaxopt_nl.tracing.programs import trace

ROWS = np.random.default_rng(0).uniform(0.5, 1.5, (3, 50)) * [[1], [-1], [1]]
ROWS[2, 7] = np.nan
FOLDS = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.all, jnp.any


def as_tuned(function):
    def replay(x):
        traced = trace(jax.jit(function), x)
        return jax.core.eval_jaxpr(tuned(traced.program), traced.captured, x)

    return replay


def everything(x):
    kinds = x, x.astype(jnp.float32), jnp.sign(jnp.nan_to_num(x)).astype(jnp.int32), x > 0
    looped = jax.lax.fori_loop(0, 2, lambda _, v: jnp.sin(v) + jnp.cos(jnp.mean(v)), x[0])
    folds = [fold(array, -1) for fold in FOLDS for array in kinds]
    stencil = jax.grad(lambda v: jnp.sum(jnp.cosh(jnp.diff(v))))(jnp.tile(x[0], 700))
    return *folds, stencil, jnp.max(x[:2]), x[0] @ x[1], looped, jax.vmap(max_abs)(x)


def test_every_stand_in_gives_the_same_result():
    found, expected = jax.jit(as_tuned(everything))(ROWS), jax.jit(everything)(ROWS)
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-5 if a.dtype == np.float32 else 1e-13, atol=1e-15)


def test_a_max_norm_keeps_nan_in_a_batch_that_a_library_would_reduce():
    (found,) = jax.jit(jax.vmap(as_tuned(max_abs)))(np.tile(ROWS, (100, 1)))
    np.testing.assert_array_equal(found[-3:], np.abs(ROWS).max(1))


@pytest.mark.parametrize(
    ("function", "word", "count"),
    [
        (jnp.sum, " reduce-window(", 0),
        (lambda x: (jnp.sin(x) + 1, jnp.sin(x) * 2), " sine(", 1),
    ],
)
def test_xla_still_needs_the_help(function, word, count):
    plain, helped = (
        jax.jit(f).lower(ROWS[0]).compile().as_text().count(word)
        for f in (function, as_tuned(function))
    )
    assert plain > helped == count
