"""`bipartite init`: from raw files to a settings file that runs.

`guess` finds what the files are, `tune` chooses the options by rehearsing on the rows before the test, and `write`
stores the result. The guesses themselves are in `drafting`.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import datetime, timezone
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from bipartite_spark.drafting import choices, design
from bipartite_spark.drafting.dates import Span, find_dates, find_start, midnight
from bipartite_spark.drafting.document import CONFIRM
from bipartite_spark.drafting.draft import Draft
from bipartite_spark.drafting.findings import Findings, Market
from bipartite_spark.drafting.profiling import AssignmentRows, profile_table, source_of
from bipartite_spark.drafting.roles import Answers, Events, Keyed, Roles, find_roles
from bipartite_spark.errors import Fault, InputError
from bipartite_spark.pipeline.forecasting import forecast
from bipartite_spark.pipeline.preflight import CheckResult, validated
from bipartite_spark.pipeline.running import Progress
from bipartite_spark.planning.forecast import Forecast
from bipartite_spark.planning.log_profile import MarketColumn, find_extent, find_market_columns
from bipartite_spark.settings import Settings
from bipartite_spark.settings.before_the_test import primary
from bipartite_spark.settings.inputs import Edges, SourceBlock
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.redaction import redact
from bipartite_spark.settings.values import absolute
from bipartite_spark.sources.sql.conditions import engine_reason
from bipartite_spark.spark.session import explaining_engine_errors

_AFTER_ANY_LOG = datetime(9000, 1, 1, tzinfo=timezone.utc)


def guess(
    spark: SparkSession, name: str, files: Sequence[str], answers: Answers, start: datetime | None, end: datetime | None
) -> tuple[Draft, Market | None]:
    """Work out what the files are, when the test ran and how it was randomised.

    Args:
        spark: The session.
        name: The name of the analysis.
        files: Paths, folders, globs or URIs, each of one table.
        answers: The roles that the user stated.
        start: The start of the test, if the user gave it.
        end: Its end, likewise.

    Returns:
        The plainest settings for them, and the market that is worth trying.

    Raises:
        InputError: If a file cannot be read, or something is missing or ambiguous.
    """
    with explaining_engine_errors(spark):
        paths = {absolute(path): path for path in files}.values()
        roles = find_roles([profile_table(spark, path) for path in paths], answers)
        in_log = _market_columns(spark, roles)
        draft = Draft(name, _findings(spark, roles, answers, (start, end), in_log), answers)
    if not draft.found.has_realized_edges:
        if answers.get("market", "none") != "none":
            raise InputError(Fault("market", "needs a log with times that also gives the metrics", "Leave it out."))
        return draft, None
    market, obstacle = choices.find_market(draft, _loaded(draft), in_log)
    if market and obstacle:
        return draft.choosing(declined=market, reasons={"markets": obstacle}), None
    if market and "market" in answers:
        draft = draft.choosing(market=market, reasons={"markets": choices.market_meaning(draft, market)})
    return draft, market


def tune(spark: SparkSession, draft: Draft, market: Market | None, progress: Progress = nullcontext) -> Draft:
    """Validate the data as `check` does, and choose the options from A/A draws on the rows before the test.

    Raises:
        InputError: If the data is bad.
    """
    draft = draft.choosing(is_weighted=choices.can_weigh(draft))
    with progress("check"):
        # What is valid with markets and weights is valid without them.
        checked, assigned = validated(_loaded(draft.choosing(market=market)), spark)
    rehearse = partial(_forecast, spark=spark, assigned=assigned, earlier=not (draft.found.design or draft.found.dates))
    with progress("forecast"):
        settings = _loaded(draft)
        offers = list(choices.offers(draft, market))
        found = rehearse(settings, offered=[offer.remedy for offer in offers])
        draft, width = choices.settled(draft, offers, found), found.best_width
        if _value(checked, "dominant_unit") >= choices.TOO_DOMINANT:
            # Among a few dozen units, too many are dominant to set aside. `check` then warns of them.
            with suppress(InputError):
                settings = _loaded(draft.choosing(sets_aside=True))
                checked, _ = validated(settings, spark)
                if share := _value(checked, "set_aside"):
                    found = rehearse(settings, kinds=())
                    draft, width = choices.setting_aside(draft, share, found), found.width
        if (checked.checks.verdict[checked.checks.check == "dominant_unit"] == "warn").any():
            draft = choices.noting_dominant_unit(draft, _value(checked, "dominant_unit"))
        if draft.found.design is None:
            return draft
        can_curve = "erl_spline" in _loaded(draft).chosen_estimators(len(draft.found.design.chances))
        curved = rehearse(_loaded(draft.choosing(headline="erl_spline")), kinds=()) if can_curve else None
        return choices.with_headline(draft, width, curved)


def write(draft: Draft, conf: str) -> None:
    """Write the settings to a new file, with paths relative to it.

    Raises:
        InputError: If the file exists.
    """
    folder = os.path.dirname(absolute(conf))
    heading = f"Written by `bipartite init`. Read the lines marked {CONFIRM}. {draft.chosen.width}"
    text = replace(draft, folder=folder).settings().text(heading).encode()
    os.makedirs(folder, exist_ok=True)
    try:
        with open(absolute(conf), "xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(Fault("--out", f"{conf} has appeared meanwhile", "Give another name.")) from None


def _forecast(settings: Settings, **options: Any) -> Forecast:
    """The settings are valid whatever the engine makes of a rehearsal, so its failure only leaves the width unknown."""
    try:
        return forecast(settings, **options)
    except Exception as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise
        return Forecast(primary(settings), basis=redact(f"The rehearsal failed: {engine_reason(error)}", settings))


def _loaded(draft: Draft) -> Settings:
    return load_settings(draft.settings().plain(), purpose="run" if draft.found.design else "plan")


def _value(checked: CheckResult, check: str) -> float:
    """The greatest value of a check, or 0 if it has none."""
    value = float(checked.checks.value[checked.checks.check == check].max())
    return 0.0 if math.isnan(value) else value


def _market_columns(spark: SparkSession, roles: Roles) -> list[MarketColumn]:
    log = roles.log
    edges = Edges(
        source=source_of(log.table.path, log.table.options),
        outcome_unit=log.unit.name,
        diversion_unit=roles.diversion_unit.name,
    )
    others = [column for column in log.table.columns if column not in (log.unit, *log.amount)]
    able = [column for column in others if choices.could_group(column, roles.diversion_unit)]
    taken = [column.name for column in log.table.columns if column not in able]
    return find_market_columns(spark, edges, log.table.rows, taken) if able else []


def _span(spark: SparkSession, events: Events) -> Span:
    """From the first day of a table's events to the end of the last, without days that hold only stray rows."""
    assert events.time is not None
    block = SourceBlock(source=source_of(events.table.path, events.table.options), time=events.time.name)
    extent = find_extent(spark, events.table.name, block, _AFTER_ANY_LOG)
    assert extent.first is not None and extent.last is not None  # noqa: PT018
    return midnight(extent.first), extent.last


