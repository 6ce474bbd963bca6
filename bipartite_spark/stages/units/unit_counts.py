"""What the `units` table holds, counted in one action: its layout, and the units that it lacks or leaves out.

`stage.build_units` calls `count_units` once the table is stored.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.settings.limits import LIMITS, excess
from bipartite_spark.spark.operations import entry
from bipartite_spark.stages.blocks import SourceBlocks, place, same_column
from bipartite_spark.stages.counts import Counts, collect_counts, totals
from bipartite_spark.stages.diversion_units import diversion_key, takes_part
from bipartite_spark.stages.id_matching import SAME_IDS, IdMatch
from bipartite_spark.stages.inputs import CheckRow, InputMetadata, Inputs
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.results import ResultRows

_MOST_VALUES = LIMITS["adjusters"] * 2 + LIMITS["segment values"] + LIMITS["periods"]


def count_units(units: DataFrame, inputs: Inputs, spec: UnitSpec, blocks: SourceBlocks) -> Layout:
    """Count the table `units`, and check its ids against the inputs'.

    Args:
        units: The stored table.
        inputs: What it was built from.
        spec: What the settings ask of it.
        blocks: The blocks that the inputs were read from, which the messages name.

    Returns:
        The table's layout, with the checks of both stages so far.

    Raises:
        InputError: If no unit is left, no id matches, or there are too many adjusters, segments or periods.
    """
    metadata, matches = inputs.metadata, _id_matches(units, inputs, spec, blocks)
    parts = [*_totals(units, inputs, spec, blocks.assignment), *(match.counts() for match in matches.values())]
    if levels := _level_columns(metadata, spec.has_periods):
        parts.append(_level_counts(units, levels))
    if spec.has_markets and metadata.segments:
        parts.append(_outcome_units_in_segments(units, metadata.segments))
    counts = collect_counts(parts)
    _refuse_without_matches(counts, matches, spec.has_graph)
    if spec.has_weights and not counts["units"]["weighted"]:
        where = "population.weight" if blocks.population and blocks.population.weight else "outcomes.weight"
        raise InputError(
            Fault(where, "is 0 for every outcome unit that counts", "Give positive weights, or remove it.")
        )
    layout = Layout(
        rows=counts["units"]["rows"],
        metrics=spec.metrics,
        ratios=spec.ratios,
        unusable_metrics=metadata.unusable_metrics,
        has_earlier=spec.has_earlier,
        covariates=spec.covariates(metadata),
        categories={name: tuple(sorted(counts[f"categories {name}"])) for name in metadata.categories},
        confounders=spec.confounders,
        segments=tuple(
            Segment(column=name, value=value, rows=rows, outcome_units=counts[f"outcome units {name}"].get(value))
            for name in metadata.segments
            for value, rows in sorted(counts[f"segments {name}"].items())
        ),
        periods=_in_order(list(counts["period"])),
        strata=spec.strata,
        strength_is_adjusted=spec.strength_is_adjusted,
        has_graph=spec.has_graph,
        has_realized=spec.has_realized,
        has_blocks=bool(blocks.assignment and blocks.assignment.block),
        links=counts["units"]["links"],
        diversion_units=counts["units"].get("diversion_units", 0),
        arms=metadata.arms,
        checks=(*metadata.checks, *_unmatched(counts, matches, spec, blocks)),
        markets=counts["units"].get("markets", 0),
        outcome_units=counts["units"]["counted"] if spec.has_markets else None,
        earlier_windows=spec.earlier_windows,
        has_weights=spec.has_weights,
        has_link_probabilities=spec.lists_probabilities,
        has_entry=spec.has_entry,
        has_adoption=spec.has_adoption,
        diversion_segments=spec.diversion_segments,
        timeline=metadata.timeline,
        timeline_metrics=metadata.timeline_metrics,
    )
    if _past_limits(layout, {subject: len(counts[subject]) for subject in levels}, blocks):
        # The first count may have stopped early, and missed the column to blame.
        sizes = _levels(units, levels).distinct().groupBy("subject").count().collect() if levels else []
        raise InputError(_past_limits(layout, {row["subject"]: row["count"] for row in sizes}, blocks))
    return layout


def _totals(units: DataFrame, inputs: Inputs, spec: UnitSpec, assignment: Assignment | None) -> list[DataFrame]:
    linked, measured = F.col("degree") > 0, F.col("measured")
    of_rows = {
        "rows": F.count("*"),
        "links": F.sum(F.size("link_keys")),
        "matched": F.count(F.when(linked & measured, 1)),
    }
    if spec.has_weights:
        of_rows["weighted"] = F.count(F.when(F.col("unit_weight") > 0, 1))
    of_units = {
        "counted": F.count("*"),
        "linked": F.count(F.when(linked, 1)),
        "unmeasured": F.count(F.when(~measured, 1)),
    }
    if spec.has_markets:
        whole = units.groupBy("outcome_unit").agg(*(F.max(name).alias(name) for name in ("degree", "measured")))
        parts = [
            totals(units, "units", **of_rows, markets=F.count_distinct("market")),
            totals(whole, "units", **of_units),
        ]
    else:
        parts = [totals(units, "units", **of_rows, **of_units)]
    if spec.has_graph:
        taking_part = inputs.diversion_units.where(takes_part(inputs.metadata, spec.set_aside))
        is_clustered = assignment and assignment.cluster
        number = F.count_distinct(diversion_key(assignment)) if is_clustered else F.count("*")
        parts.append(totals(taking_part, "units", diversion_units=number))
    if spec.dropping:
        keys = spec.keys
        known = inputs.outcomes.select(*keys)
        if spec.has_graph and not spec.has_population:
            known = known.union(inputs.edges.select(*keys)).distinct()
        parts.append(totals(known.join(units.select(*keys), keys, "left_anti"), "units", dropped=F.count("*")))
    return parts


def _id_matches(units: DataFrame, inputs: Inputs, spec: UnitSpec, blocks: SourceBlocks) -> dict[str, IdMatch]:
    """The ids of the graphs against those of the other inputs, by the kind of id."""
    if blocks.edges is None:
        return {}
    graphs = "`edges` or `realized_edges`" if blocks.realized_edges else "`edges`"
    listed = "`population`" if blocks.population else "`outcomes`"
    if blocks.population or spec.dropping or spec.set_aside:
        matches = {"outcome_unit": IdMatch.of("outcome_unit", (graphs, inputs.edges), (listed, inputs.outcomes))}
    else:
        # `units` has every id of both, and far fewer rows than `edges`.
        has_edges = (F.col("degree") > 0) | (F.col("realized_strength") > 0) | ~F.col("measured")
        marks = {"in_left": has_edges, "in_right": F.col("measured")}
        ids = units.select(F.col("outcome_unit").alias("id"), *(mark.alias(name) for name, mark in marks.items()))
        if spec.has_periods or spec.has_markets:
            ids = ids.groupBy("id").agg(*(F.max(name).alias(name) for name in marks))
        matches = {"outcome_unit": IdMatch("outcome units", graphs, listed, ids)}
    if spec.has_markets:
        sides = (graphs, inputs.edges), ("`outcomes`", inputs.outcomes.where(F.col("market").isNotNull()))
        matches["market"] = IdMatch.of("market", *sides)
    if blocks.assignment and blocks.assignment.unlisted == "outside":
        sides = (graphs, inputs.edges), ("`assignment`", inputs.diversion_units)
        matches["diversion_unit"] = IdMatch.of("diversion_unit", *sides)
    return matches


def _level_columns(metadata: InputMetadata, has_periods: bool) -> dict[str, Column]:
    """The columns whose values the layout lists, by the subject of their counts."""
    columns = {f"categories {name}": entry("categories", name) for name in metadata.categories}
    columns |= {f"segments {name}": entry("segments", name) for name in metadata.segments}
    return columns | ({"period": F.col("period")} if has_periods else {})


def _levels(units: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    cells = [F.struct(F.lit(subject).alias("subject"), value.alias("label")) for subject, value in columns.items()]
    return units.select(F.inline(F.array(*cells)))


def _level_counts(units: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    return _levels(units, columns).groupBy("subject", "label").count().limit(_MOST_VALUES + 1)


def _outcome_units_in_segments(units: DataFrame, columns: Sequence[str]) -> DataFrame:
    """The part that counts each segment's outcome units, where each has a row for every one of its markets."""
    values = [F.max(entry("segments", name)).alias(f"segment_{position}") for position, name in enumerate(columns)]
    subjects = {f"outcome units {name}": F.col(f"segment_{position}") for position, name in enumerate(columns)}
    return _level_counts(units.groupBy("outcome_unit").agg(*values), subjects)


