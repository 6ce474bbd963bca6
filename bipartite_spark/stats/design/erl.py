"""`erl`, the exposure-reweighted linear estimator, from its first scan to its rows.

`stats.analysis` runs `erl_results` for each segment, and planning for each draw of a design. This module orders the
work: the weights are in `erl_weights`, the regressions' columns in `erl_columns`, the sums in `erl_sums`, the effects
in `erl_effects` and the checks in `erl_checks`, `spillover` and `cannot_measure`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.stats.design import erl_checks
from bipartite_spark.stats.design.cannot_measure import Measurement, cannot_measure
from bipartite_spark.stats.design.erl_columns import STRENGTH, DesignMatrix, design_matrices, summarise_columns
from bipartite_spark.stats.design.erl_effects import EFFECTS, GRAPH_CHANGED, NO_SIGNAL, EffectSystem, effect_rows
from bipartite_spark.stats.design.erl_sums import adjusted_totals
from bipartite_spark.stats.design.spillover import spillover, spillover_moments, spillover_sums
from bipartite_spark.stats.design.whole_market import whole_market_rows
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
NO_EXPOSURE = "Exposure does not vary once strength and the covariates are held fixed, so no effect is identified."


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
    """Estimate the effects of every arm on every metric, in two scans.

    Markets and weights by size need one more before them, and an effect that cannot be measured one more after.

    Args:
        layout: The description of the `units` table, which must be that of an experiment.
        options: The level, the replicates, the seed, and whether to run the checks.
        segment: The outcome units to estimate on, or None for all. Most checks run only on all.

    Returns:
        A `MultiPass` whose rows hold the marginal, launch and relative effects, and the checks that share their sums.
    """
    arms = yield from design_matrices(layout, options)
    is_checked = options.checks and segment is None
    of_markets = [spillover_moments(arms[0])] if is_checked and layout.markets > 1 else []
    (moments, means), *elsewhere = yield from sharing_scans([summarise_columns(arms, segment), *of_markets])
    sample = _Sample(arms, moments, means, elsewhere[0] if elsewhere else None, segment)
    checks = [erl_checks.placebo(arm, moments[arm.arm]) for arm in arms if is_checked and layout.has_earlier]
    if is_checked:
        checks.append(erl_checks.undeclared_clusters())
    groups = sharing_scans([_analyse(group, sample, options) for group in metric_groups(arms[0])])
    analysed, *checked = yield from sharing_scans([groups, *checks])
    rows = ResultRows().extend(*(own for own, _ in analysed), *checked)
    if is_checked and (options.headline is None or ESTIMATORS[options.headline].family == "design"):
        rows.extend((yield from cannot_measure([each for _, own in analysed for each in own], arms[0], options)))
    return rows


@dataclass(frozen=True)
class _Sample:
    """What the first scan found in one segment: `summarise_columns`, and any `spillover_moments`."""

    arms: list[DesignMatrix]
    moments: list[Moments]
    means: Array
    other_markets: Moments | None
    segment: Segment | None

    @property
    def layout(self) -> Layout:
        return self.arms[0].layout

    def keys(self, metric: str | None, arm: int) -> Row:
        label = self.layout.arm_label(arm)
        return {"metric": metric, "segment": segment_label(self.segment), "arm": label, "estimator": "erl"}


def _analyse(group: MetricGroup, sample: _Sample, options: Options) -> MultiPass[tuple[ResultRows, list[Measurement]]]:
    """Solve one group's regression for each arm from the first scan's moments, and ask for the second scan."""
    arms, layout, segment, rows = sample.arms, sample.layout, sample.segment, ResultRows()
    targets = [*map(arms[0].metric, group.columns), *arms[0].exposures, *arms[0].realized_strength]
    fits = [Regression.solve(moments, arms[0].inputs(group.columns), targets) for moments in sample.moments]
    explained = np.array([fit.explained_entirely for fit in fits])
    means, strength = sample.means[targets], float(sample.means[STRENGTH])

    def record(
        effects: Callable[[list[int], int], dict[str, Row]], system: EffectSystem | None = None
    ) -> tuple[ResultRows, list[Measurement]]:
        counted, measurements = segment or layout, []
        common = {"interval": "design", "units": counted.outcome_units or counted.rows}
        for (metric, parts), arm in product(group.parts.items(), range(len(arms))):
            found = effects(parts, arm)
            if segment is None:
                found |= whole_market_rows(found, layout, options, len(parts) == 2)
            own = {name: sample.keys(metric, arm) | common | {"effect": name} | row for name, row in found.items()}
            rows.estimates += own.values()
            is_sound = metric not in layout.unusable_metrics and not explained[arm, parts].any()
            if is_sound and own["launch"].get("note") != GRAPH_CHANGED and (means[parts[1:]] > 0).all():
                level = means[parts[0]] / means[parts[1:]].prod()
                variances = system.null_variances(parts, arm) if system else None
                realized = means[-1] if layout.has_realized else strength
                measurements.append(Measurement(own, group.columns[parts[0]], level, realized, variances))
        return rows, measurements

    if explained.diagonal(len(group.columns)).any():
        return record(lambda *_: _refusal(NO_EXPOSURE))
    is_checked = options.checks and segment is None
    tested = {
        metric: parts[0]
        for metric, parts in group.parts.items()
        if is_checked and metric not in {*layout.ratios, *layout.unusable_metrics} and not explained[:, parts].any()
    }
    checked, elsewhere = list(zip(arms, fits, strict=True)) if tested else [], sample.other_markets
    # The differences between segments are found from the same terms as the replicates.
    replicated = options.inference.replicates > 0 or segment is not None
    by_arm: list[list[MultiPass[Any]]] = [
        [single_pass(adjusted_totals(arm, fits[arm.arm], segment, replicated=replicated)) for arm in arms],
        [erl_checks.curvature_sums(arm, fit) for arm, fit in checked],
        [spillover_sums(arm, elsewhere, group.columns) for arm, _ in checked if elsewhere and elsewhere.weight],
        [erl_checks.randomisation(arm, fit, tested, options.inference.seed) for arm, fit in checked],
    ]
    sums, curvatures, spillovers, randomisations = yield from sharing_scans([sharing_scans(own) for own in by_arm])
    system = EffectSystem(sums, means, len(group.columns), strength)
    signals = [own["sum"] @ system.exposure(arm) for arm, own in enumerate(sums)]
    if min(signals) <= 1e-9 * sample.moments[0].weight * sample.moments[0].mean[STRENGTH]:
        return record(lambda *_: _refusal(NO_SIGNAL), system)

    for arm, curvature in enumerate(curvatures):
        for metric, position in tested.items():
            erl_checks.curvature(rows, curvature, system, position, sample.keys(metric, arm))
            if spillovers:
                slope = system.slope(system.target(position), arm, options)
                spillover(rows, spillovers[arm], system, position, slope, sample.keys(metric, arm))
    if options.checks and layout.metrics[0] in group.parts:
        for arm, (signal, own) in enumerate(zip(signals, sums, strict=True)):
            effective = signal**2 / (own["squares"] @ system.exposure(arm))
            erl_checks.effective_units(rows, effective, layout, sample.keys(None, arm))
    rows.extend(*randomisations)
    return record(
        lambda parts, arm: (
            _refusal(OUTCOME_IS_GRAPH) if explained[arm, parts].all() else effect_rows(system, parts, arm, options)
        ),
        system,
    )


def _refusal(reason: str) -> dict[str, Row]:
    return dict.fromkeys(EFFECTS, not_estimable(reason))
