"""Each design's figures on the user's earlier data, and which design to recommend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bipartite_spark.planning import bounds
from bipartite_spark.planning.designs import DESIGNS, Design
from bipartite_spark.planning.graph import Graph, totals
from bipartite_spark.planning.power import History, Sensitivity, sensitivities
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.stats.numerics.regression import independent
from bipartite_spark.stats.numerics.sufficient_statistics import Moments
from bipartite_spark.stats.options import Options
from bipartite_spark.tables import COLUMNS

_WORTHWHILE = 0.1
"""The least cut in the detectable effect for which a less simple design is recommended."""
_CURVE_POINTS = 61


@dataclass(frozen=True)
class DesignEvaluation:
    """One design, for each metric."""

    design: str
    clusters: int
    effective_clusters: float
    delta: float
    levels: dict[str, float]
    sensitivities: dict[str, Sensitivity]
    bounds: dict[str, tuple[float, float]]
    """The floor and the ceiling of the variance. Ratios have none."""


def evaluate_design(
    name: str, design: Design, graph: Graph, history: History, options: Options, draws: int
) -> DesignEvaluation:
    delta, linked = bounds.delta(graph, design), np.diff(history.graph.indptr) > 0
    noise = np.array([_noise(history, metric, linked) for metric in history.metrics])
    largest = np.array([np.abs(values[linked]).max() for values in history.metrics.values()])
    floors = bounds.variance_floor(noise, int(linked.sum()), delta)
    limits = zip(floors, bounds.variance_ceiling(largest, graph, design), strict=True)
    volumes = np.bincount(design.cluster, totals(graph.shares, axis=0))
    found = sensitivities(history, design, options, draws)
    return DesignEvaluation(
        design=name,
        clusters=len(design.keys),
        effective_clusters=volumes.sum() ** 2 / (volumes @ volumes),
        delta=delta,
        levels={metric: history.level(metric) for metric in found},
        sensitivities=found,
        bounds=dict(zip(history.metrics, limits, strict=True)),
    )


def _noise(history: History, metric: str, linked: np.ndarray) -> float:
    """The variance that strength, the covariates and the metric's earlier value leave."""
    from statsmodels.regression.linear_model import OLS

    earlier = [history.earlier[metric]] if history.earlier else []
    columns = [history.metrics[metric], totals(history.graph, axis=1), *(history.covariates or {}).values(), *earlier]
    values = np.column_stack(columns)[linked]
    moments = Moments.of(values, np.ones(len(values)))
    kept = independent(moments, range(1, len(columns)))
    # On a common scale, so that a covariate in epoch milliseconds hides no other.
    inputs = (values[:, kept] - moments.mean[kept]) / moments.spread[kept]
    fit = OLS(values[:, 0], np.column_stack([np.ones(len(values)), inputs])).fit()
    return float(fit.ssr / max(fit.df_resid, 1))


def recommend(appraisals: Sequence[DesignEvaluation], metric: str, power: float) -> str | None:
    """The simplest design that no other beats by more than luck could, or None if none can detect anything."""
    best, to_beat = None, np.inf
    for each in sorted(appraisals, key=lambda each: DESIGNS.index(each.design)):
        # An error that rests on k clusters varies by 1/√(2k) of itself from one period's outcomes to the next.
        luck = 2 / np.sqrt(2 * each.effective_clusters) if each.design == "cluster" else 0
        effect = each.sensitivities[metric].detectable(power)
        if effect < to_beat * (1 - min(max(_WORTHWHILE, luck), 0.5)):
            best, to_beat = each.design, effect
    return best


def plan_rows(appraisals: Sequence[DesignEvaluation], plan: PlanSettings, primary: str) -> pd.DataFrame:
    """The rows of `plans`."""
    recommended, rows = recommend(appraisals, primary, plan.power), []
    for metric in appraisals[0].levels:
        for each in appraisals:
            found = each.sensitivities[metric]
            effect, level = found.detectable(plan.power), each.levels[metric]
            floor, ceiling = each.bounds.get(metric, (np.nan, np.nan))
            note = found.note if np.isnan(effect) else None
            if note is None and not level > 0:
                note = "The metric's mean is not above zero, so a lift has no meaning."
            rows.append(
                {
                    "design": each.design,
                    "metric": metric,
                    "detectable_effect": effect,
                    "detectable_lift": effect / level if level > 0 else np.nan,
                    "power": float(found.power(np.array(plan.lift * level))) if plan.lift and level > 0 else np.nan,
                    "delta": each.delta,
                    "clusters": each.clusters,
                    "variance_floor": floor,
                    "variance_ceiling": ceiling,
                    "false_positive_rate": found.false_positive_rate,
                    "recommended": each.design == recommended,
                    "note": note,
                }
            )
    return pd.DataFrame(rows, columns=list(COLUMNS["plans"]))


def power_curves(appraisals: Sequence[DesignEvaluation], plan: PlanSettings) -> pd.DataFrame:
    """The power of each design at launch effects from zero to past the largest detectable one."""
    curves = [pd.DataFrame(columns=["metric", "design", "effect", "lift", "power"])]
    for metric, level in appraisals[0].levels.items():
        marks = np.array([each.sensitivities[metric].detectable(plan.power) for each in appraisals])
        if not (marks > 0).any():
            continue
        effects = np.linspace(0, 1.5 * np.nanmax([*marks, (plan.lift or 0) * level]), _CURVE_POINTS)
        for each in appraisals:
            columns = {"effect": effects, "lift": effects / level if level > 0 else np.nan}
            power = each.sensitivities[metric].power(effects)
            curves.append(pd.DataFrame({"metric": metric, "design": each.design, **columns, "power": power}))
    return pd.concat(curves[1:] or curves, ignore_index=True)
