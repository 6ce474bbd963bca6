"""Refusing an output that would take over the user's own files or tables.

Delta turns any folder that it is told to write into a table, and `VACUUM` then deletes whatever else was there.
"""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import local_path
from bipartite_spark.spark.paths import literal_path, workers_see
from bipartite_spark.spark.session import has_remote_workers, is_connect, is_own
from bipartite_spark.storage.delta import OutputTable

_REMEDY = "Nothing was written. Give `output` a folder of its own."


def foreign_contents(table: OutputTable, place: str | None, columns: Sequence[str]) -> Iterator[Fault]:
    """The fault, if something that is not ours stands where a table of the output would be written.

    Args:
        table: The table, which need not exist.
        place: Its folder or URI, or None in a catalog.
        columns: The columns that ours has.
    """
    folder = place and local_path(place)
    if folder and (os.path.lexists(folder) or is_own(table.spark)):
        stranger = _stranger_on_disk(folder, table.partitions)
    elif (rows := table.read()) is None:
        stranger = place and _stranger_behind_uri(table.spark, place, table.partitions)
    else:
        ours = list(columns[: len(rows.columns)]) == rows.columns[: len(columns)]
        stranger = None if ours else f"a table with the columns {', '.join(rows.columns[:8])}"
    if stranger:
        where = mask(place) if place else "its schema"
        yield Fault("output", f"would write a table into {where}, which already holds {mask(stranger)}", _REMEDY)


def enclosing_sources(output: str, sources: Mapping[str, str]) -> Iterator[Fault]:
    """A fault for each source that is a folder with the output inside it. The next run would read our tables."""
    inner = _comparable(output)
    for where, path in sources.items():
        outer = _comparable(path)
        below = inner[len(outer) :]
        # Readers skip the names that start with these marks.
        if inner.startswith(outer) and not re.search(r"(^|/)[._]", below):
            yield Fault("output", f"is inside {mask(path)}, which `{where}` reads as a whole", _REMEDY)


def unshared_folder(spark: SparkSession, output: str) -> Iterator[Fault]:
    """The fault, if the output is a folder of the driver's, so that each worker would write to a disk of its own."""
    folder = local_path(output)
    # Over Connect the driver is the server, and this machine's disks say nothing about it.
    if folder is None or is_connect(spark) or not has_remote_workers(spark):
        return
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as marker:
        is_shared = workers_see(spark, marker.name)
    if not is_shared:
        problem = f"{output} is on the driver's disk, which Spark's workers do not share"
        yield Fault("output", problem, "Nothing was written. Give a URI, such as s3a://… or hdfs://….")


def _comparable(path: str) -> str:
    folder = local_path(path)
    return (os.path.realpath(folder) if folder else path).rstrip("/") + "/"


def _stranger_on_disk(folder: str, partitions: Sequence[str]) -> str | None:
    """Any entry but the folders of the partitions, and hidden ones such as Delta's log."""
    if not os.path.isdir(folder):
        return "a file of that name" if os.path.lexists(folder) else None
    for name in sorted(os.listdir(folder)):
        inside = os.path.join(folder, name)
        if name.startswith((".", "_", "deletion_vector_")):
            continue
        if not name.startswith(f"{partitions[0]}=") or not os.path.isdir(inside):
            return name
        if partitions[1:] and (deeper := _stranger_on_disk(inside, partitions[1:2])):
            return f"{name}/{deeper}"
    return None


def _stranger_behind_uri(spark: SparkSession, place: str, partitions: Sequence[str]) -> str | None:
    """Any file in a folder that holds no table, but those left by a first write that was killed."""
    ours = "".join(f"/{column}=[^/]*" for column in partitions) + "/[^/]+$"
    try:
        files = spark.read.format("binaryFile").option("recursiveFileLookup", "true")
        found = files.load(literal_path(place)).where(~F.col("path").rlike(ours)).select("path")
        first = found.take(1)
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        return None
    return unquote(first[0].path.rpartition("/")[2]) if first else None
