"""The exact generalized propensity score, r(e, W_i) = Pr(Σ_j W_ij Z_j = e), under independent assignment.

It depends only on a unit's `Profile`, so `exact` computes it once for each distinct profile.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, rounded

Profile = tuple[tuple[float, float], ...]
"""A unit's (weight, probability) pairs, sorted. Units with one profile have one score distribution."""

MOST_LEVELS = 500
_DIGITS = 10


def level_of(exposure: Array) -> Array:
    """Exposure rounded, so that sums that differ only by rounding error are one level."""
    return rounded(exposure, _DIGITS)


def _pairs(links: Links) -> Array:
    assert links.probabilities is not None
    return rounded(np.column_stack([links.weights, links.probabilities]), 13)


def profile_keys(links: Links) -> Array:
    """A hash of each unit's profile: the sum of its links' hashes, which their order cannot change."""
    running = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(hashing.row_hashes(_pairs(links)))])
    return np.diff(running[links.starts]).view(np.int64)


def profile_of(links: Links, row: int) -> Profile:
    """The profile of the unit in this row of the batch."""
    return tuple(sorted(map(tuple, _pairs(links[np.array([row])]).tolist())))


@lru_cache(maxsize=4096)
def distribution(profile: Profile) -> tuple[Array, Array] | None:
    """The levels that exposure can take and their probabilities, by convolution; None if there are too many."""
    values: Array = np.zeros(1)
    chances: Array = np.ones(1)
    for weight, probability in profile:
        values = np.concatenate([values, values + weight])
        _, first, level = np.unique(level_of(values), return_index=True, return_inverse=True)
        values = values[first]
        chances = np.bincount(level, np.concatenate([chances * (1 - probability), chances * probability]))
        if len(values) > MOST_LEVELS:
            return None
    return level_of(values), chances
