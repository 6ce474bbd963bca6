"""What `init` prints: what it took each file for, what it chose, and what the user must confirm."""

from __future__ import annotations

import shlex
import textwrap
from collections.abc import Iterator

from bipartite_spark.drafting.document import CONFIRM, printable
from bipartite_spark.drafting.draft import Draft
from bipartite_spark.drafting.roles import Events
from bipartite_spark.planning.windows import day_text

_LINE = 110


def guesses_text(draft: Draft) -> str:
    """A line for each file, and one for the test's dates."""
    return _listed("The files:", _guesses(draft))


def choices_text(draft: Draft, conf: str) -> str:
    """The options that were chosen, the expected width, the settings to confirm, and the next commands."""
    chosen, settings, conf = draft.chosen, draft.settings(), printable(shlex.quote(conf))
    options = [
        *([f"markets by {chosen.market.column}"] if chosen.market else ["whole outcome units"]),
        *([f"edges weighted by {draft.found.roles.log.amount[0].name}"] if chosen.is_weighted else []),
        *(["realized_edges"] if draft.found.has_realized_edges else []),
        *(["dominant units set aside"] if chosen.sets_aside else []),
        f"a decision on {settings.plain()['decision']['primary']}",
    ]
    doubts = ((key, entry.comment) for key, entry in settings.to_confirm())
    following = f"bipartite run {conf}"
    if draft.found.design is None:
        following = f"bipartite plan {conf}, and then bipartite assign {conf}"
    parts = [
        textwrap.fill(printable(f"Chosen: {', '.join(options)}. {chosen.width}"), _LINE),
        _listed(f"{CONFIRM} these, which the files cannot settle:", doubts),
        f"Wrote {conf}. Next: {following}",
    ]
    return "\n\n".join(parts)


def _guesses(draft: Draft) -> Iterator[tuple[str, str]]:
    found = draft.found
    roles, design, dates = found.roles, found.design, found.dates
    yield roles.log.table.name, f"the log: {_columns(roles.log)}, diversion unit {roles.diversion_unit.name}"
    if roles.assignment and design:
        arms = f"arm {roles.assignment.arm.name} (control is {design.control})"
        time = f", from {roles.assignment.time.name}" if roles.assignment.time else ""
        yield roles.assignment.table.name, f"the assignment: {roles.assignment.unit.name}, {arms}{time}"
    for events in roles.events:
        yield events.table.name, f"more events: {_columns(events)}"
    for units in roles.diversion_units:
        yield units.table.name, f"diversion units, by {units.unit.name}"
    for units in roles.outcome_units:
        is_unused = draft.measured_events() and units is not draft.population()
        share = roles.log.unit.share_in(units.unit)
        note = f". Not used: it has {share:.0%} of those in the log" if is_unused else ""
        yield units.table.name, f"outcome units, by {units.unit.name}{note}"
    for table in roles.unused:
        yield table.name, "not used: it has neither a row for each unit of the log, nor events of its outcome units"
    if dates:
        yield "the test", f"from {day_text(dates.test[0])} until {day_text(dates.test[1])}"


def _columns(events: Events) -> str:
    parts = {
        "outcome unit": events.unit.name,
        "time": events.time and events.time.name,
        "amount": " * ".join(column.name for column in events.amount),
    }
    return ", ".join(f"{role} {name}" for role, name in parts.items() if name)


def _listed(title: str, items: Iterator[tuple[str, str]]) -> str:
    lines = (
        textwrap.fill(
            printable(f"{key}: {text}"), _LINE, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for key, text in items
    )
    return "\n".join([title, *lines])
