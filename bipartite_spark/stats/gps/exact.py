"""The estimators `exact_model`, `exact_ipw` and `exact_dd`: Theorems 1 to 3 of Doudchenko et al., with the exact score.

Units collapse into cells of one profile (see `exact_scores`) and one level of exposure. μ(e) is a mean over the units
that can reach e, so the effect compares only the levels that every unit with edges can reach.
`intervals/gps_results.py` calls this, and adds the intervals.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bipartite_spark.estimators import EXACT
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.gps.estimates import FEWEST_EFFECTIVE_UNITS, PointEstimates
from bipartite_spark.stats.gps.exact_scores import (
    MOST_LEVELS,
    Profile,
    distribution,
    level_of,
    profile_keys,
    profile_of,
)
from bipartite_spark.stats.gps.linear import CURVE, Influence, LinearEstimates, NoAnswer, Scored, Target
from bipartite_spark.stats.numerics.arrays import Array, group_rows, rounded, sum_by
from bipartite_spark.stats.options import Options

_READS = frozenset({"outcomes", "links", "probabilities"})
_MOST_CELLS = 20_000
_MOST_UNSEEN = 0.05
"""A level is supported if at most this share of the units that can reach it has a score never seen there."""

_NOT_DISCRETE = (
    f"Exact scores need discrete exposure: at most {MOST_LEVELS} levels, and {_MOST_CELLS:,} combinations of a level "
    "and a unit's weights. Use erl."
)
_NO_COMMON_LEVELS = (
    "Fewer than two levels of exposure can be reached by every unit and are seen often enough. Use erl, or "
    "edges.normalize so that every unit can reach 0 and 1."
)


@dataclass(frozen=True)
class _Cells:
    """By profile key and level: the count, then each metric's sum. None once there are too many."""

    sums: dict[tuple[int, float], Array] | None
    profiles: dict[int, Profile]

    @classmethod
    def of(cls, units: Units) -> _Cells:
        keys, levels = profile_keys(units.links), level_of(units.exposure)
        first, cell = group_rows(np.column_stack([np.unique(keys, return_inverse=True)[1], levels]))
        if len(first) > _MOST_CELLS or units.links.degrees.max() > MOST_LEVELS:
            return cls(None, {})
        sums = sum_by(cell, np.column_stack([units.count, units.metrics]), len(first))
        examples = {int(keys[row]): row for row in first}
        profiles = {key: profile_of(units.links, row) for key, row in examples.items()}
        return cls({(int(keys[row]), float(levels[row])): sums[cell[row]] for row in first}, profiles)

    def __add__(self, other: _Cells) -> _Cells:
        if self.sums is None or other.sums is None or len(self.sums.keys() | other.sums.keys()) > _MOST_CELLS:
            return _Cells(None, {})
        sums = self.sums | {cell: value + self.sums.get(cell, 0) for cell, value in other.sums.items()}
        return _Cells(sums, self.profiles | other.profiles)


@dataclass(frozen=True)
class _Table:
    """By profile, then level."""

    keys: Array
    levels: Array
    scores: Array
    counts: Array
    sums: Array
    strengths: Array

    @classmethod
    def of(cls, cells: _Cells) -> _Table | None:
        if cells.sums is None:
            return None
        keys, levels = np.array(sorted(cells.profiles)), np.unique([level for _, level in cells.sums])
        if len(levels) > MOST_LEVELS:
            return None
        scores, strengths = np.zeros((len(keys), len(levels))), np.zeros(len(keys))
        for row, key in enumerate(keys):
            if (found := distribution(cells.profiles[key])) is None:
                return None
            seen = np.isin(found[0], levels)
            scores[row, np.searchsorted(levels, found[0][seen])], strengths[row] = found[1][seen], found[0][-1]
        sums = np.zeros((*scores.shape, len(next(iter(cells.sums.values())))))
        for (key, level), values in cells.sums.items():
            sums[np.searchsorted(keys, key), np.searchsorted(levels, level)] = values
        return cls(keys, levels, scores, sums[..., 0], sums[..., 1:], strengths)


@dataclass(frozen=True)
class _Mean:
    """μ(e) over some profiles. Arrays are by profile."""

    level: int
    weights: Array
    """h, for a unit of this profile that is seen at the level."""
    fitted: Array
    """What such a unit's outcome is compared with."""
    own: Array
    """Each unit's further influence, times N."""
    value: Array


