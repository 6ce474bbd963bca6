"""The one pass over the graph that describes it, and checks it and the assignment.

Both a run and `bipartite check` start it from the table of checks. Its summaries feed the report's figures of degrees
and concentration.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.checks.assignment import assignment_checks, assignment_sums
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import ONWARD, Keyed, MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array, rounded
from bipartite_spark.stats.numerics.sufficient_statistics import Extremes, Totals
from bipartite_spark.stats.results import ResultRows

_MOST_SHARE = 0.05
_DEGREE_BINS = 64
_STRENGTH_BINS_IN_A_DOUBLING = 4


def describe_graph(layout: Layout) -> MultiPass[ResultRows]:
    """Summarise both sides of the graph, in one scan.

    Args:
        layout: The description of the `units` table. Without a graph, nothing is read.

    Returns:
        A `MultiPass` with the summaries and `dominant_unit` for each side; in an experiment also the checks of the
        assignment and `graph_coverage`.
    """
    rows = ResultRows()
    if not layout.has_graph:
        rows.summarise("graph", {"outcome_units": layout.rows})
        return rows

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        side = {"diversion": _side(sums[:, 0], sums[:, 1]), "concentration": _by_strength(sums[:, 1])}
        return side | (assignment_sums(diversion, sums[:, 1:]) if layout.is_experiment else {})

    totals = yield from single_pass(Pass(_on_units, on_diversion_units, reads=frozenset({"design", "links"}), sent=3))
    outcome, diversion = totals["outcome"], totals["diversion"]
    shares = {side: totals[side]["largest"].high / (outcome["strength"] or 1) for side in ("outcome", "diversion")}
    rows.summarise(
        "graph",
        {
            "outcome_units": layout.rows,
            "linked_units": outcome["degrees"][1:].sum(),
            "diversion_units": layout.diversion_units,
            "linked_diversion_units": diversion["degrees"][1:].sum(),
            "edges": layout.links,
            "mean_strength": outcome["strength"] / layout.rows,
            "largest_outcome_share": shares["outcome"],
            "largest_diversion_share": shares["diversion"],
        },
    )
    for side, share in shares.items():
        counts = np.trim_zeros(totals[side]["degrees"], "b")
        rows.summarise(f"{side}_degrees", {(2**bin_) // 2: count for bin_, count in enumerate(counts)})
        message = f"The largest {side} unit has {share:.1%} of the graph's weight."
        if share > _MOST_SHARE:
            remedy = "use edges.normalize or winsorize" if side == "outcome" else "keep it out of the test"
            message += f" If it responds unlike the rest, the interval is too narrow: {remedy}."
        rows.check(
            "dominant_unit", "warn" if share > _MOST_SHARE else "pass", message, value=share, threshold=_MOST_SHARE
        )
    if totals["concentration"]:
        running = np.cumsum([sums for _, sums in sorted(totals["concentration"].items(), reverse=True)], axis=0)
        rows.summarise("concentration", dict((running / running[-1]).tolist()))
    if layout.is_experiment:
        assignment_checks(rows, totals, layout)
        _coverage(rows, totals, layout)
    return rows


def _on_units(units: Units) -> Totals:
    links, realized, ones = units.links, units.realized_links, np.ones(len(units))
    keys = np.union1d(links.distinct, realized.distinct) if len(realized.keys) else links.distinct
    sums = np.zeros((len(keys), 3))
    sums[np.searchsorted(keys, links.distinct), :2] = np.column_stack([links.gather(ones, 0), links.gather(ones)])
    if len(realized.keys):
        sums[np.searchsorted(keys, realized.distinct), 2] = realized.gather(ones)
    return {
        "outcome": _side(links.degrees, units.strength),
        "realized": units.realized_strength.sum(),
        "covered": units.covered_strength.sum(),
        ONWARD: Keyed(keys, sums),
    }


def _side(degrees: Array, strengths: Array) -> Totals:
    """Degrees fall in the bins 0, 1, 2 to 3, 4 to 7 and so on."""
    counts = np.bincount(np.frexp(degrees)[1], minlength=_DEGREE_BINS)
    return {"degrees": counts, "strength": strengths.sum(), "largest": Extremes.of(strengths)}


def _by_strength(strengths: Array) -> Totals:
    strengths = rounded(strengths[strengths > 0])
    bins, bin_ = np.unique(np.floor(_STRENGTH_BINS_IN_A_DOUBLING * np.log2(strengths)), return_inverse=True)
    return dict(zip(bins.tolist(), np.column_stack([np.bincount(bin_), np.bincount(bin_, strengths)]), strict=True))


def _coverage(rows: ResultRows, totals: Totals, layout: Layout) -> None:
    if not layout.has_realized:
        message = (
            "The effect counts only the pairs in `edges`. If new pairs formed during the test it is understated: give "
            "the graph during the test as `realized_edges`."
        )
        rows.check("graph_coverage", "info", message)
    elif totals["realized"] > 0:
        share = totals["covered"] / totals["realized"]
        message = (
            f"{share:.0%} of the weight during the test is on pairs that are in `edges`. The rest is assumed to "
            "respond alike; a longer earlier window covers more."
        )
        rows.check("graph_coverage", "info", message, value=share)
        rows.summarise("graph", {"coverage": share})
