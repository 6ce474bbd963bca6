"""The one JVM that this process may start: on loopback, quiet, and leaving nothing behind."""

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

from pyspark import SparkConf, SparkContext
from pyspark.find_spark_home import _find_spark_home
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.storage.delta_jars import DELTA_CONF, INSTALL_SPARK, coordinate, fetch_jars
from bipartite_spark.storage.tuning import is_small, local_conf

_INSTALL_JAVA = "Install Java 17 or 21 (on Debian: apt install default-jre-headless), or point JAVA_HOME at it."
_SECONDS_TO_STOP = 5


class LocalSpark:
    """A local session with Delta, and the JVM behind it. `conf` wins over the tuning."""

    def __init__(self, conf: Mapping[str, str], input_bytes: int | None) -> None:
        if not re.fullmatch(r"local(\[.*\])?", conf.get("spark.master", "local")) or "spark.remote" in conf:
            remedy = "For a cluster, use spark-submit, set SPARK_REMOTE, or pass a session to `run`."
            raise InputError(Fault("spark", "can only describe a local session", remedy))
        self.conf, self.small = dict(conf), is_small(input_bytes)
        java, spark_home = _java(), Path(_find_spark_home())
        jars = fetch_jars(_delta_package(), java, spark_home)
        self._jvm: subprocess.Popen[bytes] | None = None
        self._scratch = Path(tempfile.mkdtemp(prefix="bipartite-"))
        atexit.register(self.stop)
        values = {
            **local_conf(input_bytes, conf.get("spark.driver.memory")),
            **DELTA_CONF,
            "spark.local.dir": str(self._scratch),
            "spark.sql.warehouse.dir": str(self._scratch / "warehouse"),
            **conf,
        }
        _extend(values, "spark.driver.extraClassPath", os.pathsep, *map(str, jars))
        _extend(values, "spark.sql.extensions", ",", DELTA_CONF["spark.sql.extensions"])
        self.session = self._launch(values)

    def stop(self) -> None:
        """End the JVM and delete its scratch files."""
        if self._jvm is not None:
            # py4j may still be freeing objects in the JVM, and would log each failure with its traceback.
            logging.getLogger().addFilter(lambda record: "py4j" not in record.pathname)
            # Killing is quicker than Spark's own shutdown, which only deletes files. Python workers follow the JVM.
            self._jvm.kill()
            self._jvm.wait(_SECONDS_TO_STOP)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _launch(self, values: Mapping[str, str]) -> SparkSession:
        conf = SparkConf().setAll(list(values.items()))
        log = self._scratch / "jvm.log"
        with log.open("wb") as noise:
            try:
                gateway = launch_gateway(conf, {"stdout": noise, "stderr": noise})
            except Exception as error:
                said = "\n".join(log.read_text(errors="replace").strip().splitlines()[:5])
                hint = _INSTALL_JAVA if "UnsupportedClassVersion" in said else "Check Java and the `spark` settings."
                raise BipartiteError(f"Spark did not start. {hint} Java said:\n{said}") from error
        self._jvm = gateway.proc
        context = SparkContext(conf=conf, gateway=gateway)
        # This server would print a traceback when `stop` kills the JVM at the other end of its socket.
        context._accumulatorServer.handle_error = lambda *_: None  # type: ignore[method-assign]
        context.pythonExec = values.get("spark.pyspark.python", sys.executable)
        return SparkSession.builder.getOrCreate()


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        where = f"JAVA_HOME ({home}) holds none" if home else "none was found"
        raise BipartiteError(f"Spark needs Java, and {where}. {_INSTALL_JAVA}")
    return java


def _delta_package() -> str:
    try:
        return coordinate(metadata.version("pyspark"), metadata.version("delta-spark"))
    except metadata.PackageNotFoundError as error:
        raise BipartiteError(f"A local session needs the package {error.name}. {INSTALL_SPARK}") from None


def _extend(values: dict[str, str], key: str, separator: str, *items: str) -> None:
    """Add to a setting that is a list, keeping what the user put there."""
    given = values.get(key, "")
    values[key] = separator.join(filter(None, [*(item for item in items if item not in given), given]))
