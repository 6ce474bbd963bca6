"""The check `support` where `erl_spline` is not run to measure it. `design.support` has the mathematics."""

from __future__ import annotations

from bipartite_spark.stats.design.erl_columns import READS
from bipartite_spark.stats.design.erl_weights import weighting
from bipartite_spark.stats.design.support import add_support, approximate_ends, support_of
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows


def approximate_support(layout: Layout, options: Options) -> MultiPass[ResultRows]:
    """Compute the check `support` for each treated arm of an experiment, on the graph `edges`."""
    weights = yield from weighting(layout, options)
    totals = yield from single_pass(Pass(lambda units: approximate_ends(units, weights), reads=READS))
    rows = ResultRows()
    for arm in range(len(layout.arms)):
        add_support(rows, support_of(totals[arm], totals["strength"]), layout.arm_label(arm))
    return rows
