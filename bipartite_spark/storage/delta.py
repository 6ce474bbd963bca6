"""One Delta table, at a path or in a catalog. Each write is one commit, and is retried on a conflict.

`OutputTable` is what `store` and the studies rely on. Spark's two kinds are here, and the embedded engine's is in
`embedded_table`.
"""

from __future__ import annotations

import logging
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import date
from functools import partial
from secrets import SystemRandom
from typing import Protocol

from filelock import FileLock
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import local_path
from bipartite_spark.spark.session import is_own
from bipartite_spark.storage.partitions import Partitions, identifier, sql

PartitionValues = Mapping[str, str | date | None]
"""The columns that are the same in all the rows of one write. They come first, beginning with the partition columns."""

_log = logging.getLogger(__name__)
_FOR_VACUUM = {
    "spark.databricks.delta.retentionDurationCheck.enabled": "false",
    # Otherwise a table is listed by 10,000 tasks, however small it is.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "8",
}
_ATTEMPTS = 10
_ABSENT = re.compile(
    "PATH_NOT_FOUND|DELTA_PATH_DOES_NOT_EXIST|DELTA_TABLE_NOT_FOUND|DELTA_MISSING_DELTA_TABLE|DELTA_SCHEMA_NOT_SET"
    "|TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND"
)
# By text, because the class differs between a plain session, Connect and Databricks.
_CONFLICT = re.compile(
    r"Concurrent(Append|DeleteRead|DeleteDelete|Write|Transaction)Exception|(Protocol|Metadata)ChangedException"
    r"|DELTA_CONCURRENT_|DELTA_(PROTOCOL|METADATA)_CHANGED|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION"
    r"|TABLE_OR_VIEW_ALREADY_EXISTS"
)
PROPERTIES = {
    # Some platforms turn deletion vectors on for new tables, and then many readers refuse them.
    "delta.enableDeletionVectors": "false",
    # Rows are found by partition. Noting each file's extremes would skip nothing, and take a fifth of a write.
    "delta.dataSkippingNumIndexedCols": "0",
}


class OutputTable(Protocol):
    """A Delta table, which its first write creates. A write adds the columns that the table lacks."""

    @property
    def spark(self) -> SparkSession: ...

    @property
    def partitions(self) -> Sequence[str]: ...

    def read(self) -> DataFrame | None:
        """Every row, or None if the table does not exist."""

    def append(self, rows: DataFrame, values: PartitionValues) -> None:
        """Add rows, each with these values in its first columns."""

    def replace(self, rows: DataFrame, values: PartitionValues, partitions: Partitions) -> None:
        """In one commit, put such rows in the place of some partitions."""

    def share(self, partitions: Partitions, values: PartitionValues) -> bool:
        """Add some partitions' files to the partition with these values too. False if files cannot be shared."""

    def delete(self, partitions: Partitions) -> None:
        """Delete some partitions, if the table exists."""

    def compact(self) -> None:
        """Merge each partition's files into one. The rows stay as they are, whatever is written meanwhile."""

    def vacuum(self, hours: int) -> None:
        """Delete the files that a commit removed at least this long ago, and those that no commit took for a week."""


def table_lock(folder: str) -> AbstractContextManager[object]:
    """Keeps the other processes and threads of this machine from committing to a table. A killed one lets go."""
    output, table = os.path.split(folder)
    os.makedirs(output, exist_ok=True)
    return FileLock(os.path.join(output, f".{table}.lock"))


def with_partition_columns(rows: DataFrame, values: PartitionValues) -> DataFrame:
    """The rows, behind a column for each value. None is a missing date."""
    first = [
        (F.lit(value) if isinstance(value, str) else F.lit(value and value.isoformat()).cast("date")).alias(column)
        for column, value in values.items()
    ]
    return rows.select(*first, "*")


@dataclass(frozen=True)
class PathTable:
    """A `OutputTable` in a folder or at a URI, written by Spark."""

    spark: SparkSession
    path: str
    partitions: Sequence[str]

    def read(self) -> DataFrame | None:
        return _unless_absent(lambda: self.spark.read.format("delta").load(self.path))

    def append(self, rows: DataFrame, values: PartitionValues) -> None:
        self._save(self._writer(with_partition_columns(rows, values)).mode("append"))

    def replace(self, rows: DataFrame, values: PartitionValues, partitions: Partitions) -> None:
        writer = self._writer(with_partition_columns(rows, values))
        self._save(writer.mode("overwrite").option("replaceWhere", sql(partitions)))

    def share(self, partitions: Partitions, values: PartitionValues) -> bool:
        return False

    def delete(self, partitions: Partitions) -> None:
        if (rows := self.read()) is not None:
            self.replace(_none_like(rows), {}, partitions)

    def compact(self) -> None:
        with self._lock():
            _compact(self.spark, f"delta.{identifier(self.path)}")

    def vacuum(self, hours: int) -> None:
        with self._lock():
            _vacuum(self.spark, f"delta.{identifier(self.path)}", hours)

    def _save(self, writer: DataFrameWriter) -> None:
        with self._lock():
            _commit(lambda: writer.save(self.path))

    def _lock(self) -> AbstractContextManager[object]:
        # On a local disk, Delta keeps apart only the writers of one JVM.
        folder = local_path(self.path) if is_own(self.spark) else None
        return table_lock(folder) if folder else nullcontext()

    def _writer(self, rows: DataFrame) -> DataFrameWriter:
        return rows.write.format("delta").partitionBy(*self.partitions).options(**PROPERTIES, mergeSchema="true")


