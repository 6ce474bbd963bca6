"""The tables of one output, by name.

`Store` adds the columns `name`, `as_of` and `run_id` to what it writes, partitions by them, and hides whether the
tables are in a folder or in a catalog.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import date, datetime, timezone
from functools import cached_property
from urllib.parse import quote

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.model import CatalogOutput
from bipartite_spark.settings.values import local_path
from bipartite_spark.spark.paths import qualified
from bipartite_spark.spark.session import embedded_engine
from bipartite_spark.storage import partitions as predicates
from bipartite_spark.storage.delta import CatalogTable, OutputTable, PathTable
from bipartite_spark.storage.frames import own_columns, to_pandas, to_spark, with_newer_columns
from bipartite_spark.storage.ownership import enclosing_sources, foreign_contents, unshared_folder
from bipartite_spark.storage.partitions import Partitions
from bipartite_spark.tables import COLUMNS, FORMAT_VERSION, RUN_COLUMNS

# In the others each run has partitions of its own, so that replacing or deleting it touches only metadata.
_NOT_BY_RUN = ("estimates", "runs")
_LONGEST_KEY = 230  # It becomes part of a folder's name, where file systems allow 255 bytes.


@dataclass(frozen=True)
class RunKey:
    """The first columns of every stored row."""

    name: str
    as_of: date | None
    run_id: str

    @property
    def partition(self) -> Partitions:
        """The rows of this name and date."""
        return predicates.partition(self.name, self.as_of)

    @property
    def own_rows(self) -> Partitions:
        """The rows of this run."""
        return self.partition + predicates.of_runs([self.run_id])


def new_run_id(label: str | None = None) -> str:
    """An id that no other run has: the label or the time, and a random ending."""
    return f"{label or datetime.now(timezone.utc).strftime('%Y%m%dT%H%M%SZ')}-{secrets.token_hex(4)}"


def table_at(spark: SparkSession, path: str, partitions: Sequence[str]) -> OutputTable:
    """The Delta table in a folder or at a URI, written in the way that suits the session's engine.

    Args:
        spark: The session.
        path: Where the table is, or will be.
        partitions: Its partition columns.
    """
    if engine := embedded_engine(spark):
        from bipartite_spark.storage.embedded_table import EmbeddedTable

        folder = local_path(path)
        assert folder is not None, "The embedded engine is never given a remote output."
        return EmbeddedTable(spark, folder, engine.plain_path(folder), partitions)
    return PathTable(spark, path, partitions)


@dataclass(frozen=True)
class Store:
    """Reads and writes the tables of `tables.COLUMNS`.

    Args:
        spark: The session.
        output: A folder, a URI, or a catalog's schema.
    """

    spark: SparkSession
    output: str | CatalogOutput

    @cached_property
    def files(self) -> str:
        """The folder that holds `reports`. Beside a catalog's tables, a plain path is on this machine."""
        return (qualified(self.spark, self.output) if isinstance(self.output, str) else self.output.files).rstrip("/")

    def exists(self, table: str) -> bool:
        """Whether anything has ever been written to the table."""
        return self._table(table).read() is not None

    def read(self, table: str, where: Partitions = ()) -> DataFrame | None:
        """The rows of some partitions, or None if the table does not exist."""
        rows = self._table(table).read()
        return None if rows is None else with_newer_columns(table, rows).where(predicates.sql(where))

    def collect(self, table: str, where: Partitions) -> pd.DataFrame:
        """The rows of some partitions; none if the table does not exist."""
        return to_pandas(table, self.read(table, where))

    def runs(self, where: Partitions) -> pd.DataFrame:
        """Rows of `runs`, oldest first. An output that any newer format has touched is refused."""
        rows = self.read("runs")
        if rows is not None:
            rows = rows.where(f"({predicates.sql(where)}) OR format_version > {FORMAT_VERSION}")
        runs = to_pandas("runs", rows)
        newer = runs[runs.format_version > FORMAT_VERSION]
        if len(newer):
            problem = f"holds tables of format {newer.format_version.max()}, and this version knows {FORMAT_VERSION}"
            raise InputError(Fault("output", problem, "Upgrade bipartite-spark, or choose another output."))
        return runs.sort_values("started", ignore_index=True)

    def require_storable(self, where: str, text: str) -> None:
        """Refuse a name or a run id that could not be found again."""
        if not 0 < len(quote(text, safe="")) <= _LONGEST_KEY:
            raise InputError(Fault(where, f"must have 1 to {_LONGEST_KEY} characters when it is URL-encoded"))
        # For a catalog table Delta turns a condition back into SQL, in which Spark substitutes variables.
        if "${" in text and not isinstance(self.output, str):
            raise InputError(Fault(where, "cannot hold `${` when the output is a catalog schema"))

    def require_own(self, tables: Iterable[str], sources: Mapping[str, str]) -> None:
        """Refuse to write where the user keeps something else. `sources` has the path that each setting reads."""
        places = {key: qualified(self.spark, path) for key, path in sources.items()}
        faults = list(enclosing_sources(self.files, places))
        if isinstance(self.output, str):
            faults += unshared_folder(self.spark, self.files)
        faults += [fault for table in tables for fault in self._strangers(table)]
        if faults:
            raise InputError(faults)

    def is_own(self, table: str) -> bool:
        """Whether the table's place is free, or holds that table."""
        return not self._strangers(table)

    def _strangers(self, table: str) -> list[Fault]:
        place = f"{self.files}/{table}" if isinstance(self.output, str) else None
        return list(foreign_contents(self._table(table), place, [*RUN_COLUMNS, *COLUMNS[table]]))

    def append(self, table: str, rows: DataFrame, key: RunKey) -> None:
        """Add rows with the table's own columns, as those of a run."""
        self._table(table).append(own_columns(table, rows), asdict(key))

    def replace(self, table: str, rows: DataFrame, key: RunKey, where: Partitions) -> None:
        """In one commit, put such rows in the place of some partitions."""
        self._table(table).replace(own_columns(table, rows), asdict(key), where)

    def share(self, table: str, earlier: RunKey, key: RunKey) -> bool:
        """Add an earlier run's rows as those of another without copying them, and say whether that could be done."""
        return self._table(table).share(earlier.own_rows, asdict(key))

    def delete(self, table: str, where: Partitions) -> None:
        """Delete some partitions, if the table exists."""
        self._table(table).delete(where)

    def overwrite(self, table: str, rows: DataFrame | pd.DataFrame, name: str, as_of: date | None) -> DataFrame:
        """Replace one name's rows on one date in a table outside runs, such as `plans`. Returns them as stored."""
        self.require_storable("name", name)
        self.runs(predicates.partition(name, as_of))
        key = RunKey(name, as_of, new_run_id())
        given = to_spark(self.spark, table, rows) if isinstance(rows, pd.DataFrame) else rows
        self.replace(table, given, key, key.partition)
        stored = self.read(table, key.own_rows)
        assert stored is not None
        return stored

    def clean(self, table: str) -> None:
        """Free the files of a table's deleted rows, and compact it if it gathers many runs. Others may be writing."""
        stored = self._table(table)
        if table in _NOT_BY_RUN:
            stored.compact()
        # Every job reads those two tables, and may have listed a file just before it was replaced.
        stored.vacuum(hours=1 if table in _NOT_BY_RUN else 0)

    def _table(self, table: str) -> OutputTable:
        partitions = ("name", "as_of") if table in _NOT_BY_RUN else ("name", "as_of", "run_id")
        if isinstance(self.output, str):
            return table_at(self.spark, f"{self.files}/{table}", partitions)
        schema = [part.strip("`") for part in self.output.schema_name.split(".")]
        return CatalogTable(self.spark, (*schema, table), partitions)
