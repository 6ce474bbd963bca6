import functools
import shutil
from pathlib import Path

import platform_cases
import pyspark
import pytest
from platform_comparison import write_cases
from platform_support import ROOT, call, code_blocks, environment, python_without_the_package

# Spark's defaults suit a cluster. These only make a job on tiny data quick, and keep it to Maven Central and loopback.
_SPARK_DEFAULTS = """\
spark.ui.enabled false
spark.log.level ERROR
spark.sql.shuffle.partitions 2
spark.databricks.delta.snapshotPartitions 1
spark.python.sql.dataFrameDebugging.enabled false
spark.driver.extraJavaOptions -XX:+UseSerialGC -XX:TieredStopAtLevel=1
spark.executor.extraJavaOptions -XX:+UseSerialGC -XX:TieredStopAtLevel=1
spark.jars.ivySettings {home}/conf/ivy.xml
"""
_IVY = """<ivysettings><settings defaultResolver="central"/>
<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>"""


@pytest.fixture(scope="session")
def cases(tmp_path_factory):
    return write_cases(tmp_path_factory.mktemp("cases"))


@pytest.fixture(scope="session")
def reference(spark, cases):
    """A case's result on the newest Spark, in memory and with ANSI on."""
    return functools.cache(lambda case: platform_cases.analyse(spark, cases[case], ansi=True))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """The variables of a cluster's node: it has Spark and the libraries, and neither the package nor Delta."""
    home = tmp_path_factory.mktemp("spark")
    for part in ("bin", "jars", "python"):
        (home / part).symlink_to(Path(pyspark.__file__).parent / part)
    (home / "RELEASE").touch()
    (home / "conf").mkdir()
    (home / "conf/ivy.xml").write_text(_IVY)
    (home / "conf/spark-defaults.conf").write_text(_SPARK_DEFAULTS.format(home=home))
    return environment(
        SPARK_HOME=home,
        SPARK_SCALA_VERSION="2.13",
        PYSPARK_PYTHON=python_without_the_package(tmp_path_factory.mktemp("node")),
        PATH=f"{home}/bin:{environment()['PATH']}",
    )


@pytest.fixture(scope="session")
def shipped(tmp_path_factory):
    """A folder with `jobs/` and the package's zip file, made by the command in the docs."""
    folder = tmp_path_factory.mktemp("shipped")
    for part in ("jobs", "bipartite_spark"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    call("bash", "-ec", code_blocks("docs/spark-submit.md", "sh")[0], cwd=folder)
    shutil.rmtree(folder / "bipartite_spark")
    return folder
