"""The command of docs/spark-submit.md on the hosts of `.ci/cluster`, with the sources and the output in a bucket.

The local run that it must equal is on this process's engine.
"""

import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import platform_cases
import pytest
import yaml
from pipeline_support import experiment, read_table, settings_of, slope
from platform_comparison import assert_same, naive_slope
from platform_support import ROOT, call, code_blocks

from bipartite_spark.spark.delta_jars import coordinate

pytestmark = pytest.mark.slow

SCRIPT = ROOT / ".ci/cluster"
SOURCES = {"visits": "visits", "arms": "day=1/arms.csv", "buyers": "buyers.jsonl.gz"}
IN_TASKS = {"collect_limit": 0, "estimators": ["erl", "naive", "ipw"]}


class Cluster:
    """A running test bed. It stops when `owner` ends, as that does when this process is killed."""

    def __init__(self, folder):
        self.folder = folder
        self.owner = subprocess.Popen(["cat"], stdin=subprocess.PIPE)
        self.do("start", self.owner.pid)

    def do(self, command, *arguments, **options):
        return call(SCRIPT, command, self.folder, *arguments, **{"cwd": self.folder, **options})

    def submit(self, settings, shipped, log):
        """Start the documented command on the driver."""
        conf = log.with_suffix(".yaml")
        conf.write_text(yaml.safe_dump(settings))
        version = self.do("on", "driver", "python", "-c", "import importlib.metadata as m; print(m.version('pyspark'))")
        variables = ["MASTER=spark://master:7077", f"DELTA={coordinate(version)}", f"CONF={conf}"]
        command = ["env", *variables, "bash", "-ec", code_blocks("docs/spark-submit.md", "sh")[1]]
        with log.open("w") as said:
            return subprocess.Popen(
                [SCRIPT, "on", self.folder, "driver", *command], cwd=shipped, stdout=said, stderr=said
            )

    def tasks(self, worker):
        """How many tasks a worker has begun, and how many it has finished."""
        said = "".join(log.read_text(errors="replace") for log in self.folder.glob(f"{worker}/work/*/*/stderr"))
        return said.count("Running task"), said.count("Finished task")


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    possible = subprocess.run([SCRIPT, "possible"], capture_output=True, text=True, check=False)
    if possible.returncode:
        pytest.skip(f"no cluster is tested, because namespaces cannot be made here: {possible.stderr.strip()}")
    call(SCRIPT, "install", cwd=ROOT)
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.do("stop")
    cluster.owner.communicate()


@pytest.fixture(scope="module")
def logs(bed, tmp_path_factory):
    """A folder with a source in each format, of which the bucket has a copy."""
    folder, frames = tmp_path_factory.mktemp("logs"), experiment()
    frames["visits"].assign(shop=frames["visits"].seller % 2).to_parquet(folder / "visits", partition_cols=["shop"])
    (folder / "day=1").mkdir()
    frames["arms"].to_csv(folder / SOURCES["arms"], index=False)
    frames["buyers"].to_json(folder / SOURCES["buyers"], orient="records", lines=True)
    bed.do("copy", folder, "s3a://lake/logs")
    return folder


def settings_at(folder, **more):
    return settings_of({name: f"{folder}/{path}" for name, path in SOURCES.items()}, **IN_TASKS, **more)


def wait_until(happened, seconds=1200):
    deadline = time.monotonic() + seconds
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.25)


def test_the_hosts_share_no_disk_and_have_no_way_out(bed, shipped):
    look = "ip -brief address show eth0; ip route; ip -6 route show default; find $@ -mindepth 1 2>/dev/null; true"
    addresses = set()
    for host in ("master", "worker1", "worker2", "store"):
        link, *rest = bed.do("on", host, "sh", "-c", look, "-", ROOT, shipped, bed.folder).splitlines()
        assert [line.split()[0] for line in rest] == ["10.77.0.0/24"]
        addresses.add(link.split()[2])
    assert len(addresses) == 4
    assert [line.split()[0] for line in bed.do("on", "driver", "ip", "route").splitlines()] == ["10.77.0.0/24"]
    bed.do("on", "worker1", "python", "-c", "import bipartite_spark", code=1)


def test_a_folder_of_the_drivers_is_refused_as_the_output(bed, shipped, tmp_path):
    job = bed.submit(settings_at("s3a://lake/logs", output="out"), shipped, log := tmp_path / "log")
    assert job.wait(1200) == 2, log.read_text()[-8000:]
    assert f"{tmp_path}/out is on the driver's disk, which Spark's workers do not share" in log.read_text()
    assert not (tmp_path / "out").exists()


def test_a_run_that_loses_a_worker_gives_the_local_numbers_and_a_report(bed, logs, shipped, spark, tmp_path):
    before = {worker: bed.tasks(worker)[1] for worker in ("worker1", "worker2")}
    job = bed.submit(settings_at("s3a://lake/logs", output="s3a://lake/out"), shipped, log := tmp_path / "log")

    def is_busy_after_the_first_stage():
        assert job.poll() is None, log.read_text()[-8000:]
        begun, finished = bed.tasks("worker2")
        return begun > finished and "reading the sources" in log.read_text()

    wait_until(is_busy_after_the_first_stage)
    assert all(bed.tasks(worker)[1] > count for worker, count in before.items())
    bed.do("kill", "worker2")
    assert job.wait(1800) == 0, log.read_text()[-8000:]
    assert "Lost executor" in log.read_text()

    bed.do("copy", "s3a://lake/out", tmp_path / "out")
    (tmp_path / "local.yaml").write_text(yaml.safe_dump(settings_at(logs)))
    local = platform_cases.analyse(spark, tmp_path / "local.yaml")
    stored = {table: read_table(tmp_path / "out", table)[list(rows)].to_dict("list") for table, rows in local.items()}
    assert_same(stored, local)
    assert slope(pd.DataFrame(stored["estimates"])) == pytest.approx(naive_slope())
    assert {page.name for page in (tmp_path / "out/reports").iterdir()} == {"badge.html", "index.html"}
    assert platform_cases.FIGURE in (tmp_path / "out/reports/badge.html").read_text(encoding="utf-8")


def test_nothing_outlives_a_killed_owner(bed):
    processes = [(bed.folder / "pid").read_text().strip()]
    for process in processes:
        for children in Path(f"/proc/{process}/task").glob("*/children"):
            with suppress(OSError):
                processes += children.read_text().split()
    assert len(processes) > 10
    bed.owner.kill()
    bed.owner.wait()
    wait_until(lambda: not any(Path(f"/proc/{process}").exists() for process in processes), 60)
