"""Arithmetic on registers, with the meaning that XLA gives it for every input."""

import operator
from typing import Any

import numpy as np

from jaxopt_nl.kernels.builder import Builder
from jaxopt_nl.kernels.graph import BOOL
from jaxopt_nl.kernels.registers import Register, suffix, type_of

_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_FOLDED = _COMPARISONS | {"add": np.add, "sub": np.subtract, "mul": np.multiply, "not": np.invert}
_FOLDED |= {"max": np.maximum, "min": np.minimum, "xor": np.bitwise_xor}
_COMMUTING = frozenset({"add", "mul", "and", "or", "xor", "max", "min", "eq", "ne"})
_INTRINSICS = {
    name: name for name in ("ceil", "copysign", "floor", "fma", "round", "roundeven", "sqrt")
}
_INTRINSICS |= {"abs": "fabs", "max": "maximum", "min": "minimum"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_LOGIC = {"add": "or", "max": "or", "mul": "and", "min": "and"}

NAMES = frozenset(
    {
        *_FOLDED,
        *_INTRINSICS,
        *_SHIFTS,
        "and",
        "or",
        "div",
        "rem",
        "neg",
        "sign",
        "rsqrt",
        "is_finite",
    }
    - {"copysign", "fma", "roundeven"}
)
"""The primitives that `apply` knows by their names."""


def apply(b: Builder, name: str, *values: Any, fused: bool = True) -> Register:
    """One operation. A number takes the dtype of the last register.

    If `fused`, a product may be added without being rounded first.
    """
    xs: Any = values
    if not all(type(value) is Register for value in values):
        like = [value for value in values if type(value) is Register][-1].dtype
        xs = [value if type(value) is Register else b.literal(value, like) for value in values]
    dtype, width = xs[-1].dtype, max([x.width for x in xs])
    name = _LOGIC.get(name, name) if dtype == BOOL else name
    if name in _COMMUTING and (xs[1].value is None, -xs[1].number) > (
        xs[0].value is None,
        -xs[0].number,
    ):
        xs = xs[::-1]
    if (simple := _simplified(b, name, xs)) is not None:
        return simple
    xs = [b.widened(x, width) for x in xs]
    if name == "select":
        return b.pure(dtype, width, "select {0.typed}, {1.typed}, {2.typed}", *xs)
    if dtype.kind == "f":
        return _of_floats(b, name, xs, " contract" * fused)
    return _of_integers(b, name, xs)


def _simplified(b: Builder, name: str, xs: list[Register]) -> Register | None:
    """The result, if literals decide it. Like XLA, this takes x + 0 for x."""
    last = xs[-1].value
    if name == "select":
        if xs[0].value is not None or xs[1] is xs[2]:
            return xs[1] if xs[0].value else xs[2]
        return None
    if last is None:
        return xs[0] if name in ("and", "or", "max", "min") and xs[0] is xs[1] else None
    if (
        name in _FOLDED
        and xs[0].value is not None
        and (last.dtype.kind != "f" or name in _COMPARISONS)
    ):
        with np.errstate(all="ignore"):
            value = _FOLDED[name](*(x.value for x in xs))
        return b.literal(value, value.dtype)
    if last.dtype == BOOL and name in ("and", "or"):
        return xs[0] if last == (name == "and") else xs[1]
    return xs[0] if last == {"add": 0, "sub": 0, "mul": 1, "div": 1}.get(name, np.nan) else None


def _binary(b: Builder, instruction: str, x: Register, y: Register, dtype: Any = None) -> Register:
    return b.pure(dtype or x.dtype, x.width, instruction + " {0.typed}, {1.name}", x, y)


def _of_floats(b: Builder, name: str, xs: list[Register], flags: str) -> Register:
    x = xs[0]
    if name in ("add", "sub", "mul", "div", "rem"):
        return _binary(b, f"f{name}{flags}", *xs)
    if name in _COMPARISONS:
        return _binary(b, "fcmp une" if name == "ne" else f"fcmp o{name}", x, xs[1], BOOL)
    if name in _INTRINSICS:
        return b.call(f"llvm.{_INTRINSICS[name]}.{suffix(x.dtype, x.width)}", *xs)
    match name:
        case "neg":
            return b.pure(x.dtype, x.width, "fneg {0.typed}", x)
        case "rsqrt":
            return apply(b, "div", 1, apply(b, "sqrt", x))
        case "is_finite":
            return apply(b, "lt", apply(b, "abs", x), np.inf)
        case "sign":
            signed = apply(b, "gt", apply(b, "abs", x), 0)
            return apply(b, "select", signed, apply(b, "copysign", 1, x), x)
    raise NotImplementedError(f"{name} of {x.dtype}")


def _of_integers(b: Builder, name: str, xs: list[Register]) -> Register:
    x, y, bits = xs[0], xs[-1], 8 * xs[0].dtype.itemsize
    sign = "s" if x.dtype.kind == "i" else "u"
    if name in ("add", "sub", "mul", "and", "or", "xor"):
        return _binary(b, name, x, y)
    if name in _COMPARISONS:
        return _binary(b, f"icmp {sign * (name not in ('eq', 'ne'))}{name}", x, y, BOOL)
    if name in _SHIFTS:
        unsigned = np.dtype(f"uint{bits}")
        count = reinterpret(b, y, unsigned)
        most = b.widened(apply(b, "min", count, bits - 1), x.width)
        shifted = _binary(b, _SHIFTS[name], x, most)
        if name == "shift_right_arithmetic":
            return shifted
        return apply(b, "select", apply(b, "lt", count, bits), shifted, 0)
    match name:
        case "max" | "min":
            return b.call(f"llvm.{sign}{name}.{suffix(x.dtype, x.width)}", x, y)
        case "not":
            return _binary(b, "xor", x, b.literal(-1, x.dtype, x.width))
        case "neg":
            return apply(b, "sub", 0, x)
        case "abs":
            return apply(b, "max", x, apply(b, "neg", x))
        case "sign":
            return apply(b, "min", apply(b, "max", x, -1 if sign == "s" else 0), 1)
        case "div" | "rem":  # The processor traps on a zero divisor, and on an overflow.
            zero = traps = apply(b, "eq", y, 0)
            if sign == "s":
                least = apply(b, "eq", x, np.iinfo(x.dtype).min)
                traps = apply(b, "or", zero, apply(b, "and", least, apply(b, "eq", y, -1)))
            found = _binary(b, sign + name, x, b.widened(apply(b, "select", traps, 1, y), x.width))
            return apply(b, "select", zero, -1 if name == "div" else x, found)
    raise NotImplementedError(f"{name} of {x.dtype}")


def _cast(b: Builder, instruction: str, x: Register, dtype: np.dtype) -> Register:
    return b.pure(dtype, x.width, f"{instruction} {{0.typed}} to {type_of(dtype, x.width)}", x)


def reinterpret(b: Builder, x: Register, dtype: np.dtype) -> Register:
    """The same bits as another dtype of that size."""
    if x.value is not None and dtype.kind != "f":
        return b.literal(x.value.view(dtype), dtype)
    return x if x.dtype == dtype else _cast(b, "bitcast", x, dtype)


def convert(b: Builder, x: Register, dtype: np.dtype) -> Register:
    """The nearest value of another dtype. Floats become integers by saturating, and NaN zero."""
    old = x.dtype
    if old == dtype:
        return x
    if dtype == BOOL:
        return apply(b, "ne", x, 0)
    if x.value is not None and (old.kind != "f" or dtype.kind == "f"):
        with np.errstate(over="ignore"):
            return b.literal(x.value.astype(dtype), dtype)
    if old.kind == "f":
        if dtype.kind == "f":
            return _cast(b, "fpext" if dtype.itemsize > old.itemsize else "fptrunc", x, dtype)
        how = "fptosi" if dtype.kind == "i" else "fptoui"
        name = f"llvm.{how}.sat.{suffix(dtype, x.width)}.{suffix(old, x.width)}"
        call = b.declared(name, type_of(dtype, x.width), type_of(old, x.width))
        return b.pure(dtype, x.width, call + "({0.typed})", x)
    if dtype.kind == "f":
        return _cast(b, "sitofp" if old.kind == "i" else "uitofp", x, dtype)
    if old == BOOL or dtype.itemsize > old.itemsize:
        return _cast(b, "sext" if old.kind == "i" else "zext", x, dtype)
    return _cast(b, "trunc" if dtype.itemsize < old.itemsize else "bitcast", x, dtype)


def across(b: Builder, name: str, x: Register) -> Register:
    """All lanes combined by an operation, halves first."""
    half = x.width
    while half := half // 2:
        order = ", ".join(f"i32 {lane ^ half}" for lane in range(x.width))
        form = f"shufflevector {{0.typed}}, {{0.typed}}, <{x.width} x i32> <{order}>"
        x = apply(b, name, x, b.pure(x.dtype, x.width, form, x))
    return lane_of(b, x, 0)


def lane_of(b: Builder, x: Register, lane: int) -> Register:
    """The number in one lane."""
    return x if x.width == 1 else b.pure(x.dtype, 1, f"extractelement {{0.typed}}, i32 {lane}", x)
