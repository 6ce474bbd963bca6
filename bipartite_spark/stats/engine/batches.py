"""Batches of outcome units and of diversion units, as arrays: what the functions of a `Pass` are given.

`spark.passes.batches` fills them from Arrow, and `from_arrays` from NumPy. In the formulas W is an edge's weight, Z a
diversion unit's assignment and p its probability; sums are over the edges of one outcome unit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csc_matrix

from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.sending import Along
from bipartite_spark.stats.numerics import orthonormal
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side
from bipartite_spark.stats.numerics.indicators import WithIndicators

BatchType = TypeVar("BatchType", bound="Batch")


def _unread() -> Array:
    """A column that a pass did not ask for has no rows."""
    return np.empty(0)


@dataclass
class Batch:
    """Columns of equal length, which can be cut and joined together."""

    key: Array
    """The hash of each row's id."""

    def __len__(self) -> int:
        return len(self.key)

    def _columns(self) -> dict[str, Any]:
        values = {column.name: getattr(self, column.name) for column in fields(self)}
        return {
            name: value
            for name, value in values.items()
            if isinstance(value, np.ndarray | Links) and len(value) == len(self)
        }

    def take(self: BatchType, rows: Array) -> BatchType:
        """Return a batch of the rows at these positions."""
        return replace(self, **{name: column[rows] for name, column in self._columns().items()})

    @staticmethod
    def join(parts: Sequence[BatchType]) -> BatchType:
        """Stack one or more batches that have the same columns."""
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        joined: dict[str, Any] = {}
        for name, column in filled[0]._columns().items():
            pieces = [getattr(part, name) for part in filled]
            joined[name] = Links.join(pieces) if isinstance(column, Links) else np.concatenate(pieces)
        return replace(filled[0], **joined)


