"""Elementary functions of vectors, within two units in the last place.

The common ones reduce their argument and sum a Taylor series. The others call the C library lane by
lane, as do sines of huge angles.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_nl.kernels.arithmetic import apply, convert, lane_of, reinterpret
from jaxopt_nl.kernels.builder import Builder
from jaxopt_nl.kernels.registers import Register, suffix, type_of

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")
_FROM_LIBRARY = """acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc exp2 lgamma log2
    nextafter pow sinh tan""".split()  # noqa: SIM905


class _Number:
    """A register with Python's operators. Each rounds its result: only `fma` is fused."""

    def __init__(self, builder: Builder, register: Register) -> None:
        self.builder, self.register, self.dtype = builder, register, register.dtype
        self.double = self.dtype.itemsize == 8

    def op(self, name: str, *values: Any) -> "_Number":
        operands = (getattr(value, "register", value) for value in values)
        return _Number(self.builder, apply(self.builder, name, *operands, fused=False))

    def __add__(self, other: Any) -> "_Number":
        return self.op("add", self, other)

    def __sub__(self, other: Any) -> "_Number":
        return self.op("sub", self, other)

    def __mul__(self, other: Any) -> "_Number":
        return self.op("mul", self, other)

    def __truediv__(self, other: Any) -> "_Number":
        return self.op("div", self, other)

    def __neg__(self) -> "_Number":
        return self.op("neg", self)

    def __abs__(self) -> "_Number":
        return self.op("abs", self)

    def __lt__(self, other: Any) -> "_Number":
        return self.op("lt", self, other)

    def __gt__(self, other: Any) -> "_Number":
        return self.op("gt", self, other)

    def equals(self, other: Any) -> "_Number":
        return self.op("eq", self, other)

    def fma(self, factor: Any, term: Any) -> "_Number":
        return self.op("fma", self, factor, term)

    def choose(self, chosen: Any, otherwise: Any) -> "_Number":
        return self.op("select", self, chosen, otherwise)

    def recast(self) -> "_Number":
        """The bits of a float as an integer, or the other way."""
        dtype = np.dtype(f"{'i' if self.dtype.kind == 'f' else 'f'}{self.dtype.itemsize}")
        return _Number(self.builder, reinterpret(self.builder, self.register, dtype))

    def series(self, coefficients: Sequence[float]) -> "_Number":
        total: Any = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self.fma(total, coefficient)
        return total

    def split(self, exact: Fraction, count: int) -> list[float]:
        """Numbers of this dtype whose sum is nearly exact."""
        parts: list[float] = []
        for _ in range(count):
            parts.append(float(self.dtype.type(exact - sum(map(Fraction, parts)))))
        return parts

    def periods(self, period: Fraction) -> tuple["_Number", "_Number"]:
        """The nearest whole number of periods, as a float and as an integer."""
        magic = self.dtype.type(1.5 * 2.0 ** np.finfo(self.dtype).nmant)
        moved = self.fma(float(1 / period), magic)
        return moved - magic, moved.recast() - magic.view(f"i{self.dtype.itemsize}")


def _two_to(power: _Number) -> _Number:
    info = np.finfo(f"f{power.dtype.itemsize}")
    return power.op("shift_left", power + (info.maxexp - 1), info.nmant).recast()


def _clipped(x: _Number, low: float, high: float) -> _Number:
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


def _exponential(x: _Number) -> tuple[_Number, _Number, _Number, _Number]:
    """k, r, c and s, for which eˣ = 2ᵏ(1 + r + c + r²s), and c is the rounding of r."""
    (periods, power), (high, low) = x.periods(_LN2), x.split(_LN2, 2)
    first = periods.fma(-high, x)
    r = periods.fma(-low, first)
    series = r.series([1 / math.factorial(k) for k in range(2, 14 if x.double else 9)])
    return power, r, periods.fma(-low, first - r), series


def _exp(x: _Number) -> _Number:
    limit = 760 if x.double else 110
    power, r, _, series = _exponential(_clipped(x, -limit, limit))
    half = power.op("shift_right_arithmetic", power, 1)
    return r.fma(r.fma(series, 1), 1) * _two_to(half) * _two_to(power - half)


def _moderate_expm1(x: _Number) -> tuple[_Number, _Number]:
    """Two terms whose sum is eˣ - 1, for x up to 45."""
    power, r, rounding, series = _exponential(_clipped(x, -45, 45))
    scale = _two_to(power)
    head = scale.fma(r, scale - 1)
    return head, scale.fma((r * r).fma(series, rounding), scale.fma(r, scale - 1 - head))


def _expm1(x: _Number) -> _Number:
    head, tail = _moderate_expm1(x)
    return x.equals(0).choose(x, (x > (36 if x.double else 16)).choose(_exp(x) - 1, head + tail))


def _quotient(top: _Number, more: Any, bottom: _Number, beyond: _Number) -> _Number:
    """(top + more) / (bottom + beyond), where the second terms are tiny."""
    inverse = top.op("div", 1, bottom)
    first = top * inverse
    return (-first).fma(beyond, (-first).fma(bottom, top) + more).fma(inverse, first)


