"""What a path means to a session, whose driver and workers may each have a disk of their own.

A path with no scheme is on Spark's default file system, as it is for `spark.read`. The readers and the store pass each
one through `qualified` first, so that whatever is still a plain path afterwards is on this machine's disks.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from bipartite_spark.settings.values import is_uri
from bipartite_spark.spark.session import embedded_engine, has_remote_workers

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import SparkSession

_VOLUMES = "/Volumes/"
"""Databricks shows a volume under the same path to Python and to Spark."""


def qualified(spark: SparkSession, path: str) -> str:
    """An absolute path as a URI on the default file system, unless that is the local disk. A URI stays as it is."""
    if is_uri(path) or (default := _default_file_system(spark)) is None:
        return path
    return path if default == "dbfs:" and path.startswith(_VOLUMES) else default + path


def for_engine(spark: SparkSession, paths: Iterable[str]) -> list[str]:
    """Paths on this machine's disks, spelled so that the engine looks there too. URIs stay as they are."""
    given = list(paths)
    if not given or qualified(spark, given[0]) == given[0]:
        return given
    return [f"file:{path}" for path in given]


def literal_path(path: str) -> str:
    """A path that Spark will not take for a pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def without_scheme(path: str) -> str:
    """The path of a URI, without its scheme and its host or bucket."""
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", path)


def workers_see(spark: SparkSession, file: str) -> bool:
    """Whether tasks find a local file, with the size that it has here. One task is run for each core of the cluster."""
    if not has_remote_workers(spark):
        return True

    def sizes(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import pyarrow as pa

        for _ in batches:
            yield pa.RecordBatch.from_pydict({"size": [os.path.getsize(file) if os.path.isfile(file) else -1]})

    before = os.path.getsize(file)
    found = spark.range(1024).mapInArrow(sizes, "size long").collect()
    return all(before <= row[0] <= os.path.getsize(file) for row in found)  # A log may be growing.


def _default_file_system(spark: SparkSession) -> str | None:
    """Such as `hdfs://namenode:8020`, or None for the local disk."""
    if embedded_engine(spark):
        return None
    from pyspark.errors import PySparkException

    try:
        # Unlike `spark.conf`, this also knows what Hadoop's own files say.
        value = spark.sql("SET fs.defaultFS").collect()[0][1]
    except PySparkException:  # Serverless compute hides most settings.
        return None
    if not is_uri(value) or value.lower().startswith("file:"):
        return None
    return value.removesuffix(without_scheme(value)).removesuffix("//")
