"""Compressed Jacobians and Hessians equal JAX's own, and the pattern is as sparse as the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_nl.tracing import jacobians
from jaxopt_nl.tracing.sparsity import jacobian_pattern

N = 24
RNG = np.random.default_rng(0)
X, ORDER, PICKS = RNG.normal(size=N), RNG.permutation(N), RNG.integers(-N, N, 30)


@jax.custom_jvp
def shifted_slope(x):
    return x


shifted_slope.defjvp(lambda primals, tangents: (primals[0], jnp.roll(tangents[0], 1)))

EXACT = {
    "chain": lambda x: jnp.sin(x[1:]) * x[:-1] ** 2,
    "strides": lambda x: x[::2] / (2 + x[::-2] ** 2),
    "grid": lambda x: jnp.diff(jnp.pad(x.reshape(4, 6).T, 1), axis=0).ravel(),
    "roll": lambda x: x * jnp.roll(x, 5),
    "scalars": lambda x: jnp.stack([x[i] * x[-i] for i in range(1, 20)]),
    "split": lambda x: jnp.concatenate(jnp.split(x**2, [5, 9])[::-1]) + jnp.tile(x[:6], 4),
    "unpacking": lambda x: jnp.concatenate([a * b for a, b in x.reshape(4, 2, 3)]),
    "gather": lambda x: x[PICKS] * x[jnp.arange(30) - 12],
    "rows": lambda x: x.reshape(8, 3)[PICKS % 8, 1:].ravel(),
    "scatter": lambda x: jnp.zeros(N).at[PICKS].add(x[PICKS[::-1]] ** 2),
    "sums": lambda x: jnp.sum(x.reshape(2, 6, 2) ** 3, axis=(0, 2)),
    "blocks": lambda x: (x.reshape(8, 3) @ RNG.normal(size=(3, 2))).ravel(),
    "products": lambda x: jnp.einsum("bij,bjk->bik", *x.reshape(2, 3, 2, 2)).ravel(),
    "window": lambda x: lax.dynamic_slice(x, (20,), (10,)),
    "one dense row": lambda x: jnp.append(x**2, x @ x),
    "complex": lambda x: jnp.abs(lax.complex(x[:12], x[12:]) ** 2),
    "a rule of its own": shifted_slope,
}
CAUTIOUS = {
    "set": lambda x: x.at[ORDER[:5]].set(x[:5] ** 2),
    "where": lambda x: jnp.where(x > 0, x, x[::-1]),
    "sort": jnp.sort,
    "moving index": lambda x: x[(jnp.argmax(x) + jnp.arange(N)) % N],
    "cumsum": jnp.cumsum,
    "loop": lambda x: lax.fori_loop(0, 3, lambda _, v: jnp.roll(v, 1) * x, x),
    "cropping": lambda x: lax.pad(x, 0.0, [(-2, 3, 1)]),
    "out of range": lambda x: x.at[ORDER + 3].get(mode="fill", fill_value=0.0),
    "constant": lambda x: jnp.ones(N),
}
FUNCTIONS = EXACT | CAUTIOUS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_holds_every_entry_and_compression_changes_none(name):
    function = jax.jit(FUNCTIONS[name])
    expected, patterns = np.asarray(jax.jit(jax.jacfwd(function))(X)), []

    @jax.jit
    def compressed(x):
        patterns.append(jacobian_pattern(function, x, len(expected)))
        return jacobians.value_and_jacobian(function, x, len(expected))[1]

    np.testing.assert_allclose(compressed(X), expected, rtol=1e-13, atol=1e-14)
    assert patterns[0][expected != 0].all()
    if name in EXACT:
        np.testing.assert_array_equal(patterns[0], expected != 0)


@pytest.mark.parametrize("name", ["chain", "grid", "gather", "scatter", "blocks", "set"])
def test_hessians(name):
    function = jax.jit(lambda x: jnp.sum(jnp.cos(FUNCTIONS[name](x))))
    found = jax.jit(lambda x: jacobians.hessian(function, x))(X)
    np.testing.assert_allclose(found, jax.jit(jax.hessian(function))(X), rtol=1e-12, atol=1e-13)


def test_a_band_takes_as_many_passes_as_it_is_wide():
    band = abs(np.subtract.outer(range(N), range(N))) <= 1
    groups = jacobians.disjoint_groups(band, 8)
    assert groups.max() + 1 == 3
    assert all(band[groups == k].sum(axis=0).max() == 1 for k in range(3))
    assert jacobians.disjoint_groups(band, 2) is None


def test_one_dense_row_is_found_by_reverse_passes():
    program = jax.make_jaxpr(lambda x: jacobians.value_and_jacobian(EXACT["one dense row"], x, 25))
    assert f"[2,{N}]" in str(program(X))
