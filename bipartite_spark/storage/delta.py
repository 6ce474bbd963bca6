"""One Delta table, at a path or in a catalog. Each write is one commit, and is retried on a conflict."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from secrets import SystemRandom

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.storage.predicates import identifier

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
_PROPERTIES = {
    # Some platforms turn deletion vectors on for new tables, and then many readers refuse them.
    "delta.enableDeletionVectors": "false",
    # Rows are found by partition. Noting each file's extremes would skip nothing, and take a fifth of a write.
    "delta.dataSkippingNumIndexedCols": "0",
}


@dataclass(frozen=True)
class PathTable:
    """A Delta table in a folder. The first write creates it."""

    spark: SparkSession
    path: str
    partitions: Sequence[str] = ()

    def read(self) -> DataFrame | None:
        """Every row, or None if the table does not exist."""
        return _unless_absent(lambda: self.spark.read.format("delta").load(self.path))

    def append(self, rows: DataFrame) -> None:
        _commit(lambda: self._writer(rows).mode("append").save(self.path))

    def replace(self, rows: DataFrame, where: str) -> None:
        """Put `rows` in the place of those that meet the SQL condition."""
        _commit(lambda: self._writer(rows).mode("overwrite").option("replaceWhere", where).save(self.path))

    def _writer(self, rows: DataFrame) -> DataFrameWriter:
        return rows.write.format("delta").partitionBy(*self.partitions).options(**_PROPERTIES)


@dataclass(frozen=True)
class CatalogTable:
    """A Delta table in a catalog. The first write creates it, and its schema too if need be."""

    spark: SparkSession
    parts: Sequence[str]
    partitions: Sequence[str]

    def read(self) -> DataFrame | None:
        """Every row, or None if the table does not exist."""
        return _unless_absent(lambda: self.spark.table(identifier(*self.parts)))

    def append(self, rows: DataFrame) -> None:
        _commit(lambda: rows.writeTo(self._created(rows)).append())

    def replace(self, rows: DataFrame, where: str) -> None:
        """Put `rows` in the place of those that meet the SQL condition."""
        _commit(lambda: rows.writeTo(self._created(rows)).overwrite(F.expr(where)))

    def _created(self, rows: DataFrame) -> str:
        name, schema = identifier(*self.parts), identifier(*self.parts[:-1])
        if self.read() is None:
            # Asking first, because CREATE SCHEMA needs a privilege even where the schema exists.
            if not self.spark.catalog.databaseExists(schema):
                self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {schema}")
            columns = ", ".join(f"{identifier(column)} {kind}" for column, kind in rows.dtypes)
            properties = ", ".join(f"'{key}' = '{value}'" for key, value in _PROPERTIES.items())
            self.spark.sql(
                f"CREATE TABLE IF NOT EXISTS {name} ({columns}) USING delta "
                f"PARTITIONED BY ({', '.join(self.partitions)}) TBLPROPERTIES ({properties})"
            )
        return name


def _unless_absent(read: Callable[[], DataFrame]) -> DataFrame | None:
    try:
        rows = read()
        return rows if rows.columns else None  # On Connect nothing is looked up until the columns are asked for.
    except AnalysisException as error:
        if _ABSENT.search(str(error)):
            return None
        raise


def _commit(write: Callable[[], None]) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            return write()
        except Exception as error:
            if attempt == _ATTEMPTS or not _CONFLICT.search(f"{type(error).__name__} {error}"):
                raise
            time.sleep(SystemRandom().uniform(0, 0.2 * attempt))
    return None
