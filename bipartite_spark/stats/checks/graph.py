"""The one pass over the graph that describes it, and checks it and the assignment.

Both a run and `bipartite check` start it from the table of checks. Its summaries feed the report's figures of degrees
and concentration.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.stats.checks.assignment import assignment_checks, assignment_sums
from bipartite_spark.stats.checks.outsized_units import Largest
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered, Keyed
from bipartite_spark.stats.numerics.arrays import Array, rounded
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.results import ResultRows

DOMINANT_SHARE = 0.02
"""A unit with more than this share of the weight is dominant."""
_ORDINARY_MULTIPLE, _MOST_ORDINARY_SHARE = 2, 0.05
"""In a small test every unit has such a share. Up to 5%, one that is at most twice the mean raises no warning."""
_MOST_NAMED = 3
_MARKETS = (
    "Each outcome unit is analysed in each of {:,} markets, and the effects are added up. That assumes that treatment "
    "moves no demand between markets. If it does, the effects count that as a gain."
)
Lookup = Callable[[Sequence[int]], list[str]]
_DEGREE_BINS = 64
_STRENGTH_BINS_IN_A_DOUBLING = 4


def describe_graph(layout: Layout, ids: Lookup, diversion_ids: Lookup) -> MultiPass[ResultRows]:
    """Summarise both sides of the graph, in one scan.

    Args:
        layout: The description of the `units` table. Without a graph, nothing is read.
        ids: Looks up the ids of outcome units by their keys. It is called only if one is dominant.
        diversion_ids: The same for diversion units.

    Returns:
        A `MultiPass` with the summaries and `dominant_unit` for each side; in an experiment also the checks of the
        assignment and `graph_coverage`; and `markets`, with which an outcome unit counts once.
    """
    rows = ResultRows()
    if not layout.has_graph:
        rows.summarise("graph", {"outcome_units": layout.rows})
        return rows

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        side = {"diversion": _side(sums[:, 0], sums[:, 1], diversion.key), "concentration": _by_strength(sums[:, 1])}
        return side | (assignment_sums(diversion, sums[:, 1:]) if layout.is_experiment else {})

    totals = yield from single_pass(Pass(_on_units, on_diversion_units, reads=frozenset({"design", "links"}), sent=3))
    outcome, diversion = totals["outcome"], totals["diversion"]
    lookups, counted = {"outcome": ids, "diversion": diversion_ids}, layout.outcome_units or layout.rows
    shares = {side: totals[side]["largest"].values.max(initial=0) / (outcome["strength"] or 1) for side in lookups}
    rows.summarise(
        "graph",
        {
            "outcome_units": counted,
            "linked_units": outcome["degrees"][1:].sum(),
            "diversion_units": layout.diversion_units,
            "linked_diversion_units": diversion["degrees"][1:].sum(),
            "edges": totals["edges"],
            "mean_strength": outcome["strength"] / counted,
            "largest_outcome_share": shares["outcome"],
            "largest_diversion_share": shares["diversion"],
        },
    )
    for side, lookup in lookups.items():
        counts = np.trim_zeros(totals[side]["degrees"], "b")
        rows.summarise(f"{side}_degrees", {(2**bin_) // 2: count for bin_, count in enumerate(counts)})
        _dominant_unit(rows, side, totals[side], lookup, layout)
    if layout.markets:
        rows.summarise("graph", {"markets": layout.markets})
        rows.check("markets", "info", _MARKETS.format(layout.markets), value=layout.markets)
    if totals["concentration"]:
        running = np.cumsum([sums for _, sums in sorted(totals["concentration"].items(), reverse=True)], axis=0)
        rows.summarise("concentration", dict((running / running[-1]).tolist()))
    if layout.is_experiment:
        assignment_checks(rows, totals, layout)
        _coverage(rows, totals, layout)
    return rows


def _dominant_unit(rows: ResultRows, side: str, totals: Totals, lookup: Lookup, layout: Layout) -> None:
    shares = totals["largest"].values / (totals["strength"] or 1)
    ordinary = min(_ORDINARY_MULTIPLE / max(totals["degrees"][1:].sum(), 1), _MOST_ORDINARY_SHARE)
    threshold, largest = max(DOMINANT_SHARE, ordinary), shares.max(initial=0)
    dominant = int(np.count_nonzero(rounded(shares) > threshold))
    message = f"The largest {side} unit has {largest:.1%} of the graph's weight."
    if dominant:
        names = lookup(totals["largest"].keys[: min(dominant, _MOST_NAMED)].tolist())
        listed = ", ".join(f"{name[:60]!r} ({share:.1%})" for name, share in zip(names, shares, strict=False))
        more = f" and {dominant - len(names)} more" if dominant > len(names) else ""
        remedy = "keep it out of the test" if side == "diversion" else "use edges.normalize or winsorize"
        if layout.is_experiment and not (layout.set_aside or layout.periods):
            remedy = f"set `dominant_units: set_aside`, or {remedy}"
        message += (
            f" Over {threshold:.1%}: {listed}{more}. If such a unit responds unlike the rest, the interval is too "
            f"narrow: {remedy}."
        )
    rows.check("dominant_unit", "warn" if dominant else "pass", message, value=largest, threshold=threshold)


def _on_units(units: Units) -> Totals:
    links, realized, ones = units.links, units.realized_links, np.ones(len(units))
    outcome_keys, degrees, strengths = units.key, links.degrees, units.strength
    sent: Gathered | Keyed = Gathered(links, [Along(ones[:, None], power=0), Along(np.outer(ones, [1, 0]))])
    if units.layout.markets or len(realized.keys):
        keys = np.union1d(links.distinct, realized.distinct)
        sums, linked_keys = np.zeros((len(keys), 3)), np.searchsorted(keys, links.distinct)
        sums[linked_keys, :2] = np.column_stack([links.gather(ones, 0), links.gather(ones)])
        if len(realized.keys):
            sums[np.searchsorted(keys, realized.distinct), 2] = realized.gather(ones)
        if units.layout.markets:
            # An outcome unit may meet one diversion unit in several markets.
            outcome_keys, unit = np.unique(units.key, return_inverse=True)
            linked = csr_matrix((ones, (unit, np.arange(len(units))))) @ links.matrix(0)
            degrees, strengths = linked.getnnz(axis=1), np.bincount(unit, strengths)
            sums[linked_keys, 0] = linked.getnnz(axis=0)
        sent = Keyed(keys, sums)
    return {
        "outcome": _side(degrees, strengths, outcome_keys),
        "edges": degrees.sum(),
        "realized": units.realized_strength.sum(),
        "covered": units.covered_strength.sum(),
        ONWARD: sent,
    }


def _side(degrees: Array, strengths: Array, keys: Array) -> Totals:
    """Degrees fall in the bins 0, 1, 2 to 3, 4 to 7 and so on."""
    counts = np.bincount(np.frexp(degrees)[1], minlength=_DEGREE_BINS)
    return {"degrees": counts, "strength": strengths.sum(), "largest": Largest.of(rounded(strengths), keys)}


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
