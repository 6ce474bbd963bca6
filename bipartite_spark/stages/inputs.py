"""What one stage hands to the next: `Inputs` from the `edges` stage, and `UnitTable` from the `units` stage.

`pipeline` stores both, and rebuilds them when a run is continued.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from pyspark.sql import DataFrame

from bipartite_spark.stats.engine.layout import Layout

Materialize = Callable[[str, DataFrame], DataFrame]
"""Stores rows as the named table, in place of this run's earlier ones, and returns them as stored."""

CheckRow = dict[str, str | float | None]
"""A row of the table `checks`."""


def judged(check: str, verdict: str, message: str, value: float, threshold: float) -> CheckRow:
    """The row of a check that compares a value with a threshold."""
    return {"check": check, "verdict": verdict, "message": message, "value": value, "threshold": threshold}


@dataclass(frozen=True)
class InputMetadata:
    """What reading the sources showed. It holds only plain values, and is stored as JSON."""

    control: str | None = None
    arms: tuple[str, ...] = ()
    """The treated arms, sorted. Empty in observational data."""
    covariates: tuple[str, ...] = ()
    """The keys of `outcomes.covariates`: the covariates that are numbers."""
    categories: tuple[str, ...] = ()
    """The keys of `outcomes.categories`: the covariates that are text."""
    segments: tuple[str, ...] = ()
    input_versions: dict[str, str] = field(default_factory=dict)
    """For each setting with a source, what was read: a Delta version, or the files' number, size and time."""
    unusable_metrics: dict[str, str] = field(default_factory=dict)
    """Metrics that cannot be estimated, each with the reason."""
    checks: tuple[CheckRow, ...] = ()
    """Rows for the `checks` table, each with at least `check`, `verdict` and `message`."""
    summaries: dict[str, dict[str, float]] = field(default_factory=dict)
    """Rows for the `summaries` table: summary, then key, then value."""
    timeline: tuple[str, ...] = ()
    """The bounds of the steps in the column `timeline`, as ISO dates or times in UTC."""
    timeline_metrics: tuple[str, ...] = ()
    """The metrics in that column, each with all its steps before the next one's."""
    diversion_segments: tuple[str, ...] = ()
    """The keys of `diversion_units.segments`."""
    graph_fingerprint: str | None = None
    """By which a later run may find the rows of the block `edges`, and need not read it. See `edges.reuse`."""
    graph_days: dict[str, dict[str, int]] = field(default_factory=dict)
    """What that run then needs for its checks: the counts of the block's calendars."""


@dataclass(frozen=True)
class Inputs:
    """The tables `edges`, `diversion_units` and `outcomes`, and what reading them showed.

    The first two are empty where the outcomes come with a ready exposure.
    """

    edges: DataFrame
    diversion_units: DataFrame
    outcomes: DataFrame
    metadata: InputMetadata


@dataclass(frozen=True)
class UnitTable:
    """The rows of the table `units`, and the layout that says what their columns mean."""

    rows: DataFrame
    layout: Layout
