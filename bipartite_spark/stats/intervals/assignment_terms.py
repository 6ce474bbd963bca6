"""The part of a GPS estimate's error that the assignment causes, so that its replicates are joint with `erl`'s.

In an experiment, take the score Σ_i x_i (E_i − mu_i) r_i, with r the residual of a straight line in exposure. Like
any GPS estimate it is linear in the outcome, so its error can be written as noise and shocks. Like `erl` it is also a
sum over diversion units, Σ_j (Z_j − p_j) Σ_i W_ij x_i r_i. With x = c it is nearly `erl`'s error, and with x = 1 nearly
that of `tsls`. Each GPS estimate's terms are projected on these two scores, and what they explain is then written the
second way. Its variance stays as it is. `gps_results` does this for the `network` interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bipartite_spark.stats.design.erl_columns import READS
from bipartite_spark.stats.design.erl_weights import exposure_weights
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.gps.linear import Influence, LinearEstimates, Scored, Target
from bipartite_spark.stats.intervals.replicates import ASSIGNMENT, ErrorTerms
from bipartite_spark.stats.numerics.arrays import Array, Tall, product, side_by_side
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals

_SCORES = 2
_COLLINEAR = 1e-4
"""A score adds nothing if the earlier one leaves less than this share of its length."""


def _score_weights(units: Units) -> Array:
    """x, for each score."""
    return side_by_side(exposure_weights(units), np.ones(len(units)))


def _columns(units: Units) -> Tall:
    """The adjusters, exposure, the earlier values, the metrics, and x·(E − mu) for each score."""
    deviation = units.planned_exposure[:, :1] - units.expected_exposure[:, :1]
    adjusters = units.adjusters, units.period_indicators
    return side_by_side(*adjusters, units.dose, units.earlier, units.metrics, _score_weights(units) * deviation)


@dataclass
class DesignScores(LinearEstimates):
    """The two scores of every metric in one segment, as the targets of a fit."""

    mean: Array
    residual_map: Array
    """From a centred row of the columns to the metrics' residuals, then the scores' h."""

    reads: ClassVar[frozenset[str]] = READS

    def residuals(self, units: Units) -> list[Array]:
        """r by metric, and h by score."""
        return np.hsplit(product(_columns(units) - self.mean, self.residual_map), [len(self.metrics)])

    def influence(self, batch: Scored) -> Influence:
        residuals, loadings = self.residuals(batch.units)
        return Influence(loadings, residuals, np.zeros(len(residuals)), lambda _: np.zeros((_SCORES, 1)))


def fit_design_scores(layout: Layout, segment: Segment | None) -> MultiPass[DesignScores]:
    """Fit, in one scan, the regressions whose residuals make the two scores of a segment (None for all units)."""
    step = Pass(lambda units: {0: Moments.of(_columns(units), units.count)}, segment=segment, reads=READS)
    moments, metrics = (yield from single_pass(step))[0], len(layout.metrics)
    dose, first_score = len(layout.adjusters) + max(len(layout.periods) - 1, 0), len(moments.mean) - _SCORES
    fits = []
    for metric, column in enumerate(range(first_score - metrics, first_score)):
        earlier = [dose + 1 + metric] if layout.has_earlier else []
        fits.append(Regression.solve(moments, [*range(dose + 1), *earlier], [column]))
    fits.append(Regression.solve(moments, range(dose), range(first_score, len(moments.mean))))
    return DesignScores(
        estimator="scores",
        segment=segment,
        metrics=list(range(metrics)),
        targets=[Target("x = c"), Target("x = 1")],
        values=np.zeros((_SCORES, metrics)),
        directions=np.eye(_SCORES),
        rows=int(moments.weight),
        parameters=0,
        note=None,
        mean=moments.mean,
        residual_map=np.hstack([fit.residual_map for fit in fits]),
    )


def assignment_terms(scores: DesignScores) -> MultiPass[Array]:
    """Write the scores as sums over diversion units, in one scan that crosses the graph.

    Returns:
        A `MultiPass` that ends in an array by metric, score and bucket.
    """

    def on_units(units: Units) -> Totals:
        weights = _score_weights(units)
        weighted = side_by_side(*(weights * residual[:, None] for residual in scores.residuals(units)[0].T))
        return {ONWARD: Gathered(units.links, [Along(weighted)])}

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        deviation = (diversion.arm == 0) - diversion.probabilities[:, 0]
        return {0: bucket_sums(short_keys(diversion.key), sums * deviation[:, None])}

    metrics = len(scores.metrics)
    step = Pass(on_units, on_diversion_units, segment=scores.segment, reads=READS | {"links"}, sent=metrics * _SCORES)
    return (yield from single_pass(step))[0].T.reshape(metrics, _SCORES, -1)


def with_assignment(terms: ErrorTerms, scores: Sequence[ErrorTerms], by_assignment: Array) -> ErrorTerms:
    """An estimate's terms, with the part that the scores explain moved from noise and shocks to the assignment.

    Args:
        terms: The estimate's noise and shocks.
        scores: The same for each score, in the estimate's segment and for its metric.
        by_assignment: A row for each score, from `assignment_terms`.
    """
    own = np.concatenate(list(terms.values()))
    modelled = np.array([np.concatenate([score[source] for source in terms]) for score in scores])
    moved = np.zeros(by_assignment.shape[1])
    for before, after in zip(_orthonormal(modelled), _orthonormal(by_assignment), strict=True):
        if after.any():
            share = own @ before
            own, moved = own - share * before, moved + share * after
    parts = np.split(own, np.cumsum([len(part) for part in terms.values()])[:-1])
    return {**dict(zip(terms, parts, strict=True)), ASSIGNMENT: moved}


def _orthonormal(rows: Array) -> Array:
    """By Gram and Schmidt. A row that adds nothing becomes zero."""
    basis = np.zeros_like(rows)
    for position, row in enumerate(rows):
        left = row - (basis @ row) @ basis
        if (length := np.linalg.norm(left)) > _COLLINEAR * np.linalg.norm(row):
            basis[position] = left / length
    return basis
