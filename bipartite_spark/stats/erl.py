"""`erl` in one segment: its regressions, its rows and the checks that share its sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats import erl_checks
from bipartite_spark.stats.erl_effects import EFFECTS, System, effect_rows
from bipartite_spark.stats.erl_sums import READS, Columns, adjusted_totals
from bipartite_spark.stats.findings import Row, Rows, label, unanswered
from bipartite_spark.stats.layout import Layout, Segment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.plans import Pass, Plan, one, together
from bipartite_spark.stats.regression import Regression
from bipartite_spark.stats.screening import OUTCOME_IS_GRAPH
from bipartite_spark.stats.totals import Moments

_NO_EXPOSURE = "Exposure does not vary once strength and the covariates are held fixed, so no effect is identified."
_NO_SIGNAL = "The assignment does not move exposure here: there are too few diversion units."


@dataclass(frozen=True)
class _Group:
    """Metrics that share a regression. Each metric's earlier value enters its own regression only."""

    columns: list[int]
    positions: dict[str, int]
    """Where each metric is among the columns. A ratio's numerator is followed by its denominator."""


def _groups(layout: Layout) -> list[_Group]:
    parts: dict[str, tuple[str, ...]] = {name: (name,) for name in layout.metrics}
    columns = {name: [layout.metrics.index(part) for part in of] for name, of in (parts | layout.ratios).items()}
    if layout.has_earlier:
        return [_Group(own, {name: 0}) for name, own in columns.items()]
    starts = np.cumsum([0, *map(len, columns.values())]).tolist()
    return [_Group([column for own in columns.values() for column in own], dict(zip(columns, starts, strict=False)))]


def erl_results(layout: Layout, options: Options, segment: Segment | None) -> Plan[Rows]:
    arms = [Columns(layout, arm) for arm in range(len(layout.arms))]
    step = Pass(lambda units: {arm.arm: arm.summarise(units) for arm in arms}, segment=segment, reads=READS)
    totals = yield from one(step)
    moments = [totals[arm.arm]["weighted"] for arm in arms]
    plans = [_analyse(group, arms, moments, totals[0]["plain"], options, segment) for group in _groups(layout)]
    if options.checks and segment is None:
        plans += [erl_checks.placebo(arm, moments[arm.arm]) for arm in arms if layout.has_earlier]
        plans += [erl_checks.undeclared_clusters(arms[0], moments[0])] if not layout.has_realized else []
    return Rows().extend(*(yield from together(plans)))


def _analyse(
    group: _Group,
    arms: list[Columns],
    moments: list[Moments],
    plain: Moments,
    options: Options,
    segment: Segment | None,
) -> Plan[Rows]:
    first, layout, rows = arms[0], arms[0].layout, Rows()
    inputs = first.adjusters + [first.earlier(metric) for metric in group.columns if layout.has_earlier]
    targets = [*map(first.metric, group.columns), *first.exposures, first.realized_strength]
    fits = [Regression.solve(arm_moments, inputs, targets) for arm_moments in moments]

    def keys(metric: str | None, arm: int) -> Row:
        return {"metric": metric, "segment": label(segment), "arm": layout.arm_label(arm), "estimator": "erl"}

    def record(metric: str, arm: int, effects: dict[str, Row]) -> None:
        common = keys(metric, arm) | {"interval": "design", "units": segment.rows if segment else layout.rows}
        rows.estimates += [common | {"effect": effect} | row for effect, row in effects.items()]

    def refuse_all(reason: str) -> Rows:
        for metric in group.positions:
            for arm in arms:
                record(metric, arm.arm, dict.fromkeys(EFFECTS, unanswered(reason)))
        return rows

    if any(fit.explained_entirely[len(group.columns) + arm] for arm, fit in enumerate(fits)):
        return refuse_all(_NO_EXPOSURE)
    plans: list[Plan[object]] = [one(adjusted_totals(arm, fits[arm.arm], segment)) for arm in arms]
    tested = {name: at for name, at in group.positions.items() if name not in layout.ratios}
    tested = {name: at for name, at in tested.items() if not fits[0].explained_entirely[at]}
    if options.checks and segment is None and tested:
        plans += [erl_checks.curvature_sums(arm, fits[arm.arm]) for arm in arms]
        plans += [erl_checks.randomisation(arm, fits[arm.arm], tested, options) for arm in arms]
    results = yield from together(plans)
    sums, curvatures, randomisations = (
        results[: len(arms)],
        results[len(arms) : 2 * len(arms)],
        results[2 * len(arms) :],
    )
    system = System(sums, plain.mean[np.array(targets) - len(first.adjusters)], layout.has_realized)
    signals = [own["sum"] @ system.exposure(arm) for arm, own in enumerate(sums)]
    if any(
        signal <= 1e-9 * fit.moments.weight * fit.moments.mean[0] for signal, fit in zip(signals, fits, strict=True)
    ):
        return refuse_all(_NO_SIGNAL)

    for metric, position in group.positions.items():
        is_ratio = metric in layout.ratios
        for arm in range(len(arms)):
            if fits[arm].explained_entirely[position : position + 1 + is_ratio].all():
                record(metric, arm, dict.fromkeys(EFFECTS, unanswered(OUTCOME_IS_GRAPH)))
                continue
            record(metric, arm, effect_rows(system, is_ratio, position, arm, options))
            if curvatures and metric in tested:
                erl_checks.curvature(rows, curvatures[arm], system, position, keys(metric, arm))
    if options.checks and layout.metrics[0] in group.positions:
        for arm, (signal, own) in enumerate(zip(signals, sums, strict=True)):
            erl_checks.effective_units(rows, signal**2 / (own["squares"] @ system.exposure(arm)), keys(None, arm))
    return rows.extend(*randomisations)
