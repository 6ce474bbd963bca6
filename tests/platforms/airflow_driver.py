"""In Airflow's environment, run the DAG once for each case in cases.json, and note in runs.json how it went.

A case has a `day` or none, and `variables` for the environment. The stand-in for spark-submit writes calls.jsonl.
"""

import json
import os
import runpy
from datetime import datetime, timedelta, timezone
from pathlib import Path
from unittest.mock import patch

dag = runpy.run_path(os.path.join(os.environ["AIRFLOW__CORE__DAGS_FOLDER"], "bipartite_dag.py"))["dag"]
for task in dag.tasks:
    task.retry_delay = timedelta(0)
calls, runs = Path("calls.jsonl"), {}
for label, case in json.loads(Path("cases.json").read_text()).items():
    calls.write_text("")
    day = case["day"] and datetime.fromisoformat(case["day"]).replace(hour=3, tzinfo=timezone.utc)
    with patch.dict(os.environ, case["variables"]):
        run = dag.test(logical_date=day)
    runs[label] = {
        "state": run.state,
        "run_id": run.run_id,
        "logical_date": run.logical_date and run.logical_date.isoformat(),
        "run_after": run.run_after.date().isoformat(),
        "max_active_runs": dag.max_active_runs,
        "calls": [json.loads(line) for line in calls.read_text().splitlines()],
    }
Path("runs.json").write_text(json.dumps(runs))
