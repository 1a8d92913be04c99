"""Compressed Jacobians and Hessians equal JAX's own, and the pattern is as sparse as the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

import jaxopt_nl as nl
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.tracing import colouring, jacobians
from jaxopt_nl.tracing.sparsity import Effort, detect

N = 24
RNG = np.random.default_rng(0)
X, ORDER, PICKS = RNG.normal(size=N), RNG.permutation(N), RNG.integers(-N, N, 30)
BAND = np.triu(np.tril(RNG.normal(size=(N, N)), 1))
COO, CSR = BCOO.fromdense(BAND, nse=60), BCSR.fromdense(BAND.T)


def pattern_of(function, x=X):
    return detect(function, jnp.asarray(x), Effort(2**20, 10**6)).pattern.mask().toarray()


def noisy(x):
    jax.debug.callback(lambda value: None, x[0])
    return x**2


def neighbours(x):
    return lax.fori_loop(1, x.size, lambda i, r: r.at[i].set(x[i] * x[i - 1]), jnp.zeros_like(x))


def delayed(x):
    return lax.scan(lambda last, now: (now, last * now), 1.0, x, reverse=True)[1]


def small_solves(x):
    matrix = lambda v: jnp.array([[3 + v[0] ** 2, v[1]], [v[1], 9.0]])
    return jax.vmap(lambda v: jnp.linalg.solve(matrix(v), v[2:]))(x.reshape(-1, 4)).ravel()


def roots(x):
    step = lambda s: (s + (1 + x**2) / s) / 2
    return lax.while_loop(lambda s: jnp.any(abs(step(s) - s) > 1e-14), step, jnp.ones_like(x))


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
    "unsorted broadcast": lambda x: lax.broadcast_in_dim(x[:16].reshape(4, 4), (2, 4, 4), (2, 1)),
    "callback": noisy,
    "set": lambda x: x.at[ORDER[:5]].set(x[:5] ** 2),
    "mask": lambda x: jnp.where(jnp.arange(N) % 3 == 0, x, x[::-1]),
    "loop": lambda x: lax.fori_loop(0, 3, lambda _, v: jnp.roll(v, 1) * x, x),
    "cropping": lambda x: lax.pad(x, 0.0, [(-2, 3, 1)]),
    "out of range": lambda x: x.at[ORDER + 3].get(mode="fill", fill_value=0.0),
    "clamped": lambda x: jnp.asarray(x)[ORDER + 3],
    "dropped": lambda x: x.at[ORDER[:12] * 2].set(x[:12] ** 2),
    "segments": lambda x: jax.ops.segment_sum(x**2, ORDER // 3 - 1, 6),
    "repeat": lambda x: jnp.repeat(x[:4], np.array([1, 0, 3, 2])),
    "batched gather": lambda x: jnp.take_along_axis(x.reshape(6, 4), ORDER[:6, None] % 4, 1),
    "zeros of a constant": lambda x: jnp.sin(BAND @ x) + x @ BAND,
    "bcoo": lambda x: COO @ x**2 + x @ COO,
    "bcsr": lambda x: CSR @ x**2,
    "convolution": lambda x: jnp.convolve(x**2, np.array([1.0, 0, -2, 3]), "same"),
    "pooling": lambda x: lax.reduce_window(x**2, 0.0, lax.add, (3,), (2,), "SAME"),
    "counter as index": neighbours,
    "long scan": delayed,
    "small solves": small_solves,
    "while": roots,
    "checkpoint": jax.checkpoint(lambda x: x[1:] * x[:-1]),
}
CAUTIOUS = {
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x),
    "repeated set": lambda x: x.at[PICKS[:20]].set(x[:20] ** 2),
    "moving window": lambda x: lax.dynamic_update_slice(x, x[:3] ** 2, (jnp.argmax(x),)),
    "where": lambda x: jnp.where(x > 0, x, x[::-1]),
    "sort": jnp.sort,
    "moving index": lambda x: x[(jnp.argmax(x) + jnp.arange(N)) % N],
    "cumsum": jnp.cumsum,
    "constant": lambda x: jnp.ones(N),
}
FUNCTIONS = EXACT | CAUTIOUS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_holds_every_entry_and_compression_changes_none(name):
    function = jax.jit(lambda x: FUNCTIONS[name](x).ravel())
    expected, patterns = np.asarray(jax.jit(jax.jacfwd(function))(X)), []

    @jax.jit
    def compressed(x):
        patterns.append(pattern_of(function, x))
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


def random_step(rng):
    """A function from N numbers to N numbers."""
    at, far, k = rng.integers(0, N, N), rng.integers(-N - 3, N + 3, 7), int(rng.integers(1, 5))
    mask, mode = rng.random(N) < 0.5, str(rng.choice(["clip", "drop"]))
    axes, reverse = tuple(map(int, rng.permutation(3))), bool(rng.integers(2))
    matrix = rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.4)
    inner = random_step(rng) if rng.random() < 0.5 else jnp.sin
    cube, rows = lambda x: x.reshape(2, 3, 4), lambda x: x.reshape(6, 4)
    moving = lambda x: jnp.argmax(x[:5])

    def scanned(x):
        step = lambda c, row: (jnp.roll(c, 1).at[0].set(row[0]), c[k % 3] * row[1] + x[row[2]])
        return lax.scan(step, x[:3], (x, x[::-1], at), reverse=reverse)[1]

    def counted(x):
        return lax.fori_loop(0, 18, lambda i, v: v.at[(k * i) % N].set(v[i // 2] * x[i + k]), x)

    def repeated(x):
        step = lambda c: (c[0] + 1, c[1].at[c[0]].multiply(c[1][k]))
        return lax.while_loop(lambda c: c[0] <= moving(x), step, (0, x))[1]

    steps = [
        lambda x: x * x[at],
        lambda x: x.at[far].set(x[:7], mode=mode),
        lambda x: x.at[far].add(x[k : k + 7] ** 2, mode=mode),
        lambda x: x.at[far].max(x[:7], mode=mode),
        lambda x: x.at[at * 2 - 9].get(mode=mode, fill_value=1.0),
        lambda x: rows(x).at[far[:3] % 8, 1:3].set(rows(x)[:3, :2], mode=mode),
        lambda x: jnp.where(mask, x, inner(x)),
        lambda x: jnp.where(x > 0, x[at], inner(x)) * mask.astype(float),
        lambda x: cube(x).transpose(axes),
        lambda x: lax.broadcast_in_dim(cube(x), [(2, 3, 4)[axes.index(i)] for i in range(3)], axes),
        lambda x: lax.pad(x[:13], x[k], [(-k, k - 1, 1)]),
        lambda x: cube(x) * cube(x).sum(axes[0], keepdims=True),
        lambda x: jnp.cumsum(cube(x), axes[0]) + jnp.sort(cube(x), axes[0]),
        lambda x: jnp.einsum("abc,cd->dba", cube(x), matrix),
        lambda x: matrix @ rows(x).T,
        lambda x: jax.vmap(lambda row, i: jnp.roll(row, i))(rows(x), at[:6]),
        lambda x: jax.vmap(lambda row: row.at[jnp.argmin(row)].set(row[0] ** 2))(rows(x)),
        lambda x: lax.dynamic_update_slice(rows(x), rows(x)[:2, :2], (moving(x), k)),
        lambda x: jnp.tile(lax.dynamic_slice(rows(x), (k + 2, moving(x)), (2, 3)), 4),
        lambda x: jax.scipy.signal.convolve2d(rows(x), matrix[:2, :3], "same"),
        lambda x: lax.switch(moving(x) % 2, [inner, jnp.flip], x),
        lambda x: lax.fori_loop(0, 9 * (k % 3), lambda _, v: jnp.sin(inner(v)), x),
        lambda x: jnp.tile(small_solves(jnp.sin(x)), 2),
        scanned,
        counted,
        repeated,
    ]
    chosen = steps[rng.integers(len(steps))]
    return lambda x: chosen(x).ravel()


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.thorough) for k in range(12, 100))]
)
def test_no_pattern_of_a_generated_program_is_too_small(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (random_step(rng) for _ in range(3))
    function = jax.jit(lambda x: third(second(first(x))))
    jacobian = jax.jit(jax.jacfwd(function))
    seen = np.any([abs(np.asarray(jacobian(x))) > 0 for x in rng.normal(size=(20, N))], axis=0)
    assert pattern_of(function)[seen].all()


@pytest.mark.thorough
def test_the_fits_and_roots_of_unusual_programs_are_right():
    model, truth = lambda _, P: lax.broadcast_in_dim(P, (2, 4, 4), (2, 1)), 2 + X[:16] ** 2
    y = model(None, truth.reshape(4, 4))
    fit = nl.curve_fit(model, None, y, truth.reshape(4, 4), sigma=y, absolute_sigma=True)
    np.testing.assert_allclose(fit.std_error.ravel(), truth / 2**0.5)
    np.testing.assert_allclose(nl.root(lambda x: noisy(x) - 4, jnp.ones(13)).x, 2)


def test_a_band_takes_as_many_passes_as_it_is_wide():
    band = abs(np.subtract.outer(range(N), range(N))) <= 1
    found = colouring.colour(Pattern.of(band))
    assert found.passes == (3, 0)
    assert all(band[found.columns == k].sum(axis=0).max() == 1 for k in range(3))


def test_one_dense_row_is_found_by_reverse_passes():
    program = jax.make_jaxpr(lambda x: jacobians.value_and_jacobian(EXACT["one dense row"], x, 25))
    assert f"[2,{N}]" in str(program(X))
