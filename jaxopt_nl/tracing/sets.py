"""Sets of unknowns, each known by a number, so that NumPy can move arrays of them about."""

from collections.abc import Iterable, Sequence

import numpy as np

_LARGEST_STEP = 2**23  # Members that one operation may handle before its sets are lumped together.
_LARGEST_TOTAL = 2**26  # Likewise for all operations.


class Sets:
    """A table of distinct sets. Number 0 is the empty set, so equal sets have equal numbers.

    Where exact unions would take too long, every result is the union of everything involved.
    """

    def __init__(self) -> None:
        self.members: list[tuple[int, ...]] = [()]
        self.elements = 0
        self._numbers: dict[tuple[int, ...], int] = {(): 0}
        self._unions: dict[tuple[int, ...], int] = {}
        self._sizes = np.zeros(64, np.int64)
        self._counted = 1
        self._work = 0

    def fresh(self, shape: tuple[int, ...]) -> np.ndarray:
        """An array of sets that each hold one new element."""
        first, self.elements = self.elements, self.elements + int(np.prod(shape))
        numbers = [self.number((element,)) for element in range(first, self.elements)]
        return np.array(numbers, np.int32).reshape(shape)

    def number(self, members: tuple[int, ...]) -> int:
        """The number of the set with these ascending members."""
        number = self._numbers.setdefault(members, len(self.members))
        if number == len(self.members):
            self.members.append(members)
        return number

    def sizes(self, numbers: np.ndarray) -> np.ndarray:
        """How many members each set has."""
        total = len(self.members)
        if total > self._counted:
            if total > self._sizes.size:
                self._sizes = np.resize(self._sizes, 2 * total)
            self._sizes[self._counted : total] = list(map(len, self.members[self._counted :]))
            self._counted = total
        return self._sizes[numbers]

    def union(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The union entry by entry, with broadcasting."""
        low, high = np.minimum(a, b), np.array(np.maximum(a, b), order="C")
        mixed = (low > 0) & (low != high)
        if not mixed.any():
            return high
        pairs = np.asarray(low)[mixed].astype(np.int64) << 32 | high[mixed]
        pairs, which = np.unique(pairs, return_inverse=True) if pairs.size > 8 else (pairs, ...)
        first, second = pairs >> 32, pairs & 0xFFFFFFFF
        groups = zip(first.tolist(), second.tolist(), strict=True)
        high[mixed] = self._unite(np.concatenate([first, second]), groups, pairs.size)[which]
        return high

    def merge(self, numbers: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` groups, the union of the sets that belong to it."""
        result, filled = np.zeros(count, np.int32), numbers > 0
        numbers, groups = numbers[filled], groups[filled]
        result[groups] = numbers
        mixed = np.zeros(count, bool)
        mixed[groups[result[groups] != numbers]] = True
        if not mixed.any():
            return result
        kept = mixed[groups]
        pairs = np.sort(groups[kept].astype(np.int64) << 32 | numbers[kept])
        pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
        numbers, ends = pairs & 0xFFFFFFFF, np.flatnonzero(np.diff(pairs >> 32, append=-1)) + 1
        listed, stops = numbers.tolist(), ends.tolist()
        runs = (tuple(listed[a:b]) for a, b in zip([0, *stops], stops, strict=False))
        result[mixed] = self._unite(numbers, runs, len(stops))
        return result

    def reduce(self, numbers: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along some axes, which are kept with length 1."""
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(numbers.shape))
        count = int(np.prod(shape))
        groups = np.broadcast_to(np.arange(count).reshape(shape), numbers.shape)
        return self.merge(numbers.ravel(), groups.ravel(), count).reshape(shape)

    def _unite(self, used: np.ndarray, groups: Iterable[tuple[int, ...]], count: int) -> np.ndarray:
        work = int(self.sizes(used).sum())
        if count > 1 and work > min(_LARGEST_STEP, _LARGEST_TOTAL - self._work):
            return np.full(count, self._union(tuple(np.unique(used).tolist())), np.int32)
        return np.fromiter(map(self._union, groups), np.int32, count)

    def _union(self, numbers: tuple[int, ...]) -> int:
        found = self._unions.get(numbers)
        if found is None:
            members = set().union(*map(self.members.__getitem__, numbers))
            self._work += len(members)
            found = self._unions[numbers] = self.number(tuple(sorted(members)))
        return found
