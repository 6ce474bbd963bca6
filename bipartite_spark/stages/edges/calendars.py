"""On which days of its window a source has rows, learnt in the one scan of that source.

A window is cut into at most 52 slices of whole days. A row sets the bit of its slice, and rows that are merged in the
`events` table combine their bits. A double holds 52 bits exactly, so the bits are stored beside the rows' `values`.
`input_counts` collects them, and `window_checks` judges them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Window
from bipartite_spark.stages.blocks import SourceBlocks, is_experiment, same_column
from bipartite_spark.stages.edges.arms import control_arm
from bipartite_spark.stages.edges.metric_windows import metric_window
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
    """The calendars to fill, by the name of their setting, which starts with the place of the source's block."""
    windows: dict[str, Window | None] = {}
    for name, section in blocks.by_name.items():
        # `as_of` alone promises no rows in a list of units.
        if section.time and (section.window or name not in ("assignment", "population")):
            windows[f"{name}.window"] = section.window
    windows |= _other_windows(blocks)
    if _has_entry_times(blocks) and (first := entry_window(blocks)):
        windows[ENTRY] = windows[first]
    return {name: found for name, window in windows.items() if (found := Calendar.of(clip(window, blocks.as_of)))}


def entry_window(blocks: SourceBlocks) -> str | None:
    """The name of the window against which entry into the test is judged: the first to start among the outcomes'."""
    starts = {
        f"{place}.window": block.window[0].timestamp() if block.window and block.window[0] else math.inf
        for place, block in blocks.outcome_blocks.items()
        if block.time
    }
    return min(starts, key=starts.__getitem__, default=None)


def _other_windows(blocks: SourceBlocks) -> dict[str, Window]:
    """The windows of `before`, and the metrics' own. Metrics of a block that share one are named by the first."""
    windows: dict[str, Window] = {}
    for place, block in blocks.outcome_blocks.items():
        given: Any = block.before
        if block.lists_earlier_windows:
            windows |= {f"{place}.before.{position}": window for position, window in enumerate(given)}
        elif given:
            windows[f"{place}.before"] = given
        names: dict[Window, str] = {}
        for name, metric in block.aggregates.items():
            if metric.window:
                names.setdefault(metric_window(block, metric), f"{place}.metrics.{name}.window")
        windows |= {name: window for window, name in names.items()}
    return windows


def _has_entry_times(blocks: SourceBlocks) -> bool:
    """Whether `assignment.time` can say when units entered. It cannot where it is the time of a log's events."""
    assignment = blocks.assignment
    if not (assignment and assignment.time and is_experiment(assignment)) or assignment.period or assignment.since:
        return False
    logs = filter(None, [blocks.edges, blocks.realized_edges, *blocks.outcome_blocks.values()])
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
    days, others = {}, _other_windows(blocks)
    for name, calendar in calendars(blocks).items():
        if name.startswith(f"{selection.name}."):
            counted = builder.during(others[name]) if name in others else builder.current
            days[name] = F.when(counted, calendar.bit(builder.moment)).otherwise(0)
    selections, assignment = [replace(selection, days=days)], blocks.assignment
    if selection.name == "assignment" and assignment and _has_entry_times(blocks):
        start = (assignment.window or (None, None))[0]
        if start is not None:
            is_treated = selection.texts["arm"] != control_arm(assignment)
            end = blocks.baseline_end
            too_early = is_treated & (builder.moment < instant(end)) if end else F.lit(False)
            amounts = {"treated_in_baseline": F.when(too_early, 1.0)}
            # These rows enter no estimate, so no rule applies to them.
            earlier = replace(
                selection, name=BEFORE_WINDOW, candidates=F.lit(True), wanted=builder.during((None, start))
            )
            selections.append(replace(earlier, rules=[], conditions=[], texts={}, values={}, amounts=amounts))
    return selections


def day_counts(days: DataFrame, subject: str) -> DataFrame:
    """A part for `collect_counts`: the merged rows by their first and last slice, labelled with all their bits."""
    bits = F.col("bits")
    ends = bits.bitwiseAND(-bits).alias("first"), F.length(F.bin(bits)).alias("last")
    # Most rows share their bits with many others, so the ends are found for far fewer.
    groups = days.groupBy(bits).count().where(bits > 0).select(*ends, bits, "count").groupBy("first", "last")
    merged = groups.agg(F.bit_or(bits).alias("bits"), F.sum("count").alias("count"))
    return merged.select(F.lit(subject).alias("subject"), bits.cast("string").alias("label"), "count")
