"""From sums of influence to the spread of each estimate, and from that or from replicates to its interval."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from bipartite_spark.settings.analysis import FROM_REPLICATES
from bipartite_spark.stats.arrays import Array
from bipartite_spark.stats.layout import Layout, Segment
from bipartite_spark.stats.linear import LinearEstimates, Target
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.shocks import Noise
from bipartite_spark.stats.totals import Totals

_MOST_UNSEEN = 0.1
_RESTS_ON_FEW = (
    "The estimate rests on a few units that the model fits exactly, so its error cannot be measured. Exposure hardly "
    "varies among the others, as in a nearly saturated graph. Do not rely on it."
)
_NORMAL = 1e12
"""Degrees of freedom at which Student's t is the normal distribution."""


@dataclass
class Estimate:
    """One target of one estimator for one metric, and how it varies."""

    estimator: str
    segment: Segment | None
    metric: int
    target: Target
    value: float
    rows: int
    note: str | None
    variance: float = 0.0
    freedom: float = _NORMAL
    buckets: Array | None = None
    """A bootstrap replicate reweights these sums of influence."""
    normal_variance: float = 0.0
    """A replicate adds a normal draw with this variance."""
    replicates: Array | None = None
    no_interval: str | None = None
    """Why the estimate's spread is not known."""

    def interval(self, options: Options) -> tuple[float, float, float, float]:
        """The standard error, the two ends and the p-value."""
        if options.inference.interval in FROM_REPLICATES:
            assert self.replicates is not None
            drawn = self.replicates[np.isfinite(self.replicates)]
            error, (low, high) = drawn.std(ddof=1), np.quantile(drawn, [options.tail, 1 - options.tail])
        else:
            error = np.sqrt(self.variance)
            margin = -stdtrit(self.freedom, options.tail) * error
            low, high = self.value - margin, self.value + margin
        p_value = 2 * stdtr(self.freedom, -abs(self.value) / error) if error > 0 else float(self.value == 0)
        return error, low, high, min(p_value / options.error_share, 1.0)


def bare(fit: LinearEstimates) -> Iterator[tuple[tuple[int, int], Estimate]]:
    """A fit's estimates before their spread is known, each with its place in `fit.values`."""
    for (row, column), value in np.ndenumerate(fit.values):
        metric, target = fit.metrics[column], fit.targets[row]
        yield (row, column), Estimate(fit.estimator, fit.segment, metric, target, value, fit.rows, fit.note)


def with_spread(
    fit: LinearEstimates, sums: Totals, noise: Noise, layout: Layout, options: Options
) -> Iterator[Estimate]:
    """`noise` is for the fit's own metrics."""
    interval = options.inference.interval
    spillover = np.zeros(len(fit.targets))
    if "spillover" in sums:
        spillover = (fit.directions * (sums["spillover"] @ fit.directions)).sum(axis=0)
    classical = fit.classical_variance() if options.form == "published" and not layout.periods else None
    for (row, column), estimate in bare(fit):
        independent = sums["squares"][row, column]
        if row in sums["buckets"]:
            estimate.buckets = sums["buckets"][row][:, column]
        pools_noise = interval == "parametric" or (interval == "analytic" and classical is not None)
        if not pools_noise and sums["unseen"][row] > _MOST_UNSEEN * sums["h²"][row]:
            estimate.no_interval = _RESTS_ON_FEW
        if interval == "parametric":
            # h'(Wγ + ε) is normal, so a draw of Algorithm 1 needs only its variance.
            estimate.normal_variance = noise.shock[column] * spillover[row] + noise.own[column] * sums["h²"][row]
            estimate.normal_variance += sums["own"][row, column] if options.form == "corrected" else 0.0
        elif interval == "network":
            shared = noise.shock[column] * max(0.0, spillover[row] - sums["counted"][row]) if layout.has_graph else 0.0
            estimate.normal_variance, estimate.variance = shared, independent + shared
            # Satterthwaite: each of the two terms is itself estimated, perhaps from a few heavy units.
            wobble = sums["fourths"][row, column] + shared**2 / noise.freedom[column]
            estimate.freedom = min(max(estimate.variance**2 / wobble, 1.0), _NORMAL) if wobble > 0 else _NORMAL
        elif classical is not None:
            estimate.variance = classical[row, column]
        else:
            estimate.variance = independent * fit.rows / (fit.rows - fit.parameters)
        yield estimate
