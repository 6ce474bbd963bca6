"""The commands of docs/spark-submit.md, on nodes that do not have the package."""

import re
import runpy
import sys
from pathlib import Path

import pyspark
import pytest
from pipeline_support import read_table, slope, write_experiment
from platform_cases import FIGURE
from platform_comparison import naive_slope
from platform_support import ROOT, call, code_blocks

from bipartite_spark.pipeline import STAGES
from bipartite_spark.spark.delta_jars import coordinate, submit_flags

pytestmark = pytest.mark.slow

PAGE = "docs/spark-submit.md"


def test_executors_in_processes_of_their_own(cluster, shipped, tmp_path):
    conf = write_experiment(tmp_path, collect_limit=0, estimators=["erl", "naive", "ipw_boost"])
    variables = {"MASTER": "local-cluster[2,1,1024]", "DELTA": coordinate(pyspark.__version__), "CONF": conf}
    call("bash", "-ec", code_blocks(PAGE, "sh")[1], cwd=shipped, env=cluster | variables)

    estimates = read_table(tmp_path / "out", "estimates")
    assert slope(estimates) == pytest.approx(naive_slope())
    assert set(estimates.status) == {"ok"}
    assert FIGURE in (tmp_path / "out/reports/badge.html").read_text(encoding="utf-8")
    logs = Path(cluster["SPARK_HOME"]).glob("work/app-*/*/stderr")
    assert any("Finished task" in log.read_text() for log in logs)


def test_without_delta_the_message_has_the_flags(cluster, shipped, tmp_path):
    submit = ["spark-submit", "--master", "local[1]", "--py-files", "bipartite_spark.zip", "jobs/run.py"]
    said = call(*submit, write_experiment(tmp_path), cwd=shipped, env=cluster, code=1)
    assert f"has no Delta Lake. Start it with: {submit_flags(pyspark.__version__)}" in said
    assert "Traceback" not in said


def test_a_schema_needs_a_catalog_that_outlasts_the_job(cluster, shipped, tmp_path):
    submit = ["spark-submit", "--master", "local[2]", *submit_flags(pyspark.__version__).split()]
    submit += ["--py-files", shipped / "bipartite_spark.zip"]
    options = [write_experiment(tmp_path), "--set", "output={schema: results, files: files}"]
    said = call(*submit, shipped / "jobs/edges.py", *options, cwd=tmp_path, env=cluster, code=2)
    [remedy] = re.findall(r"catalog is in memory and ends with it.*(--conf \S+)\.", said)
    assert not list(tmp_path.glob("spark-warehouse/*"))

    # With no metastore to call, Hive keeps one in the working directory.
    for stage in ("edges", "units"):
        call(*submit, *remedy.split(), shipped / f"jobs/{stage}.py", *options, cwd=tmp_path, env=cluster)
    assert set(read_table(tmp_path / "spark-warehouse/results.db", "runs").stage) == {"edges", "units"}


def test_the_jobs_of_single_stages_make_one_run(spark, tmp_path, monkeypatch):
    conf = write_experiment(tmp_path, estimators=["naive"])
    for stage in STAGES:
        monkeypatch.setattr(sys, "argv", [stage, conf, "--run-id", "nightly", "--require-report"])
        runpy.run_path(str(ROOT / f"jobs/{stage}.py"), run_name="__main__")
    assert list(read_table(tmp_path / "out", "runs").sort_values("finished").stage) == list(STAGES)
    assert slope(read_table(tmp_path / "out", "estimates")) == pytest.approx(naive_slope())


def test_the_table_of_delta_versions_is_the_one_in_the_messages():
    listed = re.findall(r"^\| (\d\.\d) \| `(io\.delta\S+)`", (ROOT / PAGE).read_text(), re.MULTILINE)
    assert dict(listed) == {spark: coordinate(spark) for spark in ("3.5", "4.0", "4.1", "4.2")}
