"""One analysis, every day, as four spark-submit jobs. docs/airflow.md says how to set it up.

It needs the connection `spark_default`, and these Airflow variables:

- `bipartite_home`: the folder that holds `jobs/` and `bipartite_spark.zip`
- `bipartite_settings`: the settings file of the analysis
- `bipartite_delta`: the Maven coordinate of Delta Lake. Leave it out if the cluster has Delta already.
- `bipartite_environment`: in cluster mode, a packed Python environment. Leave it out if the nodes have the libraries.
"""

import os
import re
from datetime import datetime, timedelta, timezone

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.common.compat.sdk import AirflowException, AirflowFailException, AirflowNotFoundException
from airflow.sdk import DAG, BaseHook, Context, Variable, chain

STAGES = ("edges", "units", "gps", "estimates")
HOME = "{{ var.value.bipartite_home }}"
# `ds` is undefined in a run that was triggered without a logical date.
AS_OF = "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"
# The job's exit code 2, as spark-submit, Kubernetes and YARN each report it. The operator gives it only as text.
BAD_INPUT = re.compile(r"(Error code is:|spark exit code is:|User application exited with status) 2\b")


class StageOperator(SparkSubmitOperator):
    """Sends a driver on the cluster what it needs, and does not retry bad settings or data."""

    def execute(self, context: Context) -> None:
        environment = Variable.get("bipartite_environment", default=None)
        if is_cluster_mode():
            settings, *options = self.application_args
            self.files, self.application_args = settings, [os.path.basename(settings), *options]
            if environment:
                self.conf["spark.pyspark.python"] = "./environment/bin/python"
                self.conf["spark.archives"] = f"{environment}#environment"
        elif environment:
            raise AirflowFailException("`bipartite_environment` needs a connection whose `deploy-mode` is `cluster`.")
        try:
            super().execute(context)
        except AirflowException as error:
            if BAD_INPUT.search(str(error)):
                raise AirflowFailException("The settings or the data are bad. The log lists the faults.") from error
            raise


def is_cluster_mode() -> bool:
    try:
        return BaseHook.get_connection("spark_default").extra_dejson.get("deploy-mode") == "cluster"
    except AirflowNotFoundException:
        return False


def submit(stage: str) -> SparkSubmitOperator:
    return StageOperator(
        task_id=stage,
        name=f"bipartite-{stage}",
        application=f"{HOME}/jobs/{stage}.py",
        application_args=[
            "{{ var.value.bipartite_settings }}",
            *("--set", f"as_of={AS_OF}"),
            *("--run-id", "{{ run_id }}"),
            "--require-report",
        ],
        py_files=f"{HOME}/bipartite_spark.zip",
        packages="{{ var.value.get('bipartite_delta', '') }}",
        conf={
            "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
            "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        },
    )


with DAG(
    dag_id="bipartite",
    doc_md=__doc__,
    schedule="0 3 * * *",  # The day before is complete by then, in UTC.
    start_date=datetime(2025, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    # Two drivers that write one Delta table at once can lose data on S3.
    max_active_runs=1,
    # A retry submits the stage again. With `durable`, the operator refuses YARN's cluster mode without its REST API.
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5), "durable": False},
) as dag:
    chain(*map(submit, STAGES))
