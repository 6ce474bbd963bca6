"""The Delta Lake jars that match a Spark version, and where they are kept."""

from __future__ import annotations

import os
from pathlib import Path

DELTA_CONF = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}


def coordinate(spark_version: str, delta_version: str | None = None) -> str:
    """The Maven coordinate of Delta for this Spark. Without `delta_version`, a release that is known to match."""
    spark = ".".join(spark_version.split(".")[:2])
    if spark.startswith("3."):
        return f"io.delta:delta-spark_2.12:{delta_version or '3.3.2'}"
    delta = delta_version or ("4.0.1" if spark == "4.0" else "4.4.1")
    artifact = "delta-spark_2.13" if delta.startswith("4.0.") else f"delta-spark_{spark}_2.13"
    return f"io.delta:{artifact}:{delta}"


def submit_flags(spark_version: str) -> str:
    """What spark-submit needs in order to read and write Delta."""
    confs = " ".join(f"--conf {key}={value}" for key, value in DELTA_CONF.items())
    return f"--packages {coordinate(spark_version)} {confs}"


def cache_folder() -> Path:
    """Where downloads are kept between runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bipartite-spark"
