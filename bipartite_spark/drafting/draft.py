"""The settings for some `Findings` and `Choices`, each with its reason. Nothing here touches the engine."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bipartite_spark.drafting import names
from bipartite_spark.drafting.dates import earlier_windows, midnight
from bipartite_spark.drafting.design import Chance, Design, design_column
from bipartite_spark.drafting.document import Block, Entry, column_sql
from bipartite_spark.drafting.findings import Choices, Findings
from bipartite_spark.drafting.metrics import event_metrics, ready_columns, segment_columns
from bipartite_spark.drafting.profiles import ColumnProfile, TableProfile
from bipartite_spark.drafting.roles import Answers, Arms, Events, Keyed
from bipartite_spark.errors import Fault, InputError
from bipartite_spark.planning.windows import DAY
from bipartite_spark.settings.values import absolute, is_uri
from bipartite_spark.storage.partitions import literal

WEIGHTS = "A larger amount makes a stronger edge."
_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class Draft:
    """Writes the settings of one test.

    Attributes:
        name: The name of the analysis.
        found: What its files show.
        answers: What the user said.
        folder: The folder that paths are relative to. Without one they are absolute.
        chosen: Its options.
    """

    name: str
    found: Findings
    answers: Answers
    folder: str | None = None
    chosen: Choices = Choices()  # noqa: RUF009 - It is frozen.

    def choosing(self, **choices: Any) -> Draft:
        """The same with other fields of `Choices`."""
        return replace(self, chosen=replace(self.chosen, **choices))

    def settings(self) -> Block:
        """The settings.

        Raises:
            InputError: If no table holds a metric.
        """
        return Block(self._entries())

    def measured_events(self) -> list[Events]:
        """The tables of events that give metrics. With markets, only the log has what it takes."""
        roles = self.found.roles
        own = [roles.log] if self.found.has_realized_edges else []
        return own if self.chosen.market else [*own, *roles.events]

    def population(self) -> Keyed | None:
        """A table that lists every outcome unit, unless it gives the metrics itself."""
        roles = self.found.roles
        whole = (each for each in roles.outcome_units if roles.log.unit.share_in(each.unit) >= _NEARLY_ALL)
        return next(whole, None) if self.measured_events() else None

    def _entries(self) -> Iterator[Entry]:
        found, reasons = self.found, self.chosen.reasons
        yield Entry("name", self.name)
        yield Entry("output", "results", "paths are relative to this file")
        yield Entry("edges", Block(self._edges()), "who met whom before the test")
        if found.dates and found.has_realized_edges:
            comment = "the same during the test, since treatment may change who meets whom"
            yield Entry("realized_edges", Block([Entry("window", found.dates.test)]), comment)
        if found.roles.assignment and found.design:
            yield Entry("assignment", Block(self._assignment(found.roles.assignment, found.design)))
        blocks = self._event_blocks() or [Block(self._ready_outcomes())]
        yield Entry("outcomes", blocks if blocks[1:] else blocks[0])
        if units := self.population():
            entries = [*self._rows(units.table, [units.unit]), Entry("outcome_unit", units.unit.name)]
            yield Entry("population", Block([*entries, *self._segments(units)]), "who counts, with events or without")
        if "set_aside" in reasons or self.chosen.sets_aside:
            is_on = self.chosen.sets_aside
            yield Entry("dominant_units", "set_aside", reasons.get("set_aside", ""), confirm=is_on, is_off=not is_on)
        if "typical" in reasons:
            yield Entry("estimand", "typical", reasons["typical"], is_off=True)
        if found.design:
            yield Entry("headline", self.chosen.headline, reasons.get("headline", ""))
        else:
            chance = Entry("probability", 0.5, "each diversion unit's chance of treatment")
            yield Entry("plan", Block([Entry("lift", "10%", "the smallest lift worth finding", confirm=True), chance]))
        yield Entry("decision", Block(_decision(blocks)))

    def _source(self, table: TableProfile) -> Any:
        path = absolute(table.path)
        if self.folder and not is_uri(path):
            path = os.path.relpath(path, self.folder)
            # As it stands, such a name would be read as a home folder or a URI.
            path = f"./{path}" if path.startswith("~") or is_uri(path) else path
        return {"path": path, "options": dict(table.options)} if table.options else path

    def _rows(self, table: TableProfile, needed: Sequence[ColumnProfile | None], only: str = "") -> Iterator[Entry]:
        """A block's source, and the filter that leaves out rows with an empty cell in a column that it needs."""
        yield Entry("source", self._source(table))
        gaps = [column for column in needed if column and column.empty]
        if conditions := [*filter(None, [only]), *(f"{column_sql(column.name)} is not null" for column in gaps)]:
            counts = ", ".join(f"{column.empty:,} rows have no `{column.name}`" for column in gaps)
            comment = f"Of {table.rows:,} in {table.name}, {counts}. They are left out." if gaps else ""
            yield Entry("where", " and ".join(conditions), comment, confirm=bool(gaps))

    def _log_rows(self) -> Iterator[Entry]:
        roles = self.found.roles
        yield from self._rows(roles.log.table, [roles.log.unit, roles.diversion_unit, roles.log.time])

    def _edges(self) -> Iterator[Entry]:
        log, dates, chosen = self.found.roles.log, self.found.dates, self.chosen
        source, *where = self._log_rows()
        if log.time is None:
            comment = "It has no times. All its rows must be from before the test, which cannot have changed them."
            source = replace(source, comment=comment, confirm=True)
        yield from (source, *where)
        yield Entry("outcome_unit", log.unit.name, "who is measured")
        yield Entry("diversion_unit", self.found.roles.diversion_unit.name, "what is treated")
        if market := chosen.market or chosen.declined:
            is_on = chosen.market is not None
            yield Entry("market", market.column, chosen.reasons.get("markets", ""), confirm=is_on, is_off=not is_on)
            if market.table:
                yield Entry("market_source", self._source(market.table.table), is_off=not is_on)
        if chosen.is_weighted or "weights" in chosen.reasons:
            comment = chosen.reasons.get("weights", WEIGHTS)
            yield Entry("weight", log.amount[0].name, comment, is_off=not chosen.is_weighted)
        if dates and log.time:
            yield Entry("time", log.time.name)
            window = chosen.graph_window or dates.graph_windows()[0]
            yield Entry("window", window, chosen.reasons.get("graph_window", "[from, until), in UTC"))

    def _assignment(self, arms: Arms, design: Design) -> Iterator[Entry]:
        experiment = self.found.experiment
        only = f"cast({column_sql(experiment[0].name)} as string) = {literal(experiment[1])}" if experiment else ""
        yield from self._rows(arms.table, [arms.unit, arms.arm], only)
        yield Entry("diversion_unit", arms.unit.name)
        yield Entry("treatment", arms.arm.name)
        if design.control.lower() not in ("0", "false") or len(design.chances) > 1:
            yield Entry("control", design.control)
        yield _probability(arms, design)
        if design.has_entry and arms.time:
            yield Entry("since", arms.time.name, "arms began at different times")
        elif not self.found.dates and (time := arms.time) and time.first and time.last and time.last > time.first + DAY:
            comment = (
                "Units entered on different days, which dilutes the effect on outcomes from before the last did. To "
                "allow for that, give the outcomes as events with times."
            )
            yield Entry("since", time.name, comment, confirm=True, is_off=True)
        if design.cluster:
            yield Entry("cluster", design.cluster, "Units that share a value share an arm, so it was randomised.", True)
        if block := design_column(arms, names.BLOCK):
            comment = "its name says that units were randomised within it"
            obstacle = "it cannot be used with `since`, and intervals are wider without it"
            yield Entry("block", block.name, obstacle if design.has_entry else comment, is_off=design.has_entry)
        if design.conflicts:
            comment = f"{design.conflicts:,} units are in two arms, or were switched alone. They are left out."
            yield Entry("conflicts", "outside", comment, confirm=True)
        if self.found.unlisted:
            comment = (
                f"{self.found.unlisted:,} diversion units of the log have no row here, and are taken to be outside the "
                "test. If rows were lost, or a unit is listed only once it has an event, the result is wrong."
            )
            yield Entry("unlisted", "outside", comment, confirm=True)

    def _event_blocks(self) -> list[Block]:
        found, blocks, taken = self.found, list[Block](), list[str]()
        for events in self.measured_events():
            assert found.dates is not None and events.time is not None and events.time.first is not None  # noqa: PT018
            is_log = events is found.roles.log
            entries = [*(self._log_rows() if is_log else self._rows(events.table, [events.unit, events.time]))]
            entries.append(Entry("outcome_unit", events.unit.name))
            has_direct = found.design and not found.design.has_entry
            if is_log and (has_direct or self.chosen.market):
                comment = "adds `direct`, the usual test between diversion units" if has_direct else ""
                entries.append(Entry("diversion_unit", found.roles.diversion_unit.name, comment))
            entries += [Entry("time", events.time.name), self._test_window(explained=not blocks)]
            first, until = found.dates.untreated
            if windows := earlier_windows((max(first, midnight(events.time.first)), until)):
                comment = "a metric's earlier values predict it, which narrows its interval"
                entries.append(Entry("before", windows, "" if blocks else comment))
            metrics = event_metrics(events, taken, self.chosen.market is not None)
            taken += [metric.key for metric in metrics]
            blocks.append(Block([*entries, Entry("metrics", Block(metrics))]))
        return blocks

    def _test_window(self, explained: bool) -> Entry:
        dates = self.found.dates
        assert dates is not None
        comment = f"The test: its start is from {dates.start_from}, and its end from {dates.end_from}."
        is_guessed = not (dates.start_from.startswith("--") and dates.end_from.startswith("--"))
        return Entry("window", dates.test, comment, is_guessed) if explained else Entry("window", dates.test)

    def _ready_outcomes(self) -> Iterator[Entry]:
        roles = self.found.roles
        tables = [(units, *ready_columns(units, self.answers)) for units in roles.outcome_units]
        tables = [table for table in tables if table[1]]
        if not tables:
            problem = f"{roles.log.table.name} has no column of times, and no other file has a metric"
            remedy = "Add a time to the log, or give a table with a row of numbers for each outcome unit."
            raise InputError(Fault("outcomes", problem, remedy))
        if tables[1:]:
            problem = f"could be in {' or '.join(units.table.name for units, _, _ in tables)}"
            raise InputError(Fault("outcomes", problem, "Give only one of these files."))
        units, metrics, covariates = tables[0]
        yield from self._rows(units.table, [units.unit])
        yield Entry("outcome_unit", units.unit.name)
        when = "during the test" if self.found.design else "before the test, for the plan"
        yield Entry("metrics", [column.name for column in metrics], f"These must be measured {when}.", confirm=True)
        if covariates:
            comment = "Their names say that these are from before the test, which they must be."
            yield Entry("covariates", [column.name for column in covariates], comment, confirm=True)
        yield from self._segments(units)
        if roles.log.unit.share_in(units.unit) < 1 or any(column.empty for column in metrics):
            comment = "Some outcome units have no value here, and count as 0. Use `drop` if it is unknown."
            yield Entry("missing", "zero", comment, confirm=True)

    def _segments(self, units: Keyed) -> Iterator[Entry]:
        if columns := segment_columns(units):
            yield Entry("segments", columns, "effects are also given for each value")


