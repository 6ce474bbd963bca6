"""From the design sums of all arms to the marginal, launch and relative effects of one metric.

`erl` calls `effect_rows` once its scans are done. No data is read here.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bipartite_spark.stats.design.fieller import Slope, statistic
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import THRESHOLD, Row, not_estimable

EFFECTS = ("marginal", "launch", "relative")
NO_SIGNAL = "The assignment moves exposure too little here to measure an effect."
GRAPH_CHANGED = "Treatment changes the graph too much to say what a launch would make of it."


@dataclass(frozen=True)
class EffectSystem:
    """The linear equations that give every arm's slope on every target of one regression.

    The targets are its metrics, then each arm's exposure, then any realised strength. An `outcome` is a vector of
    coefficients on those targets. `means` has the mean of each target, and `metrics` says how many are metrics.
    """

    sums: list[Totals]
    """For each arm, from `design_sums`."""
    means: Array
    metrics: int
    strength: float
    """The mean strength in `edges`."""

    @property
    def has_realized(self) -> bool:
        """Whether the last target is the realised strength."""
        return len(self.means) > self.exposures.stop

    def target(self, position: int) -> Array:
        """Return the outcome that is the target at this position alone."""
        return np.eye(len(self.means))[position]

    @property
    def exposures(self) -> slice:
        """Where the arms' exposures are among the targets."""
        return slice(self.metrics, self.metrics + len(self.sums))

    @cached_property
    def _slopes(self) -> Array:
        """By arm and target. Solved jointly: on a realised graph, one arm takes exposure from the others."""
        totals = np.array([sums["sum"] for sums in self.sums])
        return np.linalg.solve(totals[:, self.exposures], totals)

    def marginals(self, outcome: Array) -> Array:
        """Return the slope of an outcome on each arm's exposure."""
        return self._slopes @ outcome

    def alone(self, outcome: Array, arm: int) -> Array:
        """The outcome, less what the other arms did to it."""
        others = self.marginals(outcome)
        others[arm] = 0
        cleaned = outcome.copy()
        cleaned[self.exposures] -= others
        return cleaned

    def exposure(self, arm: int) -> Array:
        """Return one arm's exposure as an outcome."""
        return self.target(self.exposures.start + arm)

    def slope(self, outcome: Array, arm: int, options: Options) -> Slope:
        """Return the slope of an outcome on one arm's exposure, with its interval."""
        pair, sums = np.array([self.alone(outcome, arm), self.exposure(arm)]), self.sums[arm]
        variances = [pair @ sums[kind] @ pair.T for kind in ("observed", "expected")]
        return Slope.of(pair @ sums["sum"], variances, options, sums["buckets"] @ pair.T if "buckets" in sums else None)

    def launch_strength(self, arm: int, growth_error: float = 0.0) -> float:
        """The mean strength if everything had this arm. NaN if the graph would grow without end."""
        if not self.has_realized:
            return self.strength
        growth = self._slopes[:, -1].copy()
        growth[arm] += growth_error
        untreated = self.means[-1] - growth @ self.means[self.exposures]
        return float(untreated / (1 - growth[arm])) if growth[arm] < 1 and untreated > 0 else np.nan

    def _variance(self, outcome: Array, arm: int) -> float:
        return max(float(outcome @ self.sums[arm][kind] @ outcome) for kind in ("observed", "expected"))

    def null_variances(self, parts: list[int], arm: int) -> tuple[float, float]:
        """Return the variances of Σgy and Σge with no slope taken out, for a metric or the two parts of a ratio."""
        outcome = self.target(parts[0])
        if len(parts) == 2:
            outcome[parts[1]] -= self.means[parts[0]] / self.means[parts[1]]
        return self._variance(outcome, arm), self._variance(self.exposure(arm), arm)

    def graph_clearly_grew(self, arm: int) -> bool:
        """Whether the arm moved both exposure and the realised strength by more than chance would."""
        columns = (self.exposure(arm), self.target(-1))
        return all(statistic(self.sums[arm]["sum"] @ own, [self._variance(own, arm)]) > THRESHOLD for own in columns)

    def growth_per_slope(self, outcome: Array, arm: int) -> float:
        """How the error in growth goes with the error in the outcome's slope: one to one where orders are both."""
        if not self.has_realized:
            return 0.0
        errors = np.array([outcome, self.target(-1)])
        errors[:, self.exposures] -= [self.marginals(row) for row in errors]
        covariance = errors @ self.sums[arm]["expected"] @ errors.T
        return float(covariance[0, 1] / covariance[0, 0]) if covariance[0, 0] > 0 else 0.0


def effect_rows(system: EffectSystem, parts: list[int], arm: int, options: Options) -> dict[str, Row]:
    """Compute one arm's effects on one metric or ratio.

    Args:
        system: The sums of the regression that holds the metric.
        parts: The metric's position among the targets, or those of a ratio's numerator and denominator.
        arm: The position of the treated arm.
        options: The level of the intervals.

    Returns:
        For each of `EFFECTS`, the numbers and the status of its row in `estimates`.
    """
    strength, exposure = system.launch_strength(arm), system.means @ system.exposure(arm)
    outcome, is_ratio = system.target(parts[0]), len(parts) == 2
    if np.isnan(strength):
        rows = dict.fromkeys(EFFECTS, not_estimable(GRAPH_CHANGED if system.graph_clearly_grew(arm) else NO_SIGNAL))
        return rows if is_ratio else rows | {"marginal": system.slope(outcome, arm, options).row()}
    level = system.means @ system.alone(outcome, arm)
    if is_ratio:
        divisor = system.target(parts[1])
        divisor_level, divisor_slope = system.means @ system.alone(divisor, arm), system.marginals(divisor)[arm]
        untreated = divisor_level - divisor_slope * exposure
        treated = untreated + divisor_slope * strength
        if not min(untreated, treated) > 0:
            return dict.fromkeys(EFFECTS, not_estimable("The ratio's denominator may be zero or less."))
        # The launch effect on this outcome is exactly the change in the ratio.
        outcome = (divisor_level * outcome - level * divisor) / (untreated * treated)
        level, exposure = level / divisor_level, exposure * treated / divisor_level
    slope = system.slope(outcome, arm, options)
    coupling = 0.0 if is_ratio else system.growth_per_slope(outcome, arm)

    def launch(value: float) -> float:
        return value * system.launch_strength(arm, coupling * (value - slope.value))

    relative = slope.relative_row(launch, lambda value: level - value * exposure)
    return {"marginal": slope.row(), "launch": slope.row(launch), "relative": relative}
