"""A matrix whose values may be traced, on a pattern that is fixed."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.linalg.sparse.pattern import Pattern

Fold = Literal["add", "max", "min"]

_INSIDE = lax.GatherScatterMode.PROMISE_IN_BOUNDS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """One value for each place of a pattern. It takes `@` with vectors, `abs` and `-`."""

    values: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    __array_ufunc__ = None  # Makes NumPy leave `vector @ matrix` to this class.

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.pattern.shape

    @property
    def dtype(self) -> Any:
        """The dtype of the values."""
        return self.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.values), self.pattern)

    def __neg__(self) -> "Sparse":
        return Sparse(-self.values, self.pattern)

    def __matmul__(self, vector: Array) -> Array:
        return fold(self.pattern, 0, "add", self.values * spread(self.pattern, 1, vector), 0.0)

    def __rmatmul__(self, vector: Array) -> Array:
        return fold(self.pattern, 1, "add", self.values * spread(self.pattern, 0, vector), 0.0)

    def toarray(self) -> Array:
        """The same matrix as a dense array."""
        at = self.pattern.rows, self.pattern.columns
        return jnp.zeros(self.shape, self.dtype).at[at].set(self.values, unique_indices=True)


def pick(vector: Array, indices: Any) -> Array:
    """`vector[indices]` for indices within range, with no arithmetic on them."""
    if not np.prod(indices.shape):
        return jnp.zeros(indices.shape, vector.dtype)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, indices.reshape(*indices.shape, 1), numbers, (1,), mode=_INSIDE)


def deposit(vector: Array, indices: Any, values: Array, how: Fold = "add") -> Array:
    """The vector with values folded in at indices. Those past its end are dropped."""
    if not values.size:
        return vector
    scatter = {"add": lax.scatter_add, "max": lax.scatter_max, "min": lax.scatter_min}[how]
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return scatter(vector, indices.reshape(-1, 1), values.ravel(), numbers, mode="drop")


# Under jit, all uses of a pattern share one copy of its indices.
@functools.partial(jax.jit, static_argnums=(0, 1))
def spread(pattern: Pattern, axis: int, vector: Array) -> Array:
    """For each place, the entry of a vector over the rows (axis 0) or over the columns (axis 1)."""
    if vector.shape != (pattern.shape[axis],):
        raise TypeError(f"A sparse matrix of shape {pattern.shape} cannot meet {vector.shape}.")
    return vector if _is_one_each(pattern, axis) else pick(vector, pattern.along(axis))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 4))
def fold(pattern: Pattern, axis: int, how: Fold, values: Array, initial: float) -> Array:
    """The sum, maximum or minimum of the values in each row (axis 0) or column (axis 1)."""
    start = jnp.full(pattern.shape[axis], initial, values.dtype)
    if _is_one_each(pattern, axis):
        return getattr(lax, how)(start, values)
    return deposit(start, pattern.along(axis), values, how)


def _is_one_each(pattern: Pattern, axis: int) -> bool:
    return np.array_equal(pattern.along(axis), np.arange(pattern.shape[axis]))
