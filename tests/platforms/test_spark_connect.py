"""A client in one process, and a Connect server on loopback in another, whose workers do not have the package."""

import json
import socket
import subprocess
import sys
import time

import pandas as pd
import pyspark
import pytest
from pipeline_support import read_table, slope
from platform_comparison import analyse_elsewhere, assert_same, naive_slope
from platform_support import call, environment

from bipartite_spark.spark.delta_jars import submit_flags

pytestmark = pytest.mark.slow

JOBS = {
    "with nothing stored": {"case": "reviews"},
    "bad data": {"case": "faults"},
    "plan": {"case": "plan"},
    "serverless, in Spark's tasks": {
        "case": "experiment",
        "serverless": True,
        "overrides": ["output=out", "collect_limit=0"],
    },
    "serverless, in a catalog": {
        "case": "events",
        "serverless": True,
        "overrides": ["output={schema: results, files: files}"],
    },
}
NO_OUTPUT = {"no output": {"case": "experiment", "serverless": True}}


@pytest.fixture(scope="module")
def client(cluster, tmp_path_factory):
    """The variables of a client of a running server."""
    folder = tmp_path_factory.mktemp("server")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["spark-submit", "--master", "local[2]", *submit_flags(pyspark.__version__).split()]
    command += ["--conf", "spark.connect.grpc.binding.address=127.0.0.1"]
    command += ["--conf", f"spark.connect.grpc.binding.port={port}", "--conf", f"spark.local.dir={folder}"]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, env=cluster, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 600
        while not _listens(port):
            assert server.poll() is None, (folder / "log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.5)
        yield environment(SPARK_REMOTE=f"sc://127.0.0.1:{port}")
    finally:
        server.kill()
        server.wait()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("client")


@pytest.fixture(scope="module")
def connected(client, cases, folder):
    return analyse_elsewhere(sys.executable, JOBS | NO_OUTPUT, cases, folder, client)


@pytest.mark.parametrize("job", JOBS)
def test_connect_agrees_with_a_plain_session(job, connected, reference):
    assert connected["session"]["module"] == "pyspark.sql.connect.session"
    assert_same(connected[job], reference(JOBS[job]["case"]))


def test_a_session_without_checkpoints_asks_for_an_output(connected):
    assert "output: is needed, because this Spark session refuses localCheckpoint" in connected["no output"]["faults"]


def test_the_command_replaces_a_result_over_connect(connected, client, cases, folder):
    run = ["run", cases["experiment"], "--set", "output=out", "--set", "estimators=[naive]", "--run-id", "second"]
    printed = pd.DataFrame(
        json.loads(call(sys.executable, "-m", "bipartite_spark", *run, "--json", cwd=folder, env=client))
    )
    assert slope(printed) == pytest.approx(naive_slope())
    assert set(read_table(folder / "out", "units").run_id) == {"second"}
