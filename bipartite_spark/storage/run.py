"""The tables of one run, as the stages hand them to one another.

`Run` holds them in the session, for an analysis without an `output`. Its subclass `StoredRun` writes them to Delta.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timezone
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.settings import Settings
from bipartite_spark.settings.redaction import stored_settings
from bipartite_spark.spark.operations import checkpointed
from bipartite_spark.storage.frames import as_stored, own_columns, to_pandas
from bipartite_spark.storage.store import RunKey
from bipartite_spark.tables import FORMAT_VERSION
from bipartite_spark.version import __version__


def now() -> datetime:
    """The current time, in UTC."""
    return datetime.now(timezone.utc)


class Run:
    """A run with no output: it cuts its stages with `localCheckpoint`, and stores nothing.

    Args:
        spark: The session that computes and holds the tables.
        key: The name, date and id of the run.
        started: When its first stage began. Runs are ordered by this.
        label: The user's `--run-id`, if any.
    """

    def __init__(self, spark: SparkSession, key: RunKey, started: datetime, label: str | None = None) -> None:
        self.spark, self.key, self.started, self.label = spark, key, started, label
        self.stages: dict[str, dict[str, Any]] = {}
        """The row of `runs` for each stage that has finished."""
        self._rows: dict[str, DataFrame] = {}
        self._frames: dict[str, pd.DataFrame] = {}

    def materialize(self, table: str, rows: DataFrame) -> DataFrame:
        """Compute rows once, as this run's part of a table. Threads may call this at the same time.

        Args:
            table: A name in `tables.COLUMNS`.
            rows: Rows with at least that table's own columns.

        Returns:
            The same rows, which can now be read often without being computed again.
        """
        rows = own_columns(table, rows)
        self._rows[table] = checkpointed(rows)
        return self._rows[table]

    def earlier_starts(self) -> list[dict[str, Any]]:
        """The rows of `runs` for the `edges` stages of this name on any date, newest first."""
        return []

    def take_over(self, table: str, start: Mapping[str, Any], condition: str | None) -> DataFrame:
        """Materialize the rows that an earlier run stored, or those of them that meet an SQL condition.

        `start` is one of `earlier_starts`. Its rows may have been deleted since.
        """
        raise NotImplementedError

    def can_write(self, table: str) -> bool:
        """Whether nothing of the user's stands in a table's place."""
        return True

    def put(self, table: str, rows: DataFrame) -> None:
        """Hand over a large table that no later stage reads. It need not be computed before this returns."""
        self._rows[table] = rows

    def save(self, table: str, rows: pd.DataFrame) -> None:
        """Hand over a small table, in pandas, with the table's own columns."""
        self._frames[table] = self._as_stored(table, rows)

    def rows(self, table: str) -> DataFrame:
        """This run's rows, with the table's own columns."""
        return self._rows[table]

    def frame(self, table: str) -> pd.DataFrame:
        """This run's rows in pandas, with the name, the date and the run id."""
        if table == "runs":
            return self._as_stored(table, pd.DataFrame(list(self.stages.values())))
        if table not in self._frames:
            self._frames[table] = self._as_stored(table, to_pandas(table, self.rows(table)))
        return self._frames[table]

    def optional_frame(self, table: str) -> pd.DataFrame:
        """Like `frame`, for one of `tables.ON_REQUEST`. It is empty if the run wrote no such rows."""
        written = self.stages.get("estimates", {}).get("row_counts") or {}
        return self.frame(table) if table in written else to_pandas(table, None)

    def history(self) -> pd.DataFrame:
        """The estimates of this name on every date."""
        return self.frame("estimates")

    def details(self, stage: str) -> dict[str, Any]:
        """What a finished stage left for the later ones."""
        return json.loads(self.stages[stage]["details"])

    def finish(
        self,
        stage: str,
        settings: Settings,
        started: datetime,
        counts: Mapping[str, int],
        details: Mapping[str, Any],
        input_versions: Mapping[str, str],
    ) -> None:
        """Record that a stage has handed over all its tables, as a row of `runs`.

        Args:
            stage: Its name.
            settings: Stored without their secrets, so that a later stage can tell that it has the same ones.
            started: When the stage began.
            counts: The number of rows in each table that it wrote.
            details: Whatever later stages need from it, as values that JSON can hold.
            input_versions: What was read from each source.
        """
        finished = now()
        self.stages[stage] = {
            "stage": stage,
            "label": self.label,
            "started": started,
            "finished": finished,
            "seconds": max(0.0, (finished - started).total_seconds()),
            "settings": json.dumps(stored_settings(settings)),
            "input_versions": dict(input_versions),
            "row_counts": dict(counts),
            "details": json.dumps(details),
            "package_version": __version__,
            "format_version": FORMAT_VERSION,
        }

    def commit(self, estimates: pd.DataFrame) -> None:
        """Make this run the current one of its name and date, with these rows of `estimates`."""
        self._frames["estimates"] = self._as_stored("estimates", estimates)

    def tidy(self, keep: int | None) -> None:
        """After the commit, delete older runs, and the large tables of all but the `keep` newest dates."""

    @contextmanager
    def working(self) -> Iterator[None]:
        """The span of one or more stages. When it ends, everything that they handed over is safe."""
        yield

    def _as_stored(self, table: str, rows: pd.DataFrame) -> pd.DataFrame:
        return as_stored(table, rows, self.key.name, self.key.as_of, self.key.run_id)
