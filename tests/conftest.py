import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def spark():
    """One local session with Delta for the whole suite, tuned for small inputs."""
    from bipartite_spark.storage.session import start_session

    return start_session(input_bytes=0)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("BIPARTITE_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the real data is not here: set BIPARTITE_TEST_DATA to its folder")
    return folder
