"""Which Spark session to use: the caller's, the platform's, or else a local one. Importing this loads no Spark."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.storage.delta_jars import INSTALL_SPARK, submit_flags
from bipartite_spark.storage.shipping import ship_package

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from bipartite_spark.settings import Settings
    from bipartite_spark.storage.embedded import EmbeddedEngine
    from bipartite_spark.storage.local_spark import LocalSpark

_SUBMITTED, _DATABRICKS = "PYSPARK_GATEWAY_PORT", "DATABRICKS_RUNTIME_VERSION"
_NO_DELTA = re.compile(
    r"data source: delta|delta\.DefaultSource|DELTA_CONFIGURE_SPARK_SESSION"
    r"|(Cannot find catalog plugin class|ClassNotFoundException).*DeltaCatalog"
)

_log = logging.getLogger(__name__)
_local: LocalSpark | None = None
_embedded: EmbeddedEngine | None = None


def start_session(conf: Mapping[str, str] | None = None, input_bytes: int | None = None) -> SparkSession:
    """A local session with Delta, which lasts as long as the process. `conf` wins over the tuning.

    A JVM that is tuned for a small input stays so: give `input_bytes` only if nothing larger will follow.
    """
    global _local
    require_pyspark()
    from bipartite_spark.storage.local_spark import LocalSpark

    if _local is None:
        _local = LocalSpark(conf or {}, input_bytes)
    return _local.session


def start_embedded() -> SparkSession:
    """A session on the embedded engine, which lasts as long as the process."""
    global _embedded
    from bipartite_spark.storage.embedded import EmbeddedEngine

    if _embedded is None:
        _embedded = EmbeddedEngine()
    return _embedded.session


def is_embedded(spark: SparkSession) -> bool:
    """Whether the session is that of the embedded engine."""
    return _embedded is not None and _embedded.session is spark


def get_session(
    spark: SparkSession | None = None, conf: Mapping[str, str] | None = None, input_bytes: int | None = None
) -> SparkSession:
    """The given session, the active one or the platform's, each as it is. Failing those, a new local one."""
    spark = spark or _existing()
    if spark is None:
        return start_session(conf, input_bytes)
    if conf and not (_local and is_local(spark) and _local.conf == conf):
        _log.warning("The `spark` settings were not applied: they are for a session that bipartite starts itself.")
    # On Databricks the workers get the libraries that the job or notebook installed.
    if ".connect." in type(spark).__module__ and _DATABRICKS not in os.environ and not is_embedded(spark):
        ship_package(spark)
    return spark


def session_for(settings: Settings, spark: SparkSession | None = None, only_use: bool = False) -> SparkSession:
    """The session for an analysis. With `only_use`, the process runs no other, so a local one is sized for this."""
    from bipartite_spark.storage.tuning import input_size

    spark = spark or _existing()
    if spark is not None:
        return get_session(spark, settings.spark)
    catalogued = settings.output is not None and not isinstance(settings.output, str)
    if catalogued and not any(key.startswith("spark.sql.catalog") for key in settings.spark):
        problem = "names a catalog schema, but a local session forgets its catalog when it ends"
        raise InputError(Fault("output", problem, "Give a folder, or run where the catalog is."))
    return start_session(settings.spark, input_size(settings) if only_use else None)


def stop_session() -> None:
    """End the JVM, if this module started it. No other session is ever stopped."""
    if _local is not None:
        _local.stop()


def is_local(spark: SparkSession) -> bool:
    """Whether this module started the session."""
    return _local is not None and _local.session is spark


def is_small(spark: SparkSession) -> bool:
    """Whether this is the local session, started for an input that fits in its memory many times over."""
    return _local is not None and is_local(spark) and _local.small


def is_submitted() -> bool:
    """Whether spark-submit started this process. It then merges standard error into standard output."""
    return _SUBMITTED in os.environ


def require_pyspark() -> None:
    if find_spec("pyspark") is None:
        raise BipartiteError(f"pyspark is not installed. {INSTALL_SPARK}")


@contextmanager
def needing_delta(spark: SparkSession) -> Iterator[None]:
    """Say how to add Delta to a session that turns out to lack it."""
    try:
        yield
    except Exception as error:
        if not _NO_DELTA.search(str(error)):
            raise
        flags = submit_flags(spark.version)
        raise BipartiteError(f"This Spark session has no Delta Lake. Start it with: {flags}") from error


def _existing() -> SparkSession | None:
    require_pyspark()
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    if os.environ.keys() & {_SUBMITTED, _DATABRICKS, "SPARK_REMOTE"}:
        return SparkSession.builder.getOrCreate()
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None
