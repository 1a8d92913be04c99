"""Which programs a kernel can run, and which it should."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxopt_nl.kernels import arithmetic, elementary, expansions, moves, pairs
from jaxopt_nl.kernels.translation import PART_BY_PART, UNCHANGED, called_on
from jaxopt_nl.tracing.parameters import is_understood
from jaxopt_nl.tracing.programs import CALLS, nested_programs, source_line

LARGEST_ARRAY = 2**16
"""The most entries of an array. Beyond, XLA's threads and libraries pay within one member."""

_GATHERED = 2**10  # On an automatic mesh, the most entries that every device may get a copy of.
_LARGEST_PRODUCT = 2**24  # Multiplications in a matrix product.
_LARGEST_ORDER = {
    "cholesky": 256,
    "triangular_solve": 256,
    "lu": 256,
    "eigh": 32,
    "sort": 256,
    "top_k": 256,
}

_CONTROL = frozenset({"cond", "scan", "while"})
_NESTING = frozenset({*CALLS, *_CONTROL, "call_hi_primitive", "custom_linear_solve", "shard_map"})
_ANY_DTYPE = {*UNCHANGED, *_CONTROL, "convert_element_type", "empty", "empty2", "triangular_solve"}
_REAL = {*arithmetic.NAMES, *elementary.NAMES, *moves.RULES, *expansions.EXPANSIONS, *PART_BY_PART}
_REAL |= {*_ANY_DTYPE, "bitcast_convert_type", "cholesky", "iota", "platform_index"}
_COMPLEX = {*_ANY_DTYPE, *PART_BY_PART, *moves.BILINEAR, *pairs.ARITHMETIC}
_COMPLEX |= {"cumprod", "cumsum", "integer_pow", "lu", "one_minus_square", "polynomial", "square"}


def equations(program: Any, platform: str) -> Iterator[tuple[Any, ...]]:
    """Each equation that a platform runs, after the loops and calls around it. None comes twice."""
    seen = set()

    def visit(program: Any, around: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
        seen.add(id(program))
        for equation in getattr(program, "jaxpr", program).eqns:
            yield (path := (*around, equation))
            if equation.primitive.name in _NESTING:
                call = is_understood(equation) and called_on(platform, equation)
                for inner in [call[0]] if call else nested_programs(equation):
                    yield from () if id(inner) in seen else visit(inner, path)

    return visit(program, ())


def obstacle(program: Any, platform: str, largest: float = LARGEST_ARRAY) -> str | None:
    """Why a program is left to XLA, with the operation and its line; or None."""
    for path in equations(program, platform):
        if reason := _refusal(path[-1], largest):
            where = next(filter(None, map(source_line, reversed(path))), "")
            return f"{path[-1].primitive.name}{where} {reason}"
    return None


def _refusal(equation: Any, largest: float) -> str | None:
    name, kinds = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    nests = name in _NESTING and name != "shard_map"
    if not nests and name not in _REAL and name not in _COMPLEX:
        return "is not an operation that kernels know"
    if not is_understood(equation):
        return "has a parameter that kernels do not know"
    for kind in kinds:
        if reason := _type_refusal(kind, largest):
            return reason
    if not nests and name not in _COMPLEX and any(kind.dtype.kind == "c" for kind in kinds):
        return "is not an operation that kernels know for complex numbers"
    return _special_refusal(name, equation.params, kinds)


@functools.lru_cache(1024)
def _type_refusal(kind: Any, largest: float) -> str | None:
    if type(kind) is not jax.core.ShapedArray or not _is_known(kind.dtype):
        return f"takes or gives {kind}, a type that kernels do not know"
    if not all(type(length) is int for length in kind.shape) or kind.size > largest:
        return f"takes or gives {kind}, and the most for a kernel is {largest} entries"
    if any(kind.sharding.spec) or (kind.sharding.mesh.auto_axes and kind.size > _GATHERED):
        return "takes or gives an array that may be spread over devices"
    return None


def _is_known(dtype: Any) -> bool:
    if dtype == jax.dtypes.float0:
        return True
    return dtype.name in ("bool", "float32", "float64", "complex64", "complex128") or (
        dtype.name.removeprefix("u") in ("int8", "int16", "int32", "int64")
    )


def _special_refusal(name: str, p: Any, kinds: list[Any]) -> str | None:
    if name == "eigh" and p["subset_by_index"] not in (None, (0, kinds[0].shape[-1])):
        return "is for some of the eigenvalues, which kernels do not know"
    if name in _LARGEST_ORDER:
        axis = p.get("dimension", p.get("axis"))
        order = max(kinds[0].shape[-2:]) if axis is None else kinds[0].shape[axis]
        if order > _LARGEST_ORDER[name]:
            return f"is of order {order}, and the most for a kernel is {_LARGEST_ORDER[name]}"
    elif name in moves.BILINEAR:
        if p.get("feature_group_count", 1) * p.get("batch_group_count", 1) > 1:
            return "has groups, which kernels do not know"
        numbers = p["dimension_numbers"]
        summed = numbers[0][1] if name == "dot_general" else numbers[1][1:]
        count = kinds[2].size * math.prod(kinds[1].shape[axis] for axis in summed)
        if count > _LARGEST_PRODUCT:
            return f"has {count} terms, and the most for a kernel is {_LARGEST_PRODUCT}"
    elif name == "bitcast_convert_type" and kinds[0].shape != kinds[1].shape:
        return "changes the size of a number, which kernels do not know"
    return None