def _past_limits(layout: Layout, sizes: Mapping[str, int], blocks: SourceBlocks) -> list[Fault]:
    """A fault for each limit that is passed, on the column with the most values. `sizes` counts them by subject."""

    def with_most(setting: str, own: Mapping[str, int]) -> tuple[str, str]:
        """Where the fault is, and a sentence on the column."""
        if not own:
            return f"outcomes.{setting}", ""
        name = max(sorted(own), key=own.__getitem__)
        named = {"population": blocks.population} | blocks.outcome_blocks
        block = next((key for key, each in named.items() if name in getattr(each, setting, ())), "outcomes")
        return place(f"{block}.{setting}", name), f"`{name}` has {own[name]:,} different values. "

    categories, segments = (
        {subject.removeprefix(kind): size for subject, size in sizes.items() if subject.startswith(kind)}
        for kind in ("categories ", "segments ")
    )
    numbers = len(layout.model_copy(update={"categories": {}}).adjusters)
    where, column = with_most("covariates", categories)
    remedy = f"{column}Each value of a text covariate is an adjuster: merge the rare ones, or leave a covariate out."
    faults = excess("adjusters", numbers + sum(size - 1 for size in categories.values()), where, remedy)
    where, column = with_most("segments", segments)
    faults += excess("segment values", sum(segments.values()), where, f"{column}Use fewer or coarser segments.")
    where = place("outcomes.period", blocks.outcomes.period if blocks.outcomes else None)
    return faults + excess("periods", sizes.get("period", 0), where, "Use longer periods.")


