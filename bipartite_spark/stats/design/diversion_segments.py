"""Which sellers? The effects of treating each segment of diversion units, with `assignment.segments`.

Each segment g has an exposure E^g and a slope θ_g, and its own units' assignment is their instrument. With `erl`'s
adjusted totals A_j and contrasts ζ_j, and each segment's strength among the adjusters, the slopes solve

    Σ_{j in g} ζ_j A_j(Y − Σ_h θ_h E^h) = 0   for every g.

A segment's launch effect is that of treating all of it and nothing else. `questions` runs this for each column.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bipartite_spark.stats.design.combinations import combined
from bipartite_spark.stats.design.erl import OUTCOME_IS_GRAPH, MetricGroup, metric_groups
from bipartite_spark.stats.design.erl_columns import DesignMatrix, ExtraColumns, design_matrices, summarise_columns
from bipartite_spark.stats.design.erl_effects import EFFECTS, EffectSystem, effect_rows
from bipartite_spark.stats.design.erl_sums import AdjustedTotals, adjusted_totals
from bipartite_spark.stats.design.segment_differences import differences
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, sharing_scans, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import TERMS, ResultRows, Row, not_estimable

_UNTREATED = "No diversion unit with edges in this segment was treated."
_NOT_APART = "The assignment does not move each segment's exposure apart from the others'. Use fewer segments."

_Effects = dict[tuple[str, int], dict[str, Row]]
"""For each metric and each position in `Layout.diversion_segments`, the numbers of each of `EFFECTS`."""


def diversion_segment_results(layout: Layout, options: Options, column: str) -> MultiPass[ResultRows]:
    """Estimate each segment's effects on all outcome units, for one treated arm, and compare the segments' slopes.

    Args:
        layout: The description of the `units` table.
        options: Those of the headline.
        column: One of `assignment.segments`.

    Returns:
        A `MultiPass` with rows of `contrasts`. Only `marginal` is compared: the others grow with a segment's size.
    """
    segments = {place: each for place, each in enumerate(layout.diversion_segments) if each.column == column}
    positions = list(segments)

    def by_segment(units: Units) -> Array:
        kinds = (units.segment_strength, units.segment_exposure, units.segment_realized_strength)
        return np.hstack([kind[:, positions] for kind in kinds])

    (columns,) = yield from design_matrices(layout, options, ExtraColumns(3 * len(positions), by_segment))
    (moments,), means = yield from summarise_columns([columns], None)
    groups = [_analyse(group, columns, moments, means, positions, options) for group in metric_groups(columns)]
    own = [
        {"metric": metric, "arm": None, "estimator": "erl", "effect": effect}
        | {"segment": segments[position].label, "units": segments[position].rows}
        | effects[effect]
        for found in (yield from sharing_scans(groups))
        for (metric, position), effects in found.items()
        for effect in EFFECTS
    ]
    compared = differences((row for row in own if row["effect"] == "marginal"), list(segments.values()), options)
    for row in own:
        row.pop(TERMS, None)
    return ResultRows(contrasts=[row | {"side": "diversion"} for row in own + compared])


def _analyse(
    group: MetricGroup, columns: DesignMatrix, moments: Moments, means: Array, positions: list[int], options: Options
) -> MultiPass[_Effects]:
    """Solve one group's regression from the first scan's moments, and ask for the second scan."""

    def refusal(reason: str) -> _Effects:
        effects = dict.fromkeys(EFFECTS, not_estimable(reason))
        return {(metric, position): effects for metric in group.parts for position in positions}

    found, blocks = refusal(_UNTREATED), np.reshape(columns.extras, (3, -1))
    exposed = means[blocks[1]] > 0
    if not exposed.any():
        return found
    treated, (strengths, exposures, realized) = np.array(positions)[exposed], blocks[:, exposed]
    metrics, count = len(group.columns), len(treated)
    targets = [*map(columns.metric, group.columns), *exposures, *(realized if columns.layout.has_realized else [])]
    fit = Regression.solve(moments, [*columns.inputs(group.columns), *blocks[0]], targets)
    if fit.explained_entirely[metrics : metrics + count].any():
        return refusal(_NOT_APART)

    def split(diversion: DiversionUnits, adjusted: AdjustedTotals) -> AdjustedTotals:
        members = (diversion.segments[:, :, None] == treated).any(axis=1)
        return replace(adjusted, totals=(members[:, :, None] * adjusted.totals[:, None, :]).reshape(len(members), -1))

    sums = yield from single_pass(adjusted_totals(columns, fit, None, replicated=True, on_batch=split))
    instruments = _instruments(sums, count, metrics)
    if instruments is None:
        return refusal(_NOT_APART)
    for own, position in enumerate(treated):
        # The segments stand where the arms usually do, and the realised strength that may grow is this segment's.
        kept = [*range(metrics + count), *([metrics + count + own] if columns.layout.has_realized else [])]
        selection = np.eye(len(targets))[kept]
        system = EffectSystem(
            [combined(each, selection) for each in instruments], means[targets][kept], metrics, means[strengths[own]]
        )
        for metric, parts in group.parts.items():
            if fit.explained_entirely[parts].all():
                found[metric, position] = dict.fromkeys(EFFECTS, not_estimable(OUTCOME_IS_GRAPH))
            else:
                found[metric, position] = effect_rows(system, parts, own, options)
    return found


def _instruments(sums: Totals, segments: int, metrics: int) -> list[Totals] | None:
    """For each segment, the sums under the mix of all contrasts that moves its exposure alone. None if there is none.

    On a realised graph, treating one segment takes exposure from the others. With this mix, the error in their slopes
    is part of its own.
    """
    by_segment = sums["sum"].reshape(segments, -1)
    jacobian = by_segment[:, metrics : metrics + segments]
    signals = np.abs(np.diag(jacobian))
    if not signals.all() or np.linalg.cond(jacobian / signals) > 1e9:
        return None
    return [combined(sums, np.kron(mix, np.eye(by_segment.shape[1]))) for mix in np.linalg.inv(jacobian)]
