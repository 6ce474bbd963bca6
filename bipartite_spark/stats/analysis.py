"""The door to the mathematics: the `gps` and `estimates` stages, on any `Dataset`.

`stages/estimation.py` calls it with units on an engine, and simulations and tests with units in memory. It gathers the
passes of the estimators and checks, runs them in shared scans, and returns the rows of the result tables.
"""

from __future__ import annotations

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.stats.checks.running import check_passes
from bipartite_spark.stats.checks.screening import screen
from bipartite_spark.stats.design.questions import question_passes
from bipartite_spark.stats.design.segment_differences import pooled_estimates
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import Dataset, MultiPass, delayed, execute, sharing_scans
from bipartite_spark.stats.gps.exposure_models import fit_gps
from bipartite_spark.stats.intervals.gps_results import Gps, gps_results, refuse_past_limits
from bipartite_spark.stats.intervals.replicates import design_replicates
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows
from bipartite_spark.stats.slope_notes import add_slope_notes
from bipartite_spark.stats.verdicts import finish_results


def fit_exposure_models(data: Dataset, options: Options) -> Gps:
    """The `gps` stage: fit the models of exposure that the chosen estimators need.

    Returns:
        The models by segment, with those of all units under None. Empty if no estimator needs any.

    Raises:
        InputError: If the data is too large for the chosen interval.
    """
    execute(refuse_past_limits(data.layout, options), data.scan)
    return fit_gps(data, options)


def estimate_effects(data: Dataset, options: Options, gps: Gps) -> ResultRows:
    """The `estimates` stage: every estimate with its interval, the checks and the decision.

    Two scans serve every estimator, metric, segment and check. Only the second one crosses the graph.

    Args:
        data: The outcome units.
        options: What to estimate.
        gps: What `fit_exposure_models` gave for the same data and options.

    Returns:
        The rows of all result tables.
    """
    layout = data.layout
    segments = [None, *layout.segments]
    multi_passes = []
    if options.checks:
        multi_passes += check_passes(data, options, gps.get(None))
    multi_passes += _own_passes(layout, options) + question_passes(layout, options)
    screening = sharing_scans([screen(layout, segment, options.checks) for segment in segments])
    pooling = pooled_estimates(layout, options)
    everything = sharing_scans([screening, pooling, gps_results(layout, options, gps), *multi_passes])
    screens, pooled, results, *parts = execute(everything, data.scan)
    rows = ResultRows(checks=[dict(check) for check in layout.checks])
    rows.extend(*parts, *(own.rows for own in screens), results.rows(data, gps, options))
    finish_results(rows, screens, layout, options, pooled)
    rows.replicates += design_replicates(data, rows.estimates, options)
    add_slope_notes(rows.estimates, options.form)
    return rows


def _own_passes(layout: Layout, options: Options) -> list[MultiPass[ResultRows]]:
    """The computations of the chosen estimators that have an `entry` of their own, in the order of the table."""
    multi_passes = []
    for estimator in ESTIMATORS.values():
        if estimator.entry is None or estimator.name not in options.estimators:
            continue
        function = estimator.load()
        if estimator.by_segment:
            own = [function(layout, options, segment) for segment in (None, *layout.segments)]
        else:
            own = [function(layout, options)]
        multi_passes += [delayed(each) if estimator.waits_a_scan else each for each in own]
    return multi_passes


def analyse(data: Dataset, options: Options) -> ResultRows:
    """Run both stages, and return the rows of all result tables.

    Example:
        ```python
        data = from_arrays.experiment(graph, treated, 0.5, {"spend": spend})
        estimates = ResultTables.of(analyse(data, Options(("erl", "tsls")))).estimates
        ```
    """
    return estimate_effects(data, options, fit_exposure_models(data, options))


def describe(data: Dataset) -> ResultRows:
    """Describe the graph and run the checks that need no outcome model, for `bipartite check`."""
    rows = ResultRows(checks=[dict(check) for check in data.layout.checks])
    multi_passes = check_passes(data)
    return rows.extend(*execute(sharing_scans(multi_passes), data.scan))
