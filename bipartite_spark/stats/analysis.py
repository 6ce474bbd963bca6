"""The `gps` and `estimates` stages, on any `Dataset`."""

from __future__ import annotations

from bipartite_spark.stats.checks.running import check_passes
from bipartite_spark.stats.checks.screening import screen
from bipartite_spark.stats.design.direct import direct_results
from bipartite_spark.stats.design.erl import erl_results
from bipartite_spark.stats.engine.passes import Dataset, delayed, execute, sharing_scans
from bipartite_spark.stats.gps.exposure_models import fit_gps
from bipartite_spark.stats.intervals.gps_results import Gps, gps_results, refuse_past_limits
from bipartite_spark.stats.intervals.replicates import design_replicates
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows
from bipartite_spark.stats.slope_notes import add_slope_notes
from bipartite_spark.stats.verdicts import finish_results


def fit_exposure_models(data: Dataset, options: Options) -> Gps:
    execute(refuse_past_limits(data.layout, options), data.scan)
    return fit_gps(data, options)


def estimate_effects(data: Dataset, options: Options, gps: Gps) -> ResultRows:
    """Two scans serve every estimator, metric, segment and check. Only the second one crosses the graph."""
    layout = data.layout
    segments = [None, *layout.segments]
    plans = []
    if options.checks:
        plans += check_passes(data, options, gps.get(None))
    if "erl" in options.estimators:
        plans += [erl_results(layout, options, segment) for segment in segments]
    if "direct" in options.estimators:
        plans.append(delayed(direct_results(layout, options)))
    screening = sharing_scans([screen(layout, segment, options.checks) for segment in segments])
    everything = sharing_scans([screening, gps_results(layout, options, gps), *plans])
    screens, results, *parts = execute(everything, data.scan)
    rows = ResultRows(checks=[dict(check) for check in layout.checks])
    rows.extend(*parts, *(own.rows for own in screens), results.rows(data, gps, options))
    finish_results(rows, screens, layout, options)
    rows.replicates += design_replicates(data, rows.estimates, options)
    add_slope_notes(rows.estimates, options.form)
    return rows


def analyse(data: Dataset, options: Options) -> ResultRows:
    return estimate_effects(data, options, fit_exposure_models(data, options))


def describe(data: Dataset) -> ResultRows:
    """The graph and the checks that need no outcome model."""
    rows = ResultRows(checks=[dict(check) for check in data.layout.checks])
    plans = check_passes(data)
    return rows.extend(*execute(sharing_scans(plans), data.scan))
