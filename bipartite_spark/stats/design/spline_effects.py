"""The quantities that `erl_spline` reports, as functions of its coefficients θ. No data is read here.

A *scenario* is a way to treat, given by the mean of the terms that θ multiplies. A metric's mean in it is its observed
mean plus (scenario − observed mean of the terms)·θ. Every effect is a scenario's value less that with nothing treated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.design.spline_basis import COLUMNS, KNOTS, STEPS
from bipartite_spark.stats.design.spline_fit import FirstScan
from bipartite_spark.stats.numerics.arrays import Array

BASELINE, LAUNCH, FIRST_ROLLOUT = 0, 1, 2
"""Places among the quantities. The rollouts are followed by the points of the curve, at `CURVE_SHARES`."""

_MIDDLE_FIRST = sorted(range(KNOTS), key=lambda knot: knot != KNOTS // 2)
CURVE_SHARES = tuple((knot + 1) / STEPS for knot in _MIDDLE_FIRST)


def rollout_effect(share: float) -> str:
    """Name the effect of treating this share of the diversion units, such as `rollout_0.25`."""
    return f"rollout_{np.format_float_positional(share)}"


@dataclass(frozen=True)
class Quantities:
    """The baseline, the launch effect, the rollouts' effects and the curve's points of a metric or a ratio.

    Attributes:
        shifts: A column for each quantity: its scenario less the observed mean of the terms.
        leading: How many quantities come up to the middle of the curve, inclusive. See `spline_sums`.
    """

    shifts: Array
    leading: int

    @classmethod
    def of(cls, first: FirstScan, rollout: tuple[float, ...]) -> Quantities:
        """Lay out the scenarios, given the first scan and the shares of the rollouts."""
        exposures = first.strength * np.array([0.0, 1.0, *rollout, *CURVE_SHARES])
        bends = np.vstack([np.zeros((2, COLUMNS)), first.in_rollouts, first.at_knots[_MIDDLE_FIRST]])
        return cls((np.column_stack([exposures, bends]) - first.means[first.terms]).T, FIRST_ROLLOUT + len(rollout) + 1)

    @property
    def scenarios(self) -> Array:
        """The gradient in θ of each quantity of a metric that is no ratio."""
        return _against_baseline(self.shifts)

    def evaluate(self, means: Array, coefficients: Array) -> tuple[Array, Array] | None:
        """Compute the quantities.

        Args:
            means: The observed mean of the metric, or those of a ratio's numerator and denominator.
            coefficients: θ, with a column for each of those parts.

        Returns:
            Their values, and their gradients by part, coefficient and quantity. A ratio has NaN where its denominator
            is not positive, and None if that is so with nothing or everything treated.
        """
        levels = means[:, None] + coefficients.T @ self.shifts
        if len(means) == 1:
            return _against_baseline(levels[0]), self.scenarios[None]
        if levels[1, :FIRST_ROLLOUT].min() <= 0:
            return None
        divisor = np.where(levels[1] > 0, levels[1], np.nan)
        ratio = levels[0] / divisor
        gradients = np.array([self.shifts / divisor, -self.shifts * ratio / divisor])
        return _against_baseline(ratio), np.nan_to_num(_against_baseline(gradients))


def _against_baseline(values: Array) -> Array:
    """Take the baseline from every other entry along the last axis."""
    return values - values[..., [BASELINE]] * (np.arange(values.shape[-1]) != BASELINE)
