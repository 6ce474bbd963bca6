"""A Delta table on this machine's disk, as the embedded engine writes it.

Sail 0.7 reads Delta well, but its writer detects no conflict, sorts all rows by their partition columns and cannot
replace rows that hold a map. So tasks write the Parquet files with Arrow, and a commit lists them. The `deltalake`
package creates the table, reads its log and writes its checkpoints.
"""

from __future__ import annotations

import json
import os
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, Schema
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import DateType, LongType, StringType, StructField, StructType

from bipartite_spark.spark.passes.payloads import in_tables
from bipartite_spark.storage.delta import PROPERTIES, PartitionValues, table_lock, with_partition_columns
from bipartite_spark.storage.partitions import Partitions, exactly, sql
from bipartite_spark.storage.unused_files import delete_unused_files

Action = dict[str, dict[str, Any]]
"""One line of a commit, as Delta's protocol defines it."""

_COMMITS_BETWEEN_CHECKPOINTS = 20
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"
_BYTES_IN_A_ROW_GROUP = 32 << 20
_BYTES_IN_A_FILE = 1 << 30
_WRITTEN = StructType().add("file", StringType()).add("bytes", LongType()).add("records", LongType())


@dataclass(frozen=True)
class EmbeddedTable:
    """The methods are those of `delta.Table`."""

    spark: SparkSession
    path: str
    engine_path: str
    """The same folder, by a path that needs no percent-encoding."""
    partitions: Sequence[str]

    def read(self) -> DataFrame | None:
        return self.spark.read.format("delta").load(self.engine_path) if self._exists() else None

    def append(self, rows: DataFrame, values: PartitionValues) -> None:
        stored = self._as_stored(rows, values)
        files = self._write_files(stored, values)
        with table_lock(self.path):
            self._commit(self._created(stored.schema, values), files, None)

    def replace(self, rows: DataFrame, values: PartitionValues, partitions: Partitions) -> None:
        # The rows are computed under the lock, so a condition in their plan still holds at the commit.
        with table_lock(self.path):
            stored = self._as_stored(rows, values)
            files = self._write_files(stored, values)
            self._commit(self._created(stored.schema, values), files, partitions)

    def share(self, partitions: Partitions, values: PartitionValues) -> bool:
        """Each file gets a second name, so that either run's can be deleted without the other's."""
        folder, linked = Path(self.path, self._folder(values)), []
        with table_lock(self.path):
            table = DeltaTable(self.engine_path)
            for file in _files(table, partitions):
                name = f"part-{uuid.uuid4()}.snappy.parquet"
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    os.link(Path(self.path, unquote(file["path"])), folder / name)
                except OSError:  # `vacuum` deletes the links so far.
                    return False
                linked.append((name, file["size_bytes"], pq.read_metadata(folder / name).num_rows))
            self._commit(table, self._additions(linked, values), None)
        return True

    def delete(self, partitions: Partitions) -> None:
        if self._exists():
            with table_lock(self.path):
                self._commit(DeltaTable(self.engine_path), [], partitions)

    def compact(self) -> None:
        with table_lock(self.path):
            table, rows = DeltaTable(self.engine_path), self.spark.read.format("delta").load(self.engine_path)
            files = Counter(tuple(file[f"partition.{key}"] for key in self.partitions) for file in _files(table))
            for held in (held for held, count in files.items() if count > 1):
                values = dict(zip(self.partitions, held, strict=True))
                own = exactly(values)
                merged = rows.where(sql(own)).drop(*self.partitions).coalesce(1)
                self._commit(DeltaTable(self.engine_path), self._write_files(merged, values), own)

    def vacuum(self, hours: int) -> None:
        with table_lock(self.path):
            table = DeltaTable(self.engine_path)
            delete_unused_files(Path(self.path), [file["path"] for file in _files(table)], hours)
            table.cleanup_metadata()

    def _exists(self) -> bool:
        log = os.path.join(self.path, "_delta_log")
        return os.path.isdir(log) and any(name.endswith(".json") for name in os.listdir(log))

    def _as_stored(self, rows: DataFrame, values: PartitionValues) -> DataFrame:
        """The columns that a file holds: all but those of the partitions."""
        return with_partition_columns(rows, {key: value for key, value in values.items() if key not in self.partitions})

    def _created(self, stored: StructType, values: PartitionValues) -> DeltaTable:
        if self._exists():
            table = DeltaTable(self.engine_path)
            known = {field.name for field in table.schema().fields}
            if lacking := [field for field in stored if field.name not in known]:
                table.alter.add_columns(Schema.from_json(StructType(lacking).toNullable().json()).fields)
            return table
        os.makedirs(self.path, exist_ok=True)
        first = [
            StructField(key, StringType() if isinstance(values[key], str) else DateType()) for key in self.partitions
        ]
        schema = Schema.from_json(StructType([*first, *stored]).toNullable().json())
        return DeltaTable.create(self.engine_path, schema, partition_by=list(self.partitions), configuration=PROPERTIES)

    def _write_files(self, rows: DataFrame, values: PartitionValues) -> list[Action]:
        task = partial(_write_partition, os.path.join(self.path, self._folder(values)), rows.schema)
        return self._additions(rows.mapInArrow(task, _WRITTEN).collect(), values)

    def _keys(self, values: PartitionValues) -> dict[str, str | None]:
        return {column: None if values[column] is None else str(values[column]) for column in self.partitions}

    def _folder(self, values: PartitionValues) -> str:
        keys = self._keys(values).items()
        return "/".join(f"{key}={_NULL_FOLDER if text is None else quote(text, '')}" for key, text in keys)

    def _additions(self, written: Iterable[Sequence[Any]], values: PartitionValues) -> list[Action]:
        """The actions that add files to a partition, given each one's name, size and number of rows."""
        folder, now = self._folder(values), int(time.time() * 1000)
        shared = {"partitionValues": self._keys(values), "modificationTime": now, "dataChange": True}
        return [
            {"add": {"path": quote(f"{folder}/{file}", "/="), "size": size, "stats": _statistics(records), **shared}}
            for file, size, records in written
        ]

    def _commit(self, table: DeltaTable, files: list[Action], replaced: Partitions | None) -> None:
        """Add the next file of the log. The caller holds the table's lock.

        `deltalake` 1.7 would spell the path of a removed file in its own way. Where Spark left a letter such as ü
        unescaped, the removal then matches nothing, and the old rows stay beside the new ones.
        """
        now, version = int(time.time() * 1000), table.version() + 1
        removed = [] if replaced is None else _removals(table, replaced, now)
        if not files and not removed:
            return
        mode = "Append" if replaced is None else "Overwrite"
        about = {"timestamp": now, "operation": "WRITE", "operationParameters": {"mode": mode}}
        log = Path(self.path, "_delta_log")
        draft = log / f".{uuid.uuid4()}.tmp"
        draft.write_text("".join(f"{json.dumps(action)}\n" for action in [{"commitInfo": about}, *removed, *files]))
        try:
            os.link(draft, log / f"{version:020}.json")  # Whole or not at all, and never over another writer's commit.
        finally:
            draft.unlink()
        if version % _COMMITS_BETWEEN_CHECKPOINTS == 0:
            DeltaTable(self.engine_path).create_checkpoint()


