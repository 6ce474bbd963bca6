import os
from pathlib import Path

import pytest

QUICK_ON_TINY_DATA = {
    "spark.driver.memory": "3g",
    "spark.driver.defaultJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
}


@pytest.fixture(scope="session")
def spark():
    """One session for the whole suite: the embedded engine or, with BIPARTITE_TEST_ENGINE=spark, Apache Spark."""
    from bipartite_spark.storage.session import start_embedded, start_spark

    return start_spark(QUICK_ON_TINY_DATA) if os.environ.get("BIPARTITE_TEST_ENGINE") == "spark" else start_embedded()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("BIPARTITE_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the real data is not here: set BIPARTITE_TEST_DATA to its folder")
    return folder
