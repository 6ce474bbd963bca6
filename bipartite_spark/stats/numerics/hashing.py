"""Pseudo-random values that depend on an id alone, never on row order or partitioning.

Passes sample, resample and draw with these instead of a generator, so every engine gives the same result. A key is the
64-bit hash of an id.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array

BUCKETS = 4096


def scramble(keys: Array, salt: int) -> Array:
    """Hash integer keys to uint64 with SplitMix64's finaliser. Each salt gives an unrelated stream."""
    mixed = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def uniform(keys: Array) -> Array:
    """A number in [0, 1) for each key."""
    return (scramble(keys, 0) >> np.uint64(11)) * 2.0**-53


def bucket(keys: Array, buckets: int = BUCKETS) -> Array:
    """Put each key in one of `buckets` buckets, numbered from 0."""
    return (scramble(keys, 1) % np.uint64(buckets)).astype(np.int64)


def signs(keys: Array, count: int) -> Array:
    """Return a matrix of ±1, with a row for each key and `count` columns, at most 64."""
    octets = scramble(keys, 2).astype("<u8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=count) * 2.0 - 1.0


def row_hashes(rows: Array) -> Array:
    """One key for each row of a matrix of doubles."""
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        keys = scramble(keys ^ (column + 0.0).view(np.uint64), 3)
    return keys