def _in_order(periods: Sequence[str]) -> tuple[str, ...]:
    try:
        return tuple(sorted(periods, key=float))
    except ValueError:
        return tuple(sorted(periods))


def _refuse_without_matches(counts: Counts, matches: Mapping[str, IdMatch], has_graph: bool) -> None:
    def same_ids(*keys: str) -> str:
        split = [match for key in keys if (match := matches.get(key)) and counts[match.subject]["split"]]
        return split[0].remedy(counts[split[0].subject]) if split else f"{SAME_IDS}."

    found = counts["units"]
    if found["rows"] == 0:
        remedy = f"Check `where`, `window` and `missing`. {same_ids('outcome_unit')}"
        raise InputError(Fault("outcomes", "no outcome unit is left", remedy))
    if has_graph and found["links"] == 0:
        problem = "no outcome unit that counts has an edge to a diversion unit in the test"
        raise InputError(Fault("edges and assignment", problem, same_ids("diversion_unit", "outcome_unit")))
    if has_graph and found["matched"] == 0:
        problem = "no id in the edges is also in the outcomes"
        if "market" in matches and not counts[matches["market"].subject]["both"]:
            raise InputError(
                Fault("edges.market", "no market in the edges is also in the outcomes", same_ids("market"))
            )
        within = ", within the same market" if "market" in matches else ""
        raise InputError(Fault("edges.outcome_unit", problem + within, same_ids("outcome_unit", "market")))


def _unmatched(counts: Counts, matches: Mapping[str, IdMatch], spec: UnitSpec, blocks: SourceBlocks) -> list[CheckRow]:
    found, rows = counts["units"], ResultRows()
    if dropped := found.get("dropped"):
        message = (
            f"`missing: drop` leaves out {dropped:,} of {dropped + found['rows']:,} "
            f"{'rows of a unit and a period' if spec.has_periods else 'outcome units'}, which lack a value of "
            "some metric. If treatment changes who has a value, the effects are biased. If no value means none, set "
            "outcomes.missing: zero."
        )
        rows.check("dropped_units", "warn", message, value=dropped)
    only_in_edges = {key: counts[each.subject]["left"] - counts[each.subject]["both"] for key, each in matches.items()}
    reasons = {
        "outcome units have edges but are not in the population, and do not count": (
            only_in_edges.get("outcome_unit") if blocks.population else 0
        ),
        "diversion units have edges but are not in the assignment, and are taken to be outside the test": (
            only_in_edges.get("diversion_unit")
        ),
        "outcome units have no edge to a diversion unit in the test; they count, with no exposure": (
            found["counted"] - found["linked"]
        ),
        "outcome units have edges and no outcomes; their metrics are zero": found["unmeasured"],
    }
    for reason, count in reasons.items() if spec.has_graph else []:
        if count:
            rows.check("unmatched", "info", f"{count:,} {reason}.", value=count)
    others = {
        "outcome_unit": blocks.population or blocks.outcomes,
        "diversion_unit": blocks.assignment,
        "market": blocks.outcomes,
    }
    for key, match in matches.items():
        edges, other = blocks.edges, others[key]
        rows.checks += match.checks(counts[match.subject], bool(edges and other and same_column(edges, other, key)))
    if spec.has_graph and not rows.checks:
        message = "Every id in the edges is in the other inputs, and every outcome unit has an edge."
        rows.check("unmatched", "pass", message, value=0)
    return rows.checks
