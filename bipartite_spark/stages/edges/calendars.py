"""On which days of its window a source has rows, learnt in the one scan of that source.

A window is cut into at most 52 slices of whole days. A row sets the bit of its slice, and rows that are merged in the
`events` table combine their bits. A double holds 52 bits exactly, so the bits are stored beside the rows' `values`.
`input_counts` collects them, and `window_checks` judges them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Edges, Outcomes, Window
from bipartite_spark.stages.blocks import SourceBlocks, is_experiment, same_column
from bipartite_spark.stages.edges.arms import control_arm
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.stages.edges.windows import clip, instant

_MOST_SLICES = 52
_DAY = timedelta(days=1)

ENTRY = "assignment.time"
"""The rows of `assignment` on the calendar of `outcomes.window`."""
BEFORE_WINDOW = "assignment before its window"
"""The selection that holds the rows of `assignment` which the start of its window leaves out."""


@dataclass(frozen=True)
class Calendar:
    """A window in slices. The last slice takes the remainder, and at an open end the outer slice takes all beyond."""

    start: datetime
    end: datetime
    days_in_a_slice: int
    open_start: bool = False
    open_end: bool = False

    @classmethod
    def of(cls, window: Window) -> Calendar | None:
        """The calendar of a window. None for a window without ends, or shorter than two days."""
        start, end = window
        if start and end:
            days = (end - start) // _DAY
            return cls(start, end, math.ceil(days / _MOST_SLICES)) if days >= 2 else None
        if start:
            return cls(start, start + _MOST_SLICES * _DAY, 1, open_end=True)
        return cls(end - _MOST_SLICES * _DAY, end, 1, open_start=True) if end else None

    @property
    def slices(self) -> int:
        """How many slices there are."""
        return (self.end - self.start) // (self.days_in_a_slice * _DAY)

    def boundary(self, position: int) -> datetime:
        """Where the slice at this position starts."""
        return self.end if position == self.slices else self.start + position * self.days_in_a_slice * _DAY

    def bit(self, moment: Column) -> Column:
        """2 to the power of the moment's slice."""
        seconds = F.unix_seconds(moment) - F.unix_seconds(instant(self.start))
        position = F.floor(seconds / (self.days_in_a_slice * _DAY.total_seconds()))
        position = F.least(F.greatest(position, F.lit(0)), F.lit(self.slices - 1))
        return F.call_function("shiftleft", F.lit(1).cast("bigint"), position.cast("int"))


def calendars(blocks: SourceBlocks) -> dict[str, Calendar]:
    """The calendars to fill, by the name of their setting, which starts with the name of the source's block."""
    windows: dict[str, Window | None] = {}
    for name, section in blocks.by_name.items():
        # `as_of` alone promises no rows in a list of units.
        if section.time and (section.window or name not in ("assignment", "population")):
            windows[f"{name}.window"] = section.window
    if blocks.outcomes and blocks.outcomes.before:
        windows["outcomes.before"] = blocks.outcomes.before
    if _has_entry_times(blocks) and "outcomes.window" in windows:
        windows[ENTRY] = windows["outcomes.window"]
    return {name: found for name, window in windows.items() if (found := Calendar.of(clip(window, blocks.as_of)))}


def _has_entry_times(blocks: SourceBlocks) -> bool:
    """Whether `assignment.time` can say when units entered. It cannot where it is the time of a log's events."""
    assignment = blocks.assignment
    if not (assignment and assignment.time and not assignment.period and is_experiment(assignment)):
        return False
    logs = filter(None, [blocks.edges, blocks.realized_edges, blocks.outcomes])
    return not any(same_column(assignment, log, "time") for log in logs)


def with_days(selection: SourceSelection, builder: SelectionBuilder, blocks: SourceBlocks) -> list[SourceSelection]:
    """Add to a selection the bits of its calendars.

    Args:
        selection: What `builder` built.
        builder: Knows each row's time.
        blocks: All the blocks, since the assignment's rows are also put on the calendar of the outcomes.

    Returns:
        The selection and, for an assignment whose window has a start, a second one named `BEFORE_WINDOW`.
    """
    if builder.moment is None:
        return [selection]
    days = {}
    for name, calendar in calendars(blocks).items():
        if name.startswith(f"{selection.name}."):
            counted = builder.current
            if name == "outcomes.before" and blocks.outcomes:
                counted = builder.during(blocks.outcomes.before)
            days[name] = F.when(counted, calendar.bit(builder.moment)).otherwise(0)
    selections, assignment = [replace(selection, days=days)], blocks.assignment
    if selection.name == "assignment" and assignment and _has_entry_times(blocks):
        start = (assignment.window or (None, None))[0]
        if start is not None:
            is_treated = selection.texts["arm"] != control_arm(assignment)
            end = _end_of_baseline(blocks.edges, blocks.outcomes)
            too_early = is_treated & (builder.moment < instant(end)) if end else F.lit(False)
            amounts = {"treated_in_baseline": F.when(too_early, 1.0)}
            # These rows enter no estimate, so no rule applies to them.
            earlier = replace(
                selection, name=BEFORE_WINDOW, candidates=F.lit(True), wanted=builder.during((None, start))
            )
            selections.append(replace(earlier, rules=[], conditions=[], texts={}, values={}, amounts=amounts))
    return selections


def _end_of_baseline(edges: Edges | None, outcomes: Outcomes | None) -> datetime | None:
    """Until when treatment must not have begun: the later end of `edges.window` and `outcomes.before`."""
    windows = [edges.window if edges and not edges.period else None, outcomes.before if outcomes else None]
    return max((window[1] for window in windows if window and window[1]), default=None)


def day_counts(days: DataFrame, subject: str) -> DataFrame:
    """A part for `collect_counts`: the merged rows by their first and last slice, labelled with all their bits."""
    bits = F.col("bits")
    ends = bits.bitwiseAND(-bits).alias("first"), F.length(F.bin(bits)).alias("last")
    # Most rows share their bits with many others, so the ends are found for far fewer.
    groups = days.groupBy(bits).count().where(bits > 0).select(*ends, bits, "count").groupBy("first", "last")
    merged = groups.agg(F.bit_or(bits).alias("bits"), F.sum("count").alias("count"))
    return merged.select(F.lit(subject).alias("subject"), bits.cast("string").alias("label"), "count")
