"""What a row's market, and its outcome unit's other markets, said of it before the test.

One regression serves all markets, yet a shopper comes back for milk and not for a kettle. What the regression misses in
a market is shared by all the buyers of its largest diversion units, so it does not average out. On real logs that is
most of `erl`'s variance. These adjusters take it out. They use nothing from the test, so they hold under any design.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.design.erl_weights import over_markets, reciprocal, survey_weights
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array, sum_by

MOST_MARKETS = 100_000
"""The profiles are held on the driver. With more markets than this, `erl` does without them."""
SHARED_COLUMNS = 4
COLUMNS_OF_A_METRIC = 2


@dataclass(frozen=True)
class MarketProfiles:
    """Sums over each market's rows with edges. Batches merge with `+`.

    Attributes:
        keys: The markets' keys, sorted.
        sums: For each, its number of rows and its strength. Given several earlier windows, three blocks with a column
            for each metric follow, over the rows that had a value before the latest window: their number, their total
            before it, and their total in it.
    """

    keys: Array
    sums: Array

    @classmethod
    def of(cls, units: Units) -> MarketProfiles:
        """Summarise a batch."""
        columns = [np.ones(len(units)), units.strength]
        if units.layout.earlier_windows > 1:
            older = units.earlier_windows[:, :, :-1].sum(axis=2)
            columns += [older != 0, np.abs(older), units.earlier * (older != 0)]
        linked = units.strength > 0
        return cls._merged(units.market[linked], (np.column_stack(columns) * survey_weights(units)[:, None])[linked])

    @classmethod
    def _merged(cls, keys: Array, rows: Array) -> MarketProfiles:
        distinct, market = np.unique(keys, return_inverse=True)
        return cls(distinct, sum_by(market, rows, len(distinct)))

    def __add__(self, other: MarketProfiles) -> MarketProfiles:
        return self._merged(np.concatenate([self.keys, other.keys]), np.vstack([self.sums, other.sums]))

    def _of_rows(self, units: Units) -> Array:
        """Each row's market's sums, or zeros if it has no edges."""
        at = np.minimum(np.searchsorted(self.keys, units.market), len(self.keys) - 1)
        return self.sums[at] * (self.keys[at] == units.market)[:, None]

    def shared_adjusters(self, units: Units) -> Array:
        """Return what strength alone says of a row, for every metric.

        That is its market's share of all strength, alone and times the outcome unit's strength; the market's share of
        the rows, times s; and √ΣW², which is large where the row keeps to one diversion unit.
        """
        reach, share = (self._of_rows(units)[:, :2] / self.sums[:, :2].sum(axis=0)).T
        whole = over_markets(units, units.strength)
        return np.column_stack([share, share * whole, reach * units.strength, np.sqrt(units.squared_strength)])

    def carry_over(self, units: Units) -> Array:
        """Predict each metric from how its market carried over into the latest earlier window.

        Returns:
            By row and metric, two predictions: in proportion to the row's earlier total, and the same for every row.
        """
        rows, older, latest = np.hsplit(self._of_rows(units)[:, 2:], 3)
        in_proportion = units.earlier_windows.sum(axis=2) * latest * reciprocal(older)
        return np.stack([in_proportion, latest * reciprocal(rows)], axis=2)


def market_profiles(layout: Layout) -> MultiPass[MarketProfiles | None]:
    """Sum up each market in one scan. Without markets nothing is read, and the result is None."""
    if not 1 < layout.markets <= MOST_MARKETS:
        return None
    step = Pass(lambda units: {0: MarketProfiles.of(units)}, reads=frozenset({"outcomes"}))
    profiles = (yield from single_pass(step))[0]
    return profiles if profiles.sums[:, 0].sum() > 0 else None
