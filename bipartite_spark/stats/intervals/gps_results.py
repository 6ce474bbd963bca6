"""The GPS estimators, estimated and exact, from fitted exposure models to rows with intervals.

`analysis` runs `gps_results` beside the other estimators. Its first scan gives the point estimates, and its second
their influence and the variance of the shocks. `GpsResults.rows` then makes the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bipartite_spark.estimators import EXACT
from bipartite_spark.settings.limits import enforce
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import Dataset, MultiPass, sharing_scans
from bipartite_spark.stats.gps.estimates import PointEstimates, effects, gps_points
from bipartite_spark.stats.gps.exact import exact_points
from bipartite_spark.stats.gps.exposure_models import CONSTANT, Models
from bipartite_spark.stats.gps.linear import CURVE
from bipartite_spark.stats.intervals.assignment_terms import (
    DesignScores,
    assignment_terms,
    fit_design_scores,
    with_assignment,
)
from bipartite_spark.stats.intervals.influence import influence_sums
from bipartite_spark.stats.intervals.refit import refit_replicates, refuse_too_many_cells
from bipartite_spark.stats.intervals.replicates import draw_replicates
from bipartite_spark.stats.intervals.shocks import Noise, ShockModel, estimate_noise, fit_shock_model, published_noise
from bipartite_spark.stats.intervals.variance import Estimate, finish_terms, with_spread, without_spread
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable, segment_label

Gps = dict[Segment | None, Models]

_MOST_LOST_REPLICATES = 0.1


@dataclass(frozen=True)
class _Fitted:
    segment: Segment | None
    points: PointEstimates
    sums: list[Totals]
    """For each fit, and then for any scores."""
    scores: DesignScores | None
    assignment_terms: Array | None


@dataclass(frozen=True)
class GpsResults:
    """All that the scans give. `rows` then draws the replicates."""

    segments: list[_Fitted]
    noise: Noise

    def rows(self, data: Dataset, gps: Gps, options: Options) -> ResultRows:
        """Draw the replicates, and make the rows of estimates, curves and replicates.

        Args:
            data: The units that were scanned. Drawing runs as its tasks.
            gps: The exposure models, which `refit` starts from.
            options: Those that `gps_results` was given.
        """
        layout, rows = data.layout, ResultRows()
        estimates: list[Estimate] = []
        for fitted in self.segments:
            estimates += self._estimates(fitted, data, gps, options)
            rows.estimates += [
                {**_keys(refusal.estimator, fitted.segment, metric, layout, options), "effect": effect}
                | not_estimable(refusal.reason)
                for refusal in fitted.points.refusals
                for metric in refusal.metrics
                for effect in (["marginal"] if refusal.estimator in EXACT else effects(layout))
            ]
        if options.inference.interval != "refit":
            wanted = [estimate for estimate in estimates if estimate.terms]
            drawn = draw_replicates(data, [each.value for each in wanted], [each.terms for each in wanted], options)
            for estimate, replicates in zip(wanted, drawn, strict=True):
                estimate.replicates = replicates
        for estimate in estimates:
            estimate.allow_for_smoothing()
            _add_row(rows, estimate, layout, options)
        if layout.has_graph and self.segments and options.inference.interval == "network":
            rows.summarise("shock_variance", dict(zip(layout.metrics, self.noise.shock, strict=True)))
        return rows

    def _estimates(self, fitted: _Fitted, data: Dataset, gps: Gps, options: Options) -> Iterator[Estimate]:
        fits = fitted.points.fits
        if not fits:
            return
        if options.inference.interval == "refit":
            estimates = [estimate for fit in fits for _, estimate in without_spread(fit)]
            refit_replicates(data, estimates, gps[fitted.segment], options)
            yield from estimates
            return
        if _is_algorithm_one(options):
            noises = published_noise(data, fits, self.noise)
        else:
            noises = [self.noise.of_metrics(fit.metrics) for fit in fits]
        estimates = [
            estimate
            for fit, sums, noise in zip(fits, fitted.sums[: len(fits)], noises, strict=True)
            for estimate in with_spread(fit, sums, noise, data.layout, options)
        ]
        finish_terms(estimates, self.noise, options)
        self._tie_to_assignment(estimates, fitted, data.layout, options)
        yield from estimates

    def _tie_to_assignment(self, estimates: list[Estimate], fitted: _Fitted, layout: Layout, options: Options) -> None:
        if fitted.scores is None or fitted.assignment_terms is None:
            return
        scores = list(with_spread(fitted.scores, fitted.sums[-1], self.noise, layout, options))
        finish_terms(scores, self.noise, options)
        for estimate in estimates:
            if estimate.terms:
                own = [score.terms for score in scores if score.metric == estimate.metric]
                estimate.terms = with_assignment(estimate.terms, own, fitted.assignment_terms[estimate.metric])


def _is_algorithm_one(options: Options) -> bool:
    return options.inference.interval == "parametric" and options.form == "published"


def refuse_past_limits(layout: Layout, options: Options) -> MultiPass[None]:
    """Raise an `InputError`, before anything is fitted, if the data is too large for the chosen interval."""
    if options.gps_estimators and _is_algorithm_one(options):
        enforce("edges in one task", layout.links, "inference.interval", "Use network, or the corrected form.")
    if options.gps_estimators and options.inference.interval == "refit":
        yield from refuse_too_many_cells(layout)


def gps_results(layout: Layout, options: Options, gps: Gps) -> MultiPass[GpsResults]:
    """Estimate by every chosen GPS and exact estimator, in every segment.

    Args:
        layout: What the units hold.
        options: The estimators, their form and the kind of interval.
        gps: The exposure models by segment. If it is empty, nothing is estimated.

    Returns:
        A `MultiPass` of at most two scans.
    """
    fitting = [_points(layout, options, models, segment) for segment, models in gps.items()]
    scoring = [_design_scores(layout, options, segment) for segment in gps]
    shocks, points, scores = yield from sharing_scans(
        [_shock_model(layout, options, gps), sharing_scans(fitting), sharing_scans(scoring)]
    )
    summing = [_with_sums(*parts, shocks, layout, options) for parts in zip(gps, points, scores, strict=True)]
    noise, *segments = yield from sharing_scans([_noise(layout, shocks), *summing])
    return GpsResults(segments, noise)


def _design_scores(layout: Layout, options: Options, segment: Segment | None) -> MultiPass[DesignScores | None]:
    """The other intervals say what is random, and it is not the assignment."""
    if layout.is_experiment and options.inference.interval == "network" and options.inference.replicates:
        return (yield from fit_design_scores(layout, segment))
    return None


def _with_sums(
    segment: Segment | None,
    points: PointEstimates,
    scores: DesignScores | None,
    shocks: ShockModel | None,
    layout: Layout,
    options: Options,
) -> MultiPass[_Fitted]:
    # A `refit` replicate needs no influence.
    if not points.fits or options.inference.interval == "refit":
        return _Fitted(segment, points, [], None, None)
    if scores is None:
        return _Fitted(segment, points, (yield from influence_sums(points.fits, shocks, layout, options)), None, None)
    sums, terms = yield from sharing_scans(
        [influence_sums([*points.fits, scores], shocks, layout, options), assignment_terms(scores)]
    )
    return _Fitted(segment, points, sums, scores, terms)


def _points(layout: Layout, options: Options, models: Models, segment: Segment | None) -> MultiPass[PointEstimates]:
    multi_passes = [gps_points(layout, options, models, segment), exact_points(layout, options, segment)]
    estimated, exact = yield from sharing_scans(multi_passes)
    return PointEstimates(estimated.fits + exact.fits, estimated.refusals + exact.refusals)


def _shock_model(layout: Layout, options: Options, gps: Gps) -> MultiPass[ShockModel | None]:
    interval = options.inference.interval
    # Algorithm 1 finds its own variances, and needs only the correlations between metrics.
    is_drawn_from = interval == "parametric" and (options.form == "corrected" or len(layout.metrics) > 1)
    needed = is_drawn_from or (interval == "network" and layout.has_graph)
    if needed and gps and gps[None]["linear"].no_answer != CONSTANT:
        return (yield from fit_shock_model(layout, gps[None]["linear"]))
    return None


def _noise(layout: Layout, shocks: ShockModel | None) -> MultiPass[Noise]:
    none = np.zeros(len(layout.metrics))
    return (yield from estimate_noise(shocks)) if shocks else Noise.uncorrelated(none, none)


def _keys(estimator: str, segment: Segment | None, metric: int, layout: Layout, options: Options) -> Row:
    return {
        "metric": layout.metrics[metric],
        "segment": segment_label(segment),
        "estimator": estimator,
        "form": options.form,
        "interval": options.inference.interval,
        "units": segment.rows if segment else layout.rows,
    }


def _add_row(rows: ResultRows, estimate: Estimate, layout: Layout, options: Options) -> None:
    target = estimate.target
    keys = _keys(estimate.estimator, estimate.segment, estimate.metric, layout, options) | {"effect": target.effect}
    lost = 0.0 if estimate.replicates is None else float(np.isnan(estimate.replicates).mean())
    if lost > _MOST_LOST_REPLICATES:
        estimate.no_interval = f"The estimator has no answer in {lost:.0%} of the replicates, which give no interval."
    if estimate.no_interval:
        if target.effect != CURVE:
            note = " ".join(filter(None, [estimate.no_interval, estimate.note]))
            rows.estimates.append(keys | {"estimate": estimate.value, "status": "unbounded", "note": note})
        return
    error, low, high, p_value = estimate.interval(options)
    row = keys | {"estimate": estimate.value, "ci_low": low, "ci_high": high}
    if target.effect == CURVE:
        rows.dose_response.append(row | {"exposure": target.exposure, "reachable": target.reachable})
        return
    notes = [estimate.note, f"{lost:.1%} of the replicates had no answer and are left out." if lost else None]
    remarks = " ".join(filter(None, notes)) or None
    rows.estimates.append(row | {"std_error": error, "p_value": p_value, "status": "ok", "note": remarks})
    if estimate.replicates is not None:
        rows.replicates.append(keys | {"estimate": estimate.replicates})
