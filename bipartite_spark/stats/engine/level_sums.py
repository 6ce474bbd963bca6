"""Rows for each diversion unit and level of a factor, on their way to a `Fold`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.keyed_sums import KeyedSums
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.sending import Along, Fold, Keyed
from bipartite_spark.stats.numerics.arrays import Array, sum_by

_TERMS_AT_ONCE = 200_000


@dataclass(frozen=True)
class LevelRows:
    """A row for each edge. With many levels a diversion unit seldom meets one twice in a task, so none are merged."""

    keys: Array
    levels: Array
    rows: Array

    @classmethod
    def of(cls, links: Links, level: Array, parts: Sequence[Along]) -> LevelRows:
        """From one entry of `Gathered.by_level`."""
        rows = np.hstack([part.on_edges(links) for part in parts])
        return cls(links.keys.copy(), np.repeat(level.astype(np.int32), links.degrees), rows)

    @classmethod
    def join(cls, parts: Sequence[LevelRows]) -> LevelRows:
        """Stack one or more."""
        return cls(*map(np.concatenate, zip(*((part.keys, part.levels, part.rows) for part in parts), strict=True)))

    @property
    def bytes(self) -> int:
        return self.keys.nbytes + self.levels.nbytes + self.rows.nbytes

    def take(self, rows: Array) -> LevelRows:
        return LevelRows(self.keys[rows], self.levels[rows], self.rows.take(rows, axis=0))


def folded(parts: Sequence[LevelRows], fold: Fold) -> KeyedSums:
    """The fold's terms for each diversion unit, given all the rows that were sent to it."""
    if not any(len(part.keys) for part in parts):
        return KeyedSums(fold.width)
    arrived = LevelRows.join(parts)
    keys, number = np.unique(arrived.keys, return_inverse=True)
    levels = int(arrived.levels.max()) + 1
    pairs, pair = np.unique(number * levels + arrived.levels, return_inverse=True)
    sums, owners, step = sum_by(pair, arrived.rows, len(pairs)), pairs // levels, 1 + _TERMS_AT_ONCE // fold.width
    totals = np.zeros((len(keys), fold.width))
    for start in range(0, len(pairs), step):
        own = owners[start : start + step]
        terms = fold.terms(sums[start : start + step])
        totals[own[0] : own[-1] + 1] += sum_by(own - own[0], terms, own[-1] + 1 - own[0])
    result = KeyedSums(fold.width, expected=len(keys))
    result.add(Keyed(keys, totals))
    return result
