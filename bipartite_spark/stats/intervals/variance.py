"""From sums of influence to the spread of each estimate, and from that or from replicates to its interval.

`gps_results` calls it with what `influence` and `shocks` have summed. It reads no data. The formula of each kind of
`inference.interval` is in `with_spread`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtr, stdtrit

from bipartite_spark.settings.analysis import FROM_REPLICATES
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.gps.linear import LinearEstimates, Target
from bipartite_spark.stats.intervals.replicates import NOISE, SHOCKS, ErrorTerms, scaled_to
from bipartite_spark.stats.intervals.shocks import Noise
from bipartite_spark.stats.numerics.arrays import Array, matrix_power
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options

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
    terms: ErrorTerms = field(default_factory=dict)
    """What replicates are drawn from. Empty if the estimate gets none."""
    counted: float = 0.0
    """What shocks of variance 1 add to the squares of the `NOISE` terms, until `finish_terms` takes them out."""
    replicates: Array | None = None
    no_interval: str | None = None
    """Why the estimate's spread is not known."""
    variance_ratio: float = 1.0
    bias: float = 0.0
    """These two are the fit's `smoothing_allowance`."""

    def allow_for_smoothing(self) -> None:
        """Widen the variance and any replicates to `variance_ratio`·variance + `bias`². Call it once."""
        if self.variance_ratio == 1 and self.bias == 0:
            return
        self.variance = self.variance_ratio * self.variance + self.bias**2
        if self.replicates is None:
            return
        drawn = self.replicates[np.isfinite(self.replicates)]
        if len(drawn) > 1 and drawn.var() > 0:
            # About the median, so that both ends of a percentile interval move outwards.
            centre, stretch = np.median(drawn), np.sqrt(self.variance_ratio + self.bias**2 / drawn.var(ddof=1))
            self.replicates = centre + stretch * (self.replicates - centre)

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
        return error, low, high, options.over_looks(p_value)


def without_spread(fit: LinearEstimates) -> Iterator[tuple[tuple[int, int], Estimate]]:
    """A fit's estimates before their spread is known, each with its place in `fit.values`."""
    ratios, biases = fit.smoothing_allowance()
    for (row, column), value in np.ndenumerate(fit.values):
        metric, target = fit.metrics[column], fit.targets[row]
        estimate = Estimate(fit.estimator, fit.segment, metric, target, value, fit.rows, fit.note)
        estimate.variance_ratio, estimate.bias = float(ratios[row]), float(biases[row, column])
        yield (row, column), estimate


def with_spread(
    fit: LinearEstimates, sums: Totals, noise: Noise, layout: Layout, options: Options
) -> Iterator[Estimate]:
    """Yield a fit's estimates with their variances and error terms. The terms still need `finish_terms`.

    Args:
        fit: The point estimates.
        sums: What `influence_sums` gave for this fit.
        noise: For the fit's own metrics, in their order.
        layout: Whether there is a graph, and whether there are periods.
        options: The kind of interval and the form.
    """
    interval = options.inference.interval
    spillover = np.zeros(len(fit.targets))
    if "spillover" in sums:
        spillover = (fit.directions * (sums["spillover"] @ fit.directions)).sum(axis=0)
    classical = fit.classical_variance() if options.form == "published" and not layout.periods else None
    for (row, column), estimate in without_spread(fit):
        independent = sums["squares"][row, column]
        pools_noise = interval == "parametric" or (interval == "analytic" and classical is not None)
        if not pools_noise and sums["unseen"][row] > _MOST_UNSEEN * sums["h²"][row]:
            estimate.no_interval = _RESTS_ON_FEW
        if interval == "parametric":
            # h'(Wγ + ε) is normal, so a draw of Algorithm 1 needs only its variance.
            estimate.variance = noise.shock[column] * spillover[row] + noise.own[column] * sums["h²"][row]
            estimate.variance += sums["own"][row, column] if options.form == "corrected" else 0.0
        elif interval == "network":
            shared = noise.shock[column] * max(0.0, spillover[row] - sums["counted"][row]) if layout.has_graph else 0.0
            estimate.variance = independent + shared
            # Satterthwaite: each of the two terms is itself estimated, perhaps from a few heavy units.
            wobble = sums["fourths"][row, column] + shared**2 / noise.freedom[column]
            estimate.freedom = min(max(estimate.variance**2 / wobble, 1.0), _NORMAL) if wobble > 0 else _NORMAL
        elif classical is not None:
            estimate.variance = classical[row, column]
        else:
            estimate.variance = independent * fit.rows / (fit.rows - fit.parameters)
        if row in sums["buckets"]:
            estimate.terms = _error_terms(fit, sums, noise, (row, column), options)
            estimate.counted = sums["counted"][row] if interval == "network" and layout.has_graph else 0.0
        yield estimate


