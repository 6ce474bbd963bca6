"""Finding the run to work on: a new one, one that an earlier stage began, or the current result.

All that is known of other runs comes from the table `runs`, so each stage can be a process of its own.
"""

from __future__ import annotations

import json
import logging
from datetime import date, timedelta
from functools import reduce
from typing import Any, Literal

import pandas as pd
from pyspark.sql import SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings import Settings
from bipartite_spark.settings.redaction import same_analysis
from bipartite_spark.spark.operations import can_checkpoint
from bipartite_spark.spark.session import has_remote_workers
from bipartite_spark.storage import partitions
from bipartite_spark.storage.run import Run, now
from bipartite_spark.storage.store import RunKey, Store, new_run_id
from bipartite_spark.storage.stored_run import INPUT_TABLES, RUN_TABLES, StoredRun, Superseded

_log = logging.getLogger(__name__)


def begin_run(spark: SparkSession, settings: Settings, label: str | None = None) -> Run:
    """Begin a new run. Nothing is written yet.

    Args:
        spark: The session.
        settings: The analysis. Without an `output`, the run is held in the session.
        label: The user's `--run-id`. It is also the id, unless an earlier run has used it: two runs never share rows.

    Raises:
        InputError: If the output holds something that is not ours, or tables of a newer format.
    """
    if settings.output is None:
        if not can_checkpoint(spark):
            problem = "is needed, because this Spark session refuses localCheckpoint"
            raise InputError(Fault("output", problem, "Give a folder, or {schema: catalog.schema, files: DIR}."))
        if has_remote_workers(spark):
            _log.warning("With no `output`, the run is held by Spark's executors, and is lost if one is removed.")
        return Run(spark, RunKey(settings.name, settings.as_of, label or new_run_id()), now(), label)
    store = Store(spark, settings.output)
    store.require_storable("name", settings.name)
    if label is not None:
        store.require_storable("run id", label)
    asked = {"timeline": settings.timeline, "contrasts": settings.assignment and settings.assignment.segments}
    store.require_own((*RUN_TABLES, "estimates", "runs", *filter(asked.get, asked)), settings.source_paths)
    partition = partitions.partition(settings.name, settings.as_of)
    runs = store.runs(partition)
    older = set(runs.run_id) | _unrecorded(store, partition, set(runs.run_id))
    # Taken after the listing, and past every recorded start, so that no clock can put this run before those.
    started = max([now(), *(time.to_pydatetime() + timedelta(microseconds=1) for time in runs.started)])
    key = RunKey(settings.name, settings.as_of, label if label and label not in older else new_run_id(label))
    return StoredRun(store, key, started, label, older, new=True)


def resume_run(spark: SparkSession, settings: Settings, stage: str, previous: str, label: str | None) -> StoredRun:
    """The run that a later stage continues: the newest with this label, or else with these settings.

    Args:
        spark: The session.
        settings: Those with which the run began.
        stage: The stage that is about to run.
        previous: The stage that must have finished.
        label: The user's `--run-id`, if any.

    Raises:
        InputError: If there is no such run, or it is not ready for the stage.
        Superseded: If a newer run has begun.
    """
    assert settings.output is not None
    store = Store(spark, settings.output)
    runs = store.runs(partitions.partition(settings.name, settings.as_of))
    starts = runs[runs.stage == "edges"].to_dict("records")
    start = _chosen(starts, settings, stage, label)
    earlier = [row["run_id"] for row in starts if row["started"] < start["started"]]
    run = _opened(store, runs, start, [*earlier, *json.loads(start["details"])["older"]])
    if start is not starts[-1]:
        raise Superseded(run.key)
    if previous not in run.stages:
        problem = f"run {run.key.run_id!r} has not finished the stage `{previous}`"
        raise InputError(Fault(f"--stage {stage}", problem, f"Run --stage {previous} first."))
    if run.rows("outcomes" if stage == "units" else "units").isEmpty():
        problem = f"the rows of run {run.key.run_id!r} have been deleted, as `keep` does for old dates"
        raise InputError(Fault(f"--stage {stage}", problem, "Run every stage again."))
    return run


def current_run(store: Store, name: str, as_of: date | Literal["latest"] | None) -> StoredRun:
    """The committed run of an analysis.

    Args:
        store: The output.
        name: The analysis.
        as_of: Its date, "latest", or None for a result without a date.

    Raises:
        InputError: If the output holds no such result.
    """
    estimates = store.collect("estimates", partitions.named(name))
    runs = store.runs(partitions.named(name))  # Second, so that it holds every run that the estimates name.
    dates = sorted(set(estimates.as_of.dropna()))
    wanted = max(dates, default=None) if as_of == "latest" else as_of
    rows = estimates[estimates.as_of.isna() if wanted is None else estimates.as_of == wanted]
    if rows.empty:
        problem = f"holds no result of {name!r}" + (f" for {wanted}" if wanted else " without a date" if dates else "")
        remedy = f"Give `as_of`: its dates are from {dates[0]} to {dates[-1]}." if dates else "Run the analysis first."
        raise InputError(Fault("output", problem, remedy))
    run_id = rows.run_id.iloc[0]
    runs = runs[(runs.run_id == run_id) & (runs.as_of.isna() if wanted is None else runs.as_of == wanted)]
    if runs.empty:
        raise InputError(Fault("output", f"has lost run {run_id!r} from `runs`", "Run the analysis again."))
    run = _opened(store, runs, runs.to_dict("records")[0])
    run.adopt(rows)
    return run


def _chosen(starts: list[dict[str, Any]], settings: Settings, stage: str, label: str | None) -> dict[str, Any]:
    same = [row for row in starts if same_analysis(row["settings"], settings)]
    named = same if label is None else [row for row in starts if label in (row["label"], row["run_id"])]
    if not named:
        which = "with these settings" if label is None else f"with the id {label!r}"
        problem = f"no run of {settings.name!r} {which} has finished the stage `edges`"
        raise InputError(Fault(f"--stage {stage}", problem, "Run --stage edges first, with the same settings."))
    if not any(row is named[-1] for row in same):
        problem = f"the settings differ from those with which run {label!r} began"
        raise InputError(Fault(f"--stage {stage}", problem, "Use the same settings, or begin again at --stage edges."))
    return named[-1]


def _opened(store: Store, runs: pd.DataFrame, start: dict[str, Any], older: list[str] | None = None) -> StoredRun:
    key = RunKey(start["name"], None if pd.isna(start["as_of"]) else start["as_of"], start["run_id"])
    run = StoredRun(store, key, start["started"].to_pydatetime(), start["label"], older or ())
    run.stages = {row["stage"]: row for row in runs[runs.run_id == key.run_id].to_dict("records")}
    return run


def _unrecorded(store: Store, partition: partitions.Partitions, recorded: set[str]) -> set[str]:
    """The runs that have written rows but not finished `edges`: killed, refused for bad data, or still at work."""
    tables = [rows.select("run_id") for table in INPUT_TABLES if (rows := store.read(table, partition)) is not None]
    if not tables:
        return set()
    run_ids = reduce(lambda rows, more: rows.union(more), tables)
    if recorded:
        run_ids = run_ids.where(f"NOT {partitions.sql(partitions.of_runs(recorded))}")
    return {row.run_id for row in run_ids.distinct().collect()}
