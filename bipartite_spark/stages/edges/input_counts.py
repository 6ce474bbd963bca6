"""The last step of the `edges` stage: what only its whole tables can show, counted in one action.

That is: an input without rows, an arm without units, ids that do not match, and days without rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Edges, Outcomes, SourceBlock
from bipartite_spark.stages.blocks import SourceBlocks, holds_events, same_column, same_source
from bipartite_spark.stages.counts import Counts, collect_counts, totals
from bipartite_spark.stages.edges.calendars import BEFORE_WINDOW, ENTRY, Calendar, calendars, day_counts, entry_window
from bipartite_spark.stages.edges.graph import GRAPHS
from bipartite_spark.stages.edges.metric_windows import unbegun_blocks
from bipartite_spark.stages.edges.window_checks import Days, empty_window, is_snapshot, late_entry, ramp_cut_off
from bipartite_spark.stages.edges.windows import clip
from bipartite_spark.stages.id_matching import IdMatch
from bipartite_spark.stages.inputs import CheckRow

_FATE_OF_STRAYS = {
    "population": "are left out of the analysis",
    "assignment": "are left out of `direct`",
    "edges": "count with no exposure",
}


def check_input_counts(
    tables: Mapping[str, DataFrame],
    rows: Mapping[str, DataFrame],
    arms: Sequence[str],
    blocks: SourceBlocks,
    known_days: Mapping[str, dict[str, int]],
) -> tuple[list[CheckRow], dict[str, dict[str, int]]]:
    """Refuse tables that leave nothing to estimate, and check the ids and the windows of the rest.

    Args:
        tables: `edges`, `diversion_units` and `outcomes`, materialized.
        rows: What `shared_scan.scan` returned. Only rows that it stored are read, so no source is.
        arms: The arms of an experiment, with control.
        blocks: The blocks that the tables were read from.
        known_days: The counts of the calendars whose block was not read again.

    Returns:
        Rows for the table `checks`, and the counts of each calendar.

    Raises:
        InputError: If an input has no rows, an arm has no units, or no id matches.
    """
    given, windows = blocks.by_name, calendars(blocks)
    present = {name: tables["edges"].where(F.col("graph") == graph) for name, graph in GRAPHS.items()}
    present["assignment"] = tables["diversion_units"]
    present |= {place: rows[place] if blocks.joins_outcomes else tables["outcomes"] for place in blocks.outcome_blocks}
    present["population"] = tables["outcomes"]
    matches = {
        (place, key): (other, IdMatch.of(key, (f"`{place}`", rows[place]), (f"`{other}`", present[other])))
        for place, block in blocks.outcome_blocks.items()
        for key, other in _lists_of_ids(block, blocks).items()
    }

    first_row = [F.lit("rows").alias("subject"), F.lit(1).cast("bigint").alias("count")]
    parts = [present[name].limit(1).select(*first_row, F.lit(name).alias("label")) for name in given]
    if arms:
        randomised = tables["diversion_units"].where(F.try_element_at("probabilities", F.col("arm")) < 1)
        parts.append(randomised.groupBy(F.col("arm").alias("label")).count().withColumn("subject", F.lit("arms")))
    parts += [match.counts() for _, match in matches.values()]
    parts += [day_counts(rows[name], name) for name in windows if name not in known_days]
    if BEFORE_WINDOW in rows:
        parts.append(_earlier_entries(rows[BEFORE_WINDOW], tables["diversion_units"]))
    counts = collect_counts(parts)
    counts.update(known_days)

    empty = [name for name in given if name not in counts["rows"] and name not in unbegun_blocks(blocks)]
    faults = [_nothing_read(name, given[name], blocks.as_of) for name in empty]
    if "assignment" not in empty and (absent := [arm for arm in arms if arm not in counts["arms"]]):
        remedy = "An experiment needs units in every arm: check `where`, `window`, `control` and `probability`."
        problem = f"no randomised diversion unit is in the arm {' or '.join(map(repr, absent))}"
        faults.append(Fault("assignment.treatment", problem, remedy))
    checks: list[CheckRow] = []
    for (place, key), (other, match) in matches.items() if not empty else []:
        if place not in counts["rows"]:
            continue
        own = counts[match.subject]
        strays, what = own["left"] - own["both"], f"{match.units} in {match.left} are not in {match.right}"
        if not own["both"]:
            faults.append(Fault(f"{place}.{key}", f"all {what}", match.remedy(own), strays))
            continue
        if strays or other != "edges":
            message = f"{strays:,} {what}, and {_FATE_OF_STRAYS[other]}."
            checks.append({"check": "unmatched", "verdict": "info", "value": float(strays), "message": message})
        checks += match.checks(own, same_column(given[place], given[other], key))
    if faults:
        raise InputError(faults)
    checks += _window_checks(counts, windows, blocks)
    checks += _entry_checks(counts, rows, present["edges"], windows.get(ENTRY), entry_window(blocks))
    return checks, {name: counts[name] for name in windows}


def _lists_of_ids(block: Outcomes, blocks: SourceBlocks) -> dict[str, str]:
    """For each kind of id in a block of `outcomes`, the input that should know the same ones."""
    lists, edges = {}, blocks.edges
    if blocks.population is not None:
        lists["outcome_unit"] = "population"
    elif edges and len(blocks.outcome_blocks) > 1 and not same_column(block, edges, "outcome_unit"):
        # The `units` stage matches the joined blocks with the edges, where sound blocks would hide one that is not.
        lists["outcome_unit"] = "edges"
    if blocks.assignment and block.diversion_unit:
        lists["diversion_unit"] = "assignment"
    if (
        edges
        and edges.market
        and not (same_source(block.source, edges.source) and block.market in (None, edges.market))
    ):
        lists["market"] = "edges"
    return lists


def _earlier_entries(earlier: DataFrame, listed: DataFrame) -> DataFrame:
    """The part that counts the arguments of `ramp_cut_off`."""
    units = earlier.join(listed.select("diversion_unit", F.lit(True).alias("is_listed")), "diversion_unit", "full")
    return totals(
        units,
        BEFORE_WINDOW,
        listed=F.count("is_listed"),
        left_out=F.count("*") - F.count("is_listed"),
        treated_in_baseline=F.count(F.col("treated_in_baseline")),
    )


def _days(counts: Mapping[str, float]) -> Days:
    return {int(bits): count for bits, count in counts.items()}


def _window_checks(counts: Counts, windows: Mapping[str, Calendar], blocks: SourceBlocks) -> list[CheckRow]:
    checks = []
    for name, calendar in windows.items():
        place = next(place for place in blocks.by_name if name.startswith(f"{place}."))
        outcomes, is_earlier = blocks.outcome_blocks.get(place), name.startswith(f"{place}.before")
        if name != ENTRY and (days := _days(counts[name])):
            verdict = "warn" if is_earlier else _gravest(place, is_snapshot(days), outcomes)
            checks += empty_window(name, calendar, days, verdict)
        elif outcomes and name != "outcomes.window":
            problem = (
                "it adjusts for nothing. Load the earlier" if is_earlier else "nothing is measured in it. Load the"
            )
            message = f"{name} has no rows, so {problem} rows, or leave it out."
            checks.append({"check": "empty_window", "verdict": "warn", "value": 1.0, "message": message})
    return checks


def _gravest(place: str, is_one_day: bool, outcomes: Outcomes | None) -> str:
    """The verdict on a window that is largely empty. It fails where a missing row counts as nothing having happened."""
    if place in ("assignment", "population"):
        return "info"
    if outcomes and not holds_events(outcomes):
        return "info" if is_one_day else "fail" if outcomes.missing == "zero" else "warn"
    if outcomes or place == "realized_edges":
        return "fail"
    return "info" if is_one_day else "warn"


def _entry_checks(
    counts: Counts, rows: Mapping[str, DataFrame], edges: DataFrame, calendar: Calendar | None, window: str | None
) -> list[CheckRow]:
    checks = []
    if BEFORE_WINDOW in rows:
        checks += ramp_cut_off(**counts[BEFORE_WINDOW])
    outcomes = _days(counts[window]) if window else {}
    if calendar and outcomes and any(bits % 2 == 0 for bits in _days(counts[ENTRY])):
        # Only now is the graph read again. A unit that is new to the market enters late too, but has no earlier edges.
        weights = edges.join(rows[ENTRY], "diversion_unit").groupBy("bits").agg(F.sum("weight")).collect()
        checks += late_entry(calendar, dict(sorted(map(tuple, weights))), outcomes)
    return checks


def _nothing_read(name: str, section: SourceBlock, as_of: date | None) -> Fault:
    causes = []
    start, end = clip(section.window, as_of)
    if section.time is not None and (start or end):
        causes.append(f"its times fall in the window from {start or 'any time'} until {end or 'any time'}")
    if section.where is not None:
        causes.append(f"some pass `where: {section.where}`")
    if isinstance(section, Edges) and section.weight is not None:
        causes.append("some weights are above 0")
    problem = "there are no edges" if name in GRAPHS else "there are no rows"
    return Fault(name, problem, f"Check that {', and that '.join(['the source has rows', *causes])}.")
