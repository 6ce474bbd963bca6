"""Running `erl` again on a changed view of the units, so that a further question keeps the headline's estimand.

`take_up` changes their exposure, and `segment_differences` picks the rows of several segments at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bipartite_spark.stats.design.erl import erl_results
from bipartite_spark.stats.design.erl_effects import EFFECTS
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import Row


def erl_on_view(
    layout: Layout, options: Options, view: Callable[[Units], Units], segment: Segment | None = None
) -> MultiPass[list[Row]]:
    """Estimate `erl`'s marginal, launch and relative effects, without its checks, in the scans that it takes anyway.

    Args:
        layout: The description of the `units` table.
        options: Those of the headline.
        view: Maps a batch to the one that `erl` is to see.
        segment: Names and counts the rows that `view` keeps, if it does not keep all. It need not be in the layout.

    Returns:
        A `MultiPass` with the rows that `estimates` would get.
    """

    def on_view(step: Pass) -> Pass:
        def on_units(units: Units) -> Totals:
            seen = view(units)
            return step.on_units(seen) if len(seen) else {}

        # A pass over other rows, such as the one that scales the weights, stays as the headline has it.
        return replace(step, on_units=on_units, segment=None) if step.segment == segment else step

    erl = erl_results(layout, replace(options, checks=False), segment)
    try:
        passes = next(erl)
        while True:
            passes = erl.send((yield [on_view(step) for step in passes]))
    except StopIteration as finished:
        return [row for row in finished.value.estimates if row["effect"] in EFFECTS]