def _tanh(x: _Number) -> _Number:
    head, tail = _moderate_expm1(abs(x) * 2)
    top = head + tail
    more, bottom = head - top + tail, top + 2
    return x.op("copysign", _quotient(top, more, bottom, top - (bottom - 2) + more), x)


def _logistic(x: _Number) -> _Number:
    small = _exp(-abs(x))
    bottom = small + 1
    return _quotient((x > 0).choose(1, small), 0, bottom, small - (bottom - 1))


def _log(x: _Number, correction: Any = 0) -> _Number:
    """With x = 2ᵏ(1 + f) and s = f/(2 + f), this is k ln 2 + 2 artanh s."""
    info, tiny = np.finfo(x.dtype), x < np.finfo(x.dtype).tiny
    bits = tiny.choose(x * 2.0**60, x).recast()
    root = x.dtype.type(0.5**0.5).view(bits.dtype)
    power = bits.op("shift_right_arithmetic", bits - root, info.nmant)
    f = (bits - power.op("shift_left", power, info.nmant)).recast() - 1
    k = _Number(
        x.builder, convert(x.builder, convert(x.builder, power.register, np.dtype("i4")), x.dtype)
    )
    k, s, (high, low) = tiny.choose(k - 60, k), f / (f + 2), x.split(_LN2, 2)
    square, half = s * s, f * f * 0.5
    series = square.series([2 / n for n in range(3, 25 if x.double else 13, 2)])
    small = s.fma(square.fma(series, half), k.fma(low, correction))
    found = k.fma(high, f - (half - small))
    return (x > 0).choose((x < np.inf).choose(found, x), x.equals(0).choose(-np.inf, x * np.nan))


def _log1p(x: _Number) -> _Number:
    near = x + 1
    return near.equals(1).choose(x, _log(near, (x - (near - 1)) / near))


def _sine_or_cosine(x: _Number, name: str) -> _Number:
    (periods, quarter), parts = x.periods(_HALF_PI), x.split(_HALF_PI, 3)
    first = periods.fma(-parts[0], x)
    second = periods * -parts[1]
    r = first + second
    rounding = (first - (r - (r - first))) + (second - (r - first))
    rounding += periods.fma(-parts[1], -second)
    rounding = periods.fma(-parts[2], rounding)
    square, terms = r * r, range(1, 9 if x.double else 6)
    odd, even = (
        square.series([(-1) ** k / math.factorial(2 * k + j) for k in terms]) for j in (1, 0)
    )
    sine = r + (r * square).fma(odd, rounding)
    cosine = square.fma(even, -(r * rounding)) + 1
    quarter += int(name == "cos")
    found = quarter.op("and", quarter, 1).equals(0).choose(sine, cosine)
    found = quarter.op("and", quarter, 2).equals(0).choose(found, -found)
    found = x.equals(0).choose(x, found) if name == "sin" else found
    b, huge = x.builder, abs(x) > (2.0**26 if x.double else 2.0**11)
    with b.when(b.any(huge.register)):
        b.effect("ret {0.typed}", huge.choose(_by_lane(b, name, [x.register]), found).register)
        b.effect(f"b{next(b.numbers)}:")
    return found


def _by_lane(b: Builder, name: str, xs: Sequence[Register]) -> Register:
    dtype, width = xs[0].dtype, xs[0].width
    name = "__nv_" * b.cuda + name + "f" * (dtype.itemsize == 4)
    found = b.literal(0, dtype, width)
    for lane in range(width):
        one = b.call(name, *(lane_of(b, x, lane) for x in xs))
        form = f"insertelement {{0.typed}}, {{1.typed}}, i32 {lane}"
        found = one if width == 1 else b.pure(dtype, width, form, found, one)
    return found


_WRITTEN: dict[str, Callable[[_Number], _Number]] = {
    "cos": lambda x: _sine_or_cosine(x, "cos"),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "logistic": _logistic,
    "sin": lambda x: _sine_or_cosine(x, "sin"),
    "tanh": _tanh,
}
NAMES = frozenset({*_WRITTEN, *_FROM_LIBRARY})


def evaluate(b: Builder, name: str, xs: Sequence[Register], inline: bool) -> Register:
    """A function of registers. It is written once, but for `exp` where that is wanted `inline`."""
    dtype, width = xs[0].dtype, max(x.width for x in xs)
    if inline and name == "exp":
        return _exp(_Number(b, xs[0])).register
    symbol = f"{name}.{suffix(dtype, width)}"
    if symbol not in b.definitions:
        own = [b.named(f"%x{k}", dtype, width) for k in range(len(xs))]
        header = f"internal {type_of(dtype, width)} @{symbol}({', '.join(x.typed for x in own)})"
        with b.defining(symbol, header):
            if name in _WRITTEN:
                b.effect("ret {0.typed}", _WRITTEN[name](_Number(b, own[0])).register)
            else:
                b.effect("ret {0.typed}", _by_lane(b, name, own))
    return b.call(symbol, *(b.widened(x, width) for x in xs))