@dataclass
class Units(Batch):
    """Rows of the `units` table. A batch that holds one of a unit's periods, or markets, holds them all.

    The fields up to `expected_exposure` are always there. The others may be empty unless `Pass.reads` names their
    group:

    - `outcomes`: `exposure`, `metrics` (a column for each), `earlier`, `earlier_windows`, `market` and `weight`;
    - `timeline`: `timeline`;
    - `design`: `squared_strength`, `realized_strength`, `covered_strength`, `arm_exposure`, `planned_exposure`,
      `own_variation`, `exposure_variance`, `adopted_exposure` and the three `segment_` fields;
    - `links`: `links` and `squared_strength`, and with `design` also `realized_links`;
    - `probabilities`, with `links`: `links.probabilities`.
    """

    layout: Layout
    count: Array
    """How many units each row stands for: 1, except in a `refit` replicate."""
    period: Array
    """The position of the row's period in the layout, or 0 without periods."""
    segments: Array
    """For each segment column, the position of the row's segment in the layout."""
    dose: Array
    """The exposure that the GPS estimators see: its stratum, given `quantile_strata`."""
    strength: Array
    """Σ W, the total weight of the row's edges."""
    confounders: Array
    covariates: Array
    """The numeric covariates, then an indicator for each further level of each category."""
    expected_exposure: Array
    """Σ W p, for each treated arm."""
    exposure: Array = field(default_factory=_unread)
    metrics: Array = field(default_factory=_unread)
    metric_variances: Array = field(default_factory=_unread)
    """In a `refit` replicate, the variance of each metric among the units that a row stands for."""
    earlier: Array = field(default_factory=_unread)
    """Each metric's value in `outcomes.before`. It has no columns without that window."""
    squared_strength: Array = field(default_factory=_unread)
    """Σ W²."""
    realized_strength: Array = field(default_factory=_unread)
    covered_strength: Array = field(default_factory=_unread)
    """The realised weight on pairs that are also in `edges`."""
    arm_exposure: Array = field(default_factory=_unread)
    """Exposure to each treated arm, on the realised graph if there is one."""
    planned_exposure: Array = field(default_factory=_unread)
    """Exposure to each treated arm on `edges`."""
    own_variation: Array = field(default_factory=_unread)
    """Σ W² (Z − p)², for each treated arm."""
    links: Links = field(default_factory=Links.none)
    realized_links: Links = field(default_factory=Links.none)
    market: Array = field(default_factory=_unread)
    """With markets, the hash of the row's market. `key` is then shared by the rows of one outcome unit."""
    weight: Array = field(default_factory=_unread)
    """The outcome unit's `outcomes.weight`, if there is one."""
    earlier_windows: Array = field(default_factory=_unread)
    """By row, metric and window, oldest first, if `before` is a list. `earlier` repeats the last window."""
    timeline: Array = field(default_factory=_unread)
    """By row, metric of `Layout.timeline_metrics` and step."""
    exposure_variance: Array = field(default_factory=_unread)
    """Σ W² v, with v the variance of a diversion unit's treated share of the window. Only with `has_entry`."""
    adopted_exposure: Array = field(default_factory=_unread)
    """Exposure to units that were treated and took it up, on the realised graph if there is one."""
    segment_strength: Array = field(default_factory=_unread)
    """Σ W over each of `Layout.diversion_segments`."""
    segment_exposure: Array = field(default_factory=_unread)
    """Exposure to each of them, on the realised graph if there is one."""
    segment_realized_strength: Array = field(default_factory=_unread)
    """The realised weight on each of them. Without a realised graph it is `segment_strength`."""
    boosted: Array = field(default_factory=_unread)
    """The prediction of the trees that `boosted_by` names, cached because it is costly."""
    boosted_by: int = 0

    @cached_property
    def adjusters(self) -> Array:
        """The inputs of the exposure model, in the order of `Layout.adjusters`."""
        strength = [self.strength] if self.layout.has_graph and self.layout.strength_is_adjusted else []
        return side_by_side(*strength, self.expected_exposure[:, :1], self.confounders, self.covariates)

    @cached_property
    def period_indicators(self) -> Tall:
        """One column for each period after the first."""
        if len(self.layout.periods) > orthonormal.MANY_LEVELS:
            return WithIndicators.of_levels(self.period, len(self.layout.periods))
        return (self.period == np.arange(1, len(self.layout.periods))[:, None]).astype(float).T

    @cached_property
    def unit_of_row(self) -> Array | None:
        """With periods or markets, the number of each row's unit within the batch."""
        return np.unique(self.key, return_inverse=True)[1] if self.layout.repeats_units else None

    @cached_property
    def _by_pair(self) -> csc_matrix:
        assert self.unit_of_row is not None
        return self.links.by_pair(self.unit_of_row)

    def own_squares(self, values: Array) -> Along:
        """What gives each diversion unit j its Σ_i (W_ij · values_i)², with a unit's rows added up before squaring."""
        if self.unit_of_row is None:
            return Along(values**2, power=2)
        return Along((self._by_pair @ values) ** 2, power=None)

    def within(self, segment: Segment | None) -> Units:
        """Return the rows in a segment, or all rows given None."""
        if segment is None:
            return self
        column = self.segments[:, self.layout.segment_columns.index(segment.column)]
        return self.take(np.flatnonzero(column == self.layout.segments.index(segment)))

    def split(self, rows: int) -> Iterator[Units]:
        """Cut into batches of about this many rows, without parting those of one unit."""
        if len(self) <= rows:
            yield self
            return
        cuts, order = np.arange(rows, len(self), rows), np.arange(len(self))
        if self.layout.repeats_units:
            order = np.argsort(self.key, kind="stable")
            cuts = np.unique(np.searchsorted(self.key[order], self.key[order[cuts]]))
        yield from (self.take(part) for part in np.split(order, cuts) if len(part))


@dataclass
class DiversionUnits(Batch):
    """The diversion units that take part. A cluster is one; so is each period of an assignment that changes."""

    arm: Array
    """The position of the treated arm in the layout, or −1 for control."""
    probabilities: Array
    """The chance of each treated arm."""
    block: Array
    """The hash of the block that it was randomised within."""
    metrics: Array
    """Its own total of each metric, which `direct` compares."""
    earlier: Array
    treated_share: Array = field(default_factory=_unread)
    """With `has_entry`, the share Z̄ of the window for which it was treated. `arm` is then its last arm."""
    expected_share: Array = field(default_factory=_unread)
    """The mean of that share under the design, p̄."""
    share_variance: Array = field(default_factory=_unread)
    """Its variance under the design, v."""
    segments: Array = field(default_factory=_unread)
    """For each column of `assignment.segments`, the position of its segment in `Layout.diversion_segments`."""

    @property
    def control_probability(self) -> Array:
        """Each unit's chance of being in no treated arm."""
        return 1 - self.probabilities.sum(axis=1)

    def contrast(self, arm: int) -> Array:
        """Return each unit's inverse-probability weight in the comparison of one treated arm with control.

        It is 1[arm]/p_arm − 1[control]/p_control, which is (Z − p)/(p(1 − p)) with one treated arm.
        """
        return (self.arm == arm) / self.probabilities[:, arm] - (self.arm < 0) / self.control_probability

    def contrast_variance(self, arm: int) -> Array:
        """Return the variance of each unit's `contrast` under the design."""
        return 1 / self.probabilities[:, arm] + 1 / self.control_probability