def _probability(arms: Arms, design: Design) -> Entry:
    column = design_column(arms, names.CHANCE)
    if column and column.kind == "number" and 0 <= (column.lowest or 0) <= (column.highest or 0) <= 1:
        return Entry("probability", column.name, "This column must hold each unit's planned chance of treatment.", True)
    chances: dict[Any, Chance] = {**(design.stages or design.chances)}
    planned = {key: chance.planned for key, chance in chances.items()}
    observed = ", ".join(f"{chance.observed:.1%}" for chance in chances.values())
    drawn = "clusters" if design.cluster else f"{design.units:,} units"
    comment = (
        f"A GUESS, from the treated share of the {drawn}{' in each stage' if design.stages else ''} "
        f"({observed}). Put in the chance that was planned: a wrong one biases the result, and hides lost rows."
    )
    if not all(chance.fits for chance in chances.values()):
        comment += " No round chance explains that share, so rows may be missing."
    return Entry(
        "probability", planned if len(planned) > 1 or design.stages else next(iter(planned.values())), comment, True
    )


def _decision(blocks: Sequence[Block]) -> Iterator[Entry]:
    metrics: dict[str, Any] = {}
    for block in blocks:
        own = block.plain()["metrics"]
        metrics |= own if isinstance(own, dict) else {name: {} for name in own}
    primary, *others = sorted(metrics, key=lambda name: "better" in metrics[name])
    yield Entry("primary", primary, "the metric that says whether to ship")
    if others:
        bounds = {name: {"at_most": "5%"} if "better" in metrics[name] else {"at_least": "-5%"} for name in others}
        yield Entry("guardrails", bounds, "Only you can say how much harm is acceptable.", is_off=True)
