"""The compiled loops of `keyed_sums`: numbering keys in a hash table, and adding rows under their numbers."""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.compiled import kernel


@kernel
def number_keys(slots: Array, count: int, keys: Array, enters: bool) -> tuple[Array, int]:
    """Look keys up by linear probing.

    Args:
        slots: A power of two of rows, each a key and its number plus one, or zeros. Some must stay free.
        count: How many are taken.
        keys: The keys.
        enters: Whether a new key gets the next number. Otherwise its number is −1.

    Returns:
        The keys' numbers, and the new count.
    """
    numbers, mask = np.empty(len(keys), np.int64), len(slots) - 1
    for at, key in enumerate(keys):
        slot = np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
        while slots[slot, 1] and slots[slot, 0] != key:
            slot = (slot + 1) & mask
        if enters and not slots[slot, 1]:
            count += 1
            slots[slot, 0], slots[slot, 1] = key, count
        numbers[at] = slots[slot, 1] - 1
    return numbers, count


@kernel
def scatter(table: Array, first: int, numbers: Array, starts: Array, factors: Array, values: Array) -> None:
    """For each row of `values` and each of its edges, add it times the edge's factor to the row of the edge's number.

    The columns of `table` from `first` on are added to, and `starts` is that of `Links`.
    """
    width = values.shape[1]
    for row in range(len(values)):
        source = values[row]
        for edge in range(starts[row], starts[row + 1]):
            target, factor = table[numbers[edge], first : first + width], factors[edge]
            for column in range(width):
                target[column] += factor * source[column]
