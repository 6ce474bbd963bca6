"""Windows of time as Spark conditions, for `selection` and `calendars`. A window includes its start, not its end."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta, timezone

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Window
from bipartite_spark.settings.timeline import Timeline

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def clip(window: Window | None, as_of: date | None) -> Window:
    """The window, ending no later than the start of `as_of` in UTC."""
    start, end = window or (None, None)
    if as_of is not None:
        cutoff = datetime.combine(as_of, time(), timezone.utc)
        end = cutoff if end is None else min(end, cutoff)
    return start, end


def within(moment: Column, window: Window) -> Column:
    """Whether a time is known and falls in the window."""
    start, end = window
    inside = moment.isNotNull()
    if start is not None:
        inside &= moment >= instant(start)
    if end is not None:
        inside &= moment < instant(end)
    return inside


def step_of(moment: Column, timeline: Timeline) -> Column:
    """The step of the timeline in which a time falls, counted from 0."""
    elapsed = F.unix_micros(moment) - F.unix_micros(instant(timeline.start))
    return F.floor(elapsed / float(timeline.step // timedelta(microseconds=1))).cast("double")


def as_text(moment: datetime) -> str:
    """An ISO date or, where it is not midnight, an ISO time in UTC."""
    moment = moment.astimezone(timezone.utc)
    return moment.date().isoformat() if moment.time() == time() else moment.isoformat()


def instant(moment: datetime) -> Column:
    """The instant, whatever the zones of the process and the session."""
    return F.timestamp_micros(F.lit((moment - _EPOCH) // timedelta(microseconds=1)))
