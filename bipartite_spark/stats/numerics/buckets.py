"""Sums of error terms in hash buckets: a sketch whose size does not grow with the number of units.

The estimators fill the buckets during their scans, and `intervals/replicates.py` draws one multiplier for each.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, sum_by

DIVERSION_BUCKETS = 1024
"""Units that share a bucket blur a correlation by about 1/√1024, as much as drawing only 1,000 replicates does."""


def short_keys(keys: Array) -> Array:
    """The 52 bits of each key that a double holds."""
    return keys >> 12


def bucket_sums(keys: Array, terms: Array, buckets: int = DIVERSION_BUCKETS) -> Array:
    """Add up rows in hash buckets, each times a hashed sign, so that sums of products are kept on average.

    Args:
        keys: For each row, its unit's key. A diversion unit goes by its `short_keys`.
        terms: A row for each key.
        buckets: How many buckets there are.

    Returns:
        A row for each bucket.
    """
    keys = keys.astype(np.int64)
    return sum_by(hashing.bucket(keys, buckets), terms * hashing.signs(keys, 1), buckets)
