"""Functions of twelve numbers, made of many kinds of operation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_nl.linalg.dense import max_abs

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

PROGRAMS |= {
    "checkpoint": jax.grad(jax.checkpoint(lambda x: jnp.sum(jnp.sin(x) ** 2))),
    "convolution": jax.hessian(lambda x: jnp.sum(jnp.convolve(x, x[:4], "same") ** 2)),
    "strided convolution": lambda x: lax.conv_general_dilated(
        x.reshape(1, 2, 3, 2), x.reshape(3, 2, 2, 1), (2, 1), [(1, 2), (0, 1)], (2, 1), (2, 1)
    ),
    "windows": lambda x: lax.reduce_window(
        x.reshape(3, 4), -np.inf, lax.max, (2, 3), (1, 2), "SAME"
    ),
    "sort by two keys": lambda x: jnp.stack(lax.sort((jnp.round(x), -x, x**2), num_keys=2)),
    "interpolation": lambda x: jnp.interp(x, jnp.linspace(-1, 1, 12), x**2),
    "largest entries": lambda x: jnp.r_[
        lax.top_k(jnp.round(x), 5)[0], lax.top_k(jnp.round(x), 5)[1].astype(float)
    ],
    "slopes that newer versions of JAX spell otherwise": jax.grad(
        lambda x: jnp.sum(jnp.tanh(x) * jnp.sinc(x) + jnp.polyval(x[:3], x) + jnp.log2(x * x))
    ),
    "a flag that a constant decides": lambda x: jnp.where(
        jnp.any(jnp.tile(x[:3] > 9, (20, 1)) | np.array([[False, True, False]])), x, 0
    ),
    "median": jax.grad(jnp.median),
    "running totals": lambda x: jnp.r_[
        lax.cumsum(jnp.tile(x, 9), reverse=True), jnp.cumprod(x), lax.cumlogsumexp(x), lax.cummin(x)
    ],
    "gather with a batch": lambda x: jax.vmap(lambda row, k: row.at[k].mul(row[k]))(
        x.reshape(3, 4), (9 * x[:3]).astype(int)
    ),
    "gradient of a scan": jax.grad(
        lambda x: lax.scan(lambda c, r: (jnp.sin(c * r), c), 1.0, x)[1].sum()
    ),
}
