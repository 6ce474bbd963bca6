"""Each design's figures on the user's earlier data, and which design to recommend.

`evaluate_design` runs in a task of `tasks`. On the driver, `plan_rows` and `power_curves` turn the evaluations into the
tables of a `PlanResult`.
"""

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
    """What one design would give.

    Attributes:
        design: Its name.
        clusters: How many things it assigns: clusters, or else diversion units.
        effective_clusters: Kish's effective number of those, by their share of the weight.
        delta: Δ, the expected variance of exposure.
        levels: Each metric's mean in the earlier data.
        sensitivities: What it can detect in each metric.
        bounds: The floor and the ceiling of each metric's variance. Ratios have none. Both are for a plain mean over
            outcome units, so there are none with markets, weights or `estimand: typical`.
    """

    design: str
    clusters: int
    effective_clusters: float
    delta: float
    levels: dict[str, float]
    sensitivities: dict[str, Sensitivity]
    bounds: dict[str, tuple[float, float]]


def evaluate_design(
    name: str, design: Design, graph: Graph, history: History, options: Options, draws: int
) -> DesignEvaluation:
    """Work out a design's power and its bounds on the variance.

    Args:
        name: The design's name, one of `DESIGNS`.
        design: The design.
        graph: The graph that it was built on.
        history: The earlier data, with its columns in the order of `graph.keys`.
        options: The level and the seed of the analysis to come.
        draws: How many A/A draws to analyse.

    Returns:
        The figures for every metric.
    """
    delta, linked = bounds.delta(graph, design), np.diff(history.graph.indptr) > 0
    noise = np.array([_noise(history, metric, linked) for metric in history.metrics])
    largest = np.array([np.abs(values[linked]).max() for values in history.metrics.values()])
    floors = bounds.variance_floor(noise, int(linked.sum()), delta)
    limits = zip(floors, bounds.variance_ceiling(largest, graph, design), strict=True)
    is_plain_mean = history.market is None and history.weight is None and options.estimand == "total"
    volumes = np.bincount(design.cluster, totals(graph.shares, axis=0))
    found = sensitivities(history, design, options, draws)
    return DesignEvaluation(
        design=name,
        clusters=len(design.keys),
        effective_clusters=volumes.sum() ** 2 / (volumes @ volumes),
        delta=delta,
        levels={metric: own.level for metric, own in found.items()},
        sensitivities=found,
        bounds=dict(zip(history.metrics, limits, strict=True)) if is_plain_mean else {},
    )


def _noise(history: History, metric: str, linked: np.ndarray) -> float:
    """The variance that strength, the covariates and the metric's earlier value leave."""
    from statsmodels.regression.linear_model import OLS

    earlier = [history.earlier[metric]] if history.earlier else []
    if history.earlier_windows:
        earlier = [history.earlier_windows[metric]]
    columns = [history.metrics[metric], totals(history.graph, axis=1), *(history.covariates or {}).values(), *earlier]
    values = np.column_stack(columns)[linked]
    moments = Moments.of(values, np.ones(len(values)))
    kept = independent(moments, range(1, values.shape[1]))
    # On a common scale, so that a covariate in epoch milliseconds hides no other.
    inputs = (values[:, kept] - moments.mean[kept]) / moments.spread[kept]
    fit = OLS(values[:, 0], np.column_stack([np.ones(len(values)), inputs])).fit()
    return float(fit.ssr / max(fit.df_resid, 1))


def recommend(evaluations: Sequence[DesignEvaluation], metric: str, power: float) -> str | None:
    """Name the simplest design that no other beats by more than luck could.

    Args:
        evaluations: One for each design.
        metric: The metric whose detectable effect decides.
        power: The power at which it is to be detected.

    Returns:
        The design's name, or None if none can detect anything.
    """
    best, to_beat = None, np.inf
    for each in sorted(evaluations, key=lambda each: DESIGNS.index(each.design)):
        # An error that rests on k clusters varies by 1/√(2k) of itself from one period's outcomes to the next.
        luck = 2 / np.sqrt(2 * each.effective_clusters) if each.design == "cluster" else 0
        effect = each.sensitivities[metric].detectable(power)
        if effect < to_beat * (1 - min(max(_WORTHWHILE, luck), 0.5)):
            best, to_beat = each.design, effect
    return best


def plan_rows(evaluations: Sequence[DesignEvaluation], plan: PlanSettings, primary: str) -> pd.DataFrame:
    """Build the table `plans`.

    Args:
        evaluations: One for each design.
        plan: The settings block `plan`, for the power and the lift that are asked for.
        primary: The metric by which a design is recommended.

    Returns:
        A row for each metric and design.
    """
    recommended, rows = recommend(evaluations, primary, plan.power), []
    for metric in evaluations[0].levels:
        for each in evaluations:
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


def power_curves(evaluations: Sequence[DesignEvaluation], plan: PlanSettings) -> pd.DataFrame:
    """Tabulate each design's power at launch effects from zero to past the largest detectable one.

    Args:
        evaluations: One for each design.
        plan: The settings block `plan`, whose power and lift set the range.

    Returns:
        The columns metric, design, effect, lift and power. A metric in which nothing is detectable has no rows.
    """
    curves = [pd.DataFrame(columns=["metric", "design", "effect", "lift", "power"])]
    for metric, level in evaluations[0].levels.items():
        marks = np.array([each.sensitivities[metric].detectable(plan.power) for each in evaluations])
        if not (marks > 0).any():
            continue
        effects = np.linspace(0, 1.5 * np.nanmax([*marks, (plan.lift or 0) * level]), _CURVE_POINTS)
        for each in evaluations:
            columns = {"effect": effects, "lift": effects / level if level > 0 else np.nan}
            power = each.sensitivities[metric].power(effects)
            curves.append(pd.DataFrame({"metric": metric, "design": each.design, **columns, "power": power}))
    return pd.concat(curves[1:] or curves, ignore_index=True)
