"""The DAG in a real Airflow, whose tasks call the real spark-submit."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pyspark
import pytest
import yaml
from pipeline_support import RUN_TABLES, experiment, read_table, settings_of, slope
from platform_comparison import naive_slope
from platform_support import ROOT, call, code_blocks, other_python

from bipartite_spark.spark.delta_jars import coordinate

pytestmark = pytest.mark.slow

FIRST, NEXT = date(2026, 3, 2), date(2026, 3, 3)


@pytest.fixture(scope="module")
def logs():
    """Half of the visits are from the day between the two dates."""
    frames = experiment()
    frames["visits"]["at"] = np.resize(["2026-03-01", "2026-03-02"], len(frames["visits"]))
    return frames


@pytest.fixture(scope="module")
def runs(logs, cluster, shipped, tmp_path_factory):
    """Four runs in turn: what Airflow says of each, and the tables after it."""
    folder, python = tmp_path_factory.mktemp("airflow"), other_python("airflow")
    for name, rows in logs.items():
        rows.to_parquet(folder / f"{name}.parquet")
    settings = settings_of({name: f"{name}.parquet" for name in logs}, output="out")
    settings["edges"]["time"] = "at"
    (folder / "conf.yaml").write_text(yaml.safe_dump(settings))
    env = cluster | {
        "PATH": f"{cluster['PATH']}:{python.parent}",
        "AIRFLOW_HOME": str(folder),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "conf/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    call(python.parent / "airflow", "db", "migrate", cwd=folder, env=env)
    given = {"MASTER": "local[2]", "CONF": str(folder / "conf.yaml"), "DELTA": coordinate(pyspark.__version__)}
    call("bash", "-ec", code_blocks("docs/airflow.md", "sh")[0], cwd=shipped, env=env | given)

    found = {}
    for label, day in {"first": FIRST, "again": FIRST, "next": NEXT, "undated": "none"}.items():
        call(python, Path(__file__).with_name("airflow_driver.py"), day, cwd=folder, env=env)
        tables = {table: read_table(folder / "out", table) for table in (*RUN_TABLES, "runs")}
        found[label] = json.loads((folder / "run.json").read_text()) | tables
    return found | {"reports": {page.name for page in (folder / "out/reports").iterdir()}}


def slope_on(logs, day):
    return naive_slope(logs | {"visits": logs["visits"][logs["visits"]["at"] < day.isoformat()]})


def test_a_date_runs_the_four_stages_under_airflows_run_id(runs, logs):
    run = runs["first"]
    assert list(run["runs"].sort_values("started").stage) == ["edges", "units", "gps", "estimates"]
    assert set(run["estimates"].run_id) == {run["run_id"]}
    assert set(run["estimates"].as_of) == {FIRST}
    assert slope(run["estimates"]) == pytest.approx(slope_on(logs, FIRST))
    assert run["max_active_runs"] == 1
    assert set(run["retries"].values()) == {2}


def test_the_same_date_again_doubles_nothing(runs):
    first, again = runs["first"], runs["again"]
    assert {table: len(again[table]) for table in RUN_TABLES} == {table: len(first[table]) for table in RUN_TABLES}
    [run_id] = {run_id for table in RUN_TABLES for run_id in again[table].run_id}
    assert run_id != first["run_id"]


def test_the_next_date_keeps_the_history(runs, logs):
    by_date = {day: slope(rows) for day, rows in runs["next"]["estimates"].groupby("as_of")}
    assert by_date == pytest.approx({day: slope_on(logs, day) for day in (FIRST, NEXT)})
    assert by_date[FIRST] != pytest.approx(by_date[NEXT])


def test_without_a_logical_date_it_is_the_day_of_the_trigger(runs):
    run = runs["undated"]
    assert run["logical_date"] is None
    days = {FIRST, NEXT, date.fromisoformat(run["run_after"])}
    assert set(run["estimates"].as_of) == days
    assert runs["reports"] == {f"badge-{day}.html" for day in days}
