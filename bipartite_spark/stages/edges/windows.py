"""Windows of time: which rows fall in one, and whether they are in a sound order."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta, timezone

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Source, SourceBlock, Window
from bipartite_spark.stages.inputs import CheckRow

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_LATE_GRAPH = (
    "edges.window does not end before outcomes.window starts, so treatment may have changed the graph and biased the "
    "estimate. End it before treatment began, and give the later rows as `realized_edges`."
)


def clip(window: Window | None, as_of: date | None) -> Window:
    """The window, ending no later than the start of `as_of` in UTC."""
    start, end = window or (None, None)
    if as_of is not None:
        cutoff = datetime.combine(as_of, time(), timezone.utc)
        end = cutoff if end is None else min(end, cutoff)
    return start, end


def within(moment: Column, window: Window) -> Column:
    start, end = window
    inside = moment.isNotNull()
    if start is not None:
        inside &= moment >= instant(start)
    if end is not None:
        inside &= moment < instant(end)
    return inside


def instant(moment: datetime) -> Column:
    """The instant, whatever the zones of the process and the session."""
    return F.timestamp_micros(F.lit((moment - _EPOCH) // timedelta(microseconds=1)))


def same_source(one: Source, other: Source) -> bool:
    places = [(source.path, source.format, source.options, source.table) for source in (one, other)]
    return one.frame is other.frame and places[0] == places[1]


def same_column(one: SourceBlock, other: SourceBlock, key: str) -> bool:
    """Whether two blocks name one column of one source under `key`."""
    return same_source(one.source, other.source) and getattr(one, key) == getattr(other, key)


def sections(settings: Settings) -> dict[str, SourceBlock]:
    """The settings that have a source."""
    names = ("edges", "realized_edges", "assignment", "outcomes", "population")
    return {name: section for name in names if (section := getattr(settings, name)) is not None}


def timing_checks(settings: Settings) -> list[CheckRow]:
    """Warnings about rows that may come from the wrong time."""
    found: list[tuple[str, str]] = []
    timeless = [name for name, section in sections(settings).items() if section.time is None]
    if settings.as_of is not None and timeless:
        message = (
            f"Rows from after {settings.as_of} may be counted, since there is no `time` for {', '.join(timeless)}."
        )
        found.append(("as_of", f"{message} Name a time column for each source that grows."))
    edges, outcomes = settings.edges, settings.outcomes
    if edges is not None and outcomes is not None and settings.is_experiment and edges.period is None:
        same_rows = same_source(edges.source, outcomes.source) and edges.where == outcomes.where
        comparable = same_rows or (edges.time is not None and outcomes.window is not None)
        if comparable and not _precedes(edges.window, outcomes.window):
            found.append(("windows", _LATE_GRAPH))
    return [{"check": check, "verdict": "warn", "message": message} for check, message in found]


def _precedes(early: Window | None, late: Window | None) -> bool:
    end, start = early[1] if early else None, late[0] if late else None
    return end is not None and start is not None and end <= start
