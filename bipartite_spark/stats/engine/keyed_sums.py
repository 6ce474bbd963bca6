"""Rows added up under the keys of diversion units.

`scanning` collects here what the first step of a pass sends onward, batch after batch, and reads the sums back for the
second step. Memory grows with the diversion units, not with the edges.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.sending import Gathered, Keyed
from bipartite_spark.stats.numerics import compiled
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.compiled import as_input

_VALUES_IN_CACHE = 16_384


class KeyIndex:
    """Numbers keys in the order in which they first come. Passes over the same links share one, and its look-ups."""

    def __init__(self) -> None:
        self._keys = np.empty(0, dtype=np.int64)
        self._numbers = np.empty(0, dtype=np.int64)
        self._last = (self._keys, self._numbers)

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def keys(self) -> Array:
        """Sorted."""
        return self._keys

    def find(self, keys: Array) -> Array:
        """Each key's number, or −1."""
        if not len(self):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where(self._keys[places] == keys, self._numbers[places], -1)

    def enter(self, keys: Array) -> Array:
        """Return the numbers of distinct, sorted keys, after giving each new key the next free number."""
        if keys is not self._last[0]:
            self._last = (keys, self._entered(keys))
        return self._last[1]

    def _entered(self, keys: Array) -> Array:
        numbers = self.find(keys)
        fresh = np.flatnonzero(numbers < 0)
        if len(fresh):
            numbers[fresh] = len(self) + np.arange(len(fresh))
            places = np.searchsorted(self._keys, keys[fresh])
            self._keys = np.insert(self._keys, places, keys[fresh])
            self._numbers = np.insert(self._numbers, places, numbers[fresh])
        return numbers


class HashedIndex(KeyIndex):
    """The same in a compiled hash table, which takes keys in any order and with repeats. So does its `KeyedSums`."""

    def __init__(self) -> None:
        super().__init__()
        self._slots, self._count = np.zeros((2, 2), dtype=np.int64), 0

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> Array:
        if len(self._keys) < len(self):
            self._keys = np.sort(self._slots[self._slots[:, 1] > 0, 0])
        return self._keys

    def find(self, keys: Array) -> Array:
        return self._look_up(keys, enters=False)

    def _entered(self, keys: Array) -> Array:
        if (most := len(self) + len(keys)) > 0.7 * len(self._slots):
            taken = self._slots[self._slots[:, 1] > 0]
            self._slots, self._count = np.zeros((1 << (2 * most).bit_length(), 2), dtype=np.int64), 0
            self._look_up(taken[np.argsort(taken[:, 1]), 0], enters=True)
        return self._look_up(keys, enters=True)

    def _look_up(self, keys: Array, enters: bool) -> Array:
        from bipartite_spark.stats.engine.scatter_kernels import number_keys

        numbers, self._count = number_keys(self._slots, self._count, as_input(keys, np.int64), enters)
        return numbers


def key_index(layout: Layout) -> KeyIndex:
    """An empty index of the kind that is faster on this data."""
    return HashedIndex() if compiled.pays(layout.links) else KeyIndex()


class KeyedSums:
    """A running sum of rows for each key.

    Args:
        columns: The width of a row.
        index: A numbering of the keys to share with other sums.
        expected: How many keys there may be. Room for them costs nothing until it is used, and spares copying.
    """

    def __init__(self, columns: int, index: KeyIndex | None = None, expected: int = 0) -> None:
        self._index = KeyIndex() if index is None else index
        self._rows, self._used = np.zeros((expected, columns)), 0

    @property
    def bytes(self) -> int:
        """About how much memory the sums and their keys take."""
        return 8 * self._used * (self._rows.shape[1] + 2)

    @property
    def keys(self) -> Array:
        """The keys so far, sorted. With a shared index, some may have been sent nothing."""
        return self._index.keys if self._used else np.empty(0, dtype=np.int64)

    def add(self, part: Keyed | Gathered) -> None:
        """Add a batch's sums, or rows whose keys are distinct and sorted."""
        if isinstance(self._index, HashedIndex):
            self._scatter(part)
            return
        part = part if isinstance(part, Keyed) else part.keyed()
        numbers, step = self._enter(part.keys), 1 + _VALUES_IN_CACHE // self._rows.shape[1]
        for start in range(0, len(numbers), step):
            own = numbers[start : start + step]
            sums = self._rows.take(own, axis=0)
            sums += part.rows[start : start + step]
            self._rows[own] = sums

    def at(self, keys: Array) -> Array:
        """The sums under these keys, with zeros where nothing was sent."""
        numbers = self._index.find(keys)
        known = (numbers >= 0) & (numbers < self._used)
        if known.all():
            return self._rows.take(numbers, axis=0)
        rows = np.zeros((len(keys), self._rows.shape[1]))
        rows[known] = self._rows[numbers[known]]
        return rows

    def _enter(self, keys: Array) -> Array:
        numbers, (held, columns) = self._index.enter(keys), self._rows.shape
        self._used = len(self._index)
        if self._used > held:
            self._rows.resize((self._used + held // 16, columns), refcheck=False)
        return numbers

    def _scatter(self, part: Keyed | Gathered) -> None:
        """Add each edge's values where they belong, with no sum for the batch in between."""
        from bipartite_spark.stats.engine.scatter_kernels import scatter

        numbers, first = self._enter(part.keys if isinstance(part, Keyed) else part.links.keys), 0
        once = np.arange(len(numbers) + 1), np.ones(len(numbers))
        pieces: list[tuple[Array, ...]]
        if isinstance(part, Keyed):
            pieces = [(*once, part.rows)]
        else:
            starts, weights = part.links.starts, part.links.weights
            pieces = [
                (*(once if own.power is None else (starts, weights**own.power)), own.values) for own in part.parts
            ]
        if sum(values.shape[1] for *_, values in pieces) != self._rows.shape[1]:
            raise ValueError("A pass sent another number of columns than it declared.")
        for starts, factors, values in pieces:
            if len(values) != len(starts) - 1:
                raise ValueError("A pass sent rows that do not match its links.")
            scatter(self._rows, first, numbers, as_input(starts, np.int64), *map(as_input, (factors, values)))
            first += values.shape[1]
