"""The variance of the shock that each diversion unit passes to all its outcome units, in Y = Φβ + Wγ + ε.

Outcome units that share a diversion unit have correlated residuals. The same statistic is computed on probes, W times
random signs, whose shocks have variance 1 by construction; the ratio estimates σ²_γ with nothing solved on W.
`gps_results` runs `fit_shock_model` in its first scan and `estimate_noise` in its second, and hands the `Noise` to
`variance`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import lsmr

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.passes import ONWARD, Dataset, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Fold, Gathered
from bipartite_spark.stats.gps.bases import outcome_basis
from bipartite_spark.stats.gps.linear import LinearEstimates, Scored
from bipartite_spark.stats.gps.scores import ExposureModel, Scores
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, Tall, matrix_power, product, side_by_side
from bipartite_spark.stats.numerics.orthonormal import Orthonormal
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals

_FEW_UNITS = 20_000
"""With so few rows a few heavy units can carry the estimate, and more probes cost little."""


@dataclass(frozen=True)
class Noise:
    """By metric, the variance of a diversion unit's `shock`, σ²_γ, and of an outcome unit's `own` noise, σ²_ε."""

    shock: Array
    own: Array
    freedom: Array
    """The degrees of freedom of σ²_γ."""
    shock_factors: Array
    own_factors: Array
    """For each metric, a row of length 1. The product of two rows is the correlation of their shocks, or own noise."""
    is_noisy: Array
    """False where the residual is only rounding error."""

    @classmethod
    def uncorrelated(cls, shock: Array, own: Array) -> Noise:
        """With variances that are taken as known."""
        return cls(shock, own, np.full(len(shock), np.inf), np.eye(len(shock)), np.eye(len(shock)), own > 0)

    def of_metrics(self, metrics: list[int]) -> Noise:
        """The same for the metrics at these positions."""
        return Noise(*(values[metrics] for values in vars(self).values()))


def _factors(covariance: Array, scale: Array) -> Array:
    """A root of the covariance, with rows of length 1. `scale` has each metric's variance, or 0 to leave it apart."""
    spread = np.sqrt(np.where(scale > 0, scale, np.inf))
    root = matrix_power(covariance / np.outer(spread, spread), 0.5)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


@dataclass(frozen=True)
class ShockModel:
    """The metrics and the probes, regressed on the basis of the corrected `model` estimator."""

    layout: Layout
    columns: Callable[[Units], Tall]
    periods: list[int]
    """The positions of the periods' indicators among the columns."""
    of_metrics: list[Regression]
    of_probes: Regression

    def residual_shock(self, units: Units) -> Array | None:
        """The variance that shocks of variance 1 leave in each unit's residual; None where ΣW² stands in for it.

        Where a few units overlap heavily, the fit absorbs much of their shocks, and ΣW² would overstate what is left.
        """
        if self.layout.rows > _FEW_UNITS or self.layout.periods:
            return None
        return (self.of_probes.residuals(self.columns(units)) ** 2).mean(axis=1)


def fit_shock_model(layout: Layout, model: ExposureModel) -> MultiPass[ShockModel]:
    """Regress the metrics and the probes on exposure and its prediction, in one scan of all units.

    Args:
        layout: What the units hold.
        model: The linear exposure model of all units.
    """
    metrics, probes = len(layout.metrics), 0
    if layout.has_graph:
        probes = 64 if layout.rows <= _FEW_UNITS else 8
    basis = outcome_basis("quadratic", "corrected", model, layout)
    periods = [at for at, column in enumerate(model.columns) if column >= len(layout.adjusters)]
    if not model.by_period:
        periods = list(range(basis.width, basis.width + len(layout.periods) - 1))

    def columns(units: Units) -> Tall:
        probed = [units.links.spread(partial(hashing.signs, count=probes))] if probes else []
        further = [] if model.by_period else [units.period_indicators]
        return basis.observed(Scores(units, model), *further, units.earlier, units.metrics, *probed)

    reads = frozenset({"outcomes", "links"} if probes else {"outcomes"})
    moments = (yield from single_pass(Pass(lambda units: {0: Moments.of(columns(units), units.count)}, reads=reads)))[0]
    first_metric = len(moments.mean) - metrics - probes
    shared = list(range(first_metric - metrics if layout.has_earlier else first_metric))
    of_metrics = []
    for metric in range(metrics):
        earlier = [len(shared) + metric] if layout.has_earlier else []
        of_metrics.append(Regression.solve(moments, shared + earlier, [first_metric + metric]))
    of_probes = Regression.solve(moments, shared, range(first_metric + metrics, len(moments.mean)))
    return ShockModel(layout, columns, periods, of_metrics, of_probes)


