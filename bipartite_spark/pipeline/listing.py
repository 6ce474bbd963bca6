"""The latest result of every analysis in an output: `bipartite list`, and the index that each run writes."""

from __future__ import annotations

from contextlib import nullcontext

from pyspark.sql import Window
from pyspark.sql import functions as F

from bipartite_spark.checks import CANNOT_MEASURE, DECISION
from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.report.listing import INDEX_NOTE, Listed, index_page, listed
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import local_path
from bipartite_spark.storage import partitions
from bipartite_spark.storage.delta import table_lock
from bipartite_spark.storage.frames import to_pandas
from bipartite_spark.storage.reports import read_text, report_path, write_text
from bipartite_spark.storage.store import Store


def list_analyses(store: Store) -> list[Listed]:
    """The latest result of each analysis: the one with the newest date, or else the one without a date.

    Raises:
        InputError: If the output holds no result, or tables of a newer format.
    """
    if not (store.is_own("estimates") and store.is_own("runs") and store.exists("estimates")):
        raise InputError(Fault(mask(store.files), "holds no results", "Give the `output` of an analysis that has run."))
    store.runs(partitions.named(""))
    return _latest(store)


def write_index(store: Store) -> None:
    """Write `reports/index.html`.

    Raises:
        BipartiteError: If it cannot be written, or something else has its name.
    """
    path, folder = report_path(store.files, "index", None), local_path(store.files)
    # Under the lock, the last run to write has seen the results of all the others.
    with table_lock(f"{folder}/index") if folder else nullcontext():
        if INDEX_NOTE not in (read_text(path, store.spark) or INDEX_NOTE):
            raise BipartiteError(f"{mask(path)} is another page, so the list of analyses is not written there.")
        lines = _latest(store)
        files = [report_path("", line.name, line.as_of).rpartition("/")[2] for line in lines]
        write_text(path, index_page(lines, files), store.spark)


def _latest(store: Store) -> list[Listed]:
    estimates, checks = store.read("estimates"), store.read("checks")
    assert estimates is not None
    day = F.coalesce("as_of", F.lit("1900-01-01").cast("date"))
    overall = estimates.where("segment IS NULL").withColumn("position", F.monotonically_increasing_id())
    newest = overall.withColumn("newest", F.max(day).over(Window.partitionBy("name"))).where(day == F.col("newest"))
    rows = to_pandas("estimates", newest.orderBy("position").drop("position", "newest"))
    if checks is None or rows.empty:
        return listed(rows, to_pandas("checks", None))
    wanted = F.col("check").isin(DECISION, CANNOT_MEASURE) | (F.col("verdict") == "fail")
    current = checks.where(partitions.sql(partitions.of_runs(set(rows.run_id))))
    return listed(rows, to_pandas("checks", current.where(wanted)))
