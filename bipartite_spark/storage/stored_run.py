"""A run in Delta tables, all or nothing. docs/tables.md states the protocol.

Delta has no transaction across tables, so a run writes its rows under an id of its own, beside those of older runs.
`StoredRun.commit` then makes it the current one, in a single write to `estimates`.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import BipartiteError
from bipartite_spark.settings import Settings
from bipartite_spark.storage import partitions
from bipartite_spark.storage.background import Writes
from bipartite_spark.storage.frames import own_columns, to_spark
from bipartite_spark.storage.partitions import Partitions
from bipartite_spark.storage.run import Run
from bipartite_spark.storage.store import RunKey, Store
from bipartite_spark.tables import ON_REQUEST

SCRATCH = "events"
INPUT_TABLES = ("edges", "diversion_units", "outcomes", SCRATCH)
RUN_TABLES = (*INPUT_TABLES, "units", "gps", "replicates", "dose_response", "checks", "summaries")
_RETAINED = ("edges", "outcomes", "units")

_log = logging.getLogger(__name__)


class Superseded(BipartiteError):
    """A newer run has started on the same name and date."""

    def __init__(self, key: RunKey) -> None:
        super().__init__(f"A newer run of {key.name!r} has started, so run {key.run_id!r} was not committed.")


class StoredRun(Run):
    """A `Run` that writes beside the older runs, commits by replacing its rows of `estimates`, and then deletes them.

    Small writes go on while the next stage works. A row in `runs` follows them all, and so means that the stage's
    tables are whole. Get one from `run_lookup`.

    Args:
        store: The output.
        key: The name, date and id of the run.
        started: When its first stage began.
        label: The user's `--run-id`, if any.
        older: The ids of the runs that this one deletes once it has committed.
        new: Whether this process begins the run, rather than continuing it.
    """

    def __init__(
        self,
        store: Store,
        key: RunKey,
        started: datetime,
        label: str | None,
        older: Iterable[str] = (),
        *,
        new: bool = False,
    ) -> None:
        super().__init__(store.spark, key, started, label)
        self.store = store
        self._older = set(older)
        self._new = new
        """Whether this process began the run. Then a table holds none of its rows until `_written` says so."""
        self._written: set[str] = set()
        self._alone = new and not store.exists("estimates")
        self._writes = Writes()

    def materialize(self, table: str, rows: DataFrame) -> DataFrame:
        self._write(table, rows)
        self._rows[table] = self._read(table)
        return self._rows[table]

    def earlier_starts(self) -> list[dict[str, Any]]:
        runs = self.store.runs(partitions.named(self.key.name))
        return runs[runs.stage == "edges"].to_dict("records")[::-1]

    def take_over(self, table: str, start: Mapping[str, Any], condition: str | None) -> DataFrame:
        earlier = RunKey(self.key.name, None if pd.isna(start["as_of"]) else start["as_of"], start["run_id"])
        if condition is None and table not in self._written and self.store.share(table, earlier, self.key):
            self._written.add(table)
            return self.rows(table)
        return self.materialize(table, self._existing(table, earlier.own_rows).where(condition or "true"))

    def can_write(self, table: str) -> bool:
        return self.store.is_own(table)

    def put(self, table: str, rows: DataFrame) -> None:
        self._writes.start(table, lambda: self._write(table, rows))

    def save(self, table: str, rows: pd.DataFrame) -> None:
        super().save(table, rows)
        self._writes.start(table, lambda: self._write(table, to_spark(self.spark, table, rows)))

    def rows(self, table: str) -> DataFrame:
        if table not in self._rows:
            self._rows[table] = self._read(table)
        return self._rows[table]

    def frame(self, table: str) -> pd.DataFrame:
        unread = table != "runs" and table not in self._frames
        frame = super().frame(table)
        if unread and frame.empty and "estimates" in self._frames and not self.is_current():
            del self._frames[table]
            raise BipartiteError(f"A newer run has replaced this result, so its `{table}` are gone. Load it again.")
        return frame

    def history(self) -> pd.DataFrame:
        if self._alone:
            return super().history()
        rows = self.store.collect("estimates", partitions.named(self.key.name))
        return rows.sort_values("as_of", kind="stable", na_position="first", ignore_index=True)

    def finish(
        self,
        stage: str,
        settings: Settings,
        started: datetime,
        counts: Mapping[str, int],
        details: Mapping[str, Any],
        input_versions: Mapping[str, str],
    ) -> None:
        if stage == "edges":
            details = {**details, "older": sorted(self._older)}
            if SCRATCH in self._written:
                self._writes.start(SCRATCH, lambda: self.store.delete(SCRATCH, self.key.own_rows))
        super().finish(stage, settings, started, counts, details, input_versions)
        row = pd.DataFrame([self.stages[stage]])
        self._writes.start(
            "runs", lambda: self.store.append("runs", to_spark(self.spark, "runs", row), self.key), after_all=True
        )

    def commit(self, estimates: pd.DataFrame) -> None:
        self._writes.finish()
        # The look for a newer run is part of the write, so no run can commit between the two: on one machine
        # a lock stops it, and elsewhere it causes a conflict, after which the retry looks again.
        none_newer = self._newer().agg(F.count("*").alias("newer")).where(F.assert_true(F.col("newer") == 0).isNull())
        rows = to_spark(self.spark, "estimates", estimates).crossJoin(F.broadcast(none_newer))
        self.store.replace("estimates", rows, self.key, self.key.partition)
        self.adopt(estimates)

    def adopt(self, estimates: pd.DataFrame) -> None:
        """Take the estimates that are committed under this run's id."""
        super().commit(estimates)

    def tidy(self, keep: int | None) -> None:
        try:
            if self._older:
                self._delete(self._run_tables(), self.key.partition + partitions.of_runs(self._older))
            if keep is not None:
                self._retain(keep)
        except Exception as error:  # The result is committed, and the next run deletes the same rows.
            _log.warning("The result is stored, but older rows could not be deleted (%s).", type(error).__name__)

    @contextmanager
    def working(self) -> Iterator[None]:
        try:
            yield
            self._writes.finish()
        except Exception as error:
            with suppress(Exception):
                self._writes.finish()
            # The newer run deletes this one's rows, which can make it fail in any way.
            if "estimates" not in self._frames and self._withdraw():
                raise Superseded(self.key) from error
            raise

    def is_current(self) -> bool:
        """Whether `estimates` holds this run."""
        rows = self.store.read("estimates", self.key.own_rows)
        return rows is not None and not rows.isEmpty()

    def _withdraw(self) -> bool:
        """Whether a newer run has started. If so, delete this one's rows, unless they are the current result."""
        superseded = False
        with suppress(Exception):  # The first error is the one to report, and the next run clears what is left.
            superseded = not self._newer().isEmpty()
            if superseded and not self.is_current():
                self._delete(self._run_tables(), self.key.own_rows)
        return superseded

    def _run_tables(self) -> list[str]:
        """The tables that may hold a run's rows. The user may keep something else under a name that no run needed."""
        return [*RUN_TABLES, *(table for table in ON_REQUEST if self.can_write(table))]

    def _newer(self) -> DataFrame:
        started = pd.Timestamp(self.started).value // 1000
        newer = f"stage = 'edges' AND unix_micros(started) > {started}"
        return self._existing("runs", self.key.partition).where(newer)

    def _retain(self, dates: int) -> None:
        dated = self.history().dropna(subset=["as_of"])
        newest = sorted(set(dated.as_of))[-dates:]
        expired = dated[~dated.as_of.isin(newest)]
        if len(expired):
            # Only committed runs, since a run for an old date may be at work.
            where = partitions.named(self.key.name) + partitions.before(newest[0])
            self._delete(_RETAINED, where + partitions.of_runs(set(expired.run_id)))

    def _delete(self, tables: Iterable[str], where: Partitions) -> None:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda table: self.store.delete(table, where), tables))

    def _write(self, table: str, rows: DataFrame) -> None:
        first = self._new and table not in self._written
        self._written.add(table)
        if first:  # An append reads nothing and conflicts with nothing.
            self.store.append(table, rows, self.key)
        else:
            self.store.replace(table, rows, self.key, self.key.own_rows)

    def _read(self, table: str) -> DataFrame:
        return own_columns(table, self._existing(table, self.key.own_rows))

    def _existing(self, table: str, where: Partitions) -> DataFrame:
        rows = self.store.read(table, where)
        if rows is None:
            raise BipartiteError(f"The output has no table `{table}`. Run every stage again.")
        return rows
