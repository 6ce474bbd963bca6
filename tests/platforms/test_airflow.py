"""The DAG in a real Airflow. One task calls the real spark-submit, and the others a stand-in that notes the call."""

import json
import sys
from datetime import date
from itertools import pairwise
from pathlib import Path

import pyspark
import pytest
from pipeline_support import read_table, write_experiment
from platform_support import ROOT, call, code_blocks, other_python

from bipartite_spark.pipeline import STAGES
from bipartite_spark.spark.delta_jars import coordinate

pytestmark = pytest.mark.slow

STAND_IN = """#!{python}
import json, os, sys
with open({calls!r}, "a") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
if os.environ.get("REAL_JOB") in map(os.path.basename, sys.argv):
    os.execv({real!r}, [{real!r}, *sys.argv[1:]])
print(os.environ.get("SAYS", ""))
sys.exit(int(os.environ.get("EXIT_CODE", 0)))
"""
ON_YARN = {
    "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps(
        {"conn_type": "spark", "host": "yarn", "extra": {"deploy-mode": "cluster"}}
    )
}
PACKED = {"AIRFLOW_VAR_BIPARTITE_ENVIRONMENT": "/packed/environment.tar.gz"}
CASES = {
    "dated": ("2026-03-02", {"REAL_JOB": "edges.py"}),
    "undated, in cluster mode": (None, ON_YARN | PACKED),
    "bad input": ("2026-03-03", {"EXIT_CODE": "2"}),
    "bad input on YARN": ("2026-03-04", ON_YARN | {"EXIT_CODE": "1", "SAYS": "User application exited with status 2"}),
    "crash": ("2026-03-05", {"EXIT_CODE": "1"}),
    "an environment in client mode": ("2026-03-06", PACKED),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("airflow")


@pytest.fixture(scope="module")
def runs(folder, cluster, shipped):
    """What Airflow says of each case, with the arguments of each call of spark-submit."""
    python, stand_in = other_python("airflow"), folder / "bin/spark-submit"
    stand_in.parent.mkdir()
    real = f"{cluster['SPARK_HOME']}/bin/spark-submit"
    stand_in.write_text(STAND_IN.format(python=sys.executable, calls=str(folder / "calls.jsonl"), real=real))
    stand_in.chmod(0o755)
    env = cluster | {
        "PATH": f"{stand_in.parent}:{cluster['PATH']}:{python.parent}",
        "AIRFLOW_HOME": str(folder),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "conf/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    call(python.parent / "airflow", "db", "migrate", cwd=folder, env=env)
    given = {"MASTER": "local[2]", "CONF": write_experiment(folder), "DELTA": coordinate(pyspark.__version__)}
    call("bash", "-ec", code_blocks("docs/airflow.md", "sh")[0], cwd=shipped, env=env | given)

    cases = {label: {"day": day, "variables": variables} for label, (day, variables) in CASES.items()}
    (folder / "cases.json").write_text(json.dumps(cases))
    (folder / "log").write_text(call(python, Path(__file__).with_name("airflow_driver.py"), cwd=folder, env=env))
    return json.loads((folder / "runs.json").read_text())


def job_of(arguments):
    """The name of the job that a call submits, and the job's own arguments."""
    [at] = [at for at, argument in enumerate(arguments) if argument.endswith(".py")]
    return Path(arguments[at]).stem, arguments[at + 1 :]


def test_a_date_runs_the_four_stages_under_airflows_run_id(runs, folder):
    run = runs["dated"]
    assert run["state"] == "success", (folder / "log").read_text()[-8000:]
    options = [str(folder / "conf.yaml"), "--set", "as_of=2026-03-02", "--run-id", run["run_id"], "--require-report"]
    assert list(map(job_of, run["calls"])) == [(stage, options) for stage in STAGES]
    stored = read_table(folder / "out", "runs")[["stage", "run_id", "as_of"]]
    assert stored.to_numpy().tolist() == [["edges", run["run_id"], date(2026, 3, 2)]]
    assert run["max_active_runs"] == 1


def test_without_a_logical_date_it_is_the_day_of_the_trigger(runs):
    run = runs["undated, in cluster mode"]
    assert (run["state"], run["logical_date"]) == ("success", None)
    assert {job_of(arguments)[1][2] for arguments in run["calls"]} == {f"as_of={run['run_after']}"}


def test_a_driver_on_the_cluster_is_sent_the_settings_and_the_environment(runs, folder):
    calls = runs["undated, in cluster mode"]["calls"]
    assert [job_of(arguments)[1][0] for arguments in calls] == ["conf.yaml"] * len(STAGES)
    for arguments in calls:
        assert {
            ("--deploy-mode", "cluster"),
            ("--files", str(folder / "conf.yaml")),
            ("--conf", "spark.archives=/packed/environment.tar.gz#environment"),
            ("--conf", "spark.pyspark.python=./environment/bin/python"),
        } <= set(pairwise(arguments))


@pytest.mark.parametrize(
    ("case", "tries"), [("bad input", 1), ("bad input on YARN", 1), ("crash", 3), ("an environment in client mode", 0)]
)
def test_only_a_crash_is_retried(runs, case, tries):
    assert runs[case]["state"] == "failed"
    assert [job_of(arguments)[0] for arguments in runs[case]["calls"]] == ["edges"] * tries
