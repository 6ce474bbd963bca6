"""Spark 3.5 with the lowest version of every library gives what Spark 4 does, with ANSI on or off."""

import json
import sys
from importlib import metadata

import platform_cases
import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from pipeline_support import QUICK_ON_TINY_DATA
from platform_comparison import analyse_elsewhere, assert_same
from platform_support import call, other_python

pytestmark = pytest.mark.slow

IN_A_FOLDER = ["output=out", "collect_limit=0"]
IN_A_CATALOG = ["output={schema: results, files: files}"]
JOBS = {
    "experiment in Spark's tasks, stored in a folder": {"case": "experiment", "ansi": False, "overrides": IN_A_FOLDER},
    "experiment stored in a catalog": {"case": "experiment", "ansi": False, "overrides": IN_A_CATALOG},
    "experiment replaced in the catalog, with ANSI": {"case": "experiment", "ansi": True, "overrides": IN_A_CATALOG},
    "dynamic": {"case": "dynamic", "ansi": False},
    "plan": {"case": "plan", "ansi": False},
    **{case: {"case": case, "ansi": False} for case in ("events", "reviews", "faults")},
    **{f"{case} with ANSI": {"case": case, "ansi": True} for case in ("events", "reviews", "faults")},
}


@pytest.fixture(scope="module")
def python():
    return other_python("lowest")


@pytest.fixture(scope="module")
def lowest(python, cases, tmp_path_factory):
    return analyse_elsewhere(python, JOBS, cases, tmp_path_factory.mktemp("lowest"), spark=QUICK_ON_TINY_DATA)


def test_the_environment_has_each_declared_lower_bound(python, lowest):
    listing = "import json, importlib.metadata as m; print(json.dumps({d.name: d.version for d in m.distributions()}))"
    installed = {name.lower(): version for name, version in json.loads(call(python, "-c", listing, cwd="/")).items()}
    for needed in map(Requirement, metadata.requires("bipartite-spark")):
        if needed.marker is None or any(needed.marker.evaluate({"extra": extra}) for extra in ("spark", "cluster")):
            [bound] = [part.version for part in needed.specifier if part.operator == ">="]
            assert Version(installed[needed.name]) == Version(bound), needed
    assert lowest["session"]["version"].startswith("3.5.")


def test_the_reference_is_spark_4_and_has_answers(spark, reference):
    assert spark.version.startswith("4.")
    for case in ("experiment", "events", "reviews", "dynamic"):
        assert "ok" in reference(case)["estimates"]["status"]
    assert "not finite numbers" in reference("faults")["faults"]


@pytest.mark.parametrize("job", JOBS)
def test_spark_3_5_agrees(job, lowest, reference):
    assert_same(lowest[job], reference(JOBS[job]["case"]))


@pytest.mark.parametrize("case", ["events", "faults"])
def test_spark_4_agrees_without_ansi(case, spark, cases, reference):
    assert_same(platform_cases.analyse(spark, cases[case], ansi=False), reference(case))


def test_workers_with_an_older_numpy_and_xgboost_agree(cases, reference, tmp_path):
    older = other_python("older")
    listing = "import numpy, xgboost; print(numpy.__version__, xgboost.__version__)"
    workers, driver = (call(python, "-c", listing, cwd="/").split() for python in (older, sys.executable))
    assert Version(workers[0]).major < Version(driver[0]).major
    assert Version(workers[1]) < Version("3.1") <= Version(driver[1])
    jobs = {"in tasks": {"case": "experiment", "overrides": ["collect_limit=0"]}}
    # As on a cluster, these workers have no `pyspark` but the zip that Spark's own daemon imports it from.
    spark = QUICK_ON_TINY_DATA | {"spark.pyspark.python": str(older), "spark.python.daemon.module": "pyspark.daemon"}
    assert_same(
        analyse_elsewhere(sys.executable, jobs, cases, tmp_path, spark=spark)["in tasks"], reference("experiment")
    )
