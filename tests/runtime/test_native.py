"""Small solves as one CPU kernel: the same answers, whatever the function is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_nl as nl
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.runtime import native
from jaxopt_nl.tracing.programs import trace

RNG = np.random.default_rng(0)
BIG = RNG.normal(size=(60, 60))
PICKS = np.array([3, 0, 3, 5])


def batched_loop(x):
    def halve(v):
        return lax.while_loop(lambda c: c[0] > 0.5, lambda c: (c @ (0.5 * jnp.eye(2)[None]))[0], v)

    return jax.vmap(halve)(x.reshape(-1, 2) ** 2)


PROGRAMS = {
    "matrix product": lambda x: x.reshape(3, 4) @ x.reshape(4, 3),
    "tall product": lambda x: x.reshape(6, 2) @ x[:4].reshape(2, 2),
    "batched product": lambda x: jnp.einsum("bij,kbj->bki", x.reshape(2, 3, 2), x.reshape(3, 2, 2)),
    "outer product": lambda x: lax.dot_general(x, x[:3], (((), ()), ((), ()))),
    "two products with one matrix": lambda x: BIG[:, :12] @ x + jnp.sin(BIG[:, :12] @ x**2),
    "large constant": lambda x: jnp.asarray(BIG) @ jnp.tile(x, 5),
    "repeated scatter": lambda x: x.at[PICKS].add(x[:4]),
    "row scatter": lambda x: x.reshape(6, 2).at[PICKS[1:]].set(x[:6].reshape(3, 2)),
    "Hessian of a gather": jax.hessian(lambda x: jnp.prod(x[PICKS])),
    "scan": lambda x: lax.scan(lambda c, r: (c @ c * r[0], c), jnp.eye(2), x.reshape(6, 2))[1],
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x.at[PICKS].max(0.1), lambda: -x),
    "batched loop": batched_loop,
    "NaN in a large max-norm": lambda x: jax.vmap(max_abs)(
        jnp.tile(x, (400, 1)).at[1, 2].set(jnp.nan)
    ),
    "diagonal": lambda x: jnp.diagonal(jnp.outer(x, x)),
    "ignored argument": lambda x: jnp.ones(3) + 0 * jnp.sum(x.astype(int)).astype(float),
    "Cholesky": lambda x: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(jnp.eye(12) + jnp.outer(x, x)), True), x
    ),
    "LU": lambda x: jax.scipy.linalg.lu_solve(
        jax.scipy.linalg.lu_factor(x[:9].reshape(3, 3)), x[9:]
    ),
    "linear solve": lambda x: jnp.linalg.solve(x[:9].reshape(3, 3), x[9:]),
    "longest inner product": lambda x: jnp.tile(x, 342)[:4095] @ jnp.tile(x, 342)[9:],
    "many short sums": lambda x: jnp.sum(jnp.outer(jnp.tile(x, 9), BIG[0]), axis=1),
    "many short maxima": lambda x: jnp.max(
        jnp.cos(jnp.outer(x, BIG[:9])).reshape(9, 60, 12), (0, 2)
    ),
    "empty": lambda x: x + jnp.sum(jnp.zeros((0, 12)) @ x.reshape(12, 1)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_kernel_computes_what_the_program_does(name):
    program, x = PROGRAMS[name], RNG.normal(size=12)
    assert native.obstacle(trace(program, x).program) is None
    found = jax.jit(lambda x: native.run(lambda: program(x)))(x)
    np.testing.assert_allclose(found, jax.jit(program)(x), rtol=1e-12, atol=1e-13)


LONG = [
    lambda x: jnp.sum(jnp.tile(x, 400)),
    lambda x: jnp.tile(x, 400) @ jnp.tile(x, 400),
    lambda x: jnp.tile(x, (1, 400)) @ jnp.tile(x, 400),
    lambda x: jnp.tensordot(jnp.tile(x, (70, 6)), jnp.tile(x, (70, 6)), 2),
]


@pytest.mark.parametrize("program", [jnp.sort, jnp.fft.fft, *LONG])
def test_what_needs_a_library_is_left_to_xla(program):
    assert not native.suits(trace(program, jnp.ones(12)))


def test_a_sum_of_squares_written_as_a_long_inner_product():
    A = RNG.normal(size=(5000, 3))

    def squares(x):
        error = A @ (x - np.array([1.0, 2.0, 3.0]))
        return error @ error

    np.testing.assert_allclose(nl.minimize(squares, jnp.zeros(3)).x, [1, 2, 3], rtol=1e-7)


def test_large_constants_and_unused_arguments_in_a_solve():
    on_device, target = jnp.asarray(BIG), RNG.normal(size=60)

    def fun(x, unused, empty):
        wasted = 0 * jnp.sum(unused.astype(int)).astype(float) + jnp.sum(empty)
        return jnp.sum((x - target) ** 2) + jnp.sum((on_device @ x - BIG @ target) ** 2) + wasted

    def solve(unused):
        return nl.minimize(fun, jnp.zeros(60), (unused, jnp.zeros(0)), solver=nl.LBFGS()).x

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(jnp.ones((2, 3)))[1], target, atol=1e-7)


def test_the_kernel_can_be_switched_off(monkeypatch):
    def text():
        return jax.jit(lambda x: nl.minimize(lambda x: x**2, x).x).lower(1.0).as_text()

    assert ("xla_cpu_small_call" in text()) == native.suits()
    monkeypatch.setenv("JAXOPT_NL_NATIVE", "0")
    assert "xla_cpu_small_call" not in text()
