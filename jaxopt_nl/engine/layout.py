"""Between the user's pytrees and flat real vectors."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of numbers. Booleans and random keys are not."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each numeric leaf of a pytree lies in a flat real vector.

    A complex leaf takes its real parts, then its imaginary parts. Other leaves are set aside.
    """

    structure: Any
    slots: tuple[jax.ShapeDtypeStruct | None, ...]
    others: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """The layout of `tree`. Integers count as the floats beside them, or the default float."""
        leaves, structure = jax.tree.flatten(tree)
        types = [jnp.result_type(leaf) if is_numeric(leaf) else None for leaf in leaves]
        inexact = [t for t in types if t is not None and jnp.issubdtype(t, jnp.inexact)]
        promoted = _widest(inexact) if inexact else jnp.result_type(float)
        slots = tuple(
            None
            if dtype is None
            else jax.ShapeDtypeStruct(
                np.shape(leaf), dtype if jnp.issubdtype(dtype, jnp.inexact) else promoted
            )
            for leaf, dtype in zip(leaves, types, strict=True)
        )
        others = tuple(leaf for leaf, slot in zip(leaves, slots, strict=True) if slot is None)
        return cls(structure, slots, others)

    @property
    def numeric(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each numeric leaf."""
        return [slot for slot in self.slots if slot is not None]

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(_length, self.numeric))

    @property
    def dtype(self) -> Any:
        """The widest real dtype among the leaves."""
        return _widest([slot.dtype for slot in self.numeric])

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest leaf."""
        return max((float(jnp.finfo(slot.dtype).eps) for slot in self.numeric), default=0.0)

    def flatten(self, tree: Any, dtype: Any) -> Array:
        """The numeric leaves of a tree with this layout, as one vector."""
        pieces = []
        leaves = filter(is_numeric, jax.tree.leaves(tree))
        for leaf, slot in zip(leaves, self.numeric, strict=True):
            parts = (jnp.real(leaf), jnp.imag(leaf)) if _is_complex(slot) else (leaf,)
            pieces += [jnp.asarray(part, dtype).ravel() for part in parts]
        return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype)

    def unflatten(self, flat: Array, *, others: bool = True) -> Any:
        """The tree that a vector stands for; with `others=False`, None replaces other leaves."""
        leaves, start, spare = [], 0, iter(self.others)
        for slot in self.slots:
            if slot is None:
                leaves.append(next(spare) if others else None)
                continue
            piece = flat[start : start + _length(slot)].astype(jnp.finfo(slot.dtype).dtype)
            start += _length(slot)
            if _is_complex(slot):
                piece = lax.complex(*jnp.split(piece, 2))
            leaves.append(piece.reshape(slot.shape))
        return jax.tree.unflatten(self.structure, leaves)


def entry_names(name: str, chosen: Any) -> Iterator[str]:
    """The expression, such as x['w'][0, 2], for each true entry in a pytree of booleans."""
    for path, leaf in jax.tree.leaves_with_path(chosen):
        for place in np.argwhere(np.asarray(leaf)):
            yield f"{name}{jax.tree_util.keystr(path)}{place.tolist() or ''}"


def _is_complex(slot: jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(slot.dtype, jnp.complexfloating))


def _length(slot: jax.ShapeDtypeStruct) -> int:
    return math.prod(slot.shape) * (2 if _is_complex(slot) else 1)


def _widest(dtypes: list[Any]) -> Any:
    return min((jnp.finfo(dtype) for dtype in dtypes), key=lambda info: float(info.eps)).dtype
