"""The places at which a matrix may be other than zero."""

import functools
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp


class Pattern:
    """Distinct places, row by row. Patterns with the same places are equal, and hash alike."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        """The places must be distinct and in order; `of_places` takes any."""
        self.rows = np.ascontiguousarray(rows, np.int32)
        self.columns = np.ascontiguousarray(columns, np.int32)
        self.shape = int(shape[0]), int(shape[1])

    @classmethod
    def of_places(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Pattern":
        """The pattern of places in any order, which may repeat."""
        return cls.of(sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape))

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """The stored entries of a SciPy matrix, or the entries of an array that are not zero."""
        matrix = sp.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        return cls(rows, matrix.indices, matrix.shape)

    @classmethod
    def identity(cls, n: int) -> "Pattern":
        """The diagonal."""
        return cls(np.arange(n), np.arange(n), (n, n))

    @classmethod
    def empty(cls, m: int, n: int) -> "Pattern":
        """No place at all."""
        return cls(np.zeros(0), np.zeros(0), (m, n))

    @classmethod
    def stack(cls, *parts: "Pattern") -> "Pattern":
        """The patterns one below the other."""
        ends = np.cumsum([part.shape[0] for part in parts])
        rows = [part.rows + end - part.shape[0] for part, end in zip(parts, ends, strict=True)]
        columns = np.concatenate([part.columns for part in parts])
        return cls(np.concatenate(rows), columns, (ends[-1], parts[0].shape[1]))

    @property
    def size(self) -> int:
        """The number of places."""
        return self.rows.size

    def along(self, axis: int) -> np.ndarray:
        """The index of each place along an axis."""
        return self.columns if axis else self.rows

    def counts(self, axis: int) -> np.ndarray:
        """The number of places in each row (axis 0) or column (axis 1)."""
        return np.bincount(self.along(axis), minlength=self.shape[axis])

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions, in this pattern's order, of places that it holds."""
        width = np.int64(self.shape[1])
        return np.searchsorted(self.rows * width + self.columns, rows * width + columns)

    def symmetric(self) -> "Pattern":
        """These places, their mirror images and the diagonal."""
        every = np.arange(self.shape[0])
        rows, columns = np.r_[self.rows, self.columns, every], np.r_[self.columns, self.rows, every]
        return self.of_places(rows, columns, self.shape)

    def mask(self) -> sp.csr_array:
        """The pattern as a SciPy matrix of booleans."""
        starts = np.r_[0, np.cumsum(self.counts(0))].astype(np.int32)
        return sp.csr_array((np.ones(self.size, bool), self.columns.copy(), starts), self.shape)

    @functools.cached_property
    def _checksum(self) -> int:
        return zlib.crc32(self.rows.data, zlib.crc32(self.columns.data))

    def __hash__(self) -> int:
        return self._checksum

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self.columns, other.columns)
            and np.array_equal(self.rows, other.rows)
        )

    def __repr__(self) -> str:
        return f"Pattern({self.size} places in {self.shape[0]} by {self.shape[1]})"


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The integers from each start on, for its length, one run after the other."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if ends.size else 0)
