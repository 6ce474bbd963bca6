"""Carrying out passes: the steps of a scan, and the `Dataset` that runs them in memory.

`spark.passes` runs the same steps inside Spark tasks, which is why both give the same totals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.keyed_sums import KeyedSums, KeyIndex, key_index
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.level_sums import LevelRows, folded
from bipartite_spark.stats.engine.passes import ONWARD, Pass, T
from bipartite_spark.stats.engine.sending import Gathered, Keyed
from bipartite_spark.stats.numerics import orthonormal
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add

MOST_HELD_BYTES = 400 << 20
"""A task sends its sums on when they grow past this, and so stays under the 1 GB that serverless compute allows."""

_VALUES_IN_A_BATCH = 1_600_000
_FEWEST_COLUMNS_IN_A_ROUND, _FEWEST_LINKS_FOR_A_KEY, _BEARABLE_OVERFLOW = 64, 10, 1.5
"""Short of any of these, reading the units once more saves little."""


def batch_rows(layout: Layout, passes: Sequence[Pass]) -> int:
    """How many units to work on at once, so that no intermediate matrix is large."""
    per_unit = 60 + len(layout.adjusters) + min(len(layout.periods), orthonormal.MANY_LEVELS) + 2 * len(layout.metrics)
    per_unit += len(layout.timeline_metrics) * len(layout.timeline) + len(layout.metrics) * layout.earlier_windows
    per_unit += 3 * len(layout.diversion_segments)
    links_per_unit = max(1.0, layout.links / layout.rows / 10)
    return max(50, int(_VALUES_IN_A_BATCH / max(per_unit, *(step.sent * links_per_unit for step in passes))))


def rounds(passes: Sequence[Pass], layout: Layout) -> list[list[int]]:
    """The positions of the passes in groups, which send less if they are scanned one after another.

    A task whose sums outgrow `MOST_HELD_BYTES` sends a diversion unit's row again each time. So where they would, each
    group has only as many columns as a task can hold for all the diversion units, or else a single pass.
    """
    keys = max(1, min(layout.diversion_units, layout.links))
    room = MOST_HELD_BYTES // (8 * keys)

    def repeats_keys(step: Pass) -> bool:
        share = step.segment.rows / layout.rows if step.segment else 1
        return layout.links * share >= _FEWEST_LINKS_FOR_A_KEY * keys

    widths = {at: step.sent + 2 for at, step in enumerate(passes) if step.sent and repeats_keys(step)}
    if room < _FEWEST_COLUMNS_IN_A_ROUND or sum(widths.values()) <= _BEARABLE_OVERFLOW * room:
        return [list(range(len(passes)))]
    groups: list[list[int]] = []
    for at in sorted(widths, key=lambda at: -widths[at]):
        fitting = (group for group in groups if widths[at] + sum(widths[other] for other in group) <= room)
        if group := next(fitting, None):
            group.append(at)
        else:
            groups.append([at])
    rest = [at for at in range(len(passes)) if at not in widths]
    if any(passes[at].sent for at in rest):
        return [*groups, rest]
    return [*groups[:-1], groups[-1] + rest]


class PassSums:
    """What the first step of one pass has sent so far.

    Attributes:
        by_key: The sums for each diversion unit.
        by_level: For each of the pass's folds, the rows that wait for it.
    """

    def __init__(self, step: Pass, index: KeyIndex, expected: int) -> None:
        self.by_key = KeyedSums(step.sent, index, expected)
        self.by_level: list[list[LevelRows]] = [[] for _ in step.folds]

    @property
    def bytes(self) -> int:
        """About how much memory it takes."""
        return self.by_key.bytes + sum(rows.bytes for own in self.by_level for rows in own)

    def add(self, part: Keyed | Gathered) -> None:
        """Take what one batch sends."""
        self.by_key.add(part)
        if isinstance(part, Gathered):
            for waiting, (level, parts) in zip(self.by_level, part.by_level, strict=True):
                waiting.append(LevelRows.of(part.links, level, parts))


def empty_sums(passes: Sequence[Pass], layout: Layout, expected: int | None = None) -> list[PassSums]:
    """The sums of each pass before the first batch, with room for `expected` keys or else for what a task may hold."""
    if expected is None:
        # The last batch takes a task past its limit, and a table that outgrew its room would be held twice.
        room = 3 * MOST_HELD_BYTES // 2
        expected = min(layout.diversion_units, room // 8 // (1 + sum(step.sent for step in passes)))
    indexes = {step.segment: key_index(layout) for step in passes}
    return [PassSums(step, indexes[step.segment], 0 if step.segment else expected) for step in passes]


class UnitScan:
    """Runs `on_units` of some passes on batch after batch.

    Attributes:
        passes: The passes that share the scan.
        sums: For each pass, the rows sent onward so far, added up by diversion unit. They start as `empty_sums`.
        totals: For each pass, its totals so far.
    """

    def __init__(self, passes: Sequence[Pass], sums: list[PassSums]) -> None:
        self.passes, self.sums = passes, sums
        self.totals: list[Totals] = [{} for _ in passes]

    def feed(self, units: Units) -> None:
        """Add one batch to the totals and sums of every pass."""
        for sums, part in self.reduce(units):
            sums.add(part)

    def reduce(self, units: Units) -> Iterator[tuple[PassSums, Keyed | Gathered]]:
        """Add one batch to the totals, and yield what is still to be added to which sums."""
        parts: dict[Segment | None, Units] = {}
        for position, step in enumerate(self.passes):
            if step.segment not in parts:
                parts[step.segment] = units.within(step.segment)
            if len(parts[step.segment]):
                totals = step.on_units(parts[step.segment])
                if ONWARD in totals:
                    yield self.sums[position], totals.pop(ONWARD)
                self.totals[position] = add(self.totals[position], totals)


def scan_diversion_units(step: Pass, diversion_units: DiversionUnits, sums: PassSums) -> tuple[Totals, list[Keyed]]:
    """Run the second step of a pass, if it has one.

    Args:
        step: The pass.
        diversion_units: All the diversion units, or one task's share.
        sums: The complete sums that the first step sent to them.

    Returns:
        The step's totals, and the rows that it sends on to `on_groups`.
    """
    totals: Totals = {}
    onward: list[Keyed] = []
    if not step.on_diversion_units:
        return totals, onward
    tables = [sums.by_key, *map(folded, sums.by_level, step.folds)]
    width = step.sent + sum(fold.width for fold in step.folds)
    rows, order = max(50, _VALUES_IN_A_BATCH // max(width, 10)), np.argsort(diversion_units.key)
    for start in range(0, len(order), rows):
        batch = diversion_units.take(order[start : start + rows])
        arrived = [table.at(batch.key) for table in tables]
        part = step.on_diversion_units(batch, np.hstack(arrived) if step.folds else arrived[0])
        if ONWARD in part:
            onward.append(part.pop(ONWARD))
        totals = add(totals, part)
    return totals, onward


@dataclass
class InMemory:
    """A `Dataset` that fits in this process. Data without a graph has no `diversion_units`."""

    units: Units
    diversion_units: DiversionUnits | None = None

    def __post_init__(self) -> None:
        self.layout = self.units.layout

    def scan(self, passes: Sequence[Pass]) -> list[Totals]:
        scan = UnitScan(passes, empty_sums(passes, self.layout))
        for batch in self.units.split(batch_rows(self.layout, passes)):
            scan.feed(batch)
        return [self._finish(*parts) for parts in zip(passes, scan.totals, scan.sums, strict=True)]

    def _finish(self, step: Pass, totals: Totals, sums: PassSums) -> Totals:
        if self.diversion_units is None:
            return totals
        more, onward = scan_diversion_units(step, self.diversion_units, sums)
        if step.on_groups and onward:
            more = add(more, step.on_groups(np.concatenate([part.rows for part in onward])))
        return add(totals, more)

    def ids(self, keys: Sequence[int]) -> list[str]:
        """Arrays hold no ids, so a unit goes by the number of its first row."""
        return [str(np.argmax(self.units.key == key)) for key in keys]

    def diversion_ids(self, keys: Sequence[int]) -> list[str]:
        """Likewise, a diversion unit goes by its position among those that take part."""
        assert self.diversion_units is not None
        return [str(np.argmax(self.diversion_units.key == key)) for key in keys]

    def tasks(self, work: Callable[[int], T], count: int) -> list[T]:
        return [work(task) for task in range(count)]

    def tasks_on_totals(self, gather: Pass, work: Callable[[Totals, int], T], count: int) -> list[T]:
        totals = self.scan([gather])[0]
        return [work(totals, task) for task in range(count)]

    def tasks_by_segment(self, segments: Sequence[Segment], work: Callable[[Segment, Units], T]) -> list[T]:
        return [work(segment, self.units.within(segment)) for segment in segments]
