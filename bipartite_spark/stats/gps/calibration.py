"""Scaling weights, and entropy calibration (Hainmueller 2012) of the capped ones.

`exposure_models` calls `fit_weights` as the last step of fitting a model. `scores.Scores` then gives each unit's weight
from what is set here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bipartite_spark.estimators import Weighting
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, execute, single_pass
from bipartite_spark.stats.gps.scores import ExposureModel, Scores, Weights
from bipartite_spark.stats.numerics.arrays import Array, side_by_side
from bipartite_spark.stats.numerics.sufficient_statistics import Totals

_CAP_QUANTILE = 0.99
_ON_SAMPLE = {"steps": 100, "tolerance": 1e-9}
_ON_ALL = {"steps": 12, "tolerance": 1e-4}
"""Each step on all the units is a scan. The outcome model holds m, so what imbalance is left does not bias it."""


@dataclass(frozen=True)
class WeightSums:
    """Sums of weights that are scaled so that the largest is 1."""

    log_largest: float
    products: Array
    """Σ w t t', for t = (1, balance terms)."""
    squares: float
    rows: float
    capped: float

    @classmethod
    def of(cls, scores: Scores, log_weights: Array) -> WeightSums:
        """Add up one batch, given the log of each unit's weight."""
        count, largest = scores.units.count, float(log_weights.max())
        weights = np.exp(log_weights - largest)
        terms = side_by_side(np.ones(len(weights)), scores.balance_terms)
        capped = float(count @ (scores.log_weights("stabilised") > scores.model.log_cap + 1e-9))
        return cls(largest, (terms.T * (count * weights)) @ terms, float(count @ weights**2), count.sum(), capped)

    def __add__(self, other: WeightSums) -> WeightSums:
        high, low = (self, other) if self.log_largest >= other.log_largest else (other, self)
        ratio = np.exp(low.log_largest - high.log_largest)
        products, squares = high.products + ratio * low.products, high.squares + ratio**2 * low.squares
        return WeightSums(high.log_largest, products, squares, high.rows + low.rows, high.capped + low.capped)

    @property
    def log_mean(self) -> float:
        return self.log_largest + float(np.log(self.products[0, 0] / self.rows))

    @property
    def imbalance(self) -> Array:
        """The weighted mean of each balance term, which calibration brings to zero."""
        return self.products[0, 1:] / self.products[0, 0]

    def newton_step(self) -> Array:
        """The change of tilt that would remove the imbalance, to first order."""
        covariance = self.products[1:, 1:] / self.products[0, 0] - np.outer(self.imbalance, self.imbalance)
        return -np.linalg.lstsq(covariance, self.imbalance, rcond=1e-12)[0]

    def describe(self, weighting: Weighting) -> Weights:
        """The scale and spread of these weights, as they are stored with the model."""
        total = self.products[0, 0]
        return Weights(
            log_mean=self.log_mean,
            effective_units=total**2 / self.squares,
            largest=self.rows / total,
            share_capped=0.0 if weighting == "stabilised" else self.capped / self.rows,
        )


def fit_weights(
    model: ExposureModel, weightings: set[Weighting], sample: Units, segment: Segment | None
) -> MultiPass[None]:
    """Set the model's cap, tilt and scales, in place.

    Args:
        model: A fitted exposure model.
        weightings: The kinds of weight that the chosen estimators use.
        sample: The units on which the cap is placed and calibration starts.
        segment: The segment to scan, or None for all units.
    """
    scores = Scores(sample, model)
    # A count above 1 stands for that many equal units.
    stabilised = scores.log_weights("stabilised")
    order = np.argsort(stabilised)
    ranks = np.cumsum(sample.count[order])
    place = _CAP_QUANTILE * (ranks[-1] - 1)
    below, above = stabilised[order[np.searchsorted(ranks, [np.floor(place), np.ceil(place)], side="right")]]
    model.log_cap = float(below + (place % 1) * (above - below))

    def sums(tilt: Array, units: Units) -> Totals:
        batch = scores_of(units)
        tilted = batch.log_weights("capped") + batch.balance_terms @ tilt
        return {kind: WeightSums.of(batch, tilted if kind == "balanced" else batch.log_weights(kind)) for kind in kinds}

    def ask(tilt: Array) -> MultiPass[Totals]:
        return single_pass(Pass(partial(sums, tilt), segment=segment))

    def ask_sample(tilt: Array) -> MultiPass[Totals]:
        yield []
        return {"balanced": WeightSums.of(scores, scores.log_weights("capped") + scores.balance_terms @ tilt)}

    kinds, scores_of = sorted(weightings), partial(Scores, model=model)
    tilt, reached = np.zeros(3), False
    if "balanced" in weightings:
        tilt, _, reached = execute(_calibrate(ask_sample, tilt, **_ON_SAMPLE), lambda _: [])
    if reached:
        tilt, totals, reached = yield from _calibrate(ask, tilt, **_ON_ALL)
    else:
        tilt = np.zeros(3)
        totals = yield from ask(tilt)
    model.tilt, model.balanced = tilt.tolist(), reached
    model.weights = {kind: totals[kind].describe(kind) for kind in kinds}


def _calibrate(
    ask: Callable[[Array], MultiPass[Totals]], tilt: Array, steps: float, tolerance: float
) -> MultiPass[tuple[Array, Totals, bool]]:
    """Minimise the log of the mean tilted weight, whose gradient is the imbalance, by damped Newton steps."""
    best = yield from ask(tilt)
    length = 1.0
    for _ in range(int(steps)):
        if np.abs(best["balanced"].imbalance).max() < tolerance:
            break
        candidate = tilt + length * best["balanced"].newton_step()
        tried = yield from ask(candidate)
        if tried["balanced"].log_mean <= best["balanced"].log_mean + 1e-12:
            tilt, best, length = candidate, tried, min(1.0, 4 * length)
        else:
            length /= 4
    return tilt, best, bool(np.abs(best["balanced"].imbalance).max() < tolerance)
