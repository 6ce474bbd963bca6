"""In Airflow's environment, run the DAG for a date, or for "none", and note in run.json how it went."""

import json
import os
import runpy
import sys
from datetime import datetime, timezone
from pathlib import Path

dag = runpy.run_path(os.path.join(os.environ["AIRFLOW__CORE__DAGS_FOLDER"], "bipartite_dag.py"))["dag"]
retries = {task.task_id: task.retries for task in dag.tasks}
for task in dag.tasks:
    task.retries = 0  # A failure should end the test, not wait for the next try.
day = None if sys.argv[1] == "none" else datetime.fromisoformat(sys.argv[1]).replace(hour=3, tzinfo=timezone.utc)
run = dag.test(logical_date=day)
facts = {
    "state": run.state,
    "run_id": run.run_id,
    "logical_date": run.logical_date and run.logical_date.isoformat(),
    "run_after": run.run_after.date().isoformat(),
    "retries": retries,
    "max_active_runs": dag.max_active_runs,
}
Path("run.json").write_text(json.dumps(facts))
sys.exit(run.state != "success")
