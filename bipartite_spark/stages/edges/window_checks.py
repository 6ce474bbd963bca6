"""The checks on windows of time: whether they are in a sound order, rows fill them, and the test spans them.

Nothing here touches the engine. `timing_checks` needs only the settings. The others take plain counts, which
`calendars` defines and `input_counts` collects. Each returns rows for the table `checks`, or none if all is well.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import timedelta
from itertools import accumulate, groupby

from bipartite_spark.settings.assignment_rules import spelled
from bipartite_spark.settings.inputs import Edges, Outcomes, Window
from bipartite_spark.stages.blocks import SourceBlocks, is_experiment, same_source
from bipartite_spark.stages.edges.calendars import Calendar
from bipartite_spark.stages.inputs import CheckRow, judged

Days = Mapping[int, float]
"""For each set of a calendar's slices, as bits, how many merged rows span it, or how much weight."""

_FAILING_EMPTY_SHARE = 0.1
_STRAY_ROWS = 0.01
"""An end of a window counts as empty if it has at most this share of the rows that its length would give it."""
_BEYOND_USUAL = 1.5
_BY_CHANCE = 0.01
_WARNING_LATE_SHARE, _FAILING_LATE_SHARE = 0.01, 0.05

_LATE_GRAPH = (
    "edges.window does not end before outcomes.window starts, so treatment may have changed the graph and biased the "
    "estimate. End it before treatment began, and give the later rows as `realized_edges`."
)


def timing_checks(blocks: SourceBlocks) -> list[CheckRow]:
    """Warnings about rows that may come from the wrong time: after `as_of`, or a graph from during the test."""
    found: list[tuple[str, str]] = []
    timeless = [
        name for name, section in blocks.by_name.items() if not (section.time or getattr(section, "since", None))
    ]
    if blocks.as_of is not None and timeless:
        message = f"Rows from after {blocks.as_of} may be counted, since there is no `time` for {', '.join(timeless)}."
        found.append(("as_of", f"{message} Name a time column for each source that grows."))
    edges = blocks.edges if is_experiment(blocks.assignment) else None
    if edges and not edges.period and any(_overlaps(edges, block) for block in blocks.outcome_blocks.values()):
        found.append(("windows", _LATE_GRAPH))
    return [{"check": check, "verdict": "warn", "message": message} for check, message in found]


def _overlaps(edges: Edges, outcomes: Outcomes) -> bool:
    same_rows = same_source(edges.source, outcomes.source) and edges.where == outcomes.where
    comparable = same_rows or (edges.time is not None and outcomes.window is not None)
    return comparable and not _precedes(edges.window, outcomes.window)


def _precedes(early: Window | None, late: Window | None) -> bool:
    end, start = early[1] if early else None, late[0] if late else None
    return end is not None and start is not None and end <= start


def empty_window(setting: str, calendar: Calendar, days: Days, gravest: str) -> list[CheckRow]:
    """A check, if days of the window lack rows and neither chance nor a rhythm such as weekends explains it.

    Args:
        setting: The window's name.
        calendar: The window.
        days: When it has rows. There is at least one.
        gravest: The verdict where the ends are empty for a tenth of the window: `fail`, `warn` or `info`.
    """
    start, end = _span(calendar, days)
    first = start if calendar.open_start else _first_filled(days, calendar.slices, from_end=False)
    last = end if calendar.open_end else calendar.slices - _first_filled(days, calendar.slices, from_end=True)
    inner, ends = _inner_gaps(days, first, last), [range(start, first), range(last, end)]
    # A gap that recurs is the rhythm of the source: weekends, or rows that are stamped by the week.
    usual = min(max(map(len, inner), default=0), sorted(map(len, inner + ends))[-2])
    rows, slices = sum(days.values()), end - start

    def is_unexplained(gap: range) -> bool:
        return len(gap) > _BEYOND_USUAL * usual and slices * (1 - len(gap) / slices) ** rows < _BY_CHANCE

    def length(gaps: list[range]) -> timedelta:
        return sum((calendar.boundary(gap.stop) - calendar.boundary(gap.start) for gap in gaps), timedelta())

    ends, inner = list(filter(is_unexplained, ends)), list(filter(is_unexplained, inner))
    if not ends and not inner:
        return []
    gaps, whole = sorted(ends + inner, key=lambda gap: gap.start), length([range(start, end)])
    share = length(gaps) / whole
    spans = [
        f"from {spelled(calendar.boundary(gap.start))} until {spelled(calendar.boundary(gap.stop))}" for gap in gaps
    ]
    of = "the last " if calendar.open_start else "the first " if calendar.open_end else "its "
    message = (
        f"{setting} has no rows, or next to none, {' and '.join(spans[:3])}{' and more' if len(spans) > 3 else ''}: "
        f"{share:.0%} of {of}{whole.days:,} days. If rows are missing, load them."
    )
    if ends:
        filled = f"{spelled(calendar.boundary(first))} until {spelled(calendar.boundary(last))}"
        message += f" If not, narrow the window, or set `as_of`, to the days with rows: {filled}."
    # A gap within the window may be a holiday, and no setting could then say so. It never fails.
    is_grave = length(ends) / whole >= _FAILING_EMPTY_SHARE
    verdict = "warn" if gravest == "fail" and not is_grave else gravest
    return [judged("empty_window", verdict, message, share, _FAILING_EMPTY_SHARE)]


