"""Start a local Spark with Delta, tuned to the machine and the input."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from bipartite_spark.storage.delta_jars import DELTA_CONF, cache_folder, coordinate, fetch_jars

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def start_session(conf: Mapping[str, str] | None = None, input_bytes: int | None = None) -> SparkSession:
    """A local session with Delta. `conf` wins over the tuning."""
    from pyspark import SparkConf, SparkContext
    from pyspark.find_spark_home import _find_spark_home
    from pyspark.java_gateway import launch_gateway
    from pyspark.sql import SparkSession

    package = coordinate(metadata.version("pyspark"), metadata.version("delta-spark"))
    jars = fetch_jars(package, shutil.which("java") or "java", Path(_find_spark_home()))
    small = input_bytes is not None and input_bytes < 64 << 20
    values = {
        **DELTA_CONF,
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "2g" if small else "6g",
        "spark.driver.extraClassPath": os.pathsep.join(map(str, jars)),
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC" if small else "-XX:+UseParallelGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2" if small else "16",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(cache_folder() / "warehouse"),
        "spark.databricks.delta.snapshotPartitions": "1",
        **{f"spark.executorEnv.{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")},
        **(conf or {}),
    }
    spark_conf = SparkConf().setAll(list(values.items()))
    gateway = launch_gateway(spark_conf, {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL})
    context = SparkContext(conf=spark_conf, gateway=gateway)
    context.pythonExec = sys.executable
    context.setLogLevel("OFF")
    return SparkSession.builder.getOrCreate()