def _findings(
    spark: SparkSession,
    roles: Roles,
    answers: Answers,
    given: tuple[datetime | None, datetime | None],
    in_log: Sequence[MarketColumn],
) -> Findings:
    (start, end), arms = given, roles.assignment
    # A log that ends before the test is only the graph, so the first other table of events has its say too.
    spans = [_span(spark, events) for events in (roles.log, *roles.events[:1]) if events.time]
    if not spans and (start or end):
        problem = "has no use, since no file has events with a time"
        raise InputError(Fault("--start" if start else "--end", problem, "Leave it out, or add times to the log."))
    if arms is None:
        dates = find_dates(spans[0], find_start(spans[0], start, None, False), end, None) if spans else None
        return Findings(roles, dates)

    experiment = design.find_experiment(arms, answers)
    rows = AssignmentRows(spark, arms, experiment)
    control = design.find_control(arms, rows.labels(), answers)
    cohorts, dates = rows.cohorts(control, end), None
    if spans:
        treated = design.first_treated(cohorts)
        begin = find_start(spans[0], start, treated, True)
        last = next((span[1] for span in spans if span[1] > begin[0]), spans[0][1])
        dates = find_dates((spans[0][0], last), begin, end, treated)
        end = dates.test[1]
        cohorts = rows.cohorts(control, end) if arms.time else cohorts
    described = [
        (table, [each.name for each in table.table.columns if each.distinct > 1 and each is not table.unit])
        for table in (arms, *roles.diversion_units)
    ]
    described.append((Keyed(roles.log.table, roles.diversion_unit), [column.name for column in in_log]))
    groupings = [each for table, columns in described for each in rows.groupings(control, end, table, columns)]
    drawn = design.find_design(control, cohorts, groupings, dates.test[0] if dates else None)
    if dates and drawn.ends:
        dates = replace(dates, test=(dates.test[0], drawn.ends), end_from="the hour when every unit was treated")
    return Findings(roles, dates, drawn, experiment, rows.unlisted(Keyed(roles.log.table, roles.diversion_unit)))
