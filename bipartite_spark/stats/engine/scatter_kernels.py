"""The compiled loops of `keyed_sums`: numbering keys in a hash table, and adding rows under their numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.compiled import kernel

_CACHE_LINE, _EDGES_AHEAD = 64, 12


@intrinsic
def _prefetch(_context: Any, address: Any) -> Any:
    """Fetch an address into the processor's cache. Rows lie far apart, and waiting for each takes twice as long."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        to_write_soon = [flag(1), flag(3), flag(1)]
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(prefetch, [builder.inttoptr(arguments[0], pointer), *to_write_soon])

    return types.void(address), emit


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
    address, last = np.int64(table.ctypes.data) + table.itemsize * first, len(numbers) - 1
    span = table.itemsize * values.shape[1] + _CACHE_LINE - 1
    for row in range(len(values)):
        for edge in range(starts[row], starts[row + 1]):
            ahead = address + table.strides[0] * numbers[min(edge + _EDGES_AHEAD, last)]
            for offset in range(0, span, _CACHE_LINE):
                _prefetch(ahead + offset)  # type: ignore[call-arg]  # numba passes the first argument.
            # numba checks a signed index for wrapping round, which keeps the loop from being vectorised.
            target, factor = np.uint64(numbers[edge]), factors[edge]
            for column in range(np.uint64(values.shape[1])):
                table[target, np.uint64(first) + column] += factor * values[np.uint64(row), column]
