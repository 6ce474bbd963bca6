"""Finds the metrics on which nothing can be estimated, and what the adjusters leave of the others.

`stats.analysis` screens every segment beside the estimators, even when the checks are off. Their numbers for a metric
that is screened out are then withdrawn.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.design.erl import OUTCOME_IS_GRAPH
from bipartite_spark.stats.design.erl_weights import Weighting, survey_weights
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Tall, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.results import ResultRows, segment_label

_BINARY = (
    "{} is 0 or 1, so it cannot grow in step with the weight in `realized_edges`. Trust the sign of its effect, but "
    "expect the size to be understated. Prefer a count or a sum for a guardrail."
)


@dataclass(frozen=True)
class Screen:
    """What screening found in one segment.

    Attributes:
        segment: The segment, or None for all units.
        reasons: For each metric that has no estimate here, why.
        rows: The checks and summaries that came of it.
    """

    segment: Segment | None
    reasons: dict[str, str]
    rows: ResultRows


def screen(layout: Layout, segment: Segment | None, with_checks: bool) -> MultiPass[Screen]:
    """Screen every metric in one scan: is it constant, or fixed by the adjusters?

    Args:
        layout: The description of the `units` table.
        segment: The outcome units to screen, or None for all.
        with_checks: Whether sound metrics get rows too: a passed `outcome_is_graph`, `binary_metric` and `sensitivity`.

    Returns:
        A `MultiPass` with the findings.
    """

    def summarise(units: Units) -> Totals:
        columns: list[Tall] = [units.adjusters, units.period_indicators, units.dose, units.metrics, units.earlier]
        return {
            "moments": Moments.of(side_by_side(*columns, units.strength), units.count),
            "sums": (units.count * survey_weights(units)) @ units.metrics,
            "count": Weighting().outcome_units(units),
        }

    totals = yield from single_pass(Pass(summarise, segment=segment, reads=frozenset({"outcomes"})))
    moments = totals["moments"]
    dose = len(layout.adjusters) + max(len(layout.periods) - 1, 0)
    reasons, rows, here = dict(layout.unusable_metrics), ResultRows(), " in this segment" if segment else ""
    for position, metric in enumerate(layout.metrics):
        column, keys = dose + 1 + position, {"metric": metric, "segment": segment_label(segment)}
        inputs = list(range(dose))
        if layout.has_earlier:
            inputs.append(column + len(layout.metrics))
        fit = Regression.solve(moments, inputs, [dose, column])
        if metric in layout.unusable_metrics:
            continue
        if moments.weight == 1:
            reasons[metric] = f"There is only one unit{here}."
        elif not moments.varies[column] and np.isclose(moments.mean[column], layout.caps.get(metric, np.nan), 1e-9, 0):
            reasons[metric] = (
                f"Every unit{here} is at or above {layout.caps[metric]:g}, where `winsorize` caps {metric}. Raise the "
                "quantile, or leave it out."
            )
            reasons |= dict.fromkeys(layout.ratios_of(metric), reasons[metric])
        elif not moments.varies[column]:
            reasons[metric] = f"The metric is {moments.mean[column]:g} for every unit{here}."
        elif fit.explained_entirely[1] and not fit.explained_entirely[0]:
            reasons[metric] = OUTCOME_IS_GRAPH
            rows.check(
                "outcome_is_graph",
                "fail" if segment is None else "warn",
                OUTCOME_IS_GRAPH,
                value=1,
                threshold=1,
                **keys,
            )
        elif with_checks and segment is None and not fit.explained_entirely[0]:
            left = fit.residual_scatter
            explained = 1 - left[1, 1] / moments.scatter[column, column]
            message = f"Strength and the covariates explain {explained:.0%} of the variance of {metric}."
            rows.check("outcome_is_graph", "pass", message, value=explained, threshold=1, **keys)
            if layout.has_realized and _is_binary(moments, column):
                rows.check("binary_metric", "warn", _BINARY.format(metric), value=moments.mean[column], **keys)
            if not layout.is_experiment:
                _sensitivity(rows, left[0, 1] ** 2 / (left[0, 0] * left[1, 1]), metric)
                if layout.has_graph:
                    others = inputs[1:] if layout.strength_is_adjusted else inputs
                    rows.summarise("linear_slope", _linear_slopes(moments, others, dose, column, metric))
    if segment is None:
        means = dict(zip(layout.metrics, totals["sums"] / (totals["count"] or 1), strict=True))
        ratios = {name: means[top] / means[bottom] for name, (top, bottom) in layout.ratios.items() if means[bottom]}
        rows.summarise("metric_mean", means | ratios)
    return Screen(segment, reasons, rows)


def _linear_slopes(
    moments: Moments, others: list[int], dose: int, column: int, metric: str
) -> dict[tuple[str, str], float]:
    """The slope on exposure as more is held fixed: nothing, the adjusters other than strength, and strength too."""
    held = {"nothing": [], "others": others, "strength": [*others, len(moments.mean) - 1]}
    fits = {step: Regression.solve(moments, [*inputs, dose], [column]) for step, inputs in held.items()}
    return {(metric, step): fit.slopes[-1, 0] for step, fit in fits.items() if dose in fit.inputs}


def _is_binary(moments: Moments, column: int) -> bool:
    """Whether the mean square equals the mean."""
    mean = moments.mean[column]
    return bool(np.isclose(moments.spread[column] ** 2, mean * (1 - mean), rtol=1e-9, atol=0))


def _sensitivity(rows: ResultRows, partial_r_squared: float, metric: str) -> None:
    """The robustness value of Cinelli and Hazlett (2020), for the linear adjustment."""
    effect_size = partial_r_squared / max(1 - partial_r_squared, 1e-12)
    needed = 2 / (1 + np.sqrt(1 + 4 / effect_size)) if effect_size > 0 else 0.0
    message = (
        f"To erase the linear effect on {metric}, a hidden confounder would have to explain {needed:.1%} of what the "
        "adjusters leave of both exposure and the metric. Judge whether one that strong may exist."
    )
    rows.check("sensitivity", "info", message, value=needed, metric=metric)
