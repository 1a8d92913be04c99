"""Each rule of the compiler beside JAX, at both widths, on ordinary and on special values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from jaxopt_nl.kernels import pairs, support
from jaxopt_nl.tracing.programs import trace
from tests.kernels.programs import PROGRAMS
from tests.kernels.running import assert_same, at_both_widths

RNG = np.random.default_rng(0)
FLOATS = [
    0.0,
    -0.0,
    1,
    -1,
    0.5,
    -0.5,
    1.5,
    2.5,
    -2.5,
    3,
    1e10,
    -1e10,
    1e30,
    np.inf,
    -np.inf,
    np.nan,
]


def every_pair(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T.reshape(2, len(values), -1)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program(name):
    assert_same(PROGRAMS[name], RNG.normal(size=(11, 12)), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_arithmetic_of_floats(dtype):
    def program(a, b):
        two = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.nextafter]
        two += [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, jnp.copysign]
        one = [lax.abs, lax.neg, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round, lax.sqrt]
        one += [lax.rsqrt, lax.is_finite, lax.square, lambda x: lax.clamp(b, x, dtype(2))]
        one += [lambda x, y=y: x**y for y in (0, 1, 3, -1, -2)]
        signs = [jnp.signbit(f(a, b)) & (a == a) & (b == b) for f in (lax.max, lax.min)]
        kinds = [
            bool,
            np.int8,
            np.uint8,
            np.int32,
            np.uint32,
            np.int64,
            np.uint64,
            np.float32,
            np.float64,
        ]
        return (
            [f(a, b) for f in two],
            [f(a) for f in one],
            signs,
            [a.astype(kind) for kind in kinds],
        )

    assert_same(
        program, *every_pair(FLOATS, dtype), rtol=4 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny
    )


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.uint32, np.int64, np.uint64])
def test_the_arithmetic_of_integers(dtype):
    info = np.iinfo(dtype)
    values = [v for v in (0, 1, -1, 2, 7, -7, 31, 32, 64, 100) if v >= info.min] + [
        info.min,
        info.max,
    ]

    def program(a, b):
        two = [
            lax.add,
            lax.sub,
            lax.mul,
            lax.div,
            lax.rem,
            lax.max,
            lax.min,
            lax.lt,
            lax.ge,
            lax.eq,
        ]
        two += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        two += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
        one = [
            jnp.abs,
            lax.neg,
            lax.sign,
            lax.bitwise_not,
            lambda x: x**3,
            lambda x: x // 3,
            jnp.argmax,
        ]
        one += [lambda x, f=f: f(x, (0,)) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_prod)]
        one += [lambda x: lax.dynamic_slice(b, (x[0],), (3,), allow_negative_indices=False)]
        one += [
            lambda x, kind=kind: x.astype(kind) for kind in (bool, np.int16, np.uint64, np.float32)
        ]
        flags = [f(a > 1, b > 1) for f in (lax.eq, lax.lt, lax.max, lax.min, lax.bitwise_xor)]
        return (
            [f(a, b) for f in two],
            [f(a) for f in one],
            flags,
            lax.select_n(jnp.abs(a % 3).astype(np.int32), a, b, -a),
        )

    assert_same(program, *every_pair(values, dtype))


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_complex_arithmetic(dtype):
    def program(a, b):
        unary = pairs.ARITHMETIC.keys() - {"complex", "div", "eq", "mul", "ne", "pow"}
        found = [getattr(lax, name)(a) for name in sorted(unary)]
        found += [a * b - a / b, a == b, a != a, a**b, a**-3, a**0.7, lax.complex(a.real, b.imag)]
        matrix = jnp.outer(a[:5], b[:5].conj()) + 3 * jnp.eye(5, dtype=dtype)
        found += [
            matrix @ a[:5],
            jnp.linalg.solve(matrix, b[:5]),
            jnp.cumsum(a),
            a.at[jnp.array([1, 1])].add(b[:2]),
        ]
        found += [jnp.where(a.real > 0, a, 1j), a.real.astype(dtype), jnp.convolve(a, b[:3])]
        return found, lax.scan(lambda z, w: (z * w / 2 + 1, z), a[0], b)

    a, b = (RNG.normal(size=(2, 9, 7, 2)) @ [1, 1j]).astype(dtype)
    assert_same(program, a, b, rtol=300 * np.finfo(dtype).eps, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 3, 4, 7, 12, 29])
def test_factors(n):
    def program(matrix, side):
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        junk = jnp.where(jnp.tri(n, dtype=bool), factor, jnp.nan)
        found = [factor, lax.linalg.lu(side), lax.linalg.lu(side.T), jnp.linalg.solve(matrix, side)]
        found += [jnp.linalg.cholesky(jnp.stack([matrix, 2 * matrix]))]
        for k, (left, lower, transposed) in enumerate(itertools.product([True, False], repeat=3)):
            how = dict(
                left_side=left, lower=lower, transpose_a=transposed, unit_diagonal=k % 3 == 1
            )
            columns = side[:, : [1, 6, 2][k % 3]] if k != 7 else side
            found.append(
                lax.linalg.triangular_solve(
                    junk if lower else junk.T, columns if left else columns.T, **how
                )
            )
        return found[:1], [
            jnp.where(jnp.isfinite(factor[0, 0]), a, 0) for a in jax.tree.leaves(found)
        ]

    roots = RNG.normal(size=(5, n, n))
    matrices = roots @ roots.mT / n + np.eye(n)
    matrices[3, -1, -1] = -1
    assert_same(program, matrices, RNG.normal(size=(5, n, 11)), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("n", "dtype"), [(1, np.float64), (3, np.float32), (13, np.float64)])
def test_eigenvalues(n, dtype):
    matrices = RNG.normal(size=(8, n, n)).astype(dtype)
    matrices *= dtype([1, 1e15, 1e-15, 0, 1, 1, 1, np.nan])[:, None, None]
    matrices[4], matrices[5] = 1, np.outer(*[matrices[5, 0]] * 2) - np.eye(n)
    whole = np.triu(matrices) + np.triu(matrices, 1).mT
    size, within = np.abs(whole).max((1, 2), keepdims=True) + 1e-30, 100 * np.finfo(dtype).eps
    for found in at_both_widths(
        lambda a: jnp.linalg.eigh(a, "U", symmetrize_input=False), matrices
    ):
        values, vectors = map(np.asarray, found)
        assert np.isnan(values[-1]).all() and (np.diff(values[:-1]) >= 0).all()
        errors = (
            (vectors * values[:, None] @ vectors.mT - whole) / size,
            vectors.mT @ vectors - np.eye(n),
        )
        assert np.abs(errors)[:, :-1].max() < within


def test_a_singular_matrix_has_the_factors_that_lapack_gives():
    matrices = np.array([[[0.0, 1, 2], [0, 3, 4], [0, 5, 7]], [[1, 2, 3], [2, 4, 6], [4, 8, 12]]])
    assert_same(lambda a: (lax.linalg.lu(a), linalg.det(jnp.pad(a, 1))), matrices, rtol=1e-14)


def test_the_functions_of_likelihoods_and_their_derivatives():
    def likelihood(x):
        terms = [
            special.erf(x),
            special.gammaln(x * x + 0.1),
            special.log_ndtr(x),
            special.xlogy(x, 2.0),
        ]
        terms += [special.betaln(1 + x * x, 2.0), jax.nn.softplus(x), jax.nn.log_sigmoid(x)]
        return special.logsumexp(jnp.stack(terms)) + jnp.sum(special.gammaln(x / 3))

    def program(x):
        return likelihood(x), jax.grad(likelihood)(x), jax.hessian(likelihood)(x)

    assert_same(program, np.linspace(-7.1, 7, 27).reshape(9, 3), rtol=1e-8, atol=1e-10)


def test_a_long_sum_in_float32_gathers_few_roundings():
    terms = np.full((3, 60_000), 0.1, np.float32)
    for total, running in at_both_widths(lambda x: (jnp.sum(x), jnp.cumsum(x)[-1]), terms):
        np.testing.assert_allclose([total, running], 6000, rtol=2e-5)


REFUSED = {
    "fft": (jnp.fft.fft, "not an operation"),
    "sort": (lambda x: jnp.sort(jnp.tile(x, 30)), "of order 360"),
    "scatter": (lambda x: x.at[1].apply(jnp.sin), "has a parameter"),
    "convert_element_type": (lambda x: x.astype(jnp.bfloat16), "a type"),
    "broadcast_in_dim": (lambda x: jnp.broadcast_to(x, (10**4, 12)), "the most for a kernel"),
    "atanh": (lambda x: jnp.arctanh(lax.complex(x, x)), "complex"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_operation_and_the_reason(name):
    function, words = REFUSED[name]
    reason = support.obstacle(trace(function, jnp.ones(12)).program, "cpu")
    assert reason.startswith(name) and words in reason
