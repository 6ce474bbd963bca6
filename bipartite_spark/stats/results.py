"""The rows of the result tables, as the mathematics produces them.

Every estimator and check returns `ResultRows`. `ResultTables` holds the same as pandas frames, with the columns of
`bipartite_spark.tables`, for storage and the report.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.tables import COLUMNS

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

TERMS = "terms"
"""The entry in which a design-based estimate's row holds its error terms by bucket, until its replicates are drawn."""

THRESHOLD = 2.58
"""A test fires when its statistic is further from zero than this: once in a hundred sound experiments."""


@dataclass
class ResultRows:
    """Rows by table. A column that a row leaves out is null."""

    estimates: list[Row] = field(default_factory=list)
    dose_response: list[Row] = field(default_factory=list)
    checks: list[Row] = field(default_factory=list)
    summaries: list[Row] = field(default_factory=list)
    timeline: list[Row] = field(default_factory=list)
    contrasts: list[Row] = field(default_factory=list)
    replicates: list[Row] = field(default_factory=list)
    """One row for each estimate, with all its replicates as an array."""

    def extend(self, *others: ResultRows) -> ResultRows:
        """Append the others' rows to each table, and return this object."""
        for other in others:
            for table, rows in vars(other).items():
                getattr(self, table).extend(rows)
        return self

    def check(self, check: str, verdict: str, message: str, **columns: Any) -> None:
        """Add a row to `checks`.

        Args:
            check: Its name in `bipartite_spark.checks`.
            verdict: Such as `info`, `warn` or `fail`.
            message: What the user reads.
            **columns: Further columns of the table, such as `value` and `metric`.
        """
        self.checks.append({"check": check, "verdict": verdict, "message": message, **columns})

    def summarise(self, summary: str, values: Mapping[Any, float]) -> None:
        """Add a row to `summaries` for each finite value.

        Args:
            summary: The name under which the report looks them up.
            values: Numbers by key. A key that is not text is stored as JSON.
        """
        self.summaries += [
            {"summary": summary, "key": key if isinstance(key, str) else json.dumps(key), "value": float(value)}
            for key, value in values.items()
            if np.isfinite(value)
        ]


@dataclass(frozen=True)
class ResultTables:
    """The results as pandas frames. The replicates stay rows, each with an array."""

    estimates: pd.DataFrame
    dose_response: pd.DataFrame
    checks: pd.DataFrame
    summaries: pd.DataFrame
    timeline: pd.DataFrame
    contrasts: pd.DataFrame
    replicates: list[Row]

    @classmethod
    def of(cls, rows: ResultRows) -> ResultTables:
        """Turn each table's rows into a frame."""
        tables = {
            name: table_frame(name, getattr(rows, name))
            for name in ("estimates", "dose_response", "checks", "summaries", "timeline", "contrasts")
        }
        return cls(**tables, replicates=rows.replicates)


def table_frame(table: str, rows: Iterable[Row]) -> pd.DataFrame:
    """A frame with all the columns of a result table, in their types, even if there are no rows.

    Args:
        table: A key of `tables.COLUMNS`.
        rows: A dict for each row. A column that it leaves out is null.
    """
    import pandas as pd

    kinds, rows = {"double": "float64", "bigint": "int64", "boolean": "bool"}, list(rows)
    return pd.DataFrame(
        {
            column: pd.Series([row.get(column) for row in rows], dtype=kinds.get(kind, "object"))
            for column, kind in COLUMNS[table].items()
        }
    )


def segment_label(segment: Segment | None) -> str | None:
    """What the column `segment` holds: the segment's label, or None for all units."""
    return segment.label if segment else None


def not_estimable(reason: str) -> Row:
    """The columns of an estimate that does not exist."""
    return {"status": "not_estimable", "note": reason}
