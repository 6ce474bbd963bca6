import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def spark():
    """One session for the whole suite: the embedded engine or, with BIPARTITE_TEST_ENGINE=spark, Apache Spark."""
    from bipartite_spark.storage.session import start_embedded, start_session

    return start_session(input_bytes=0) if os.environ.get("BIPARTITE_TEST_ENGINE") == "spark" else start_embedded()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("BIPARTITE_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the real data is not here: set BIPARTITE_TEST_DATA to its folder")
    return folder
