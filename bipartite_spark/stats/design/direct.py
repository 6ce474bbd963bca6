"""`direct`: the usual A/B test between diversion units.

It counts what treated units took from their rivals as a gain. It is run beside `erl` so that the difference between the
two can be reported as cannibalisation.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.design.contrasts import Contrast
from bipartite_spark.stats.design.fieller import Slope
from bipartite_spark.stats.engine.batches import DiversionUnits
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable

_EFFECTS = ("launch", "relative")
_NOTHING_LEFT = "The diversion units leave nothing to compare."
_CAPPED = (
    "`winsorize` caps each outcome unit's total, which cannot be split among diversion units. Their uncapped totals "
    "would count what the cap removes as taken from rivals. To compare, list the metric again without `winsorize`."
)
_COUNTED_ONCE = (
    "`any` counts an outcome unit once, however many diversion units count it. Their totals would show the overlap as "
    "taken from rivals. To compare, use a `count` or a `sum`."
)
_DISTINCT = (
    "`distinct` counts a value once for an outcome unit, however many diversion units have it. Their totals would show "
    "the overlap as taken from rivals. To compare, use a `count` or a `sum`."
)
_NOT_SPLIT_OUT = "The diversion units' totals still hold what the outcome units that were set aside bought from them."
_UNTOTALLED = (
    "This metric's events name no diversion unit, so it cannot be split among them. To compare, give its block a "
    "`diversion_unit`."
)


def direct_results(layout: Layout, options: Options) -> MultiPass[ResultRows]:
    """Compare each treated arm's diversion units with control, in one scan.

    Args:
        layout: The description of the `units` table.
        options: The level, the replicates, and which metrics cannot be split among diversion units.

    Returns:
        A `MultiPass` whose rows of `estimates` hold the launch and relative effects for each metric and arm.
    """
    arms, metrics, rows = range(len(layout.arms)), len(layout.metrics), ResultRows()

    def summarise(diversion: DiversionUnits, _: Array) -> Totals:
        values = np.hstack([diversion.metrics, diversion.earlier])
        totals: Totals = {}
        for arm in arms:
            columns, contrast = np.column_stack([values, diversion.arm == arm]), diversion.contrast(arm)
            totals[arm] = Contrast.of(columns, contrast)
            if options.inference.replicates:
                terms = np.column_stack([columns, np.ones(len(columns))]) * contrast[:, None]
                totals["buckets", arm] = bucket_sums(short_keys(diversion.key), terms)
        return totals

    totals = yield from single_pass(Pass(lambda _: {}, summarise))
    for arm in arms:
        contrast = totals[arm]
        means, treated = contrast.plain.mean, len(contrast.plain.mean) - 1
        # The last column has the contrasts alone, with which the others are centred.
        buckets = totals.get(("buckets", arm))
        centred = None if buckets is None else buckets[:, :-1] - buckets[:, -1:] * means
        for column, metric in enumerate(layout.metrics):
            earlier = [metrics + column] if layout.has_earlier else []
            fit = Regression.solve(contrast.plain, earlier, [column, treated])
            sums, variance = contrast.adjusted(fit)
            if reason := _why_unsplit(metric, layout, options):
                effects = dict.fromkeys(_EFFECTS, not_estimable(reason))
            elif fit.explained_entirely.any() or sums[1] <= 0:
                effects = dict.fromkeys(_EFFECTS, not_estimable(_NOTHING_LEFT))
            else:
                slope = Slope.of(sums, [variance], options, None if centred is None else centred @ fit.residual_map)
                effects = _direct_effects(slope, means[column], means[treated], layout)
            keys = {"metric": metric, "arm": layout.arm_label(arm), "estimator": "direct", "interval": "design"}
            rows.estimates += [
                keys | {"effect": name, "units": layout.diversion_units} | row for name, row in effects.items()
            ]
    return rows


def _why_unsplit(metric: str, layout: Layout, options: Options) -> str | None:
    """Why the diversion units' totals of a metric say nothing, if that is so."""
    if any(each.side == "outcome" for each in layout.set_aside):
        return _NOT_SPLIT_OUT
    kinds = [
        (options.untotalled, _UNTOTALLED),
        (options.winsorized, _CAPPED),
        (options.indicators, _COUNTED_ONCE),
        (options.distinct_counts, _DISTINCT),
    ]
    return layout.unusable_metrics.get(metric) or next((why for metrics, why in kinds if metric in metrics), None)


def _direct_effects(slope: Slope, mean: float, treated_share: float, layout: Layout) -> dict[str, Row]:
    """The launch effect is spread over the outcome units, so that it can be read beside the headline."""
    return {
        "launch": slope.row(lambda value: value * layout.diversion_units / (layout.outcome_units or layout.rows)),
        "relative": slope.relative_row(float, lambda value: mean - value * treated_share),
    }
