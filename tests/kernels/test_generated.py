"""Random programs give the same numbers as a kernel and in plain JAX.

Their values stay small whole numbers, NaN or infinite, so the order of a sum cannot show.
"""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_nl.kernels import host, scopes
from tests.kernels.running import assert_same

LENGTHS = [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 7, 8, 9, 16, 19]


class Generator:
    def __init__(self, seed, pool, depth=0):
        self.rng, self.pool, self.depth = np.random.default_rng(seed), list(pool), depth

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def shape(self):
        shape = tuple(self.pick(LENGTHS) for _ in range(self.pick([0, 1, 1, 2, 2, 3])))
        return shape if math.prod(shape) < 700 else shape[:2]

    def array(self):
        return self.pick(self.pool + self.pool[-3:] * 2)

    def like(self, shape):
        same = [a for a in self.pool if a.shape == tuple(shape)]
        if same and self.rng.random() < 0.8:
            return self.pick(same)
        source = self.pick([a for a in self.pool if a.size])
        if shape and self.rng.random() < 0.4:
            return jnp.broadcast_to(jnp.resize(source, tuple(shape[-1:])), shape)
        return jnp.resize(source, tuple(shape))

    def ranked(self):
        array = self.array()
        array = array if array.ndim else self.like((self.pick(LENGTHS),))
        return array, int(self.rng.integers(array.ndim))

    def indices(self, shape):
        if self.rng.random() < 0.25:
            return jnp.asarray(self.rng.integers(-6, 12, shape), jnp.int32)
        return self.like(shape).astype(self.pick([jnp.int32, jnp.int64]))

    def run(self, count):
        steps = [name for name in dir(self) if name.startswith("do_")]
        steps += ["do_binary"] * 4 + ["do_update"] * self.depth
        for _ in range(count):
            name = self.pick(steps)
            if self.depth < 2 or name not in ("do_while", "do_scan", "do_cond"):
                self.pool += [a for a in jax.tree.leaves(getattr(self, name)()) if a.size < 3000]
        return self

    def body(self, *extra):
        seed, count = self.rng.integers(2**31), int(self.rng.integers(0, 5))

        def following(carry, *rows):
            inner = Generator(seed, [*self.pool[:2], *extra, *rows, *carry], self.depth + 1)
            inner.run(count)
            return [inner.like(a.shape) for a in carry]

        return following

    def do_binary(self):
        a = self.array()
        b, c = self.like(a.shape), self.like(a.shape)
        choices = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum]
        return small(self.pick([*choices, lambda a, b: jnp.where(a < b, c, -b)])(a, b))

    def do_constant(self):
        a = self.array()
        return small(a + self.rng.integers(-3, 4, a.shape).astype(a.dtype))

    def do_iota(self):
        a, axis = self.ranked()
        return jnp.where(lax.broadcasted_iota(int, a.shape, axis) % 3 == 1, a, jnp.abs(a))

    def do_view(self):
        a, axis = self.ranked()
        cut = slice(self.pick([None, 1, 2]), self.pick([None, -1]), self.pick([1, 1, 2, -1]))
        return a[(slice(None),) * axis + (cut,)].transpose(self.rng.permutation(a.ndim))

    def do_reshape(self):
        a = self.array()
        return a.reshape(self.pick([(a.size,), a.shape[::-1], (1, *a.shape)]))

    def do_concatenate(self):
        a, axis = self.ranked()
        other = self.like((*a.shape[:axis], self.pick(LENGTHS), *a.shape[axis + 1 :]))
        return jnp.concatenate([a, other, a][: self.pick([2, 3])], axis)

    def do_stack(self):
        a = self.array()
        return jnp.stack([a, self.like(a.shape)], int(self.rng.integers(a.ndim + 1)))

    def do_pad(self):
        a = self.array()
        widths = [(self.pick([-1, 0, 2]), self.pick([0, 1]), self.pick([0, 0, 1])) for _ in a.shape]
        return lax.pad(a, self.like(()), widths if a.size else [(1, 0, 1)] * a.ndim)

    def do_fold(self):
        a = self.array()
        axes = tuple(k for k in range(a.ndim) if self.rng.random() < 0.6)
        how = self.pick([lax.reduce_sum, lax.reduce_sum, lax.reduce_max, lax.reduce_min])
        return small(how(a, axes)) if a.size or how is lax.reduce_sum else a

    def do_place(self):
        a, axis = self.ranked()
        found = self.pick([jnp.argmax, jnp.argmin])(a, axis) if a.size else a
        return found.astype(a.dtype), jnp.any(a > 2, axis).astype(a.dtype)

    def do_product(self):
        a, axis = self.ranked()
        b = self.pick(
            [a, self.like((a.shape[axis],)), self.like((a.shape[axis], self.pick(LENGTHS)))]
        )
        return small(jnp.tensordot(a, b, (axis, axis if b is a else 0))) if a.ndim < 3 else a

    def do_gather(self):
        a, axis = self.ranked()
        where = (slice(None),) * axis + (self.indices(self.shape()[:1]),)
        return a.at[where].get(mode=self.pick(["clip", "fill"])) if a.shape[axis] else a

    def do_scatter(self):
        a, axis = self.ranked()
        how = self.pick(["add", "set", "max", "min"])
        places = self.indices(() if how == "set" else self.shape()[:1])
        new = self.like((*a.shape[:axis], *places.shape, *a.shape[axis + 1 :]))
        if not a.size or (how in ("max", "min") and not self.pool[0].ndim):
            return a
        at = a.at[(slice(None),) * axis + (places,)]
        return small(getattr(at, how)(new, mode=self.pick(["clip", "drop"])))

    def do_slice(self):
        a = self.array()
        sizes = [int(self.rng.integers(min(n, 1), n + 1)) for n in a.shape]
        return lax.dynamic_slice(a, [self.indices(()).astype(int) for _ in sizes], sizes)

    def do_update(self):
        a = self.array()
        block = self.like([int(self.rng.integers(min(n, 1), n + 1)) for n in a.shape])
        return lax.dynamic_update_slice(a, block, [self.indices(()).astype(int) for _ in a.shape])

    def do_running(self):
        a, axis = self.ranked()
        return small(self.pick([jnp.cumsum, lax.cummax, jnp.sort])(a, axis))

    def do_while(self):
        body, limit = self.body(self.array()), jnp.minimum(jnp.abs(self.like(())), 4)
        limit = self.pick([limit, limit, 3.0])

        def step(state):
            return state[0] + 1, body(state[1], state[0])

        first = jnp.zeros((), self.pool[0].dtype), [self.array() for _ in range(3)]
        return lax.while_loop(lambda state: state[0] < limit, step, first)

    def do_scan(self):
        body, rows = self.body(self.array()), self.ranked()[0]

        def step(carry, row):
            carry = body(carry, row)
            return carry, carry[0]

        first = [self.array() for _ in range(2)]
        return lax.scan(step, first, rows, reverse=bool(self.rng.integers(2)))

    def do_cond(self):
        branches = [self.body(self.array()) for _ in range(self.pick([2, 3]))]
        return lax.switch(self.indices(()), branches, [self.array() for _ in range(2)])


