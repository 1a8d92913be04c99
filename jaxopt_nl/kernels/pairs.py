"""Complex arithmetic on pairs of real arrays, in plain JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Pair(NamedTuple):
    """The real and the imaginary part."""

    real: Any
    imag: Any


def _multiply(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Pair, b: Pair) -> Pair:
    """Smith's method, whose terms overflow only if the quotient does."""
    upright = jnp.abs(b.real) < jnp.abs(b.imag)
    large, small = jnp.where(upright, b.imag, b.real), jnp.where(upright, b.real, b.imag)
    ratio = jnp.where(large == 0, 0.0, small / large)
    first, second = jnp.where(upright, a.imag, a.real), jnp.where(upright, a.real, a.imag)
    size = large + small * ratio
    imag = (second - first * ratio) / size
    return Pair((first + second * ratio) / size, jnp.where(upright, -imag, imag))


def _scaled(size: Array, part: Array) -> Array:
    """A product in which an exact zero wins over infinity."""
    return jnp.where(part == 0, part, size * part)


def _exp(z: Pair) -> Pair:
    size = jnp.exp(z.real)
    return Pair(size * jnp.cos(z.imag), _scaled(size, jnp.sin(z.imag)))


def _expm1(z: Pair) -> Pair:
    real = jnp.expm1(z.real) * jnp.cos(z.imag) - 2 * jnp.sin(z.imag / 2) ** 2
    return Pair(real, _exp(z).imag)


def _log(z: Pair) -> Pair:
    return _log_of(z, z.real - 1)


def _log_of(z: Pair, less_one: Array) -> Pair:
    excess = less_one * (z.real + 1) + z.imag**2
    real = jnp.where(jnp.abs(excess) < 0.5, jnp.log1p(excess) / 2, jnp.log(jnp.hypot(*z)))
    return Pair(real, jnp.arctan2(z.imag, z.real))


def _sqrt(z: Pair) -> Pair:
    large = jnp.sqrt(jnp.hypot(*z) / 2 + jnp.abs(z.real) / 2)
    small = jnp.where(large == 0, 0.0, jnp.abs(z.imag) / (2 * large))
    left = z.real < 0
    imag = jnp.where(left, large, small)
    return Pair(jnp.where(left, small, large), jnp.where(z.imag < 0, -imag, imag))


def _power(z: Pair, w: Any) -> Pair:
    w = w if isinstance(w, Pair) else Pair(w.astype(z.real.dtype), jnp.zeros_like(z.real))
    found, zero = _exp(_multiply(w, _log(z))), (z.real == 0) & (z.imag == 0) & (w.imag == 0)
    real = jnp.where(zero & (w.real >= 0), (w.real == 0).astype(z.real.dtype), found.real)
    return Pair(real, jnp.where(zero & (w.real >= 0), 0.0, found.imag))


def _sin(z: Pair) -> Pair:
    return Pair(_scaled(jnp.cosh(z.imag), jnp.sin(z.real)), jnp.sinh(z.imag) * jnp.cos(z.real))


def _cos(z: Pair) -> Pair:
    return Pair(jnp.cosh(z.imag) * jnp.cos(z.real), -_scaled(jnp.sinh(z.imag), jnp.sin(z.real)))


def _tanh(z: Pair) -> Pair:
    real, imag = jnp.tanh(z.real), jnp.tan(z.imag)
    size = 1 + (real * imag) ** 2
    return Pair(real * (1 + imag**2) / size, imag / jnp.cosh(z.real) ** 2 / size)


def _sign(z: Pair) -> Pair:
    size = jnp.hypot(*z)
    return Pair(*(jnp.where(size == 0, 0.0, part / size) for part in z))


def _is_equal(a: Pair, b: Pair) -> Array:
    return (a.real == b.real) & (a.imag == b.imag)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "abs": lambda z: jnp.hypot(*z),
    "complex": lambda real, imag: Pair(*jnp.broadcast_arrays(real, imag)),
    "conj": lambda z: Pair(z.real, -z.imag),
    "cos": _cos,
    "div": _divide,
    "eq": _is_equal,
    "exp": _exp,
    "expm1": _expm1,
    "imag": lambda z: z.imag,
    "log": _log,
    "log1p": lambda z: _log_of(Pair(1 + z.real, z.imag), z.real),
    "mul": _multiply,
    "ne": lambda a, b: ~_is_equal(a, b),
    "pow": _power,
    "real": lambda z: z.real,
    "rsqrt": lambda z: _divide(Pair(jnp.ones_like(z.real), jnp.zeros_like(z.real)), _sqrt(z)),
    "sign": _sign,
    "sin": _sin,
    "sqrt": _sqrt,
    "tanh": _tanh,
}
