"""The operations that a CPU gets in place of others: the same results, and still needed."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.linalg.control import reused
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.runtime.tuning import tuned
from jaxopt_nl.tracing.programs import trace

ROWS = np.random.default_rng(0).uniform(0.5, 1.5, (3, 50)) * [[1], [-1], [1]]
ROWS[2, 7] = np.nan


def as_tuned(function):
    def replay(x):
        traced = trace(jax.jit(function), x)
        return jax.core.eval_jaxpr(tuned(traced.program), traced.captured, x)

    return replay


def everything(x):
    looped = jax.lax.fori_loop(0, 2, lambda _, v: jnp.sin(v) + jnp.cos(jnp.mean(v)), x[0])
    stencil = jax.grad(lambda v: jnp.sum(jnp.cosh(jnp.diff(v))))(jnp.tile(x[0], 700))
    return stencil, looped


def test_every_stand_in_gives_the_same_result():
    found, expected = jax.jit(as_tuned(everything))(ROWS), jax.jit(everything)(ROWS)
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-5 if a.dtype == np.float32 else 1e-13, atol=1e-15)


def test_a_max_norm_keeps_nan_in_a_batch_that_a_library_would_reduce():
    found = jax.jit(jax.vmap(max_abs))(np.tile(ROWS, (100, 1)))
    np.testing.assert_array_equal(found[-3:], np.abs(ROWS).max(1))


def waves(x):
    return jnp.sin(x) + 1, jnp.sin(x) * 2


def test_xla_still_repeats_what_is_marked_as_reused():
    def twice(x):
        both = reused(jnp.maximum(x, x[::-1]))
        return both + 1, both[1:] * 2

    texts = [jax.jit(f).lower(ROWS[0]).compile().as_text() for f in (twice, as_tuned(twice))]
    assert texts[0].count(" maximum(") > texts[1].count(" maximum(") == 1


def test_xla_still_repeats_a_sine():
    texts = [jax.jit(f).lower(ROWS[0]).compile().as_text() for f in (waves, as_tuned(waves))]
    assert texts[0].count(" sine(") > texts[1].count(" sine(") == 1


def test_xla_still_fuses_arithmetic_into_the_loop_that_pads():
    stencil = jax.grad(lambda v: jnp.sum(jnp.diff(v) ** 3))
    texts = [
        jax.jit(f).lower(np.ones(40_000)).compile().as_text() for f in (stencil, as_tuned(stencil))
    ]
    fused = [
        any(" pad(" in part and " subtract(" in part for part in text.split("\n\n"))
        for text in texts
    ]
    assert fused == [True, False]
