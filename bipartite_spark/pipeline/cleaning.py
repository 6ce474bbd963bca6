"""`bipartite clean`: freeing the space of an output's deleted runs."""

from __future__ import annotations

import os
from pathlib import Path

from pyspark.sql import SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.model import CatalogOutput
from bipartite_spark.settings.values import local_path
from bipartite_spark.spark.session import embedded_engine, explaining_engine_errors
from bipartite_spark.storage import partitions
from bipartite_spark.storage.store import Store
from bipartite_spark.tables import COLUMNS


def clean(output: str | CatalogOutput, spark: SparkSession) -> dict[str, int | None]:
    """Delete the files of deleted runs and compact the small tables, for every analysis in an output.

    No row changes, and jobs may be writing to the output meanwhile. Anything that is not one of the package's tables is
    left alone.

    Returns:
        For each table that was cleaned, the bytes of its deleted files, or None if it is not on a local disk.

    Raises:
        InputError: If the output holds none of the tables, or tables of a newer format.
    """
    store = Store(spark, output)
    if "${" in (output if isinstance(output, str) else output.schema_name) and not embedded_engine(spark):
        raise InputError(Fault("output", "holds `${`, which Spark's SQL would take for a variable", "Rename it."))
    with explaining_engine_errors(spark):
        tables = [table for table in COLUMNS if store.is_own(table) and store.exists(table)]
        if not tables:
            raise InputError(Fault("output", "holds no tables to clean", "Run the analysis first."))
        if "runs" in tables:
            store.runs(partitions.named(""))
        folder, freed = local_path(store.files) if isinstance(output, str) else None, {}
        for table in tables:
            files = _sizes(Path(folder, table)) if folder else {}
            store.clean(table)
            freed[table] = sum(size for file, size in files.items() if not os.path.exists(file)) if files else None
    return freed


def _sizes(folder: Path) -> dict[Path, int]:
    sizes = {}
    for file in folder.rglob("*.parquet"):
        try:
            sizes[file] = file.stat().st_size
        except FileNotFoundError:
            continue
    return sizes
