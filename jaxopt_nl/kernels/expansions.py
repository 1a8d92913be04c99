"""Primitives that a kernel expands into simpler JAX. Each function takes the same arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import bernoulli

from jaxopt_nl.linalg.dense import diagonal
from jaxopt_nl.linalg.loops import count_to, put, take
from jaxopt_nl.linalg.svd import rotation

_SWEEPS = 40
_SHIFTS = 12  # From so far out, a series with these Bernoulli numbers is exact in float64.
_BERNOULLI = [float(number) for number in bernoulli(20)[2::2]]


def _batched(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function`, for any number of axes before the last `rank`."""

    def wrapped(*arrays: Array, **params: Any) -> Any:
        inner: Any = functools.partial(function, **params)
        for _ in range(arrays[0].ndim - rank):
            inner = jax.vmap(inner)
        return inner(*arrays)

    return wrapped


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """For complex numbers: L and U in one, the pivot of each step, and the order of the rows."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def step(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, pivots = carry
        column = take(matrix, j, 1)
        sizes = jnp.abs(column.real) + jnp.abs(column.imag)
        pivot = lax.argmax(jnp.where(rows >= j, sizes, -1.0), 0, jnp.int32)
        row, old, top = take(matrix, pivot), take(matrix, j), take(column, pivot)
        column = jnp.where(rows == pivot, take(old, j), column)
        multiples = jnp.where(top != 0, column / top, column)[:, None]
        swapped = jnp.where((rows == pivot)[:, None], old[None], matrix)
        below = jnp.where((columns > j)[None], swapped - multiples * row[None], swapped)
        below = jnp.where((columns == j)[None], multiples, below)
        matrix = jnp.where((rows > j)[:, None], below, matrix)
        return put(matrix, j, row), put(pivots, j, pivot)

    matrix, pivots = count_to(min(matrix.shape), step, (matrix, rows[: min(matrix.shape)]))
    return matrix, pivots, _permutation(pivots, permutation_size=len(matrix))


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    def swap(j: Array, order: Array) -> Array:
        other = take(pivots, j)
        return put(put(order, j, take(order, other)), other, take(order, j))

    return count_to(len(pivots), swap, jnp.arange(permutation_size, dtype=jnp.int32))


def _substitution(matrix: Array, side: Array, **how: bool) -> Array:
    n, transposed = len(matrix), how["transpose_a"] == how["left_side"]
    matrix = matrix.conj() if how["conjugate_a"] else matrix
    forward, index = how["lower"] != transposed, jnp.arange(n, dtype=jnp.int32)
    scale = jnp.ones(n, matrix.dtype) if how["unit_diagonal"] else 1 / diagonal(matrix)
    later = index[None] > index[:, None] if forward else index[None] < index[:, None]
    columns = jnp.where(later, (matrix if transposed else matrix.T) * scale[:, None], 0.0)

    def step(k: Array, rest: Array) -> Array:
        j = k if forward else n - 1 - k
        return rest - take(rest, j, 1)[:, None] * take(columns, j)[None]

    solved = count_to(n, step, side.T if how["left_side"] else side) * scale[None]
    return solved.T if how["left_side"] else solved


complex_triangular_solve = _batched(_substitution, 2)


def _eigh(matrix: Array, *, lower: bool, **_: Any) -> tuple[Array, Array]:
    """Jacobi's method: vectors as columns, and rising values. They are NaN unless it converges."""
    n, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    index, places = jnp.arange(n, dtype=jnp.int32), np.array(np.triu_indices(n, 1), np.int32).T
    below = matrix if lower else matrix.T
    matrix = jnp.where(index[:, None] >= index[None], below, below.T)

    def rotate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (i, j), (matrix, vectors, changed) = take(jnp.asarray(places), k), carry
        u, v = take(matrix, i), take(matrix, j)
        a, b, c = take(u, i), take(v, j), take(u, j)
        needed = ~(jnp.abs(c) <= eps / 2 * jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(b)))
        tangent = jnp.where(needed, rotation(a, b, c), 0.0)
        cos = lax.rsqrt(1 + tangent**2)

        def turned(u: Array, v: Array) -> tuple[Array, Array]:
            return cos * (u - tangent * v), cos * (v + tangent * u)

        u, v = turned(u, v)
        u = jnp.where(index == i, a - tangent * c, jnp.where(index == j, 0.0, u))
        v = jnp.where(index == j, b + tangent * c, jnp.where(index == i, 0.0, v))
        matrix = put(put(put(put(matrix, i, u), j, v), i, u, 1), j, v, 1)
        u, v = turned(take(vectors, i), take(vectors, j))
        return matrix, put(put(vectors, i, u), j, v), changed | (tangent != 0)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, vectors, _, sweeps = carry
        return *count_to(len(places), rotate, (matrix, vectors, jnp.asarray(False))), sweeps + 1

    state: Any = matrix, jnp.eye(n, dtype=matrix.dtype), jnp.asarray(n > 1), jnp.int32(0)
    if n > 1:
        state = lax.while_loop(lambda carry: carry[2] & (carry[3] < _SWEEPS), sweep, state)
    values, order = lax.sort((diagonal(state[0]), index), num_keys=1)
    return jnp.where(state[2], jnp.nan, state[1][order].T), jnp.where(state[2], jnp.nan, values)


