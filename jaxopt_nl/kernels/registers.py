"""The values of LLVM IR, and the names of their types."""

import functools
from typing import Any

import numpy as np

POINTER = np.dtype(object)


@functools.cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    """LLVM's name for this many numbers."""
    floats = {4: "float", 8: "double"}
    name = {"b": "i1", "O": "ptr", "f": floats.get(dtype.itemsize)}.get(dtype.kind)
    name = name or f"i{8 * dtype.itemsize}"
    return name if width == 1 else f"<{width} x {name}>"


def suffix(dtype: np.dtype, width: int) -> str:
    """The same in the name of an intrinsic."""
    return f"v{width}" * (width > 1) + ("f" if dtype.kind == "f" else "i") + str(8 * dtype.itemsize)


class Register:
    """A value. A literal has no `function`, and has a `value` if that is the same in all lanes.

    Attributes:
        depth: That of the block in which it is defined.
        spot: The lines of that block, and the number of its own.
        slot: Where other functions find it in the scratch.
    """

    __slots__ = "name typed dtype width number value function depth spot slot".split()  # noqa: SIM905

    def __init__(self, name: str, dtype: np.dtype, width: int, number: int) -> None:
        self.name, self.dtype, self.width, self.number = name, dtype, width, number
        self.typed, self.depth = f"{type_of(dtype, width)} {name}", 0
        self.value: Any = None
        self.function: Any = None
        self.spot: Any = None
        self.slot: int | None = None

    def __lt__(self, other: "Register") -> bool:
        return (self.depth, self.number) < (other.depth, other.number)