def _statistics(records: int) -> str:
    return json.dumps({"numRecords": records})


def _files(table: DeltaTable, partitions: Partitions = ()) -> list[dict[str, Any]]:
    """The current files of some partitions or all, each with its `path` and its `partition.` values."""
    if not table.file_uris():  # deltalake cannot describe the partitions of a table without files.
        return []
    files = pa.table(table.get_add_actions(flatten=True)).to_pylist()
    return [file for file in files if all(each.holds_for(file[f"partition.{each.column}"]) for each in partitions)]


def _removals(table: DeltaTable, partitions: Partitions, now: int) -> list[Action]:
    """An action that removes each file of the partitions, under its path as the log spells it."""
    return [
        {"remove": {"path": file["path"], "deletionTimestamp": now, "dataChange": True}}
        for file in _files(table, partitions)
    ]


def _write_partition(folder: str, columns: StructType, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Write one task's rows as Parquet files, and give each file's name, size and number of rows."""
    schema = to_arrow_schema(columns.toNullable(), timezone="UTC")
    groups = in_tables(batches, _BYTES_IN_A_ROW_GROUP)
    for first in groups:
        os.makedirs(folder, exist_ok=True)
        name, records = f"part-{uuid.uuid4()}.snappy.parquet", 0
        with open(os.path.join(folder, name), "wb") as file:
            # Ids and weights rarely repeat, so a dictionary is given up early. Nothing is found by statistics.
            with pq.ParquetWriter(file, schema, dictionary_pagesize_limit=4096, write_statistics=False) as writer:
                group: pa.Table | None = first
                while group is not None:
                    writer.write_table(group.cast(schema))
                    records += len(group)
                    group = next(groups, None) if file.tell() < _BYTES_IN_A_FILE else None
            size = file.tell()
        yield pa.RecordBatch.from_pydict({"file": [name], "bytes": [size], "records": [records]})