def _mean(table: _Table, level: int, among: Array, method: str) -> _Mean | None:
    """None where the data does not support the level."""
    among = among & (table.scores[:, level] > 0)
    sizes, seen = table.counts.sum(axis=1) * among, table.counts[:, level] * among
    sums = table.sums[:, level] * among[:, None]
    # β(e, r) is the mean outcome of the units at this level with this score.
    scores, group = np.unique(rounded(table.scores[:, level], 10), return_inverse=True)
    seen_groups = np.flatnonzero(np.bincount(group, seen))
    if sizes[~np.isin(group, seen_groups)].sum() > _MOST_UNSEEN * sizes.sum() or not len(seen_groups):
        return None
    logs = np.log(np.maximum(scores, np.finfo(float).tiny))
    group = seen_groups[np.abs(logs[:, None] - logs[seen_groups]).argmin(axis=1)][group]
    in_group = np.bincount(group, seen)[group]
    if method == "model":
        weights = among * np.bincount(group, sizes)[group] / in_group / sizes.sum()
    else:
        weights = among / np.where(among, table.scores[:, level], 1)
        weights /= weights @ seen if method == "hajek" else sizes.sum()
    if (weights @ seen) ** 2 / (weights**2 @ seen) < min(FEWEST_EFFECTIVE_UNITS, sizes.sum() / 4):
        return None
    value, scale = weights @ sums, among[:, None] * table.counts.sum() / sizes.sum()
    if method == "model":
        response = sum_by(group, sums, len(scores))[group] / in_group[:, None]
        return _Mean(level, weights, response, scale * (response - value), value)
    if method == "hajek":
        return _Mean(level, weights, np.broadcast_to(value, sums.shape), np.zeros_like(sums), value)
    return _Mean(level, weights, np.zeros_like(sums), -scale * value, value)


@dataclass
class ExactFit(LinearEstimates):
    """Each target is a combination of means: `directions` has a row for each."""

    table: _Table
    means: list[_Mean]

    reads: ClassVar[frozenset[str]] = _READS

    def influence(self, batch: Scored) -> Influence:
        units = batch.units
        profile = np.searchsorted(self.table.keys, profile_keys(units.links))
        level = np.searchsorted(self.table.levels, level_of(units.exposure))
        loadings = np.column_stack([mean.weights[profile] * (level == mean.level) for mean in self.means])
        residuals = np.zeros_like(units.metrics)
        for mean in self.means:
            here = level == mean.level
            residuals[here] = units.metrics[here] - mean.fitted[profile[here]]
        own = np.array([mean.own for mean in self.means])
        effects = np.tensordot(self.directions.T, own, 1)
        return Influence(loadings, residuals, np.zeros(len(units)), lambda metric: effects[:, profile, metric])


def exact_points(layout: Layout, options: Options, segment: Segment | None) -> MultiPass[PointEstimates]:
    """Estimate the effects and the curve by every chosen exact estimator, for all metrics.

    Args:
        layout: What the units hold.
        options: The estimators and their form, and whether curves are wanted.
        segment: The segment to scan, or None for all units.

    Returns:
        A `MultiPass` of at most one scan, which ends in the point estimates.
    """
    names, points = [name for name in options.estimators if name in EXACT], PointEstimates()
    if not names:
        return points
    totals = yield from single_pass(Pass(lambda units: {0: _Cells.of(units)}, segment=segment, reads=_READS))
    table, metrics = _Table.of(totals[0]), list(range(len(layout.metrics)))
    for name in names:
        # With β(e, r) the mean of its cell, Theorem 3's weighted sum of β is Theorem 2's weighted sum of Y.
        method = "model" if name == "exact_model" else "hajek" if options.form == "corrected" else "sum"
        fits = list(_fits(table, name, method, segment, metrics, options.curves)) if table else []
        points.fits += fits
        if not any(fit.targets[0].effect == "marginal" for fit in fits):
            points.refusals.append(NoAnswer(name, segment, metrics, _NO_COMMON_LEVELS if table else _NOT_DISCRETE))
    return points


def _fits(
    table: _Table, name: str, method: str, segment: Segment | None, metrics: list[int], curves: bool
) -> Iterator[ExactFit]:
    sizes, linked = table.counts.sum(axis=1), table.strengths > 0

    def fit(means: list[_Mean], targets: list[Target], directions: Array, note: str | None = None) -> ExactFit:
        values = directions.T @ np.array([mean.value for mean in means])
        return ExactFit(name, segment, metrics, targets, values, directions, int(sizes.sum()), 1, note, table, means)

    common = np.flatnonzero((table.scores[linked] > 0).all(axis=0)).tolist()
    supported = [mean for level in common if (mean := _mean(table, level, linked, method))]
    if len(supported) > 1:
        ends = [supported[0], supported[-1]]
        low, high = (table.levels[mean.level] for mean in ends)
        scales = {"marginal": 1 / (high - low)}
        if low == 0 and (table.strengths[linked] == high).all():
            scales["launch"] = sizes[linked].sum() / sizes.sum()
        note = f"The difference between exposures {low:g} and {high:g}, which every unit with edges can reach."
        yield fit(ends, [Target(effect) for effect in scales], np.outer([-1, 1], list(scales.values())), note)
    everyone = np.ones(len(sizes), dtype=bool)
    if not curves:
        return
    curve = [mean for level in range(len(table.levels)) if (mean := _mean(table, level, everyone, method))]
    if curve:
        shares = sizes @ (table.scores > 0) / sizes.sum()
        yield fit(curve, [Target(CURVE, table.levels[m.level], shares[m.level]) for m in curve], np.eye(len(curve)))
