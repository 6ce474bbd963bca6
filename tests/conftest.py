import os
from pathlib import Path

import pytest
from pipeline_support import ENGINE, QUICK_ON_TINY_DATA


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that face an engine, and skip those that are for the other one."""
    for item in items:
        only = item.get_closest_marker("only_on")
        if "spark" in item.fixturenames or only:
            item.add_marker(pytest.mark.engine)
        if only and only.args[0] != ENGINE:
            item.add_marker(pytest.mark.skip(reason=f"needs BIPARTITE_TEST_ENGINE={only.args[0]}"))


@pytest.fixture(scope="session")
def spark():
    """One session for the whole suite: the embedded engine or, with BIPARTITE_TEST_ENGINE=spark, Apache Spark."""
    from bipartite_spark.spark.session import start_embedded, start_spark

    return start_spark(QUICK_ON_TINY_DATA) if ENGINE == "spark" else start_embedded()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("BIPARTITE_TEST_DATA", ""))
    if not (folder / "movielens").is_dir():
        pytest.skip("the real data is not here: set BIPARTITE_TEST_DATA to its folder")
    return folder
