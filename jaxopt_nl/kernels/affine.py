"""Integer expressions c + Σ kᵢvᵢ, whose variables are the axes of an array, or registers."""

from collections.abc import Iterable, Sequence
from typing import Any

Affine = tuple[int, tuple[tuple[Any, int], ...]]
Index = tuple[Affine, ...]

ZERO: Affine = (0, ())


def fixed(number: int) -> Affine:
    """A constant."""
    return int(number), ()


def variable(name: Any, factor: int = 1, offset: int = 0) -> Affine:
    """offset + factor * name."""
    return int(offset), ((name, int(factor)),)


def combined(parts: Iterable[tuple[Affine, int]], offset: int = 0) -> Affine:
    """offset + Σ factor * part. Equal sums are equal tuples."""
    factors: dict[Any, int] = {}
    for (constant, terms), factor in parts:
        offset += factor * constant
        for name, own in terms:
            factors[name] = factors.get(name, 0) + factor * own
    return offset, tuple(sorted(term for term in factors.items() if term[1]))


def shifted(form: Affine, offset: int) -> Affine:
    """form + offset."""
    return form[0] + offset, form[1]


def substituted(forms: Index, index: Sequence[Affine]) -> Index:
    """Forms whose variables are axes, with `index[axis]` for each."""
    return tuple(
        index[terms[0][0]]
        if not offset and len(terms) == 1 and terms[0][1] == 1
        else combined([(index[axis], factor) for axis, factor in terms], offset)
        for offset, terms in forms
    )


def identity(shape: Sequence[int]) -> Index:
    """The index of every entry. Along an axis of length one it is zero."""
    return tuple(variable(axis) if length != 1 else ZERO for axis, length in enumerate(shape))


def flattened(index: Sequence[Affine], shape: Sequence[int]) -> Affine:
    """The position of an entry among all, row by row."""
    if len(index) < 2:
        return index[0] if index else ZERO
    parts, stride = [], 1
    for form, length in zip(reversed(index), reversed(shape), strict=True):
        parts.append((form, stride))
        stride *= length
    return combined(parts)


def extent(form: Affine, shape: Sequence[int]) -> tuple[int, int]:
    """The least and the greatest value of a form over the axes of a shape."""
    spans = [factor * (shape[axis] - 1) for axis, factor in form[1]]
    return form[0] + sum(s for s in spans if s < 0), form[0] + sum(s for s in spans if s > 0)
