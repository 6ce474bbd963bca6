"""How much each row of the `units` table counts in `erl`: in the effect, in the adjusted totals and in the regression.

`erl_sums.DesignMatrix` carries a `Weighting`, so everything that is built on it estimates the same effect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options


def reciprocal(values: Array) -> Array:
    """Return 1/values, with 0 where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values > 0)


def exposure_weights(units: Units) -> Array:
    """Return each row's c = s / ΣW², or 0 without edges.

    With entry over time a diversion unit then counts in proportion to the variance v of its treated share. Dividing by
    ΣW²v would make all count alike, but one that entered in the last hour would swamp the rest with its noise.
    """
    return units.strength * reciprocal(units.squared_strength)


def survey_weights(units: Units) -> Array:
    """Return each row's `outcomes.weight`, or 1."""
    return units.weight if units.layout.has_weights else np.ones(len(units))


def over_markets(units: Units, values: Array) -> Array:
    """Give each row the sum of a vector over its outcome unit's markets. Without markets, that is the vector."""
    if not units.layout.markets:
        return values
    assert units.unit_of_row is not None
    return np.bincount(units.unit_of_row, values)[units.unit_of_row]


@dataclass(frozen=True)
class Weighting:
    """The weights of the rows. Get one from `weighting`. Every method takes a batch read with `erl_sums.READS`.

    Attributes:
        row_scale: The mean strength of the rows with edges, if the regression weighs large rows down.
        unit_scale: The mean strength of the outcome units with edges, under `estimand: typical`.
    """

    row_scale: float | None = None
    unit_scale: float | None = None

    def estimand(self, units: Units) -> Array:
        """Return how much each row's outcome unit counts in the effects, and in the means behind them."""
        weights = survey_weights(units)
        if self.unit_scale is None:
            return weights
        return weights / np.sqrt(1 + over_markets(units, units.strength) / self.unit_scale)

    def exposure(self, units: Units) -> Array:
        """Return the c of the adjusted totals A_j = Σ W c r. It includes `estimand`."""
        return exposure_weights(units) * self.estimand(units)

    def regression(self, units: Units) -> Array:
        """Return the u of the regression that gives the residuals r. Any choice leaves the estimand as it is."""
        weights = units.strength * self.exposure(units)
        return weights if self.row_scale is None else weights / (1 + units.strength / self.row_scale)

    def outcome_units(self, units: Units) -> float:
        """Return the divisor of a mean: the sum of `estimand`, with an outcome unit's markets counted once."""
        return float(units.count @ (self.estimand(units) / over_markets(units, np.ones(len(units)))))


def weighting(layout: Layout, options: Options) -> MultiPass[Weighting]:
    """Find the weights that the settings ask for.

    Size is measured against the mean strength of all segments together, so the unit of the edges' weights does not
    matter. Finding that mean takes a scan, which only `estimand: typical` and a list of earlier windows need.
    """
    is_typical = options.estimand == "typical"
    if not (is_typical or layout.earlier_windows):
        return Weighting()

    def sizes(units: Units) -> Totals:
        linked, weights = (units.strength > 0).astype(float), survey_weights(units)
        once = linked * reciprocal(over_markets(units, linked))
        return {"strength": weights @ units.strength, "rows": weights @ linked, "units": weights @ once}

    totals = yield from single_pass(Pass(sizes, reads=frozenset({"outcomes"})))
    if not totals["rows"]:
        return Weighting()
    strength = totals["strength"]
    return Weighting(strength / totals["rows"], strength / totals["units"] if is_typical else None)
