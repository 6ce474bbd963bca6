"""Counting what the `units` table holds, in one action, for its layout."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.network.exposure import diversion_key, takes_part
from bipartite_spark.network.frames import entry
from bipartite_spark.network.inputs import Inputs
from bipartite_spark.settings import Settings
from bipartite_spark.settings.limits import LIMITS, enforce
from bipartite_spark.stats.findings import Rows
from bipartite_spark.stats.layout import Layout, Segment

_MOST_VALUES = LIMITS["adjusters"] * 2 + LIMITS["segment values"] + LIMITS["periods"]
_UNLISTED = "diversion units have edges but are not in the assignment, and are taken to be outside the test"


def survey(units: DataFrame, inputs: Inputs, settings: Settings, left_out: Mapping[str, DataFrame]) -> Layout:
    """`left_out` holds outcome units that do not count, under the reason."""
    facts = inputs.facts
    further = {f"outcome units {reason}": rows for reason, rows in left_out.items()}
    if settings.assignment and settings.assignment.unlisted == "outside":
        linked = inputs.edges.select("diversion_unit").distinct()
        further[_UNLISTED] = linked.join(inputs.diversion_units, "diversion_unit", "left_anti")
    counts = _count(units, inputs, settings, further)
    totals = counts["totals", ""]
    _refuse_without_matches(totals, settings)
    layout = Layout(
        rows=totals["rows"],
        metrics=settings.unit_metrics,
        ratios=settings.ratios,
        unusable_metrics=facts.unusable_metrics,
        has_earlier=bool(settings.outcomes and settings.outcomes.before),
        covariates=facts.covariates,
        categories={name: tuple(sorted(counts["categories", name])) for name in facts.categories},
        confounders=settings.confounders,
        segments=tuple(
            Segment(column=name, value=value, rows=rows)
            for name in facts.segments
            for value, rows in sorted(counts["segments", name].items())
        ),
        periods=_in_order(list(counts["period", ""])),
        strata=settings.strata,
        strength_is_adjusted=not (settings.amazon and settings.form == "published"),
        has_graph=settings.has_graph,
        has_realized=settings.realized_edges is not None,
        has_blocks=bool(settings.assignment and settings.assignment.block),
        links=totals["links"],
        diversion_units=totals.get("diversion_units", 0),
        arms=facts.arms,
        checks=(*facts.checks, *_unmatched(totals, further, settings).checks),
    )
    enforce("adjusters", len(layout.adjusters), "outcomes.covariates", "Merge the rare levels of text covariates.")
    enforce("segment values", len(layout.segments), "outcomes.segments", "Use fewer or coarser segments.")
    enforce("periods", len(layout.periods), "outcomes.period", "Use longer periods.")
    return layout


def _count(
    units: DataFrame, inputs: Inputs, settings: Settings, further: Mapping[str, DataFrame]
) -> dict[tuple[str, str], dict[str, int]]:
    """By kind and column, then by value."""

    def totals(rows: DataFrame, /, **values: Column) -> DataFrame:
        sums = rows.agg(*(value.alias(f"total_{at}") for at, value in enumerate(values.values())))
        # Not a map, which Sail cannot explode when only some of its values can be null.
        pairs = [F.struct(F.lit(key).alias("key"), F.col(f"total_{at}").alias("n")) for at, key in enumerate(values)]
        return sums.select(F.lit("totals").alias("kind"), F.lit("").alias("name"), F.inline(F.array(*pairs)))

    facts, linked, measured = inputs.facts, F.col("degree") > 0, F.col("measured")
    parts = [
        totals(
            units,
            rows=F.count("*"),
            links=F.coalesce(F.sum(F.size("link_keys")), F.lit(0)),
            linked=F.count(F.when(linked, 1)),
            unmeasured=F.count(F.when(~measured, 1)),
            matched=F.count(F.when(linked & measured, 1)),
        ),
        *(totals(rows, **{reason: F.count("*")}) for reason, rows in further.items()),
    ]
    if settings.has_graph:
        taking_part = inputs.diversion_units.where(takes_part(facts))
        is_clustered = settings.assignment and settings.assignment.cluster
        number = F.count_distinct(diversion_key(settings)) if is_clustered else F.count("*")
        parts.append(totals(taking_part, diversion_units=number))
    columns = [("categories", name, entry("categories", name)) for name in facts.categories]
    columns += [("segments", name, entry("segments", name)) for name in facts.segments]
    columns += [("period", "", F.col("period"))] * settings.has_periods
    if columns:
        cells = [
            F.struct(F.lit(kind).alias("kind"), F.lit(name).alias("name"), v.alias("value"))
            for kind, name, v in columns
        ]
        levels = units.select(F.inline(F.array(*cells))).groupBy("kind", "name", "value").count()
        parts.append(levels.limit(_MOST_VALUES + 1))
    counts: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for kind, name, value, count in reduce(lambda left, right: left.union(right), parts).collect():
        counts[kind, name][value] = count
    return counts


def _in_order(periods: Sequence[str]) -> tuple[str, ...]:
    try:
        return tuple(sorted(periods, key=float))
    except ValueError:
        return tuple(sorted(periods))


def _refuse_without_matches(totals: Mapping[str, int], settings: Settings) -> None:
    same_ids = "Check that both name the same kind of id, written the same way."
    if totals["rows"] == 0:
        raise InputError(
            Fault("outcomes", "no outcome unit is left", "Check `where`, `window`, `missing` and the ids.")
        )
    if settings.has_graph and totals["links"] == 0:
        problem = "no outcome unit that counts has an edge to a diversion unit in the test"
        raise InputError(Fault("edges and assignment", problem, same_ids))
    if settings.has_graph and totals["matched"] == 0:
        raise InputError(Fault("edges.outcome_unit", "no id in the edges is also in the outcomes", same_ids))


def _unmatched(totals: Mapping[str, int], further: Mapping[str, DataFrame], settings: Settings) -> Rows:
    found = {reason: totals[reason] for reason in further}
    if settings.has_graph:
        found["outcome units have no edge to a diversion unit in the test; they count, with no exposure"] = (
            totals["rows"] - totals["linked"]
        )
        found["outcome units have edges and no outcomes; their metrics are zero"] = totals["unmeasured"]
    rows = Rows()
    for reason, count in found.items():
        if count:
            rows.check("unmatched", "info", f"{count:,} {reason}.", value=count)
    if settings.has_graph and not rows.checks:
        rows.check(
            "unmatched",
            "pass",
            "Every id in the edges is in the other inputs, and every outcome unit has an edge.",
            value=0,
        )
    return rows
