"""Apache Spark on this machine: the one JVM that this process may start, on loopback, quiet and tidy."""

from __future__ import annotations

import atexit
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pyspark
from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.spark import machine, maven
from bipartite_spark.spark.delta_jars import DELTA_CONF, cache_folder, coordinate

_INSTALL_JAVA = "Install Java 17 or 21 (on Debian: apt install default-jre-headless), or point JAVA_HOME at it."
_SECONDS_TO_STOP = 5
_LARGEST_HEAP = 31 << 30  # Past this the JVM's pointers double in size.
_PARTITIONS_FOR_A_CORE = 16  # Too many cost little, since Spark merges small partitions as it goes.

_JAVA_OPTIONS = "spark.driver.defaultJavaOptions"
_JAVA_VARIABLES = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS", "PYSPARK_SUBMIT_ARGS")

_PRIVATE = {
    "spark.app.name": "bipartite",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",
    "spark.sql.session.timeZone": "UTC",
}
_THROUGHPUT = {
    _JAVA_OPTIONS: "-XX:+UseParallelGC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    # Otherwise every column expression makes several more calls to the JVM, to note its line of Python.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.databricks.delta.snapshotPartitions": "1",
    # Under any smaller limit, Spark measures the whole Arrow batch again after each row. Its rows bound it anyway.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # With one writer allowed, rows are sorted by their partition columns, which in one run are constants.
    "spark.sql.maxConcurrentOutputFileWriters": "16",
    # Parquet's writer gives up on a dictionary of ids and weights only when it is full, which takes a third of a write.
    "spark.hadoop.parquet.dictionary.page.size": "4096",
    # Smaller partitions keep the tables of an aggregate in the processor's cache.
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "16m",
    # Fewer, longer scans send fewer partial sums for each diversion unit.
    "spark.sql.files.maxPartitionBytes": "1g",
    "spark.shuffle.file.buffer": "128k",
    **{f"spark.executorEnv.{name}": str(size) for name, size in machine.MALLOC.items()},
    # Spark runs one Python worker for each core already.
    **{f"spark.executorEnv.{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
}


class LocalSpark:
    """A local session with Delta, and the JVM behind it. `conf` wins over the defaults."""

    def __init__(self, conf: Mapping[str, str]) -> None:
        if not re.fullmatch(r"local(\[.*\])?", conf.get("spark.master", "local")) or "spark.remote" in conf:
            remedy = "For a cluster, use spark-submit, set SPARK_REMOTE, or pass a session to `run`."
            raise InputError(Fault("spark", "can only describe a local session", remedy))
        _require_java()
        self.conf = dict(conf)
        self._jvm: subprocess.Popen[bytes] | None = None
        self._scratch = Path(tempfile.mkdtemp(prefix="bipartite-"))
        atexit.register(self.stop)
        (self._scratch / "ivy.xml").write_text(maven.ivy_settings(), encoding="utf-8")
        defaults = _spark_defaults()
        cores = machine.cores()
        values = {
            **_PRIVATE,
            **_THROUGHPUT,
            **DELTA_CONF,
            "spark.master": f"local[{cores},2]",  # A task gets a second try, as it would on a cluster.
            # The rest is for Python: the driver, and a worker for each core.
            "spark.driver.memory": f"{min(max(machine.memory() * 2 // 5, 1 << 30), _LARGEST_HEAP) >> 20}m",
            "spark.sql.shuffle.partitions": str(_PARTITIONS_FOR_A_CORE * cores),
            "spark.local.dir": str(self._scratch),
            "spark.sql.warehouse.dir": str(self._scratch / "warehouse"),
            "spark.jars.ivy": str(cache_folder()),
            "spark.jars.ivySettings": defaults.get("spark.jars.ivySettings", str(self._scratch / "ivy.xml")),
            **conf,
        }
        _extend(values, "spark.jars.packages", coordinate(metadata.version("pyspark"), metadata.version("delta-spark")))
        _extend(values, "spark.sql.extensions", DELTA_CONF["spark.sql.extensions"])
        own_options = [*(defaults | values).values(), *(os.environ.get(name, "") for name in _JAVA_VARIABLES)]
        proxy = {} if any(".proxyHost=" in options for options in own_options) else maven.proxy_properties()
        self.session = self._launch(values, proxy)

    def stop(self) -> None:
        """End the JVM and delete its scratch files."""
        if self._jvm is not None:
            # py4j may still be freeing objects in the JVM, and would log each failure with its traceback.
            logging.getLogger().addFilter(lambda record: "py4j" not in record.pathname)
            # Killing is quicker than Spark's own shutdown, which only deletes files. Python workers follow the JVM.
            self._jvm.kill()
            self._jvm.wait(_SECONDS_TO_STOP)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _launch(self, values: Mapping[str, str], proxy: Mapping[str, str]) -> SparkSession:
        """Start the JVM by hand, since the builder gives no way to keep its output from the terminal."""
        # A parent process on the embedded engine leaves this behind, and pyspark would look for a Connect server.
        os.environ.pop("SPARK_CONNECT_MODE_ENABLED", None)
        conf = SparkConf().setAll(list(values.items()))
        if proxy:
            # In a file that only the user can read, since a command line would show the password to everyone.
            file = self._scratch / "proxy.options"
            file.write_text("\n".join(_quoted(f"-D{key}={value}") for key, value in proxy.items()), encoding="utf-8")
            conf.set(_JAVA_OPTIONS, f"{_quoted(f'@{file}')} {values[_JAVA_OPTIONS]}")
        log = self._scratch / "jvm.log"
        with log.open("wb") as noise:
            try:
                gateway = launch_gateway(conf, {"stdout": noise, "stderr": noise})
            except Exception as error:
                raise BipartiteError(_why_not_started(log.read_text(errors="replace"))) from error
        self._jvm = gateway.proc
        for key in proxy:  # The jars are here by now, and the sources' file systems have settings of their own.
            gateway.jvm.System.clearProperty(key)
        context = SparkContext(conf=conf, gateway=gateway)
        # This server would print a traceback when `stop` kills the JVM at the other end of its socket.
        accumulators: Any = context._accumulatorServer
        accumulators.handle_error = lambda *_: None
        context.pythonExec = values.get("spark.pyspark.python", sys.executable)
        return SparkSession.builder.getOrCreate()


def _spark_defaults() -> dict[str, str]:
    """What the user's `spark-defaults.conf` says."""
    home = os.environ.get("SPARK_HOME") or os.path.dirname(pyspark.__file__)
    file = Path(os.environ.get("SPARK_CONF_DIR") or os.path.join(home, "conf"), "spark-defaults.conf")
    text = file.read_text(errors="replace") if file.is_file() else ""
    return dict(re.findall(r"^[ \t]*(spark\.[\w.]+)[ \t=:]+(.*\S)", text, re.MULTILINE))


def _quoted(argument: str) -> str:
    """One argument, as both Spark's launcher and Java's argument files read it."""
    return '"' + argument.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=os.path.join(home, "bin") if home else None) is None:
        where = f"JAVA_HOME ({home}) holds none" if home else "none was found"
        raise BipartiteError(f"Spark needs Java, and {where}. {_INSTALL_JAVA}")


def _why_not_started(log: str) -> str:
    if unfetched := re.search(r"(?:unresolved dependency|download failed): (\S+?):?\s", log):
        return (
            f"Could not fetch {unfetched[1]} from Maven Central, which the first run needs. Connect to the network, "
            "set https_proxy, name a mirror in DEFAULT_ARTIFACT_REPOSITORY, "
            f"or copy {cache_folder()} from a machine that has run bipartite."
        )
    hint = _INSTALL_JAVA if "UnsupportedClassVersion" in log else "Check Java and the `spark` settings."
    said = "\n".join(log.strip().splitlines()[:5])
    return f"Spark did not start. {hint} Java said:\n{said}"


def _extend(values: dict[str, str], key: str, item: str) -> None:
    """Add to a setting that is a list, keeping what the user put there."""
    given = values.get(key, "")
    values[key] = given if item in given else ",".join(filter(None, [item, given]))
