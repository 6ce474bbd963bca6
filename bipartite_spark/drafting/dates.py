"""The windows of a test, from its start and end and from when its log has rows. Nothing here touches the engine."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.planning.windows import DAY, day_text

USUAL_LENGTH = 28 * DAY
"""Of a test whose log has not reached it."""
_WEEK, _WINDOWS = 7 * DAY, 4
_USUAL_GRAPH = 26 * _WEEK

Span = tuple[datetime, datetime]


@dataclass(frozen=True)
class Dates:
    """When things happened.

    Attributes:
        test: The test's window.
        untreated: The time before it for which the log has rows and nothing was treated.
        start_from: Where the start was taken from, in words.
        end_from: And the end.
    """

    test: Span
    untreated: Span
    start_from: str
    end_from: str

    def graph_windows(self) -> list[Span]:
        """The usual window for the graph and, if there is room for one, a longer one to compare it with."""
        first, until = self.untreated
        history = until - first
        usual = min(history, max(_USUAL_GRAPH, 2 * (self.test[1] - self.test[0])))
        lengths = [usual, min(history, 2 * usual)] if history >= 1.5 * usual else [usual]
        return [(until - length, until) for length in lengths]


def midnight(moment: datetime) -> datetime:
    """The start of its day."""
    return moment.replace(hour=0, minute=0, second=0, microsecond=0)


def earlier_windows(untreated: Span) -> list[Span]:
    """The end of the time before a test in up to four windows of whole days, each at most four weeks long."""
    first, until = untreated
    count = min(_WINDOWS, (until - first) // DAY)
    if count < 1:
        return []
    length = min(4 * _WEEK, (until - first) / count // DAY * DAY)
    return [(until - length * back, until - length * (back - 1)) for back in range(count, 0, -1)]


def find_start(
    rows: Span, given: datetime | None, treated: datetime | None, has_assignment: bool
) -> tuple[datetime, str]:
    """The start of the test, and where it was taken from.

    Args:
        rows: From the first day of the log to the end of its last.
        given: `--start`.
        treated: When the assignment first shows a treated unit.
        has_assignment: Without one, the test is still to come.

    Raises:
        InputError: If only the user can know it.
    """
    if given:
        return given, "--start"
    if treated:
        return treated, "the assignment's first treated row"
    if not has_assignment:
        return rows[1], "the end of the log"
    remedy = (
        f"Give it as --start YYYY-MM-DD. The log runs from {day_text(rows[0])} to {day_text(rows[1] - DAY)}; add --end "
        "if the test was over before that."
    )
    raise InputError(Fault("--start", "is needed, since the assignment does not say when the test began", remedy))


def find_dates(rows: Span, start: tuple[datetime, str], end: datetime | None, treated: datetime | None) -> Dates:
    """Place the test. `start` is what `find_start` gave, `end` is `--end`, and the rest are as there.

    Raises:
        InputError: If the log has nothing from before the test, or the test ends before it starts.
    """
    begin, end_from = start[0], "--end"
    if end is None:
        end, end_from = (
            (rows[1], "the end of the log")
            if rows[1] > begin
            else (begin + USUAL_LENGTH, "a usual length of four weeks")
        )
    if end <= begin:
        problem = f"is not after the start, {day_text(begin)}"
        raise InputError(Fault("--end", problem, "Give the day after the test's last."))
    # A time from before the whole log is taken for that of the draw.
    until = midnight(min(begin, treated if treated and treated > rows[0] else begin, rows[1]))
    if until <= rows[0]:
        problem = f"the log starts on {day_text(rows[0])}, so it has no rows from before {day_text(until)}"
        remedy = f"The graph must be from before treatment. Export some earlier weeks too, or check {start[1]}."
        raise InputError(Fault("--start", problem, remedy))
    return Dates((begin, end), (rows[0], until), start[1], end_from)
