"""One analysis, every day, as four spark-submit jobs. docs/airflow.md says how to set it up.

It needs the connection `spark_default`, and these Airflow variables:

- `bipartite_home`: the folder that holds `jobs/` and `bipartite_spark.zip`
- `bipartite_settings`: the settings file of the analysis
- `bipartite_delta`: the Maven coordinate of Delta Lake. Leave it out if the cluster has Delta already.
"""

from datetime import datetime, timedelta, timezone

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, chain

STAGES = ("edges", "units", "gps", "estimates")
HOME = "{{ var.value.bipartite_home }}"
# `ds` is undefined in a run that was triggered without a logical date.
AS_OF = "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"


def submit(stage: str) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=stage,
        name=f"bipartite-{stage}",
        application=f"{HOME}/jobs/{stage}.py",
        application_args=["{{ var.value.bipartite_settings }}", "--set", f"as_of={AS_OF}", "--run-id", "{{ run_id }}"],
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
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
) as dag:
    chain(*map(submit, STAGES))
