"""A fitted exposure model, and the scores and weights that it gives each unit (Doudchenko et al., section 4.1).

`exposure_models` fits an `ExposureModel`, which is stored as JSON, so its fields keep their names. The outcome models
and the checks apply it to each batch through `Scores`. A `dose` is exposure as the models see it: its stratum, if it is
cut into strata.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import BaseModel

from bipartite_spark.estimators import Weighting
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.gps.trees import Trees
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Weights(BaseModel):
    """How one kind of weight is scaled to mean 1, and how evenly it is spread."""

    log_mean: float
    effective_units: float
    largest: float
    share_capped: float


class ExposureModel(BaseModel):
    """One row of the `gps` table."""

    kind: Literal["linear", "boosted"]
    by_period: bool
    """Whether the periods are among the inputs."""
    columns: list[int]
    """The inputs that are not redundant."""
    redundant: list[str] = []
    centre: list[float] = []
    slopes: list[float] = []
    trees: Trees | None = None
    dose_mean: float = 0.0
    dose_spread: float = 0.0
    period_means: list[float] = []
    """The mean exposure in each period; one mean where periods are not inputs."""
    within_spread: float = 0.0
    """The spread of exposure about those means."""
    predicted_offset: float = 0.0
    predicted_spread: float = 0.0
    residual_spread: float = 0.0
    no_answer: str | None = None
    """Why no estimator that rests on this model has an answer."""
    grid: list[float] = []
    """The exposures at which curves are drawn."""
    ranges: dict[str, tuple[float, float]] = {}
    """The ends of each spline."""
    log_cap: float = 0.0
    tilt: list[float] = [0.0, 0.0, 0.0]
    balanced: bool = False
    weights: dict[str, Weights] = {}

    def predict(self, units: Units) -> Array:
        """Each unit's expected exposure, given its adjusters."""
        if self.trees:
            return self.trees.predict(units)
        return self.dose_mean + (inputs(units, self.by_period)[:, self.columns] - self.centre) @ np.array(self.slopes)


def inputs(units: Units, by_period: bool) -> Tall:
    """What the linear exposure model may use."""
    return side_by_side(units.adjusters, units.period_indicators) if by_period else units.adjusters


@dataclass
class Scores:
    """A batch under an exposure model."""

    units: Units
    model: ExposureModel

    @cached_property
    def predicted(self) -> Array:
        """Each unit's expected exposure, m."""
        return self.model.predict(self.units)

    def log_density(self, dose: Array) -> Array:
        """The log of the normal density of this exposure, for each unit."""
        spread = self.model.residual_spread
        return -0.5 * ((dose - self.predicted) / spread) ** 2 - np.log(spread) - _LOG_ROOT_TWO_PI

    def density(self, dose: Array) -> Array:
        """The generalized propensity score at this exposure."""
        return np.exp(self.log_density(dose))

    def standard(self, dose: Array) -> Array:
        """Exposure in standard deviations from its mean."""
        return (dose - self.model.dose_mean) / self.model.dose_spread

    @cached_property
    def period_mean(self) -> Array:
        """The mean exposure in each row's period."""
        means = np.array(self.model.period_means)
        return means[self.units.period] if self.model.by_period else np.full(len(self.units), means[0])

    @cached_property
    def balance_terms(self) -> Array:
        """Standardised e, m and e·m. Outcome models have period intercepts, so balance is sought within periods."""
        model = self.model
        dose = (self.units.dose - self.period_mean) / model.within_spread
        predicted = self.predicted - self.period_mean - model.predicted_offset
        predicted = predicted / model.predicted_spread if model.predicted_spread else np.zeros_like(dose)
        return side_by_side(dose, predicted, dose * predicted)

    @cached_property
    def _log_stabilised(self) -> Array:
        marginal = -0.5 * self.balance_terms[:, 0] ** 2 - np.log(self.model.within_spread) - _LOG_ROOT_TWO_PI
        return marginal - self.log_density(self.units.dose)

    def log_weights(self, weighting: Weighting) -> Array:
        """Before scaling. On a heavy-tailed graph both densities underflow, so they stay in logs."""
        if weighting == "stabilised":
            return self._log_stabilised
        capped = np.minimum(self._log_stabilised, self.model.log_cap)
        return capped if weighting == "capped" else capped + self.balance_terms @ np.array(self.model.tilt)

    def weights(self, weighting: Weighting | None) -> Array:
        """Each unit's weight, scaled to mean 1 over the model's units. All ones for None."""
        if weighting is None:
            return np.ones(len(self.units))
        return np.exp(self.log_weights(weighting) - self.model.weights[weighting].log_mean)