@dataclass(frozen=True)
class CatalogTable:
    """A `OutputTable` in a catalog. The first write creates its schema too, if need be."""

    spark: SparkSession
    parts: Sequence[str]
    partitions: Sequence[str]

    def read(self) -> DataFrame | None:
        return _unless_absent(lambda: self.spark.table(identifier(*self.parts)))

    def append(self, rows: DataFrame, values: PartitionValues) -> None:
        whole = with_partition_columns(rows, values)
        _commit(lambda: whole.writeTo(self._created(whole)).append())

    def replace(self, rows: DataFrame, values: PartitionValues, partitions: Partitions) -> None:
        whole = with_partition_columns(rows, values)
        _commit(lambda: whole.writeTo(self._created(whole)).overwrite(F.expr(sql(partitions))))

    def share(self, partitions: Partitions, values: PartitionValues) -> bool:
        return False

    def delete(self, partitions: Partitions) -> None:
        if (rows := self.read()) is not None:
            self.replace(_none_like(rows), {}, partitions)

    def compact(self) -> None:
        _compact(self.spark, identifier(*self.parts))

    def vacuum(self, hours: int) -> None:
        _vacuum(self.spark, identifier(*self.parts), hours)

    def _created(self, rows: DataFrame) -> str:
        name, schema = identifier(*self.parts), identifier(*self.parts[:-1])
        if (stored := self.read()) is None:
            # Asking first, because CREATE SCHEMA needs a privilege even where the schema exists.
            if not self.spark.catalog.databaseExists(schema):
                self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {schema}")
            properties = ", ".join(f"'{key}' = '{value}'" for key, value in PROPERTIES.items())
            self.spark.sql(
                f"CREATE TABLE IF NOT EXISTS {name} ({_ddl(rows.dtypes)}) USING delta "
                f"PARTITIONED BY ({', '.join(self.partitions)}) TBLPROPERTIES ({properties})"
            )
        elif lacking := [(column, kind) for column, kind in rows.dtypes if column not in stored.columns]:
            try:
                self.spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({_ddl(lacking)})")
            except AnalysisException:  # Another run may have added them just now.
                if not set(rows.columns) <= set(self.spark.table(name).columns):
                    raise
        return name


def _compact(spark: SparkSession, name: str) -> None:
    _commit(lambda: spark.sql(f"OPTIMIZE {name}").collect())


def _vacuum(spark: SparkSession, name: str, hours: int) -> None:
    # A plain VACUUM also takes files that a running job has yet to commit, so it keeps Delta's week. LITE takes only
    # those that the log has removed.
    with _configured(spark, _FOR_VACUUM) as may_shorten:
        spark.sql(f"VACUUM {name}").collect()
        try:
            if may_shorten:
                spark.sql(f"VACUUM {name} LITE RETAIN {hours} HOURS").collect()
                return
        except ParseException:  # Delta before 3.3.
            pass
    _log.warning("This session cannot run VACUUM LITE, so the deleted files of %s are freed after a week.", mask(name))


@contextmanager
def _configured(spark: SparkSession, values: Mapping[str, str]) -> Iterator[bool]:
    """Change the session's settings for a while. Gives False where that is refused, as on serverless compute."""
    with ExitStack() as undo:
        try:
            for key, value in values.items():
                usual = spark.conf.get(key, None)
                spark.conf.set(key, value)
                undo.callback(partial(spark.conf.unset, key) if usual is None else partial(spark.conf.set, key, usual))
            is_allowed = True
        except AnalysisException:
            is_allowed = False
        yield is_allowed


def _ddl(columns: Sequence[tuple[str, str]]) -> str:
    return ", ".join(f"{identifier(column)} {kind}" for column, kind in columns)


def _none_like(rows: DataFrame) -> DataFrame:
    """No rows with the same columns, from a plan that reads no table and so conflicts with no writer."""
    nulls = [F.lit(None).cast(field.dataType).alias(field.name) for field in rows.schema]
    return rows.sparkSession.range(0, 0, 1, 1).select(*nulls)


def _unless_absent(read: Callable[[], DataFrame]) -> DataFrame | None:
    try:
        rows = read()
        return rows if rows.columns else None  # On Connect nothing is looked up until the columns are asked for.
    except AnalysisException as error:
        if _ABSENT.search(str(error)):
            return None
        raise


def _commit(write: Callable[[], object]) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            write()
            return
        except Exception as error:
            if attempt == _ATTEMPTS or not _CONFLICT.search(f"{type(error).__name__} {error}"):
                raise
            time.sleep(SystemRandom().uniform(0, 0.2 * attempt))
