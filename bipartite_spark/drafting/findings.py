"""All that `init` has learned of the files, and the options that a forecast then chose. `draft` writes from these."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from bipartite_spark.drafting.dates import Dates, Span
from bipartite_spark.drafting.design import Design
from bipartite_spark.drafting.profiles import ColumnProfile
from bipartite_spark.drafting.roles import Keyed, Roles


@dataclass(frozen=True)
class Findings:
    """What the files show.

    Attributes:
        roles: What each is.
        dates: None if no events have times.
        design: None without an assignment.
        experiment: The column that names the test and its value, if the assignment holds several.
        unlisted: How many diversion units of the log the assignment lacks.
    """

    roles: Roles
    dates: Dates | None = None
    design: Design | None = None
    experiment: tuple[ColumnProfile, str] | None = None
    unlisted: int = 0

    @property
    def has_realized_edges(self) -> bool:
        """Whether the log shows the graph during the test, or will. One that ended before other events does not."""
        time, others = self.roles.log.time, [each.time.last for each in self.roles.events if each.time]
        if not (self.dates and time and time.last):
            return False
        start = self.dates.test[0]
        return time.last >= start or not any(last and last >= start for last in others)


@dataclass(frozen=True)
class Market:
    """A column that sorts diversion units into markets, in the log or else in the `table` of diversion units."""

    column: str
    values: int
    table: Keyed | None = None


@dataclass(frozen=True)
class Choices:
    """The options that bear on the interval's width. The defaults assume the least.

    Attributes:
        market: The market, if outcome units are measured within each.
        is_weighted: Whether edges weigh their amount.
        graph_window: The graph's window, if it is not the usual one.
        sets_aside: Whether dominant units are set aside.
        headline: The estimator to lead with.
        reasons: Why, by kind of choice: `markets`, `weights`, `graph_window`, `set_aside`, `typical` and `headline`.
        declined: A market that was not chosen.
        width: The expected width, as a sentence.
    """

    market: Market | None = None
    is_weighted: bool = False
    graph_window: Span | None = None
    sets_aside: bool = False
    headline: str = "erl"
    reasons: Mapping[str, str] = field(default_factory=dict)
    declined: Market | None = None
    width: str = ""