def estimate_noise(model: ShockModel) -> MultiPass[Noise]:
    """Split each metric's residual variance into shocks and own noise, in one scan that crosses the graph.

    Without a graph there are no shocks and no scan: all that is left of the outcome is its own noise.
    """
    layout, of_probes = model.layout, model.of_probes
    metrics, probes = len(layout.metrics), len(of_probes.targets)
    residual_map = np.hstack([fit.residual_map for fit in (*model.of_metrics, of_probes)])
    squares = np.array([fit.residual_scatter[0, 0] for fit in model.of_metrics])
    spare = max(layout.rows - of_probes.parameters, 1)
    scatter = residual_map[:, :metrics].T @ of_probes.moments.scatter @ residual_map[:, :metrics]
    is_noisy = ~np.concatenate([fit.explained_entirely for fit in model.of_metrics])
    scale = squares * is_noisy
    correlated = _factors(scatter, scale)
    if not layout.has_graph:
        return replace(Noise.uncorrelated(np.zeros(metrics), squares / spare), own_factors=correlated)

    basis = Orthonormal.of(of_probes, [model.periods])
    folds = (Fold(1, np.square, 1),) if basis.factor else ()

    def on_units(units: Units) -> Totals:
        observed = model.columns(units)
        residuals, (inputs, level) = product(observed - of_probes.moments.mean, residual_map), basis.rows(observed)
        own = units.own_squares(residuals)
        parts = [
            Along(np.ones((len(units), 1)), power=2),
            replace(own, values=side_by_side(own.values[:, :metrics], own.values[:, metrics:].mean(axis=1))),
            Along(side_by_side(residuals, inputs)),
        ]
        by_level = [] if level is None else [(level, [Along(basis.heights[level, None])])]
        return {ONWARD: Gathered(units.links, parts, by_level)}

    def on_diversion_units(_: DiversionUnits, sums: Array) -> Totals:
        size, own, outcomes, probed, projected, on_periods = np.hsplit(
            sums[sums[:, 0] > 0], np.cumsum([1, metrics + 1, metrics, probes, basis.size])
        )
        whole = np.column_stack([outcomes**2, (probed**2).mean(axis=1)]) / size
        projected = (projected**2).sum(axis=1) + on_periods.sum(axis=1)
        return {
            "whole": whole.sum(axis=0),
            "crossed": (outcomes / size).T @ outcomes,
            "own": (own / size).sum(axis=0),
            "excess²": (((whole - own / size)[:, :metrics]) ** 2).sum(axis=0),
            "leverage": (projected / size[:, 0]).sum(),
            "units": len(size),
            "trace": size.sum() - projected.sum(),
        }

    sent, reads = 2 + 2 * metrics + probes + basis.size, frozenset({"outcomes", "links"})
    totals = yield from single_pass(Pass(on_units, on_diversion_units, reads=reads, sent=sent, folds=folds))
    shrinkage = (1 - totals["leverage"] / max(totals["units"], 1)) * layout.rows / spare
    statistics = totals["whole"] - shrinkage * totals["own"]
    of_outcomes, of_unit_shocks = np.maximum(statistics[:-1], 0), statistics[-1]
    # Where no two outcome units share a diversion unit, shocks are their own noise and need no term.
    per_statistic = 1 / of_unit_shocks if of_unit_shocks > 1e-8 * totals["own"][-1] else 0.0
    shock = of_outcomes * per_statistic
    freedom = np.maximum(3 * of_outcomes**2 / np.maximum(totals["excess²"], np.finfo(float).tiny), 1)
    # The same statistic for two metrics. Its second part is taken to have the residuals' correlation, since its
    # products would cross the graph for every pair of metrics.
    own = np.sqrt(totals["own"][:-1, None]) * correlated
    covariance = (totals["crossed"] - shrinkage * own @ own.T) * per_statistic
    factors = _factors(covariance, scale / spare), _factors(scatter - covariance * totals["trace"], scale)
    return Noise(shock, np.maximum(squares - shock * totals["trace"], 0) / spare, freedom, *factors, is_noisy)


def published_noise(data: Dataset, fits: Sequence[LinearEstimates], pooled: Noise) -> list[Noise]:
    """The variances of Algorithm 1 as published: each fit's residuals are regressed on W, in one task.

    Args:
        data: The units.
        fits: Fits of one segment.
        pooled: Gives the correlations between metrics, since the algorithm is for one metric.

    Returns:
        For each fit, the noise of its own metrics.
    """

    def gather(units: Units) -> Totals:
        batch = Scored(units)
        return {"links": [units.links], "residuals": [np.hstack([fit.influence(batch).residuals for fit in fits])]}

    def regress(totals: Totals, _: int) -> Array:
        residuals = np.concatenate(totals["residuals"])
        graph = Links.join(totals["links"]).matrix()
        total, trace = (residuals**2).sum(axis=0), (graph.data**2).sum()
        if trace == 0:
            return np.array([np.zeros_like(total), total / len(residuals)])
        # Columns of equal length keep the number of iterations low on a heavy-tailed graph.
        graph.data /= np.sqrt(np.bincount(graph.indices, graph.data**2))[graph.indices]
        left = np.array([lsmr(graph, column, atol=1e-10, btol=1e-10, maxiter=2000)[3] ** 2 for column in residuals.T])
        return np.array([np.maximum(total - left, 0) / trace, left / len(residuals)])

    reads = frozenset({"outcomes", "links"})
    variances = data.tasks_on_totals(Pass(gather, segment=fits[0].segment, reads=reads), regress, 1)[0]
    parts = np.hsplit(variances, np.cumsum([len(fit.metrics) for fit in fits])[:-1])
    return [
        replace(pooled.of_metrics(fit.metrics), shock=shock, own=own)
        for fit, (shock, own) in zip(fits, parts, strict=True)
    ]
