"""Exact order statistics in a few scans, and the strata and caps that rest on them.

The `units` stage needs these for `quantile_strata` and `winsorize`, where an approximate quantile would depend on the
partitioning. Each scan makes a histogram of the leading bits of the values, in the ranges still in question.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array, rounded
from bipartite_spark.stats.numerics.sufficient_statistics import Totals

ColumnScan = Callable[[Callable[[Array], Totals]], Totals]
"""Applies a function to each batch of a matrix of doubles, and adds up the results."""

_SIGN = np.uint64(1 << 63)
_BITS_LEFT = (42, 28, 14, 0)
"""Each scan tells values apart by more of their leading bits."""


@dataclass(frozen=True)
class _Bins:
    codes: Array
    counts: Array
    lows: Array
    highs: Array

    @classmethod
    def of(cls, codes: Array, counts: Array, lows: Array, highs: Array) -> _Bins:
        order = np.argsort(codes)
        distinct, starts = np.unique(codes[order], return_index=True)
        merges = zip((np.add, np.minimum, np.maximum), (counts, lows, highs), strict=True)
        return cls(distinct, *(merge.reduceat(values[order], starts) for merge, values in merges))

    def __add__(self, other: _Bins) -> _Bins:
        return _Bins.of(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


def _histograms(ranges: dict[int, Array], bits_left: int, batch: Array) -> Totals:
    """For each column, the bins of the values inside its sorted, disjoint ranges."""
    totals = {}
    for column, ends in ranges.items():
        values = batch[:, column] + 0.0
        place = np.searchsorted(ends[:, 0], values, "right") - 1
        values = values[(place >= 0) & (values <= ends[place, 1])]
        bits = values.view(np.uint64)
        codes = np.where(bits >= _SIGN, ~bits, bits | _SIGN) >> np.uint64(bits_left)
        totals[column] = _Bins.of(codes, np.ones(len(values), dtype=np.int64), values, values)
    return totals


def order_statistics(scan: ColumnScan, ranks: Sequence[Sequence[int]]) -> list[list[float]]:
    """Find the values at given ranks, in at most four scans.

    Args:
        scan: Reads the matrix.
        ranks: For each column, the ranks wanted, counted from 0 in ascending order of value.

    Returns:
        For each column, its value at each of those ranks.
    """
    # Each wanted value is known to be in a range, at some rank within it.
    wanted = [[(-np.inf, np.inf, rank) for rank in own] for own in ranks]
    for bits_left in _BITS_LEFT:
        open_ranges = {
            column: sorted({(low, high) for low, high, _ in own if low < high}) for column, own in enumerate(wanted)
        }
        ranges = {column: np.array(ends) for column, ends in open_ranges.items() if ends}
        for column, bins in (scan(partial(_histograms, ranges, bits_left)) if ranges else {}).items():
            below = np.concatenate([[0], np.cumsum(bins.counts)])
            for position, (low, high, rank) in enumerate(wanted[column]):
                if low < high:
                    overall = below[np.searchsorted(bins.lows, low)] + rank
                    found = np.searchsorted(below, overall, "right") - 1
                    wanted[column][position] = (bins.lows[found], bins.highs[found], overall - below[found])
    return [[float(low) for low, _, _ in own] for own in wanted]


def stratum_bounds(scan: ColumnScan, columns: int, rows: int, strata: int) -> list[list[float]]:
    """Find the bounds that cut each column into strata of equal size.

    A value's stratum is 1 plus the number of bounds that it exceeds.
    That is 1 + floor(strata · share of values strictly below), with values rounded to 12 significant digits: each bound
    is the top of the interval that rounds to its cut, so ties share a stratum whatever order they were added up in.

    Args:
        scan: Reads the matrix.
        columns: Its number of columns.
        rows: Its number of rows.
        strata: How many strata to make.

    Returns:
        For each column, `strata − 1` ascending bounds.
    """
    ranks = [-(-step * rows // strata) - 1 for step in range(1, strata)]
    cuts = np.array(order_statistics(scan, [ranks] * columns))
    nearest = rounded(cuts)
    half_digit = 0.5 * 10.0 ** (np.floor(np.log10(np.where(nearest == 0, 1e-300, np.abs(nearest)))) - 11)
    return np.maximum(nearest + half_digit, cuts).tolist()


def quantiles(scan: ColumnScan, rows: int, levels: Sequence[float]) -> list[float]:
    """Find one quantile of each column, interpolated as NumPy's default has it.

    Args:
        scan: Reads the matrix.
        rows: Its number of rows.
        levels: For each column, a level from 0 to 1.

    Returns:
        The quantile of each column.
    """
    places = [level * (rows - 1) for level in levels]
    values = order_statistics(scan, [[int(np.floor(place)), int(np.ceil(place))] for place in places])
    return [low + (place % 1) * (high - low) for place, (low, high) in zip(places, values, strict=True)]
