"""The blocks of settings that have a source, for the steps that compare one block with another.

Most steps take a single block. The checks of windows and of ids need several, and take `SourceBlocks`.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Assignment, Edges, Outcomes, Population, Source, SourceBlock

MARKET_SOURCE = "edges.market_source"


class MarketList(SourceBlock):
    """`edges.market_source` as a block of its own, with the two columns that `edges` names."""

    diversion_unit: str
    market: str


@dataclass(frozen=True)
class SourceBlocks:
    """Each block that has a source, or None where it is left out, and the day at which all their windows end."""

    edges: Edges | None
    realized_edges: Edges | None
    assignment: Assignment | None
    outcome_blocks: dict[str, Outcomes]
    """The blocks of `outcomes`, by their place in the settings: `outcomes`, or `outcomes.0` and so on."""
    population: Population | None
    as_of: date | None
    by_name: dict[str, SourceBlock]
    """All the blocks that are given, by their place in the settings."""

    @classmethod
    def of(cls, settings: Settings) -> SourceBlocks:
        """Take them from the settings, at the entry of a stage."""
        names = ("edges", "realized_edges", "assignment", "outcome_blocks", "population", "as_of")
        return cls(**{name: getattr(settings, name) for name in names}, by_name=settings.source_blocks)

    @property
    def outcomes(self) -> Outcomes | None:
        """The only block of `outcomes`, or the first of a list."""
        return next(iter(self.outcome_blocks.values()), None)

    @property
    def joins_outcomes(self) -> bool:
        """Whether the table `outcomes` is joined from several blocks, or from one and a population."""
        return len(self.outcome_blocks) > 1 or self.population is not None

    @property
    def has_markets(self) -> bool:
        """Whether an outcome unit has a row for each market."""
        return self.edges is not None and self.edges.market is not None

    @property
    def market_list(self) -> MarketList | None:
        """The block that gives each diversion unit's market, where the events do not. It is not in `by_name`."""
        edges = self.edges
        if not (edges and edges.market and edges.market_source):
            return None
        return MarketList(source=edges.market_source, diversion_unit=edges.diversion_unit, market=edges.market)

    @property
    def to_scan(self) -> dict[str, SourceBlock]:
        """The blocks of `by_name`, and any `market_list`."""
        return self.by_name | ({MARKET_SOURCE: self.market_list} if self.market_list else {})

    @property
    def event_market(self) -> str | None:
        """The column of markets in the rows of `edges`, unless there are none or they have a source of their own."""
        return self.edges.market if self.edges and not self.edges.market_source else None

    @property
    def baseline_end(self) -> datetime | None:
        """Until when treatment must not have begun: the latest end of `edges.window` and of any `outcomes.before`."""
        windows = [window for block in self.outcome_blocks.values() for window in block.earlier_windows]
        if self.edges and self.edges.window and not self.edges.period:
            windows.append(self.edges.window)
        return max((end for _, end in windows if end), default=None)

    def market_of(self, outcomes: Outcomes) -> str | None:
        """A block's column of markets, which has the name of that of `edges` unless the block gives another."""
        return outcomes.market or self.event_market


def is_experiment(assignment: Assignment | None) -> bool:
    """Whether the chance of treatment is known."""
    return assignment is not None and assignment.probability != "unknown"


def holds_events(outcomes: Outcomes | None) -> bool:
    """Whether the rows of `outcomes` are events to aggregate, and not one ready row for each unit."""
    return outcomes is not None and isinstance(outcomes.metrics, dict) and bool(outcomes.metrics)


def same_source(one: Source, other: Source) -> bool:
    """Whether two sources give the same rows, so that one scan serves both."""
    places = [(source.path, source.format, source.options, source.table) for source in (one, other)]
    return one.frame is other.frame and places[0] == places[1]


def same_column(one: SourceBlock, other: SourceBlock, key: str) -> bool:
    """Whether two blocks name one column of one source under `key`."""
    return same_source(one.source, other.source) and getattr(one, key) == getattr(other, key)


def column_prefix(name: str) -> str:
    """A block's place in the settings, as the start of the names of its columns, which cannot hold a dot."""
    return name.replace(".", "_")


def place(setting: str, column: str | None) -> str:
    """How a fault names a column, such as "edges.weight, column `spend`"."""
    return f"{setting}, column `{column}`"
