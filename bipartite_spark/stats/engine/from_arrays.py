"""A dataset from a sparse matrix and arrays, with no engine.

It holds what the `units` stage would build. Simulations, planning and tests hand it to `stats.analysis.analyse`, or
execute passes on it themselves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, spmatrix

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, sum_by
from bipartite_spark.tables import TREATED

Named = Mapping[str, Array]


@dataclass(frozen=True)
class Entry:
    """How long each diversion unit was treated, where treatment began at different times.

    Attributes:
        treated_share: For each column of the graph, the share of the window for which it was treated.
        expected_share: That share's mean under the design.
        share_variance: Its variance.
        realized_exposure: With a realised graph, each row's weight on units that were treated at the time.
    """

    treated_share: Array
    expected_share: Array
    share_variance: Array
    realized_exposure: Array | None = None


def experiment(
    graph: spmatrix,
    arm: Array,
    probability: float | Array,
    metrics: Named,
    *,
    arms: Sequence[str] = (TREATED,),
    realized: spmatrix | None = None,
    covariates: Named | None = None,
    earlier: Named | None = None,
    ratios: Mapping[str, tuple[str, str]] | None = None,
    segments: Named | None = None,
    clusters: Array | None = None,
    blocks: Array | None = None,
    unit: Array | None = None,
    period: Array | None = None,
    diversion_metrics: Named | None = None,
    diversion_earlier: Named | None = None,
    market: Array | None = None,
    weight: Array | None = None,
    earlier_windows: Named | None = None,
    timeline: Named | None = None,
    entry: Entry | None = None,
    adopted: Array | None = None,
    diversion_segments: Named | None = None,
) -> InMemory:
    """Build the dataset of a randomised experiment.

    Args:
        graph: The weights, with a row for each outcome unit (or unit in a period) and a column for each diversion unit.
        arm: For each column, 0 for control and k for the k-th of `arms`.
        probability: Each treated arm's chance: a number, or one for each column. 0 puts a column outside the test.
        metrics: Each metric's value in each row.
        arms: The names of the treated arms.
        realized: The graph during the test, in the same shape.
        covariates: Each numeric covariate's value in each row.
        earlier: Each metric's value before the test.
        ratios: Each ratio's numerator and denominator, among `metrics`.
        segments: Each segment column's value in each row.
        clusters: For each column, a whole number shared by those that were randomised as one.
        blocks: For each column, a whole number shared by those that were randomised against each other.
        unit: With periods or markets, the whole number of each row's outcome unit.
        period: The whole number of each row's period.
        diversion_metrics: Each metric's total in each column, for `direct`.
        diversion_earlier: The same before the test.
        market: The whole number of each row's market.
        weight: Each row's weight, as in a survey.
        earlier_windows: In place of `earlier`, each metric's values with a column for each window, oldest first.
        timeline: Some metrics' values, with a column for each week of the test.
        entry: When treatment began, for one treated arm. `arm` and `probability` are then those at the end.
        adopted: For each column, 1 if it took the treatment up.
        diversion_segments: Each segment column's value in each column of the graph.

    Returns:
        A `Dataset` in memory, in which each cluster is one diversion unit.
    """
    rows, columns = graph.shape
    if earlier_windows:
        earlier = {name: values[:, -1] for name, values in earlier_windows.items()}
    chance = np.broadcast_to(np.asarray(probability, dtype=float), columns)
    inside = np.flatnonzero((chance > 0) & (chance * len(arms) < 1))
    labels, first, merged = np.unique((np.arange(columns) if clusters is None else clusters)[inside], True, True)
    merge = csr_matrix((np.ones(len(inside)), (inside, merged)), shape=(columns, len(labels)))

    def by_diversion_unit(values: Named | None) -> Array:
        return sum_by(merged, _matrix(values, columns)[inside], len(labels))

    diversion = DiversionUnits(
        key=_keys(labels),
        arm=np.asarray(arm, dtype=int)[inside[first]] - 1,
        probabilities=np.repeat(chance[inside[first], None], len(arms), axis=1),
        block=_keys(np.zeros(len(labels)) if blocks is None else blocks[inside[first]]),
        metrics=by_diversion_unit(diversion_metrics),
        earlier=by_diversion_unit(diversion_earlier),
    )
    planned = csr_matrix(graph @ merge)
    observed = planned if realized is None else csr_matrix(realized @ merge)
    treated = (diversion.arm[:, None] == np.arange(len(arms))).astype(float)
    chances = diversion.probabilities
    if entry:
        shares = (entry.treated_share, entry.expected_share, entry.share_variance)
        diversion.treated_share, diversion.expected_share, diversion.share_variance = (v[inside[first]] for v in shares)
        treated, chances = diversion.treated_share[:, None], diversion.expected_share[:, None]
    of_units = {name: values[inside[first]] for name, values in (diversion_segments or {}).items()}
    groups, diversion.segments = _segments(of_units, len(labels))
    steps = next(iter(timeline.values())).shape[1] if timeline else 0
    squared, ones = planned.multiply(planned), np.ones(len(labels))
    periods, period_index = np.unique(np.zeros(rows, dtype=int) if period is None else period, return_inverse=True)
    segment_list, segment_index = _segments(segments or {}, rows, None if market is None else unit)
    layout = Layout(
        rows=rows,
        metrics=tuple(metrics),
        ratios=dict(ratios or {}),
        has_earlier=earlier is not None,
        covariates=tuple(covariates or ()),
        segments=segment_list,
        periods=() if period is None else tuple(map(str, periods)),
        has_graph=True,
        has_realized=realized is not None,
        has_blocks=blocks is not None,
        links=planned.nnz,
        diversion_units=len(labels),
        arms=tuple(arms),
        markets=0 if market is None else len(np.unique(market)),
        outcome_units=None if market is None else len(np.unique(np.asarray(unit))),
        earlier_windows=next(iter(earlier_windows.values())).shape[1] if earlier_windows else 0,
        has_weights=weight is not None,
        has_link_probabilities=True,
        has_entry=entry is not None,
        has_adoption=adopted is not None,
        diversion_segments=groups,
        timeline=tuple(str(np.datetime64("2026-01-05") + 7 * week) for week in range(steps + 1)) if steps else (),
        timeline_metrics=tuple(timeline or ()),
    )
    exposure = observed @ treated
    if entry and entry.realized_exposure is not None:
        exposure = entry.realized_exposure[:, None]
    units = Units(
        key=_keys(np.arange(rows) if unit is None else unit),
        layout=layout,
        count=np.ones(rows),
        period=period_index,
        segments=segment_index,
        dose=exposure.sum(axis=1),
        strength=planned @ ones,
        confounders=np.empty((rows, 0)),
        covariates=_matrix(covariates, rows),
        expected_exposure=planned @ chances,
        exposure=exposure.sum(axis=1),
        metrics=_matrix(metrics, rows),
        earlier=_matrix(earlier and {name: earlier[name] for name in metrics}, rows),
        squared_strength=squared @ ones,
        realized_strength=observed @ ones,
        covered_strength=(observed if realized is None else observed.multiply(planned > 0)) @ ones,
        arm_exposure=exposure,
        planned_exposure=planned @ treated,
        own_variation=squared @ (treated - chances) ** 2,
        links=Links(planned.indptr, diversion.key[planned.indices], planned.data, chances[planned.indices, 0]),
    )
    if realized is not None:
        units.realized_links = Links(observed.indptr, diversion.key[observed.indices], observed.data)
    if market is not None:
        units.market = _keys(market)
    if weight is not None:
        units.weight = np.asarray(weight, dtype=float)
    if earlier_windows:
        units.earlier_windows = np.stack([earlier_windows[name] for name in metrics], axis=1).astype(float)
    if timeline:
        units.timeline = np.stack(list(timeline.values()), axis=1).astype(float)
    if entry:
        units.exposure_variance = squared @ diversion.share_variance
    if adopted is not None:
        units.adopted_exposure = (graph if realized is None else realized) @ (adopted * (merge @ treated[:, 0]))
    if groups:
        member = (diversion.segments[:, :, None] == np.arange(len(groups))).any(axis=1).astype(float)
        units.segment_strength, units.segment_realized_strength = planned @ member, observed @ member
        units.segment_exposure = observed @ (member * treated[:, :1])
    return InMemory(units, diversion)


def observational(exposure: Array, metrics: Named, covariates: Named | None = None) -> InMemory:
    """Build the dataset of observational data with a ready exposure and no graph.

    Args:
        exposure: Each outcome unit's exposure.
        metrics: Each metric's value for each unit.
        covariates: Each numeric covariate's value for each unit.

    Returns:
        A `Dataset` in memory.
    """
    rows = len(exposure)
    dose, nothing = np.asarray(exposure, dtype=float), np.empty((rows, 0))
    units = Units(
        key=_keys(np.arange(rows)),
        layout=Layout(rows=rows, metrics=tuple(metrics), covariates=tuple(covariates or ())),
        count=np.ones(rows),
        period=np.zeros(rows, dtype=int),
        segments=nothing,
        dose=dose,
        strength=np.zeros(rows),
        confounders=nothing,
        covariates=_matrix(covariates, rows),
        expected_exposure=nothing,
        exposure=dose,
        metrics=_matrix(metrics, rows),
        earlier=nothing,
        links=Links.none(rows),
    )
    return InMemory(units)


def _keys(ids: Array) -> Array:
    return hashing.scramble(np.asarray(ids).astype(np.int64), 4).view(np.int64)


def _matrix(columns: Mapping[str, Any] | None, rows: int) -> Array:
    return np.column_stack([np.empty((rows, 0)), *(columns or {}).values()]).astype(float)


def _segments(columns: Named, rows: int, unit: Array | None = None) -> tuple[tuple[Segment, ...], Array]:
    segments: list[Segment] = []
    positions = np.empty((rows, len(columns)), dtype=int)
    for place, (column, values) in enumerate(columns.items()):
        levels, level, counts = np.unique(values, return_inverse=True, return_counts=True)
        positions[:, place] = len(segments) + level
        for value, count in zip(levels, counts.tolist(), strict=True):
            units = None if unit is None else len(np.unique(unit[values == value]))
            segments.append(Segment(column=column, value=str(value), rows=count, outcome_units=units))
    return tuple(segments), positions