def _error_terms(
    fit: LinearEstimates, sums: Totals, noise: Noise, place: tuple[int, int], options: Options
) -> ErrorTerms:
    """The terms of h'ε and h'Wγ, for the target and metric at this place in `fit.values`."""
    row, column = place
    terms, direction = {NOISE: sums["buckets"][row][:, column]}, fit.directions[:, row]
    if options.inference.interval == "parametric":
        drawn = np.sqrt(noise.own[column]) * _correlated(sums["noise_buckets"] @ direction, noise.own_factors[column])
        terms[NOISE] = drawn + terms[NOISE] if options.form == "corrected" else drawn
    if "shock_buckets" in sums:
        shocks = _correlated(sums["shock_buckets"] @ direction, noise.shock_factors[column])
        terms[SHOCKS] = np.sqrt(noise.shock[column]) * shocks
    return terms


def finish_terms(estimates: Sequence[Estimate], noise: Noise, options: Options) -> None:
    """Make the error terms of one segment's estimates add up to their variances, in place.

    Args:
        estimates: From `with_spread`.
        noise: For all the metrics.
        options: The kind of interval.
    """
    # A bootstrap's standard error is the spread of its replicates, and not the other way round.
    if options.inference.interval == "bootstrap":
        return
    by_target = defaultdict(list)
    for estimate in estimates:
        if estimate.counted and noise.is_noisy[estimate.metric] and estimate.terms[NOISE].any():
            by_target[estimate.estimator, estimate.target].append(estimate)
    for group in by_target.values():
        _take_shocks_out_of_noise(group, noise.of_metrics([estimate.metric for estimate in group]))
    for estimate in estimates:
        estimate.terms = scaled_to(estimate.terms, estimate.variance)


def _take_shocks_out_of_noise(estimates: Sequence[Estimate], noise: Noise) -> None:
    """Residuals hold shocks too, which are drawn by diversion unit. So mix the metrics' ψ to leave the rest.

    The estimates are those of one target, for several metrics.
    """
    psi = np.array([estimate.terms[NOISE] for estimate in estimates])
    length = np.linalg.norm(psi, axis=1, keepdims=True)
    shocks = np.sqrt(noise.shock * [each.counted for each in estimates])[:, None] * noise.shock_factors / length
    whole = (psi / length) @ (psi / length).T
    mixed = matrix_power(whole - shocks @ shocks.T, 0.5) @ matrix_power(whole, -0.5) @ (psi / length) * length
    for estimate, own in zip(estimates, mixed, strict=True):
        estimate.terms[NOISE] = own


def _correlated(buckets: Array, factors: Array) -> Array:
    """The terms of one metric, which mixes independent draws by its `factors`.

    A bucket's k-th draw is the multiplier of the bucket k places on: a circular convolution. Sharing it does no more
    harm than sharing a bucket, and the number of multipliers does not grow with the metrics.
    """
    return np.fft.irfft(np.fft.rfft(buckets) * np.fft.rfft(factors, len(buckets)))
