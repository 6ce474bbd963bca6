"""Which session to use: the caller's, the platform's, or else one that the package starts on either engine.

Importing this loads no engine.
"""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings.model import CatalogOutput
from bipartite_spark.spark.delta_jars import DELTA_CONF, submit_flags
from bipartite_spark.spark.engine_choice import EngineRequest, refusal, require_pyspark
from bipartite_spark.spark.shipping import ship_package

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from bipartite_spark.settings import Settings
    from bipartite_spark.spark.embedded import EmbeddedEngine
    from bipartite_spark.spark.local_spark import LocalSpark

_SUBMITTED, _DATABRICKS = "PYSPARK_GATEWAY_PORT", "DATABRICKS_RUNTIME_VERSION"
_PLATFORM_VARIABLES = {_SUBMITTED, _DATABRICKS, "SPARK_REMOTE"}
_NO_DELTA = re.compile(
    r"data source: delta|delta\.DefaultSource|DELTA_CONFIGURE_SPARK_SESSION"
    r"|(Cannot find catalog plugin class|ClassNotFoundException).*DeltaCatalog"
)
_ONE_ENGINE = "A process can start only one engine, so start a new one."
_CATALOG_IN_MEMORY = Fault(
    "output",
    "names a catalog schema, but this job's catalog is in memory and ends with it",
    "Give a folder or a URI, or submit with a lasting catalog, such as --conf spark.sql.catalogImplementation=hive.",
)

_log = logging.getLogger(__name__)
_local: LocalSpark | None = None
_embedded: EmbeddedEngine | None = None


def start_spark(conf: Mapping[str, str] | None = None) -> SparkSession:
    """A local session of Apache Spark with Delta, which lasts as long as the process. `conf` wins over the defaults."""
    global _local
    from bipartite_spark.spark.local_spark import LocalSpark

    if _local is None:
        _local = LocalSpark(conf or {})
    return _local.session


@contextmanager
def _not_a_doctest() -> Iterator[None]:
    """Under `python -c`, Connect's client takes its first import for a doctest and exits, unless there is a prompt."""
    if hasattr(sys, "ps1"):
        yield
        return
    sys.ps1 = ""
    try:
        yield
    finally:
        del sys.ps1


@_not_a_doctest()
def start_embedded() -> SparkSession:
    """A session on the embedded engine, which lasts as long as the process."""
    global _embedded
    from bipartite_spark.spark.embedded import EmbeddedEngine

    if _embedded is None:
        _embedded = EmbeddedEngine()
        _allow_deep_plans()
    return _embedded.session


def session_for(settings: Settings, spark: SparkSession | None = None) -> SparkSession:
    """The session for an analysis: `spark`, the active one or the platform's, each as it is, or else a new one.

    Args:
        settings: They say which `engine` to start, and whether the sources and the output need Spark.
        spark: The caller's own session, if any.

    Raises:
        InputError: If the settings need Spark and only the embedded engine is to be had, or name a schema in a
            catalog that ends with the session.
        BipartiteError: If the engine is not installed, or does not start.
    """
    request = EngineRequest.of(settings)
    if (found := _existing(spark, request)) is not None:
        if settings.spark and not (_local and _local.session is found and _local.conf == settings.spark):
            _log.warning("The `spark` settings were not applied: they are for a session that bipartite starts itself.")
        if isinstance(settings.output, CatalogOutput) and _forgets_schema(found, settings.output.schema_name):
            if spark is None:
                raise InputError(_CATALOG_IN_MEMORY)
            _log.warning("%s", _CATALOG_IN_MEMORY)  # The caller's program may have all it wants before it ends.
        return found
    if request.choose() == "embedded":
        return start_embedded()
    has_catalog = any(key.startswith("spark.sql.catalog") for key in settings.spark)
    if isinstance(settings.output, CatalogOutput) and not has_catalog:
        problem = "names a catalog schema, but a local session forgets its catalog when it ends"
        raise InputError(Fault("output", problem, "Give a folder, or run where the catalog is."))
    return start_spark(settings.spark)