def late_entry(calendar: Calendar, entries: Days, outcomes: Days) -> list[CheckRow]:
    """A check, if diversion units spent a part of `outcomes.window` outside the test, which dilutes every effect.

    Args:
        calendar: That of `outcomes.window`.
        entries: When the diversion units have rows in `assignment`. A unit enters with its first.
        outcomes: When there are outcomes, which closes an open end of the window.
    """
    start, end = _span(calendar, outcomes)
    waits = [(min(max(_lowest(bits), start), end) - start, weight) for bits, weight in entries.items()]
    total = sum(entries.values())
    share = sum(wait * weight for wait, weight in waits) / (total * (end - start)) if total else 0.0
    if share < _WARNING_LATE_SHARE:
        return []
    late, latest = sum(weight for wait, weight in waits if wait) / total, max(map(_lowest, entries))
    message = (
        f"Diversion units with {late:.0%} of the graph's weight entered the test after outcomes.window began, the "
        f"last of them on or after {spelled(calendar.boundary(latest))}. They count as in their arms throughout, so "
        f"effects are understated by about {share:.0%}. Name that column as assignment.since, so that each unit "
        "counts from its entry; or start outcomes.window and realized_edges.window after the last entry. If "
        "assignment.time is only when a row was logged, leave it out."
    )
    verdict = "fail" if share >= _FAILING_LATE_SHARE else "warn"
    return [judged("late_entry", verdict, message, share, _FAILING_LATE_SHARE)]


def ramp_cut_off(listed: int, left_out: int, treated_in_baseline: int) -> list[CheckRow]:
    """A check, if `assignment.window` starts after diversion units had entered the test.

    Args:
        listed: The diversion units with a row in the window.
        left_out: Those with rows only before it, which are taken to be outside the test.
        treated_in_baseline: Those that a row before it shows treated while `edges.window` or `outcomes.before` ran.
    """
    problems = {
        "have rows only before assignment.window starts, so they count as outside the test": left_out,
        "were already treated before edges.window or outcomes.before ends": treated_in_baseline,
    }
    share = max(problems.values()) / (listed + left_out)
    if share < _WARNING_LATE_SHARE:
        return []
    found = ", and ".join(f"{count:,} diversion units {problem}" for problem, count in problems.items() if count)
    message = (
        f"{found}. That distorts every effect. Remove assignment.window, and for a ramp set assignment.since. End "
        "edges.window and outcomes.before where the first unit was treated. If the earlier rows belong to another "
        "test, leave them out with assignment.where."
    )
    verdict = "fail" if share >= _FAILING_LATE_SHARE else "warn"
    return [judged("late_entry", verdict, message, share, _FAILING_LATE_SHARE)]


def is_snapshot(days: Days) -> bool:
    """Whether all rows fall in one slice."""
    return _occupied(days).bit_count() == 1


def _occupied(days: Days) -> int:
    occupied = 0
    for bits in days:
        occupied |= bits
    return occupied


def _lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def _span(calendar: Calendar, days: Days) -> tuple[int, int]:
    """The window's first slice, and the one after its last. An open end lies where the rows end."""
    occupied = _occupied(days)
    start = _lowest(occupied) if calendar.open_start else 0
    return start, occupied.bit_length() if calendar.open_end else calendar.slices


def _first_filled(days: Days, slices: int, from_end: bool) -> int:
    """How many slices at one end hold nothing but stray rows, such as a test order or one with a wrong clock."""
    nearest_at = [0.0] * slices
    for bits, count in days.items():
        nearest_at[slices - bits.bit_length() if from_end else _lowest(bits)] += count
    allowed = _STRAY_ROWS * sum(nearest_at) / slices
    return max((at for at, count in enumerate(accumulate(nearest_at), 1) if count <= allowed * at), default=0)


def _inner_gaps(days: Days, first: int, last: int) -> list[range]:
    occupied = _occupied(days)
    runs = [list(run) for filled, run in groupby(range(first, last), lambda at: occupied >> at & 1) if not filled]
    return [range(run[0], run[-1] + 1) for run in runs]
