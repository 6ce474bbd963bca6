"""Running stages in order, and writing the report after the last. Both `bp.run` and `bipartite run` come here."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from pyspark.sql import SparkSession

from bipartite_spark.errors import BipartiteError
from bipartite_spark.pipeline import STAGES
from bipartite_spark.pipeline.stages import STEPS, PartialRun
from bipartite_spark.result import Result
from bipartite_spark.settings import Settings
from bipartite_spark.settings.redaction import redact
from bipartite_spark.spark.session import explaining_engine_errors
from bipartite_spark.storage import run_lookup
from bipartite_spark.storage.reports import report_path, write_text
from bipartite_spark.storage.store import Store

Progress = Callable[[str], AbstractContextManager[object]]
"""Takes the name of a step, and spans it."""

_log = logging.getLogger(__name__)


def open_run(settings: Settings, spark: SparkSession, stage: str = "edges", label: str | None = None) -> PartialRun:
    """The run for a stage to work on.

    Args:
        settings: The analysis.
        spark: The session.
        stage: The first stage to be run. `edges` always begins a new run, and the others continue a stored one.
        label: The user's `--run-id`, if any.
    """
    with explaining_engine_errors(spark):
        if stage == "edges":
            return PartialRun(settings, run_lookup.begin_run(spark, settings, label))
        previous = STAGES[STAGES.index(stage) - 1]
        return PartialRun(settings, run_lookup.resume_run(spark, settings, stage, previous, label))


def advance(work: PartialRun, stages: Sequence[str] = STAGES, progress: Progress = nullcontext) -> Result | None:
    """Run some stages.

    Args:
        work: From `open_run`.
        stages: Names from `STAGES`, in order.
        progress: Called with each step's name, for a context that spans the step.

    Returns:
        The result if `estimates` was among the stages, and otherwise None. With an output, its report is written.
    """
    run = work._run
    with explaining_engine_errors(run.spark), run.working():
        for stage in stages:
            with progress(stage):
                STEPS[stage](work, run)
        if "estimates" not in stages:
            return None
        result = Result(run)
        if work.settings.output is not None:
            with progress("report"):
                try:
                    result.report_path = _publish(result, Store(run.spark, work.settings.output), work.settings)
                except Exception as error:  # The tables are committed, and the report can be drawn from them again.
                    _log.warning("The result is stored. %s", redact(_reason(error), work.settings))
        return result


def redraw(settings: Settings, spark: SparkSession) -> str:
    """Write the report of the stored result again, and return its place."""
    assert settings.output is not None
    store = Store(spark, settings.output)
    with explaining_engine_errors(spark):
        return _publish(Result(run_lookup.current_run(store, settings.name, settings.as_of)), store, settings)


def _publish(result: Result, store: Store, settings: Settings) -> str:
    """Draw the report and write it beside the tables, with the list of the output's analyses."""
    from bipartite_spark.pipeline.listing import write_index  # It loads the report's libraries, which take a second.

    path = report_path(store.files, result.name, result.as_of)
    write_text(path, result.to_html(), store.spark)
    if not path.lower().endswith("/reports/index.html"):  # An analysis named "index" keeps its report.
        try:
            write_index(store)
        except Exception as error:  # The report is there, and must not count as missing.
            _log.warning("The list of analyses was not written. %s", redact(_reason(error), settings))
    return path


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, BipartiteError) else f"The report could not be drawn: {error!r}"
