"""Support: whether the test shows outcome units with almost nothing, and almost everything, treated.

A launch compares those two states. Support is the smaller of the shares of strength that the design puts in them, so it
is known before the test. `erl_spline` measures it from its redraws and calls `add_support`. Where that estimator is not
run, the check `support` finds it with `approximate_ends`, without reading an edge.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from bipartite_spark.stats.design.erl_weights import Weighting, reciprocal
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.results import ResultRows

END = 0.1
"""A treated share within this of 0, or of 1, counts as almost nothing, or almost everything, treated."""
LEAST_SUPPORT = 0.03
_GOOD_SUPPORT = 0.1


def support_of(at_ends: Array, strength: float) -> float:
    """Return the support, given the strength that is expected at each of the two ends and the whole strength."""
    return float(at_ends.min() / strength) if strength > 0 else 0.0


def describe_support(support: float) -> str:
    """Say what a value of support means, in a sentence."""
    return (
        f"Outcome units with {1 - END:.0%} or more of their weight treated, or else those with as much in control, "
        f"hold {support:.1%} of the strength."
    )


def add_support(rows: ResultRows, support: float, arm: str | None = None) -> None:
    """Add the check `support` to `rows`, given its value and the label of the treated arm."""
    verdict, message = "pass", describe_support(support)
    if support < LEAST_SUPPORT:
        verdict = "warn"
        message += (
            " That is too little to see a bend near the ends, so `launch` is a straight-line extrapolation. To see "
            "more, randomise clusters of diversion units that share outcome units, and treat half of them."
        )
    elif support < _GOOD_SUPPORT:
        message += " That shows both ends of a launch, but thinly."
    else:
        message += " So the test shows both ends of a launch."
    rows.check("support", verdict, message, value=support, threshold=LEAST_SUPPORT, arm=arm)


def approximate_ends(units: Units, weights: Weighting) -> Totals:
    """Reduce a batch that was read with `READS` to what `support_of` takes.

    A unit's share in an arm is taken to have the beta distribution with its mean and variance under the design. Unlike
    a normal one, that is exact for a unit with one edge.

    Returns:
        `strength`, and for each treated arm's position the strength expected at the two ends.
    """
    per_strength, strength = reciprocal(units.strength), units.strength * weights.estimand(units)
    treated = units.expected_exposure * per_strength[:, None]

    def nearly_all(mean: Array) -> float:
        mean = np.clip(mean, 1e-9, 1 - 1e-9)
        spread = mean * (1 - mean)
        variance = units.exposure_variance if units.layout.has_entry else units.squared_strength * spread
        size = np.maximum(spread * reciprocal(variance * per_strength**2) - 1, 1e-9)
        return float(strength @ betainc(size * (1 - mean), size * mean, END))

    control = nearly_all(1 - treated.sum(axis=1))
    return {"strength": strength.sum()} | {
        arm: np.array([control, nearly_all(own)]) for arm, own in enumerate(treated.T)
    }