def small(array):
    return jnp.where(jnp.isfinite(array), jnp.clip(array, -9, 9), array)


def check(seed):
    rng, dtype = np.random.default_rng(seed), [np.float64, np.float32][seed % 2]
    count, shapes = (
        [2, 3, 8, 19, 33][seed % 5],
        [(), (5,), *(Generator([seed, k], []).shape() for k in range(3))],
    )
    arrays = [rng.integers(-4, 7, (count, *shape)).astype(dtype) for shape in shapes]
    if seed % 3 == 0:
        for array in arrays:
            odd = rng.random(array.shape) < 0.04
            array[odd] = rng.choice([np.nan, np.inf, -np.inf], odd.sum())
    axes = (0, None, 0, None, 0) if seed % 4 else (0,) * 5
    arrays = [array if axis == 0 else array[0] for array, axis in zip(arrays, axes, strict=True)]

    def program(*inputs):
        pool = Generator(seed, inputs).run(14).pool
        return pool[-3:] + pool[5:-3:4]

    with (
        mock.patch.object(scopes, "_LONGEST", [40, 1500][seed % 7 > 1]),
        mock.patch.object(host, "vector_bytes", lambda: [64, 32, 64, 16][seed // 2 % 4]),
    ):
        assert_same(program, *arrays, in_axes=axes)


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(k, marks=pytest.mark.thorough) for k in range(30, 150))]
)
def test_a_generated_program(seed):
    check(seed)
