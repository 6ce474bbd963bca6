"""The last step of the `edges` stage: what only its whole tables can show, counted in one action.

That is: an input without rows, an arm without units, ids that do not match, and days without rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Outcomes, SourceBlock
from bipartite_spark.stages.blocks import SourceBlocks, holds_events, same_column
from bipartite_spark.stages.counts import Counts, collect_counts, totals
from bipartite_spark.stages.edges.calendars import BEFORE_WINDOW, ENTRY, Calendar, calendars, day_counts
from bipartite_spark.stages.edges.graph import GRAPHS
from bipartite_spark.stages.edges.window_checks import Days, empty_window, is_snapshot, late_entry, ramp_cut_off
from bipartite_spark.stages.edges.windows import clip
from bipartite_spark.stages.id_matching import IdMatch
from bipartite_spark.stages.inputs import CheckRow


def check_input_counts(
    tables: Mapping[str, DataFrame], rows: Mapping[str, DataFrame], arms: Sequence[str], blocks: SourceBlocks
) -> list[CheckRow]:
    """Refuse tables that leave nothing to estimate, and check the ids and the windows of the rest.

    Args:
        tables: `edges`, `diversion_units` and `outcomes`, materialized.
        rows: What `shared_scan.scan` returned. Only rows that it stored are read, so no source is.
        arms: The arms of an experiment, with control.
        blocks: The blocks that the tables were read from.

    Returns:
        Rows for the table `checks`.

    Raises:
        InputError: If an input has no rows, an arm has no units, or no id matches.
    """
    given, windows = blocks.by_name, calendars(blocks)
    present = {name: tables["edges"].where(F.col("graph") == graph) for name, graph in GRAPHS.items()}
    present["assignment"] = tables["diversion_units"]
    present["outcomes"] = tables["outcomes"]
    lists = {}
    if blocks.population is not None:
        present["population"], present["outcomes"] = tables["outcomes"], rows["outcomes"]
        lists["outcome_unit"] = "population"
    if blocks.assignment and blocks.outcomes and blocks.outcomes.diversion_unit:
        lists["diversion_unit"] = "assignment"
    matches = {
        key: IdMatch.of(key, ("`outcomes`", rows["outcomes"]), (f"`{name}`", present[name]))
        for key, name in lists.items()
    }

    first_row = [F.lit("rows").alias("subject"), F.lit(1).cast("bigint").alias("count")]
    parts = [present[name].limit(1).select(*first_row, F.lit(name).alias("label")) for name in given]
    if arms:
        randomised = tables["diversion_units"].where(F.try_element_at("probabilities", F.col("arm")) < 1)
        parts.append(randomised.groupBy(F.col("arm").alias("label")).count().withColumn("subject", F.lit("arms")))
    parts += [match.counts() for match in matches.values()]
    parts += [day_counts(rows[name], name) for name in windows]
    if BEFORE_WINDOW in rows:
        parts.append(_earlier_entries(rows[BEFORE_WINDOW], tables["diversion_units"]))
    counts = collect_counts(parts)

    empty = [name for name in given if name not in counts["rows"]]
    faults = [_nothing_read(name, given[name], blocks.as_of) for name in empty]
    if "assignment" not in empty and (absent := [arm for arm in arms if arm not in counts["arms"]]):
        remedy = "An experiment needs units in every arm: check `where`, `window`, `control` and `probability`."
        problem = f"no randomised diversion unit is in the arm {' or '.join(map(repr, absent))}"
        faults.append(Fault("assignment.treatment", problem, remedy))
    checks: list[CheckRow] = []
    for key, match in matches.items() if not empty else []:
        own = counts[match.subject]
        strays, what = own["left"] - own["both"], f"{match.units} in `outcomes` are not in {match.right}"
        if not own["both"]:
            faults.append(Fault(f"outcomes.{key}", f"all {what}", match.remedy(own), strays))
            continue
        message = f"{strays:,} {what}, and are left out of {'`direct`' if key == 'diversion_unit' else 'the analysis'}."
        checks.append({"check": "unmatched", "verdict": "info", "value": float(strays), "message": message})
        checks += match.checks(own, same_column(given["outcomes"], given[lists[key]], key))
    if faults:
        raise InputError(faults)
    checks += _window_checks(counts, windows, blocks.outcomes)
    return checks + _entry_checks(counts, rows, present["edges"], windows.get(ENTRY))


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


def _window_checks(counts: Counts, windows: Mapping[str, Calendar], outcomes: Outcomes | None) -> list[CheckRow]:
    checks = []
    for name, calendar in windows.items():
        if name != ENTRY and (days := _days(counts[name])):
            checks += empty_window(name, calendar, days, _gravest(name, is_snapshot(days), outcomes))
        elif name == "outcomes.before":
            message = "outcomes.before has no rows, so it adjusts for nothing. Load the earlier rows, or leave it out."
            checks.append({"check": "empty_window", "verdict": "warn", "value": 1.0, "message": message})
    return checks


def _gravest(window: str, is_one_day: bool, outcomes: Outcomes | None) -> str:
    """The verdict on a window that is largely empty. It fails where a missing row counts as nothing having happened."""
    if window in ("assignment.window", "population.window"):
        return "info"
    if window == "outcomes.window" and outcomes and not holds_events(outcomes):
        return "info" if is_one_day else "fail" if outcomes.missing == "zero" else "warn"
    if window in ("outcomes.window", "realized_edges.window"):
        return "fail"
    return "info" if is_one_day and window == "edges.window" else "warn"


def _entry_checks(
    counts: Counts, rows: Mapping[str, DataFrame], edges: DataFrame, calendar: Calendar | None
) -> list[CheckRow]:
    checks = []
    if BEFORE_WINDOW in rows:
        checks += ramp_cut_off(**counts[BEFORE_WINDOW])
    outcomes = _days(counts["outcomes.window"])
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
    if getattr(section, "weight", None) is not None:
        causes.append("some weights are above 0")
    problem = "there are no edges" if name in GRAPHS else "there are no rows"
    return Fault(name, problem, f"Check that {', and that '.join(['the source has rows', *causes])}.")
