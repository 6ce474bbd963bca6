"""Rows added up under the keys of diversion units.

`scanning` collects here what the first step of a pass sends onward, batch after batch, and reads the sums back for the
second step. Memory grows with the diversion units, not with the edges.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.engine.passes import Keyed
from bipartite_spark.stats.numerics.arrays import Array

_VALUES_IN_CACHE = 16_384


class KeyIndex:
    """Numbers keys in the order in which they first come. Passes over the same links share one, and its look-ups."""

    def __init__(self) -> None:
        self.keys = np.empty(0, dtype=np.int64)
        """Sorted."""
        self._numbers = np.empty(0, dtype=np.int64)
        self._last = (self.keys, self._numbers)

    def find(self, keys: Array) -> Array:
        """Each key's number, or −1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self._numbers[places], -1)

    def enter(self, keys: Array) -> Array:
        """Return the numbers of distinct, sorted keys, after giving each new key the next free number."""
        if keys is not self._last[0]:
            numbers = self.find(keys)
            fresh = np.flatnonzero(numbers < 0)
            if len(fresh):
                numbers[fresh] = len(self.keys) + np.arange(len(fresh))
                places = np.searchsorted(self.keys, keys[fresh])
                self.keys = np.insert(self.keys, places, keys[fresh])
                self._numbers = np.insert(self._numbers, places, numbers[fresh])
            self._last = (keys, numbers)
        return self._last[1]


class KeyedSums:
    """A running sum of rows for each key.

    Args:
        columns: The width of a row.
        index: A numbering of the keys to share with other sums.
    """

    def __init__(self, columns: int, index: KeyIndex | None = None) -> None:
        self._index = index or KeyIndex()
        self._rows = np.zeros((0, columns))

    @property
    def bytes(self) -> int:
        """About how much memory the sums and their keys take."""
        return self._rows.nbytes + 16 * len(self._rows)

    @property
    def keys(self) -> Array:
        """The keys so far, sorted. With a shared index, some may have been sent nothing."""
        return self._index.keys if len(self._rows) else self._index.keys[:0]

    def add(self, part: Keyed) -> None:
        """Add rows whose keys are distinct and sorted."""
        numbers, (held, columns) = self._index.enter(part.keys), self._rows.shape
        if len(self._index.keys) > held:
            self._rows.resize((len(self._index.keys) + held // 16, columns), refcheck=False)
        step = 1 + _VALUES_IN_CACHE // columns
        for start in range(0, len(numbers), step):
            own = numbers[start : start + step]
            sums = self._rows.take(own, axis=0)
            sums += part.rows[start : start + step]
            self._rows[own] = sums

    def at(self, keys: Array) -> Array:
        """The sums under these keys, with zeros where nothing was sent."""
        numbers = self._index.find(keys)
        known = (numbers >= 0) & (numbers < len(self._rows))
        if known.all():
            return self._rows.take(numbers, axis=0)
        rows = np.zeros((len(keys), self._rows.shape[1]))
        rows[known] = self._rows[numbers[known]]
        return rows
