"""The Delta Lake jars that match a Spark version, and a per-user cache of them."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path

from bipartite_spark.errors import BipartiteError

INSTALL_SPARK = 'Install Spark and Delta with: pip install "bipartite-spark[spark]"'

DELTA_CONF = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}

_IVY_SETTINGS = """<ivysettings><settings defaultResolver="central"/>
<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>"""

# Spark already has everything else that Delta depends on, often in another version.
_IVY_MODULE = r"""<ivy-module version="2.0"><info organisation="bipartite" module="delta"/><dependencies>
<dependency org="{0}" name="{1}" rev="{2}" conf="default"/>
<exclude org="(?!io\.delta|io\.unitycatalog).*" module=".*" artifact=".*" type=".*" ext=".*" matcher="regexp"/>
</dependencies></ivy-module>"""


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


def fetch_jars(package: str, java: str, spark_home: Path) -> list[Path]:
    """The jars of a Maven coordinate, fetched from Maven Central the first time with Spark's own resolver."""
    folder = cache_folder() / "-".join(package.split(":")[1:])
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            fetched = _resolve(package, java, spark_home, Path(scratch))
            try:
                fetched.rename(folder)  # One rename, so another process sees all the jars or none.
            except OSError:
                if not folder.is_dir():
                    raise
    return sorted(folder.glob("*.jar"))


def _resolve(package: str, java: str, spark_home: Path, scratch: Path) -> Path:
    (scratch / "settings.xml").write_text(_IVY_SETTINGS)
    (scratch / "ivy.xml").write_text(_IVY_MODULE.format(*package.split(":")))
    ivy = next((spark_home / "jars").glob("ivy-*.jar"))
    arguments = ["-settings", "settings.xml", "-ivy", "ivy.xml", "-cache", "cache", "-error"]
    arguments += ["-retrieve", "jars/[organisation]_[artifact]-[revision].[ext]"]
    done = subprocess.run([java, "-jar", str(ivy), *arguments], cwd=scratch, capture_output=True, check=False)
    if done.returncode or not any(scratch.glob("jars/*.jar")):
        raise BipartiteError(
            f"Could not fetch {package} from Maven Central, which the first run needs. Connect to the network, "
            f"or copy {cache_folder()} from a machine that has run bipartite."
        )
    return scratch / "jars"
