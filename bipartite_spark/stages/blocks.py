"""The blocks of settings that have a source, for the steps that compare one block with another.

Most steps take a single block. The checks of windows and of ids need several, and take `SourceBlocks`.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Assignment, Edges, Outcomes, Population, Source, SourceBlock

_NAMES = ("edges", "realized_edges", "assignment", "outcomes", "population")


@dataclass(frozen=True)
class SourceBlocks:
    """Each block that has a source, or None where it is left out, and the day at which all their windows end."""

    edges: Edges | None
    realized_edges: Edges | None
    assignment: Assignment | None
    outcomes: Outcomes | None
    population: Population | None
    as_of: date | None

    @classmethod
    def of(cls, settings: Settings) -> SourceBlocks:
        """Take them from the settings, at the entry of a stage."""
        return cls(**{name: getattr(settings, name) for name in _NAMES}, as_of=settings.as_of)

    @property
    def by_name(self) -> dict[str, SourceBlock]:
        """The blocks that are given, by their key in the settings."""
        return {name: block for name in _NAMES if (block := getattr(self, name)) is not None}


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


def place(setting: str, column: str | None) -> str:
    """How a fault names a column, such as "edges.weight, column `spend`"."""
    return f"{setting}, column `{column}`"
