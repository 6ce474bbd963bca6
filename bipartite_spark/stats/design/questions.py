"""The questions that follow a result: what if all took it up, which diversion units, and whether it is wearing off.

`stats.analysis` runs these beside `erl`, in the same scans. docs/questions.md describes the answers.
"""

from __future__ import annotations

from bipartite_spark.stats.design.diversion_segments import diversion_segment_results
from bipartite_spark.stats.design.take_up import take_up_results
from bipartite_spark.stats.design.timeline import timeline_results
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows


def question_passes(layout: Layout, options: Options) -> list[MultiPass[ResultRows]]:
    """Return a computation for each question that the layout has the columns for."""
    if "erl" not in options.estimators:
        return []
    columns = dict.fromkeys(segment.column for segment in layout.diversion_segments)
    multi_passes = [diversion_segment_results(layout, options, column) for column in columns]
    if layout.has_adoption:
        multi_passes.append(take_up_results(layout, options))
    if layout.timeline_metrics:
        multi_passes.append(timeline_results(layout, options))
    return multi_passes