def _sort(*arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Each entry goes to the place given by how many come before it. NaN comes last."""

    def one(*rows: Array) -> list[Array]:
        index = jnp.arange(len(rows[0]), dtype=jnp.int32)
        earlier = index[None] < index[:, None]
        for key in reversed(rows[:num_keys]):
            other, own = key[None], key[:, None]
            less = (other < own) | ((own != own) & (other == other))
            earlier = less | (earlier & ((other == own) | (own != own)))
        ranks = jnp.sum(earlier, 1, jnp.int32)
        return [row.at[ranks].set(row, mode="clip", wrap_negative_indices=False) for row in rows]

    found = _batched(one, 1)(*(jnp.moveaxis(array, dimension, -1) for array in arrays))
    return [jnp.moveaxis(array, -1, dimension) for array in found]


def _top(array: Array, *, k: int, axis: int, **_: Any) -> list[Array]:
    """The largest entries, and their places. Of equal ones, the first comes first."""
    places = lax.broadcasted_iota(np.int32, array.shape, axis)
    found = lax.sort((_rank(array), -places, array), dimension=axis, num_keys=2)[:0:-1]
    values, places = (lax.slice_in_dim(jnp.flip(rows, axis), 0, k, axis=axis) for rows in found)
    return [values, -places]


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1]) + jnp.zeros_like(x)


def _half_turns(x: Array, cosine: bool) -> Array:
    whole = jnp.round(x)
    rest = 0.5 - jnp.abs(x - whole) if cosine else x - whole
    return jnp.where(whole % 2 == 0, 1, -1).astype(x.dtype) * jnp.sin(np.pi * rest)


def _rank(x: Array) -> Array:
    """Integers in the order of floats by sign and bits, which has a place for -0 and NaN."""
    if x.dtype.kind != "f":
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(compare: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda a, b: compare(_rank(a), _rank(b))


def _running(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def accumulate(array: Array, *, axis: int, reverse: bool) -> Array:
        rows = jnp.moveaxis(jnp.flip(array, axis) if reverse else array, axis, 0)
        rest = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
        found = jnp.moveaxis(jnp.concatenate([rows[:1], rest]), 0, axis)
        return jnp.flip(found, axis) if reverse else found

    return accumulate


def _cumsum(array: Array, *, axis: int, reverse: bool) -> Array:
    """A long one is summed as a tree, so that its roundings do not pile up."""
    if array.shape[axis] <= 64:
        return _running(lax.add)(array, axis=axis, reverse=reverse)
    rows, width = jnp.moveaxis(jnp.flip(array, axis) if reverse else array, axis, 0), 32
    padded = jnp.concatenate([rows, jnp.zeros_like(rows[: -len(rows) % width])])
    within = _cumsum(padded.reshape(-1, width, *rows.shape[1:]), axis=1, reverse=False)
    before = _cumsum(within[:-1, -1], axis=0, reverse=False)
    found = within + jnp.concatenate([jnp.zeros_like(before[:1]), before])[:, None]
    found = jnp.moveaxis(found.reshape(padded.shape)[: len(rows)], 0, axis)
    return jnp.flip(found, axis) if reverse else found


def _integer_power(x: Array, *, y: int) -> Array:
    if y < 1:
        return jnp.ones_like(x) if y == 0 else lax.div(jnp.ones_like(x), _integer_power(x, y=-y))
    if y == 1:
        return x
    even = _integer_power(x * x, y=y // 2)
    return x * even if y % 2 else even


def _digamma(x: Array) -> Array:
    """By its recurrence and its asymptotic series; below zero, by reflection."""
    z = jnp.where(x < 0, 1 - x, x)
    far, series = 1 / (z + _SHIFTS), jnp.zeros_like(x)
    for k, number in reversed(list(enumerate(_BERNOULLI, 1))):
        series = (series + number / (2 * k)) * far * far
    total = count_to(_SHIFTS, lambda k, s: s + 1 / (z + k.astype(z.dtype)), series + far / 2)
    value, angle = jnp.log(z + _SHIFTS) - total, np.pi * (x - jnp.round(x))
    value = jnp.where(x < 0, value - np.pi * jnp.cos(angle) / jnp.sin(angle), value)
    return jnp.where((x <= 0) & (angle == 0), jnp.nan, value)


def _polygamma(order: Array, x: Array) -> Array:
    """From Hurwitz's zeta function, by Euler and Maclaurin. It is NaN below -1000."""
    order, x = jnp.broadcast_arrays(order, x)
    power, lowest = order + 1, jnp.min(jnp.where(x >= -1000, x, 0), initial=0)
    count = _SHIFTS + jnp.ceil(-lowest).astype(jnp.int32)
    total = lax.fori_loop(
        0, count, lambda k, s: s + (x + k.astype(x.dtype)) ** -power, jnp.zeros_like(x)
    )
    z, series = x + count.astype(x.dtype), jnp.zeros_like(x)
    for k, number in reversed(list(enumerate(_BERNOULLI, 1))):
        series = (series + number / math.factorial(2 * k)) * (order + 2 * k - 1) / z
        series *= (order + 2 * k - 2) / z if k > 1 else 1
    total += z**-order * (1 / order + (series + 0.5) / z)
    value = (
        jnp.where(order % 2 == 1, 1, -1).astype(x.dtype)
        * jnp.round(jnp.exp(lax.lgamma(power)))
        * total
    )
    pole = (x <= 0) & (x == jnp.floor(x)) & (order % 2 == 0)
    known = (order > 0) & (order % 1 == 0) & (x >= -1000) & ~pole
    return jnp.where(order == 0, _digamma(x), jnp.where(known, value, jnp.nan))


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "cospi": functools.partial(_half_turns, cosine=True),
    "cumlogsumexp": _running(jnp.logaddexp),
    "cummax": _running(lax.max),
    "cummin": _running(lax.min),
    "cumprod": _running(lax.mul),
    "cumsum": _cumsum,
    "digamma": _digamma,
    "eigh": _batched(_eigh, 2),
    "fmuladd": lambda a, b, c: a * b + c,
    "integer_pow": _integer_power,
    **{f"{name}_to": _in_total_order(getattr(lax, name)) for name in ("eq", "le", "lt")},
    "lu": _batched(_lu, 2),
    "lu_pivots_to_permutation": _batched(_permutation, 1),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    "polygamma": _polygamma,
    "sinpi": functools.partial(_half_turns, cosine=False),
    "sort": _sort,
    "square": lambda x: x * x,
    "top_k": _top,
}
