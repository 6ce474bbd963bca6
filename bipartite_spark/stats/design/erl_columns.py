"""The design matrix of `erl`'s regressions, and the scan that summarises it.

An estimator that wants the same estimand as `erl` starts as `erl.erl_results` does:

    arms = yield from design_matrices(layout, options)
    moments, means = yield from summarise_columns(arms, segment)
    fit = Regression.solve(moments[0], arms[0].inputs([metric]), [arms[0].metric(metric), *arms[0].exposures])
    sums = yield from single_pass(erl_sums.adjusted_totals(arms[0], fit, segment))
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from bipartite_spark.stats.design.erl_markets import (
    COLUMNS_OF_A_METRIC,
    SHARED_COLUMNS,
    MarketProfiles,
    market_profiles,
)
from bipartite_spark.stats.design.erl_weights import Weighting, reciprocal, weighting
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, sharing_scans, single_pass
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.options import Options

READS = frozenset({"outcomes", "design"})
STRENGTH = 0
"""The position of the strength in the design matrix."""
PAIR = 2
"""The position of the products of two different assignments, ((Σx)² − Σx²)/s²."""


@dataclass(frozen=True)
class ExtraColumns:
    """Further columns for the end of a `DesignMatrix`, to serve as adjusters or as targets.

    Attributes:
        count: How many there are.
        of: Builds them for a batch, with a row for each of its rows.
        reads: The groups of `Units` that it needs beyond `READS`.
    """

    count: int
    of: Callable[[Units], Array]
    reads: frozenset[str] = frozenset()


@dataclass(frozen=True)
class DesignMatrix:
    """The columns of `erl`'s regressions for one treated arm, the position of each, and the weights of the rows.

    In order: the adjusters X (strength, expected exposure, `PAIR`, exposure to the other arms, covariates, periods and
    what `markets` gives); for each metric, what its market predicts of it and its earlier values; the metrics, each
    arm's exposure, any realised strength and any extra columns.
    """

    layout: Layout
    arm: int
    weights: Weighting = field(default_factory=Weighting)
    extra: ExtraColumns | None = None
    markets: MarketProfiles | None = field(default=None, compare=False)

    @property
    def reads(self) -> frozenset[str]:
        """What a pass must read to call `of`."""
        return READS | self.extra.reads if self.extra else READS

    def of(self, units: Units) -> Tall:
        """Build the matrix for a batch."""
        deviation = units.planned_exposure[:, self.arm] - units.expected_exposure[:, self.arm]
        own = units.own_variation[:, self.arm]
        # With one edge the two terms cancel exactly, and rounding error must not become a column.
        pair = np.where(np.abs(deviation**2 - own) > 1e-12 * units.strength**2, deviation**2 - own, 0.0)
        return side_by_side(
            units.strength,
            units.expected_exposure[:, self.arm],
            pair * reciprocal(units.strength) ** 2,
            np.delete(units.planned_exposure, self.arm, axis=1),
            units.covariates,
            units.period_indicators,
            *([self.markets.shared_adjusters(units)] if self.markets else []),
            self._own_columns(units),
            units.metrics,
            units.arm_exposure,
            *([units.realized_strength] if self.layout.has_realized else []),
            *([self.extra.of(units)] if self.extra else []),
        )

    def _own_columns(self, units: Units) -> Array:
        if not self.layout.earlier_windows:
            return units.earlier
        windows = units.earlier_windows
        if self.markets and self._has_carry_over:
            windows = np.concatenate([self.markets.carry_over(units), windows], axis=2)
        return windows.reshape(len(units), -1)

    @property
    def _has_carry_over(self) -> bool:
        return self.markets is not None and self.layout.earlier_windows > 1

    @property
    def adjusters(self) -> list[int]:
        """The positions of the columns of X, which all metrics share."""
        layout = self.layout
        covariates = len(layout.covariates) + sum(len(levels) - 1 for levels in layout.categories.values())
        of_markets = SHARED_COLUMNS if self.markets else 0
        return list(range(2 + len(layout.arms) + covariates + max(len(layout.periods) - 1, 0) + of_markets))

    @property
    def factors(self) -> list[range]:
        """The positions of the indicators of each text covariate, and of the periods."""
        layout = self.layout
        widths = [max(len(levels) - 1, 0) for levels in (*layout.categories.values(), layout.periods)]
        ends = accumulate(widths, initial=2 + len(layout.arms) + len(layout.covariates))
        return [range(*own) for own in pairwise(ends)]

    @property
    def own_adjusters(self) -> int:
        """How many columns each metric has for its regression alone."""
        windows = self.layout.earlier_windows or int(self.layout.has_earlier)
        return windows + (COLUMNS_OF_A_METRIC if self._has_carry_over else 0)

    def inputs(self, metrics: Sequence[int]) -> list[int]:
        """Return the positions of all that is adjusted for in a regression of the metrics at these places."""
        first, each = len(self.adjusters), self.own_adjusters
        return self.adjusters + [first + metric * each + own for metric in metrics for own in range(each)]

    def earlier(self, metric: int) -> int:
        """Return the position of a metric's latest earlier value, given the metric's place in the layout."""
        return self.inputs([metric])[-1]

    def metric(self, metric: int) -> int:
        """Return the position of a metric, given its place in the layout."""
        return len(self.adjusters) + len(self.layout.metrics) * self.own_adjusters + metric

    @property
    def exposures(self) -> list[int]:
        """The position of each treated arm's exposure."""
        return [self.metric(len(self.layout.metrics)) + arm for arm in range(len(self.layout.arms))]

    @property
    def realized_strength(self) -> list[int]:
        """The position of the realised strength, or none without a realised graph."""
        return [self.exposures[-1] + 1] if self.layout.has_realized else []

    @property
    def extras(self) -> list[int]:
        """The positions of the extra columns."""
        first = self.exposures[-1] + 1 + len(self.realized_strength)
        return list(range(first, first + (self.extra.count if self.extra else 0)))

    def summarise(self, units: Units) -> Totals:
        """Reduce a batch to the columns' moments under the regression's weights, and to what gives their means."""
        columns = self.of(units)
        return {
            "weighted": Moments.of(columns, self.weights.regression(units)),
            "sums": (units.count * self.weights.estimand(units)) @ columns,
            "count": self.weights.outcome_units(units),
        }


def design_matrices(
    layout: Layout, options: Options, extra: ExtraColumns | None = None
) -> MultiPass[list[DesignMatrix]]:
    """Build each treated arm's design matrix, with the weights that the settings ask for. That may take a scan."""
    weights, markets = yield from sharing_scans([weighting(layout, options), market_profiles(layout)])
    return [DesignMatrix(layout, arm, weights, extra, markets) for arm in range(len(layout.arms))]


def summarise_columns(arms: Sequence[DesignMatrix], segment: Segment | None) -> MultiPass[tuple[list[Moments], Array]]:
    """Summarise the design matrices of some arms in one scan.

    Returns:
        A `MultiPass` with each arm's moments, for `Regression.solve`; and the mean of each of the first arm's columns.
        A mean is per outcome unit, with its markets added up, and is weighted as the estimand is.
    """
    step = Pass(lambda units: {arm.arm: arm.summarise(units) for arm in arms}, segment=segment, reads=arms[0].reads)
    totals = yield from single_pass(step)
    first = totals[arms[0].arm]
    return [totals[arm.arm]["weighted"] for arm in arms], first["sums"] / (first["count"] or 1.0)
