"""`erl`, the exposure-reweighted linear estimator, from its first scan to its rows.

`stats.analysis` runs `erl_results` for each segment, and planning for each draw of a design. This module orders the
work: the weights are in `erl_weights`, the regressions' columns in `erl_columns`, the sums in `erl_sums`, the effects
in `erl_effects` and the checks in `erl_checks`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.design import erl_checks
from bipartite_spark.stats.design.erl_columns import STRENGTH, DesignMatrix, design_matrices, summarise_columns
from bipartite_spark.stats.design.erl_effects import EFFECTS, EffectSystem, effect_rows
from bipartite_spark.stats.design.erl_sums import adjusted_totals
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, sharing_scans, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable, segment_label

OUTCOME_IS_GRAPH = (
    "Strength and the covariates explain this metric entirely, as when edges are weighted by the metric itself. "
    "Build the edges from a period before the test."
)
_NO_EXPOSURE = "Exposure does not vary once strength and the covariates are held fixed, so no effect is identified."
_NO_SIGNAL = "The assignment does not move exposure here: there are too few diversion units."


@dataclass(frozen=True)
class MetricGroup:
    """Metrics that share a regression. Each metric's earlier value enters its own regression only."""

    columns: list[int]
    parts: dict[str, list[int]]
    """Where each metric is among the columns. A ratio has two parts: its numerator and its denominator."""


def metric_groups(columns: DesignMatrix) -> list[MetricGroup]:
    """Say which metrics and ratios share a regression: all of them, unless each has adjusters of its own."""
    layout = columns.layout
    names: dict[str, tuple[str, ...]] = {name: (name,) for name in layout.metrics}
    parts = {name: [layout.metrics.index(part) for part in of] for name, of in {**names, **layout.ratios}.items()}
    if columns.own_adjusters:
        return [MetricGroup(own, {name: list(range(len(own)))}) for name, own in parts.items()]
    return [MetricGroup(list(range(len(layout.metrics))), parts)]


def erl_results(layout: Layout, options: Options, segment: Segment | None) -> MultiPass[ResultRows]:
    """Estimate the effects of every arm on every metric, in two scans, or three if the weights need one.

    Args:
        layout: The description of the `units` table, which must be that of an experiment.
        options: The level, the replicates, the seed, and whether to run the checks.
        segment: The outcome units to estimate on, or None for all. Most checks run only on all.

    Returns:
        A `MultiPass` whose rows hold the marginal, launch and relative effects, and the checks that share their sums.
    """
    arms = yield from design_matrices(layout, options)
    moments, means = yield from summarise_columns(arms, segment)
    multi_passes = [_analyse(group, arms, moments, means, options, segment) for group in metric_groups(arms[0])]
    if options.checks and segment is None:
        multi_passes += [erl_checks.placebo(arm, moments[arm.arm]) for arm in arms if layout.has_earlier]
        multi_passes.append(erl_checks.undeclared_clusters())
    return ResultRows().extend(*(yield from sharing_scans(multi_passes)))


def _analyse(
    group: MetricGroup,
    arms: list[DesignMatrix],
    moments: list[Moments],
    means: Array,
    options: Options,
    segment: Segment | None,
) -> MultiPass[ResultRows]:
    """Solve one group's regression for each arm from the first scan's moments, and ask for the second scan."""
    first, layout, rows = arms[0], arms[0].layout, ResultRows()
    inputs = first.inputs(group.columns)
    targets = [*map(first.metric, group.columns), *first.exposures, *first.realized_strength]
    fits = [Regression.solve(arm_moments, inputs, targets) for arm_moments in moments]
    explained = np.array([fit.explained_entirely for fit in fits])

    def keys(metric: str | None, arm: int) -> Row:
        return {"metric": metric, "segment": segment_label(segment), "arm": layout.arm_label(arm), "estimator": "erl"}

    def record(effects: Callable[[list[int], int], dict[str, Row]]) -> ResultRows:
        common = {"interval": "design", "units": (segment or layout).outcome_units or (segment or layout).rows}
        rows.estimates += [
            keys(metric, arm) | common | {"effect": effect} | row
            for metric, parts in group.parts.items()
            for arm in range(len(arms))
            for effect, row in effects(parts, arm).items()
        ]
        return rows

    if explained.diagonal(len(group.columns)).any():
        return record(lambda *_: _refusal(_NO_EXPOSURE))
    tested = {
        metric: parts[0]
        for metric, parts in group.parts.items()
        if options.checks and segment is None and metric not in layout.ratios and not explained[:, parts].any()
    }
    checked = list(zip(arms, fits, strict=True)) if tested else []
    # The differences between segments are found from the same terms as the replicates.
    replicated = options.inference.replicates > 0 or segment is not None
    sums, curvatures, randomisations = yield from sharing_scans(
        [
            sharing_scans(
                [single_pass(adjusted_totals(arm, fits[arm.arm], segment, replicated=replicated)) for arm in arms]
            ),
            sharing_scans([erl_checks.curvature_sums(arm, fit) for arm, fit in checked]),
            sharing_scans([erl_checks.randomisation(arm, fit, tested, options.inference.seed) for arm, fit in checked]),
        ]
    )
    system = EffectSystem(sums, means[targets], len(group.columns), float(means[STRENGTH]))
    signals = [own["sum"] @ system.exposure(arm) for arm, own in enumerate(sums)]
    if min(signals) <= 1e-9 * moments[0].weight * moments[0].mean[0]:
        return record(lambda *_: _refusal(_NO_SIGNAL))

    for arm, curvature in enumerate(curvatures):
        for metric, position in tested.items():
            erl_checks.curvature(rows, curvature, system, position, keys(metric, arm))
    if options.checks and layout.metrics[0] in group.parts:
        for arm, (signal, own) in enumerate(zip(signals, sums, strict=True)):
            erl_checks.effective_units(rows, signal**2 / (own["squares"] @ system.exposure(arm)), keys(None, arm))
    return record(
        lambda parts, arm: (
            _refusal(OUTCOME_IS_GRAPH) if explained[arm, parts].all() else effect_rows(system, parts, arm, options)
        )
    ).extend(*randomisations)


def _refusal(reason: str) -> dict[str, Row]:
    return dict.fromkeys(EFFECTS, not_estimable(reason))
