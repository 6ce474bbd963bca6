"""The histogram of exposure. It runs with the checks, and the report draws it from `summaries`."""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import rounded
from bipartite_spark.stats.numerics.sufficient_statistics import Extremes, Moments, Totals
from bipartite_spark.stats.results import ResultRows

_BINS = 40


def exposure_histogram() -> MultiPass[ResultRows]:
    """Count the units by exposure, in two scans: one for the range, and one for the bins.

    The bins span up to four standard deviations from the mean. The outer ones take all that is beyond.

    Returns:
        A `MultiPass` with the summaries `exposure` and `exposure_histogram`.
    """

    def summarise(units: Units) -> Totals:
        fractions = np.count_nonzero(rounded(units.dose) % 1)
        return {
            "moments": Moments.of(units.dose[:, None], units.count),
            "ends": Extremes.of(units.dose),
            "fractions": fractions,
        }

    totals = yield from single_pass(Pass(summarise))
    mean, spread = totals["moments"].mean[0], totals["moments"].spread[0]
    low, high = max(totals["ends"].low, mean - 4 * spread), min(totals["ends"].high, mean + 4 * spread)
    if totals["fractions"] and high > low:
        edges = rounded(np.linspace(low, high, _BINS + 1), 8)
    else:
        width = max(np.ceil((high - low) / _BINS), 1)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)

    def count(units: Units) -> Totals:
        return {0: np.bincount(np.searchsorted(edges[1:-1], rounded(units.dose), "right"), None, len(edges) - 1)}

    counts, rows = (yield from single_pass(Pass(count)))[0], ResultRows()
    rows.summarise("exposure", {"mean": mean, "sd": spread, "min": totals["ends"].low, "max": totals["ends"].high})
    rows.summarise(
        "exposure_histogram", dict(zip(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True), counts, strict=True))
    )
    return rows