def would_start_spark(settings: Settings) -> bool:
    """Whether `session_for`, given no session, would have to wait for a new JVM."""
    if os.environ.keys() & _PLATFORM_VARIABLES or _found() is not None:
        return False
    return EngineRequest.of(settings).choose() == "spark"


def session_for_output(output: str | CatalogOutput, spark: SparkSession | None = None) -> SparkSession:
    """The same for work that has an output and no settings, such as loading a result or running a study."""
    request = EngineRequest.for_output(output)
    return _existing(spark, request) or (start_embedded() if request.choose() == "embedded" else start_spark())


def stop_session() -> None:
    """End the engine, if this module started it. No other session is ever stopped."""
    for engine in (_local, _embedded):
        if engine is not None:
            engine.stop()


def embedded_engine(spark: SparkSession) -> EmbeddedEngine | None:
    """The embedded engine, if that is what the session runs on."""
    return _embedded if _embedded is not None and _embedded.session is spark else None


def is_own(spark: SparkSession) -> bool:
    """Whether this module started the session, which then runs on this machine alone."""
    return any(engine is not None and engine.session is spark for engine in (_local, _embedded))


def is_submitted() -> bool:
    """Whether spark-submit started this process. It then merges standard error into standard output."""
    return _SUBMITTED in os.environ


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a Connect client, which has no JVM in its process. The embedded engine's is one."""
    return ".connect." in type(spark).__module__


def has_remote_workers(spark: SparkSession) -> bool:
    """Whether tasks may run on other machines than this one. Databricks, which has rules of its own, is left out."""
    if is_own(spark) or _DATABRICKS in os.environ:
        return False
    return is_connect(spark) or not re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", None) or "")


@contextmanager
def explaining_engine_errors(spark: SparkSession) -> Iterator[None]:
    """Give the remedy when a session turns out to lack Delta, or the embedded engine runs out of memory."""
    engine = embedded_engine(spark)
    try:
        with engine.within_memory() if engine else nullcontext():
            yield
    except Exception as error:
        if _NO_DELTA.search(str(error)):
            flags = submit_flags(spark.version)
            raise BipartiteError(f"This Spark session has no Delta Lake. Start it with: {flags}") from error
        raise


def _existing(given: SparkSession | None, request: EngineRequest) -> SparkSession | None:
    """The given session, the platform's or the active one, once it is known to serve."""
    spark = given or _found()
    if spark is None:
        return None
    running = "embedded" if embedded_engine(spark) else "spark"
    if running == "embedded" and request.storage:
        raise refusal(request.storage, _ONE_ENGINE)
    if request.engine not in ("auto", running):
        if given is None and is_own(spark):
            raise InputError(Fault("engine", f"is `{request.engine}`, but this process runs `{running}`", _ONE_ENGINE))
        _log.warning("`engine: %s` was not applied: it is for a session that bipartite starts itself.", request.engine)
    if running == "spark" and is_connect(spark):
        _allow_deep_plans()
        # On Databricks the workers get the libraries that the job or notebook installed.
        if _DATABRICKS not in os.environ:
            ship_package(spark)
    return spark


def _forgets_schema(spark: SparkSession, schema: str) -> bool:
    """Whether a submitted job would keep the schema in the catalog that spark-submit gives by default."""
    if not is_submitted() or _DATABRICKS in os.environ or is_connect(spark):
        return False
    first, *rest = (part.strip("`") for part in schema.split("."))
    catalog = first if rest else spark.catalog.currentCatalog()
    plugin = "spark.sql.catalog.spark_catalog"
    return (
        catalog.lower() == "spark_catalog"
        and spark.conf.get(plugin, None) in (None, "builtin", DELTA_CONF[plugin])
        and spark.conf.get("spark.sql.catalogImplementation") == "in-memory"
    )


def _allow_deep_plans() -> None:
    """Connect's client copies some plans through protobuf's parser, which by default stops at about 50 steps."""
    from google.protobuf.internal import api_implementation

    if lift := getattr(api_implementation._c_module, "SetAllowOversizeProtos", None):
        lift(True)


@_not_a_doctest()
def _found() -> SparkSession | None:
    require_pyspark()
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    if os.environ.keys() & _PLATFORM_VARIABLES:
        return SparkSession.builder.getOrCreate()
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None
